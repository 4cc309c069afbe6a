//! The files of the cache. `held` and `idle` only steer the search for what to evict; whether data may go is decided
//! from its blob, in the transaction that removes it.

use super::counters::Counter;
use super::row::{args, id_list};
use super::{CatalogError, Db, Tx};
use crate::model::Id;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Data,
    Stubs,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Data => "data",
            Self::Stubs => "stubs",
        }
    }
}

/// The state of a file that nobody is writing.
const SETTLED: &str = "CASE WHEN EXISTS (SELECT 1 FROM cache_extents WHERE file_id = cache_files.id)
                              OR EXISTS (SELECT 1 FROM stubs WHERE file_id = cache_files.id)
                       THEN 'idle' ELSE 'dead' END";

/// Reserves `bytes` for a file that `node` is about to create.
pub(crate) async fn open(tx: &Tx, kind: Kind, node: &str, bytes: u64) -> Result<Id, CatalogError> {
    let id = tx.next_id();
    let sql = "INSERT INTO cache_files (id, kind, state, node, bytes, used_at) VALUES ($1, $2, 'open', $3, $4, $5)";
    tx.execute(sql, args![id, kind.name(), node, bytes, tx.now()]).await?;
    tx.count_up(Counter::CacheBytes, bytes);
    if kind == Kind::Stubs {
        tx.count_up(Counter::StubBytes, bytes);
    }
    Ok(id)
}

/// Ends the writing of a file, and gives back `unused_bytes` of its reservation. Closing twice does nothing.
pub(crate) async fn close(tx: &Tx, file: Id, unused_bytes: u64) -> Result<(), CatalogError> {
    let sql = format!(
        "UPDATE cache_files SET state = {SETTLED}, bytes = bytes - $2, used_at = $3
         WHERE id = $1 AND state = 'open' RETURNING kind"
    );
    if let Some(kind) = tx.first::<String>(&sql, args![file, unused_bytes, tx.now()]).await? {
        give_back(tx, &kind, unused_bytes);
    }
    Ok(())
}

/// Closes the files that `node` was writing when it stopped. They count as never used, which marks them as abandoned.
pub(crate) async fn close_abandoned(tx: &Tx, node: Option<&str>) -> Result<(), CatalogError> {
    let sql = format!(
        "UPDATE cache_files SET state = {SETTLED}, used_at = 0 WHERE state = 'open' AND node = COALESCE($1, node)"
    );
    tx.execute(&sql, args![node]).await.map(drop)
}

const ABANDONED: &str = "state IN ('idle', 'held', 'dead') AND kind = 'data' AND used_at = 0";

/// The files of data that [`close_abandoned`] has closed since [`accept_abandoned`].
pub(crate) async fn abandoned(db: &Db) -> Result<Vec<Id>, CatalogError> {
    db.all(&format!("SELECT id FROM cache_files WHERE {ABANDONED}"), args![]).await
}

pub(crate) async fn accept_abandoned(tx: &Tx) -> Result<(), CatalogError> {
    tx.execute(&format!("UPDATE cache_files SET used_at = $1 WHERE {ABANDONED}"), args![tx.now()]).await.map(drop)
}

/// The next files after `after` that nobody is writing, with their sizes.
pub(crate) async fn closed_after(db: &Db, after: Id, limit: usize) -> Result<Vec<(Id, u64)>, CatalogError> {
    let sql = "SELECT id, bytes FROM cache_files WHERE id > $1 AND state || '' <> 'open' ORDER BY id LIMIT $2";
    db.all(sql, args![after, limit]).await
}

/// Records that a file has only `length` bytes.
pub(crate) async fn shorten(tx: &Tx, file: Id, length: u64) -> Result<(), CatalogError> {
    let sql = "SELECT kind, bytes - $2 FROM cache_files WHERE id = $1 AND bytes > $2";
    if let Some((kind, excess)) = tx.first::<(String, u64)>(sql, args![file, length]).await? {
        tx.execute("UPDATE cache_files SET bytes = $2 WHERE id = $1", args![file, length]).await?;
        give_back(tx, &kind, excess);
    }
    Ok(())
}

/// To be called for files that lost extents or stubs.
pub(super) async fn settle(tx: &Tx, mut files: Vec<Id>) -> Result<(), CatalogError> {
    files.sort_unstable();
    files.dedup();
    if !files.is_empty() {
        let sql =
            format!("UPDATE cache_files SET state = {SETTLED} WHERE id IN ({}) AND state <> 'open'", id_list(&files));
        tx.execute(&sql, args![]).await?;
    }
    Ok(())
}

/// Takes a file out of the search for what to evict, until one of its blobs is let go.
pub(super) async fn mark_held(tx: &Tx, file: Id) -> Result<(), CatalogError> {
    tx.execute("UPDATE cache_files SET state = 'held' WHERE id = $1 AND state = 'idle'", args![file]).await.map(drop)
}

/// To be called for blobs that no longer have to stay.
pub(super) async fn reconsider_holding(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    let sql = format!(
        "UPDATE cache_files SET state = 'idle'
         WHERE id IN (SELECT file_id FROM cache_extents WHERE blob_id IN ({})) AND state || '' = 'held'",
        id_list(blobs)
    );
    tx.execute(&sql, args![]).await.map(drop)
}

pub(crate) async fn mark_used(tx: &Tx, files: &[Id]) -> Result<(), CatalogError> {
    let sql = format!("UPDATE cache_files SET used_at = $1 WHERE id IN ({})", id_list(files));
    tx.execute(&sql, args![tx.now()]).await.map(drop)
}

/// The files that may be worth evicting, the least recently used first, with their sizes.
pub(crate) async fn coldest(db: &Db, kind: Kind, limit: usize) -> Result<Vec<(Id, u64)>, CatalogError> {
    let sql = "SELECT id, bytes FROM cache_files WHERE state = 'idle' AND kind = $1 ORDER BY used_at, id LIMIT $2";
    db.all(sql, args![kind.name(), limit]).await
}

/// Files that nothing names any more.
pub(crate) async fn dead(db: &Db, limit: usize) -> Result<Vec<Id>, CatalogError> {
    db.all("SELECT id FROM cache_files WHERE state = 'dead' LIMIT $1", args![limit]).await
}

/// Forgets dead files that have been unlinked.
pub(crate) async fn forget(tx: &Tx, files: &[Id]) -> Result<(), CatalogError> {
    let sql = format!("DELETE FROM cache_files WHERE id IN ({}) RETURNING kind, bytes", id_list(files));
    for (kind, bytes) in tx.all::<(String, u64)>(&sql, args![]).await? {
        give_back(tx, &kind, bytes);
    }
    Ok(())
}

fn give_back(tx: &Tx, kind: &str, bytes: u64) {
    tx.count_down(Counter::CacheBytes, bytes);
    if kind == Kind::Stubs.name() {
        tx.count_down(Counter::StubBytes, bytes);
    }
}
