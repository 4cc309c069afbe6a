//! Changes that carry no data, queued for the manifests of each lane that they concern.

use std::collections::BTreeSet;
use std::time::Duration;

use super::counters::Counter;
use super::lanes::{self, Lane};
use super::policies::{Policies, Policy};
use super::row::{args, id_list};
use super::{CatalogError, Db, Tx};
use crate::model::{Bucket, Change, Id, Time};

#[derive(Debug, Clone)]
pub(crate) struct Waiting {
    pub(crate) lane: Lane,
    pub(crate) id: Id,
    pub(crate) queued_at: Time,
    pub(crate) due_at: Time,
}

/// Queues a change to one key for the lanes of its policy, and for those that earlier policies left objects in. A key
/// that is to be encrypted is never named in clear.
pub(crate) async fn record(tx: &Tx, bucket: Id, change: &Change, policy: &Policy) -> Result<(), CatalogError> {
    let used = lanes::used_by(tx, bucket).await?.into_iter().filter(|lane| lane.is_encrypted() || !policy.encryption);
    record_in(tx, bucket, change, &used.chain(policy.lanes()).collect(), policy.migrate_after).await
}

/// Queues a change to a bucket itself for every lane that any of its keys has or may get.
pub(crate) async fn record_of_bucket(
    tx: &Tx,
    bucket: &Bucket,
    change: &Change,
    policies: &Policies,
) -> Result<(), CatalogError> {
    let mut lanes = policies.lanes_of(bucket);
    lanes.extend(lanes::used_by(tx, bucket.id).await?);
    record_in(tx, bucket.id, change, &lanes, policies.of(bucket, "").migrate_after).await
}

pub(crate) async fn record_in(
    tx: &Tx,
    bucket: Id,
    change: &Change,
    lanes: &BTreeSet<Lane>,
    wait: Duration,
) -> Result<(), CatalogError> {
    let sql = "INSERT INTO changes (pool, copy, id, bucket_id, record, queued_at, due_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7)";
    let (record, now) = (serde_json::to_string(change)?, Time::now());
    for Lane { pool, copy } in lanes {
        tx.execute(sql, args![pool, copy, tx.next_id(), bucket, record, now, now + wait]).await?;
        tx.count_up(Counter::PendingChanges, 1);
    }
    Ok(())
}

/// Of each lane's unclaimed changes, the oldest, and the one that is due first: policies differ in how long they wait.
pub(crate) async fn oldest_waiting(db: &Db) -> Result<Vec<Waiting>, CatalogError> {
    let sql = "SELECT pool, copy, id, queued_at, due_at FROM changes WHERE (pool, copy) >= ($1, $2) AND node IS NULL
               ORDER BY pool, copy, id LIMIT 1";
    let (mut oldest, mut from) = (Vec::new(), args!["", 0u8]);
    while let Some((pool, copy, id, queued_at, due_at)) = db.first::<(String, u8, _, _, _)>(sql, from).await? {
        from = args![pool, u32::from(copy) + 1];
        let soonest = "SELECT id, queued_at, due_at FROM changes WHERE pool = $1 AND copy = $2 AND node IS NULL
                       ORDER BY due_at LIMIT 1";
        let soonest = db.first(soonest, args![pool, copy]).await?;
        let lane = Lane { pool, copy };
        let both = [(id, queued_at, due_at)].into_iter().chain(soonest);
        oldest.extend(both.map(|(id, queued_at, due_at)| Waiting { lane: lane.clone(), id, queued_at, due_at }));
    }
    Ok(oldest)
}

/// Takes the oldest changes of a lane into a batch, due or not, in order.
pub(crate) async fn claim(tx: &Tx, lane: &Lane, node: &str, limit: usize) -> Result<Vec<(Id, Change)>, CatalogError> {
    let sql = "UPDATE changes SET node = $3
               WHERE id IN (SELECT id FROM changes WHERE pool = $1 AND copy = $2 AND node IS NULL ORDER BY id LIMIT $4)
               RETURNING id, record";
    let mut rows: Vec<(Id, String)> = tx.all(sql, args![lane.pool, lane.copy, node, limit]).await?;
    rows.sort_by_key(|(id, _)| *id);
    for page in rows.chunks(1000) {
        lanes::note_changes(tx, &page.iter().map(|(id, _)| *id).collect::<Vec<_>>()).await?;
    }
    rows.into_iter().map(|(id, record)| Ok((id, serde_json::from_str(&record)?))).collect()
}

/// Ends a claim: the changes leave the queue if they were `written`, and wait again if not.
pub(crate) async fn finish(tx: &Tx, ids: &[Id], written: bool) -> Result<(), CatalogError> {
    if ids.is_empty() {
        return Ok(());
    }
    let action = if written { "DELETE FROM changes" } else { "UPDATE changes SET node = NULL" };
    let changed = tx.execute(&format!("{action} WHERE id IN ({})", id_list(ids)), args![]).await?;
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
    Ok(db.first::<Id>("SELECT id FROM changes WHERE id <= $1 LIMIT 1", args![mark]).await?.is_some())
}

pub(super) async fn pending_in(db: &Db, lane: &Lane, mark: Id) -> Result<bool, CatalogError> {
    let sql = "SELECT id FROM changes WHERE pool = $1 AND copy = $2 AND id <= $3 LIMIT 1";
    Ok(db.first::<Id>(sql, args![lane.pool, lane.copy, mark]).await?.is_some())
}

/// The lanes that changes of a bucket are queued for.
pub(super) async fn lanes_of(db: &Db, bucket: Id) -> Result<Vec<Lane>, CatalogError> {
    db.all("SELECT DISTINCT pool, copy FROM changes WHERE bucket_id = $1", args![bucket]).await
}

pub(super) async fn redirect(tx: &Tx, bucket: Id, from: &Lane, to: &Lane) -> Result<(), CatalogError> {
    let sql = "UPDATE changes SET pool = $4, copy = $5 WHERE bucket_id = $1 AND pool = $2 AND copy = $3";
    tx.execute(sql, args![bucket, from.pool, from.copy, to.pool, to.copy]).await.map(drop)
}

pub(super) async fn cancel(tx: &Tx, bucket: Id, lane: &Lane) -> Result<(), CatalogError> {
    let sql = "DELETE FROM changes WHERE bucket_id = $1 AND pool = $2 AND copy = $3";
    tx.count_down(Counter::PendingChanges, tx.execute(sql, args![bucket, lane.pool, lane.copy]).await?);
    Ok(())
}
