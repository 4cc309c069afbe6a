//! Changes that carry no data, queued for the manifests of each copy number.

use super::counters::Counter;
use super::policies::Policy;
use super::row::{args, id_list, row};
use super::{CatalogError, Db, Tx};
use crate::model::{Change, Id, Time};

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Waiting {
        pub(crate) copy: u8,
        pub(crate) id: Id,
        pub(crate) queued_at: Time,
        pub(crate) due_at: Time,
    }
}

pub(crate) async fn record(tx: &Tx, change: &Change, policy: &Policy) -> Result<(), CatalogError> {
    let sql = "INSERT INTO changes (copy, id, record, queued_at, due_at) VALUES ($1, $2, $3, $4, $5)";
    let (id, record, now) = (tx.next_id(), serde_json::to_string(change)?, Time::now());
    for copy in 1..=policy.pools.len() {
        tx.execute(sql, args![copy, id, record, now, now + policy.migrate_after]).await?;
        tx.count_up(Counter::PendingChanges, 1);
    }
    Ok(())
}

/// The oldest unclaimed change of each copy number.
pub(crate) async fn oldest_waiting(db: &Db) -> Result<Vec<Waiting>, CatalogError> {
    let sql =
        "SELECT copy, id, queued_at, due_at FROM changes WHERE copy > $1 AND node IS NULL ORDER BY copy, id LIMIT 1";
    let mut oldest: Vec<Waiting> = Vec::new();
    while let Some(next) = db.first(sql, args![oldest.last().map_or(0, |last| last.copy)]).await? {
        oldest.push(next);
    }
    Ok(oldest)
}

/// Takes the oldest changes of a copy number into a batch, due or not, in order.
pub(crate) async fn claim(tx: &Tx, copy: u8, node: &str, limit: usize) -> Result<Vec<(Id, Change)>, CatalogError> {
    let sql = "UPDATE changes SET node = $2 WHERE copy = $1
               AND id IN (SELECT id FROM changes WHERE copy = $1 AND node IS NULL ORDER BY id LIMIT $3)
               RETURNING id, record";
    let mut rows: Vec<(Id, String)> = tx.all(sql, args![copy, node, limit]).await?;
    rows.sort_by_key(|(id, _)| *id);
    rows.into_iter().map(|(id, record)| Ok((id, serde_json::from_str(&record)?))).collect()
}

/// Ends a claim: the changes leave the queue if they were `written`, and wait again if not.
pub(crate) async fn finish(tx: &Tx, copy: u8, ids: &[Id], written: bool) -> Result<(), CatalogError> {
    if ids.is_empty() {
        return Ok(());
    }
    let action = if written { "DELETE FROM changes" } else { "UPDATE changes SET node = NULL" };
    let changed = tx.execute(&format!("{action} WHERE copy = $1 AND id IN ({})", id_list(ids)), args![copy]).await?;
    if written {
        tx.count_down(Counter::PendingChanges, changed);
    }
    Ok(())
}

/// Puts back what `node`, or any node, was writing when it stopped.
pub(crate) async fn requeue_abandoned(tx: &Tx, node: Option<&str>) -> Result<(), CatalogError> {
    tx.execute("UPDATE changes SET node = NULL WHERE node = COALESCE($1, node)", args![node]).await.map(drop)
}

/// Whether any change up to `mark` is waiting or being written.
pub(crate) async fn pending_up_to(db: &Db, mark: Id) -> Result<bool, CatalogError> {
    let mut copy = 0u8;
    let sql = "SELECT copy, id FROM changes WHERE copy > $1 ORDER BY copy, id LIMIT 1";
    while let Some((next, oldest)) = db.first::<(u8, Id)>(sql, args![copy]).await? {
        if oldest <= mark {
            return Ok(true);
        }
        copy = next;
    }
    Ok(false)
}
