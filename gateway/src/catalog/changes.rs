//! Changes that carry no data, queued for the manifests of each lane that they concern.
//!
//! A deletion waits until every earlier write is on tape, or is in its own batch. Otherwise a move, which is a copy and
//! a deletion, could vanish with the server.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use super::counters::Counter;
use super::lanes::{self, Lane};
use super::policies::{Policies, Policy};
use super::row::{args, id_list};
use super::{CatalogError, Db, Tx, tape_queue};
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

async fn record_in(
    tx: &Tx,
    bucket: Id,
    change: &Change,
    lanes: &BTreeSet<Lane>,
    wait: Duration,
) -> Result<(), CatalogError> {
    // What stands in for a bucket whose record a rebuild did not find must never take that record's place.
    if matches!(change, Change::Bucket(bucket) if bucket.revision.0 == 0) {
        return Ok(());
    }
    for lane in lanes {
        queue(tx, bucket, Some(change), lane, wait, true).await?;
    }
    Ok(())
}

/// Queues a record that has been on tape before.
pub(crate) async fn carry(tx: &Tx, bucket: Id, change: &Change, lane: &Lane) -> Result<(), CatalogError> {
    queue(tx, bucket, Some(change), lane, Duration::ZERO, false).await
}

/// Makes a lane's changes due at once, other than deletions on their first way.
pub(super) async fn hasten(tx: &Tx, lane: &Lane) -> Result<(), CatalogError> {
    let sql = "UPDATE changes SET due_at = queued_at WHERE pool = $1 AND copy = $2 AND NOT waits AND due_at > $3";
    tx.execute(sql, args![lane.pool, lane.copy, tx.now()]).await.map(drop)
}

/// Asks for a manifest, with or without lines, since its header has news of other cartridges.
pub(super) async fn announce(tx: &Tx, lane: &Lane) -> Result<(), CatalogError> {
    queue(tx, Id(0), None, lane, Duration::ZERO, false).await
}

pub(crate) async fn has_announcement(db: &Db) -> Result<bool, CatalogError> {
    let sql = "SELECT id FROM changes WHERE NOT waits AND record = 'null' LIMIT 1";
    Ok(db.first::<Id>(sql, args![]).await?.is_some())
}

async fn queue(
    tx: &Tx,
    bucket: Id,
    change: Option<&Change>,
    lane: &Lane,
    wait: Duration,
    is_new: bool,
) -> Result<(), CatalogError> {
    let sql = "INSERT INTO changes (pool, copy, id, bucket_id, record, queued_at, due_at, waits, removes, creates)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)";
    let (record, now) = (serde_json::to_string(&change)?, tx.now());
    let (removes, creates) = match change {
        Some(Change::VersionRemoved { id, .. }) => (Some(id), None),
        Some(Change::Version(it)) if is_new && it.id == it.revision => (None, Some(it.id)),
        _ => (None, None),
    };
    let waits = is_new && change.is_some_and(Change::is_deletion);
    let row = args![lane.pool, lane.copy, tx.next_id(), bucket, record, now, now + wait, waits, removes, creates];
    tx.execute(sql, row).await?;
    tx.count_up(Counter::PendingChanges, 1);
    Ok(())
}

/// Those of these versions that share another's bytes, and whose own record is still to be written.
pub(crate) async fn queued_creations(db: &Db, versions: &[Id]) -> Result<Vec<Id>, CatalogError> {
    if versions.is_empty() {
        return Ok(Vec::new());
    }
    let sql = format!("SELECT creates FROM changes WHERE creates IS NOT NULL AND creates IN ({})", id_list(versions));
    db.all(&sql, args![]).await
}

pub(crate) async fn queued_at(db: &Db, change: Id) -> Result<Option<Time>, CatalogError> {
    db.first("SELECT queued_at FROM changes WHERE id = $1", args![change]).await
}

/// Those of these versions whose removal is queued.
pub(crate) async fn queued_removals(db: &Db, versions: &[Id]) -> Result<Vec<Id>, CatalogError> {
    let sql = format!("SELECT removes FROM changes WHERE removes IS NOT NULL AND removes IN ({})", id_list(versions));
    db.all(&sql, args![]).await
}

