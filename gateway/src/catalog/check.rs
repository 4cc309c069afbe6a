//! What must be true of the catalogue. Each question is one statement, which sees one moment of a running site.

use super::counters::Counter;
use super::row::{args, id_list};
use super::{CatalogError, Db, Tx};
use crate::model::Id;

const QUEUED: &str = "EXISTS (SELECT 1 FROM tape_queue WHERE blob_id = blobs.id AND NOT recopy)";
const SIZE_LEFT: &str = "size - (SELECT COALESCE(SUM(length), 0) FROM losses WHERE blob_id = blobs.id AND NOT cached)";

/// What each counter stands for, as a term to add up and the rows to add it up over.
pub(crate) fn counters() -> [(Counter, &'static str, String); 14] {
    [
        (Counter::StoredBytes, "size", "blobs WHERE refs > 0".to_owned()),
        (Counter::StagedBytes, SIZE_LEFT, "blobs WHERE NOT archived".to_owned()),
        (Counter::UnarchivedBlobs, "1", format!("blobs WHERE {QUEUED}")),
        (Counter::UnarchivedBytes, "size", format!("blobs WHERE {QUEUED}")),
        (Counter::PendingChanges, "1", "changes".to_owned()),
        (Counter::CacheBytes, "bytes", "cache_files".to_owned()),
        (Counter::StubBytes, "bytes", "cache_files WHERE kind = 'stubs'".to_owned()),
        (Counter::OngoingRestores, "1", "restores WHERE expires_at IS NULL".to_owned()),
        (Counter::OngoingRestoreBytes, "size", "restores WHERE expires_at IS NULL".to_owned()),
        (Counter::HeldBytes, "size", "restores WHERE held".to_owned()),
        (Counter::Recopies, "1", "recopies".to_owned()),
        (Counter::RecopyBytes, "size - done_bytes", "recopies".to_owned()),
        (Counter::RecopyHeldBytes, "until_bytes - done_bytes", "recopies".to_owned()),
        (Counter::PinnedBytes, "size", "pins WHERE state = 'held'".to_owned()),
    ]
}

fn sum(term: &str, rows: &str) -> String {
    format!("(SELECT CAST(COALESCE(SUM({term}), 0) AS BIGINT) FROM {rows})")
}

/// What a counter says, and what it should.
pub(crate) async fn compare(db: &Db, counter: Counter, term: &str, rows: &str) -> Result<(i64, i64), CatalogError> {
    let sql = format!("SELECT {}, {}", sum("total", "counters WHERE name = $1"), sum(term, rows));
    db.one(&sql, args![counter.name()]).await
}

pub(crate) async fn recount(tx: &Tx, counter: Counter, term: &str, rows: &str) -> Result<(), CatalogError> {
    let actual: i64 = tx.one(&format!("SELECT {}", sum(term, rows)), args![]).await?;
    let lacking = actual - tx.totals().await?.signed(counter);
    tx.count_up(counter, lacking.max(0).unsigned_abs());
    tx.count_down(counter, lacking.min(0).unsigned_abs());
    Ok(())
}

const LIVE_BYTES: &str = "(SELECT COALESCE(SUM(length), 0) FROM tape_extents WHERE barcode = cartridges.barcode)";

/// The cartridges whose count of live bytes is wrong.
pub(crate) async fn miscounted_cartridges(db: &Db) -> Result<Vec<String>, CatalogError> {
    db.all(&format!("SELECT barcode FROM cartridges WHERE live_bytes <> {LIVE_BYTES}"), args![]).await
}

pub(crate) async fn recount_cartridge(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql = format!("UPDATE cartridges SET live_bytes = {LIVE_BYTES} WHERE barcode = $1");
    tx.execute(&sql, args![barcode]).await.map(drop)
}

/// What may be wrong with a blob, and the query that finds those that it is wrong with.
pub(crate) fn rules() -> [(&'static str, String); 8] {
    let total = |table| format!("(SELECT COALESCE(SUM(length), 0) FROM {table} WHERE blob_id = blobs.id)");
    let lacks = |table, from| format!("SELECT blob_id FROM {from} AND NOT EXISTS (SELECT 1 FROM {table})");
    [
        ("has no record of its data", lacks("blobs WHERE id = blob_id", "versions WHERE blob_id IS NOT NULL")),
        (
            "has a wrong count of references",
            "SELECT id FROM blobs
             LEFT JOIN (SELECT blob_id, COUNT(*) AS parts FROM upload_parts GROUP BY blob_id) p ON p.blob_id = id
             WHERE refs <> COALESCE(parts, 0) + (SELECT COUNT(*) FROM versions v WHERE v.blob_id = blobs.id)"
                .to_owned(),
        ),
        ("lacks the checksums of some of its data", format!("SELECT id FROM blobs WHERE size <> {}", total("pieces"))),
        (
            "is neither on tape nor whole in the cache",
            // Data that is known to be lost, or is coming back from tape, is no contradiction.
            format!(
                "SELECT id FROM blobs WHERE refs > 0 AND NOT archived AND size <> {}
                 AND NOT EXISTS (SELECT 1 FROM losses WHERE blob_id = blobs.id)
                 AND NOT EXISTS (SELECT 1 FROM recopies WHERE blob_id = blobs.id)",
                total("cache_extents")
            ),
        ),
        (
            "is neither on tape nor queued for it",
            format!(
                "SELECT id FROM blobs WHERE NOT archived AND NOT {QUEUED}
                 AND EXISTS (SELECT 1 FROM versions WHERE blob_id = blobs.id)"
            ),
        ),
        (
            "counts as on tape, but no whole copy is recorded",
            "SELECT id FROM blobs WHERE archived AND refs > 0 AND size > 0 AND NOT EXISTS
             (SELECT 1 FROM tape_extents WHERE blob_id = blobs.id GROUP BY copy HAVING SUM(length) >= blobs.size)"
                .to_owned(),
        ),
        (
            "has two copies on one cartridge",
            "SELECT blob_id FROM tape_extents GROUP BY blob_id, barcode HAVING MIN(copy) <> MAX(copy)".to_owned(),
        ),
        (
            "lies in a cache file that is to be removed",
            lacks("cache_files WHERE id = file_id AND state <> 'dead'", "cache_extents WHERE length > 0"),
        ),
    ]
}

pub(crate) async fn breaking(db: &Db, rule: &str, limit: usize) -> Result<Vec<Id>, CatalogError> {
    db.all(&format!("{rule} LIMIT $1"), args![limit]).await
}

pub(crate) async fn lost_before_tape(db: &Db, limit: usize) -> Result<Vec<Id>, CatalogError> {
    let sql = "SELECT DISTINCT blob_id FROM losses WHERE NOT cached
               AND EXISTS (SELECT 1 FROM blobs WHERE id = blob_id AND refs > 0 AND NOT archived) LIMIT $1";
    db.all(sql, args![limit]).await
}

/// Those of `files` that have a row.
pub(crate) async fn known_files(db: &Db, files: &[Id]) -> Result<Vec<Id>, CatalogError> {
    db.all(&format!("SELECT id FROM cache_files WHERE id IN ({})", id_list(files)), args![]).await
}

/// What SQLite finds wrong with its own pages.
pub(crate) async fn damaged_pages(db: &Db) -> Result<Vec<String>, CatalogError> {
    Ok(db.all::<String>("PRAGMA quick_check(10)", args![]).await?.into_iter().filter(|line| line != "ok").collect())
}