/// Of each lane's changes that a batch could take, the oldest, and the one that is due first: policies differ in how
/// long they wait.
pub(crate) async fn oldest_waiting(db: &Db) -> Result<Vec<Waiting>, CatalogError> {
    let sql = "SELECT pool, copy, id, queued_at, due_at, waits FROM changes
               WHERE (pool, copy) >= ($1, $2) AND node IS NULL ORDER BY pool, copy, id LIMIT 1";
    let (mut oldest, mut from) = (Vec::new(), args!["", 0u8]);
    while let Some((pool, copy, id, queued_at, due_at, waits)) = db.first::<(String, u8, _, _, _, _)>(sql, from).await?
    {
        from = args![pool, u32::from(copy) + 1];
        let lane = Lane { pool, copy };
        let is_stuck =
            waits && tape_queue::oldest_unwritten(db, &lane, &HashSet::new()).await?.is_some_and(|write| write < id);
        let soonest = format!(
            "SELECT id, queued_at, due_at FROM changes WHERE pool = $1 AND copy = $2 AND node IS NULL {}
             ORDER BY due_at LIMIT 1",
            if is_stuck { "AND NOT waits" } else { "" }
        );
        let soonest = db.first(&soonest, args![lane.pool, copy]).await?;
        let both = Some((id, queued_at, due_at)).filter(|_| !is_stuck).into_iter().chain(soonest);
        oldest.extend(both.map(|(id, queued_at, due_at)| Waiting { lane: lane.clone(), id, queued_at, due_at }));
    }
    Ok(oldest)
}

/// One that a batch has taken.
#[derive(Debug, Clone)]
pub(crate) struct Claimed {
    pub(crate) id: Id,
    /// Absent if only a manifest is asked for.
    pub(crate) change: Option<Change>,
    /// Whether it is a deletion on its first way to tape.
    pub(crate) waited: bool,
}

/// Takes the oldest changes of a lane, due or not, in order, into a batch that has all its objects. It has `finished`
/// those blobs, and its header has the news from before its id `batch`.
pub(crate) async fn claim(
    tx: &Tx,
    lane: &Lane,
    node: &str,
    (batch, finished): (Id, &HashSet<Id>),
    limit: usize,
) -> Result<Vec<Claimed>, CatalogError> {
    let sql = "SELECT id FROM changes WHERE pool = $1 AND copy = $2 AND node IS NULL LIMIT 1";
    if tx.first::<Id>(sql, args![lane.pool, lane.copy]).await?.is_none() {
        return Ok(Vec::new());
    }
    let sql = "SELECT id FROM changes WHERE pool = $1 AND copy = $2 AND node IS NOT NULL ORDER BY id LIMIT 1";
    let in_other_batch: Option<Id> = tx.first(sql, args![lane.pool, lane.copy]).await?;
    let unwritten = tape_queue::oldest_unwritten(tx, lane, finished).await?.into_iter().chain(in_other_batch).min();
    let sql = "UPDATE changes SET node = $3
               WHERE id IN (SELECT id FROM changes WHERE pool = $1 AND copy = $2 AND node IS NULL
                                AND (NOT waits OR id < $5) AND (record <> 'null' OR id < $6) ORDER BY id LIMIT $4)
               RETURNING id, record, waits";
    let arguments = args![lane.pool, lane.copy, node, limit, unwritten.unwrap_or(Id(i64::MAX)), batch];
    let mut rows: Vec<(Id, String, bool)> = tx.all(sql, arguments).await?;
    rows.sort_by_key(|(id, ..)| *id);
    for page in rows.chunks(1000) {
        lanes::note_changes(tx, &page.iter().map(|(id, ..)| *id).collect::<Vec<_>>()).await?;
    }
    rows.into_iter()
        .map(|(id, record, waited)| Ok(Claimed { id, change: serde_json::from_str(&record)?, waited }))
        .collect()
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

/// The lanes in which deletions wait: `own`, if it is one, and otherwise all.
pub(crate) async fn lanes_with_deletions(db: &Db, own: Option<Lane>) -> Result<Vec<Lane>, CatalogError> {
    let all: Vec<Lane> = db.all("SELECT DISTINCT pool, copy FROM changes WHERE waits", args![]).await?;
    Ok(own.filter(|own| all.contains(own)).map_or(all, |own| vec![own]))
}

/// Whether a lane's deletions wait for no earlier write, but only for a cartridge with room.
pub(crate) async fn lack_only_tape(db: &Db, lane: &Lane) -> Result<bool, CatalogError> {
    if super::cartridges::has_room_in(db, lane).await? {
        return Ok(false);
    }
    let Some(write) = tape_queue::oldest_unwritten(db, lane, &HashSet::new()).await? else { return Ok(true) };
    let sql = "SELECT id FROM changes WHERE pool = $1 AND copy = $2 AND id > $3 AND waits LIMIT 1";
    Ok(db.first::<Id>(sql, args![lane.pool, lane.copy, write]).await?.is_none())
}

/// Whether any change up to `mark` is still to reach a lane. Deletions that are on their first way count if `all`.
pub(super) async fn pending_in(db: &Db, lane: &Lane, mark: Id, all: bool) -> Result<bool, CatalogError> {
    let filter = if all { "" } else { "AND NOT waits" };
    let sql = format!("SELECT id FROM changes WHERE pool = $1 AND copy = $2 AND id <= $3 {filter} LIMIT 1");
    Ok(db.first::<Id>(&sql, args![lane.pool, lane.copy, mark]).await?.is_some())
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
