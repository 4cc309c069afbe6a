//! The copies that are still to be written.

use std::collections::HashSet;

use sea_orm::Value;

use super::counters::Counter;
pub(crate) use super::lanes::Lane;
use super::policies::Policy;
use super::row::{args, id_list, row};
use super::tape_extents::{self, TapeExtent};
use super::{CatalogError, Db, Tx, blobs, damage, recopies};
use crate::model::{Id, Time};

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Queued {
        pub(crate) blob: Id,
        pub(crate) size: u64,
        pub(crate) pack: bool,
        pub(crate) queued_at: Time,
        pub(crate) due_at: Time,
        pub(crate) done_bytes: u64,
        pub(crate) done_segments: u32,
    }
}

/// Queues the copies of a new blob. A version must name the blob by the end of the same write.
pub(crate) async fn enqueue(tx: &Tx, blob: Id, size: u64, policy: &Policy) -> Result<(), CatalogError> {
    let sql =
        "INSERT INTO tape_queue (blob_id, copy, pool, size, pack, queued_at, due_at, done_bytes, done_segments, state)
               VALUES ($1, $2, $3, $4, $5, $6, $7, 0, 0, 'waiting')";
    let now = tx.now();
    for Lane { pool, copy } in policy.lanes() {
        tx.execute(sql, args![blob, copy, pool, size, size < policy.pack_below, now, now + policy.migrate_after])
            .await?;
    }
    tx.count_up(Counter::UnarchivedBlobs, 1);
    tx.count_up(Counter::UnarchivedBytes, size);
    Ok(())
}

/// `unarchived_size` is absent if tape had all that was asked for, so that only recopies can be queued.
pub(super) async fn cancel(tx: &Tx, blob: Id, unarchived_size: Option<u64>) -> Result<(), CatalogError> {
    let were_recopies: Vec<bool> =
        tx.all("DELETE FROM tape_queue WHERE blob_id = $1 RETURNING recopy", args![blob]).await?;
    if let Some(size) = unarchived_size.filter(|_| were_recopies.contains(&false)) {
        tx.count_down(Counter::UnarchivedBlobs, 1);
        tx.count_down(Counter::UnarchivedBytes, size);
    }
    Ok(())
}

/// Queues one more copy of a blob that is queued already, or has a queued copy follow a changed policy.
pub(super) async fn set_copy(tx: &Tx, blob: Id, size: u64, lane: &Lane, policy: &Policy) -> Result<(), CatalogError> {
    let sql =
        "INSERT INTO tape_queue (blob_id, copy, pool, size, pack, queued_at, due_at, done_bytes, done_segments, state)
         VALUES ($1, $2, $3, $4, $5, $6, $7, 0, 0, 'waiting')
         ON CONFLICT (blob_id, copy) DO UPDATE SET pool = excluded.pool, pack = excluded.pack,
         due_at = CASE WHEN tape_queue.due_at > 0 THEN excluded.due_at ELSE tape_queue.due_at END";
    let (queued_at, pack) = (blob.time().min(tx.now()), size < policy.pack_below);
    tx.execute(sql, args![blob, lane.copy, lane.pool, size, pack, queued_at, queued_at + policy.migrate_after])
        .await
        .map(drop)
}

/// Drops a copy that is no longer asked for. Those that are must be queued or on tape.
pub(super) async fn cancel_copy(tx: &Tx, blob: Id, copy: u8) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM tape_queue WHERE blob_id = $1 AND copy = $2", args![blob, copy]).await?;
    tape_extents::remove_copy(tx, blob, copy).await?;
    blobs::mark_archived(tx, &[blob]).await
}

/// If a copy is still being written from the cache, forgets the segments that it has so far. Whether it is.
pub(super) async fn begin_again(tx: &Tx, blob: Id, copy: u8) -> Result<bool, CatalogError> {
    let sql = "UPDATE tape_queue SET done_bytes = 0, done_segments = 0, state = 'waiting', node = NULL
               WHERE blob_id = $1 AND copy = $2 AND NOT recopy";
    let is_queued = tx.execute(sql, args![blob, copy]).await? > 0;
    if is_queued {
        tape_extents::remove_copy(tx, blob, copy).await?;
        damage::forget_copy(tx, blob, copy).await?;
    }
    Ok(is_queued)
}

/// The queued copies of these blobs that are no recopies.
pub(super) async fn first_copies(db: &Db, blobs: &[Id]) -> Result<Vec<(Id, u8)>, CatalogError> {
    db.all(
        &format!("SELECT blob_id, copy FROM tape_queue WHERE blob_id IN ({}) AND NOT recopy", id_list(blobs)),
        args![],
    )
    .await
}

/// Makes everything that is queued by now due at once, and returns the id that all of it is below.
pub(crate) async fn mark_flush(tx: &Tx) -> Result<Id, CatalogError> {
    let mark = tx.next_id();
    tx.execute("UPDATE site SET flush_mark = $1", args![mark]).await?;
    Ok(mark)
}

pub(crate) async fn flush_mark(db: &Db) -> Result<Id, CatalogError> {
    db.one("SELECT flush_mark FROM site", args![]).await
}

/// The lanes that have copies waiting.
pub(crate) async fn waiting_lanes(db: &Db) -> Result<Vec<Lane>, CatalogError> {
    lanes_in(db, "waiting").await
}

/// The oldest write that a deletion in `lane` has to wait for: one that lacks its first copy or the lane's, and that
/// the deletion's own batch has not `finished`.
pub(super) async fn oldest_unwritten(db: &Db, lane: &Lane, finished: &HashSet<Id>) -> Result<Option<Id>, CatalogError> {
    let sql =
        "SELECT blob_id FROM tape_queue WHERE state = $1 AND pool = $2 AND copy = $3 AND NOT recopy AND blob_id > $4
               ORDER BY blob_id LIMIT $5";
    let (mut oldest, limit) = (Vec::new(), (finished.len() + 1).min(4096));
    for state in ["waiting", "writing", "unreadable"] {
        for Lane { pool, copy } in
            lanes_in(db, state).await?.into_iter().filter(|it| it.copy == 1 || it.copy == lane.copy)
        {
            let mut after = Some(Id(0));
            while let Some(last) = after {
                let page: Vec<Id> = db.all(sql, args![state, pool, copy, last, limit]).await?;
                let found = page.iter().copied().find(|blob| !finished.contains(blob));
                after = page.last().copied().filter(|_| found.is_none() && page.len() == limit);
                oldest.extend(found);
            }
        }
    }
    Ok(oldest.into_iter().min())
}

/// Each is found with one index seek.
async fn lanes_in(db: &Db, state: &str) -> Result<Vec<Lane>, CatalogError> {
    let sql = "SELECT pool, copy FROM tape_queue WHERE state = $3 AND (pool, copy) >= ($1, $2)
               ORDER BY pool, copy LIMIT 1";
    let mut lanes = Vec::new();
    let mut from = args!["", 0u8];
    while let Some(lane) = db.first::<Lane>(sql, [from, args![state]].concat()).await? {
        from = args![lane.pool, u32::from(lane.copy) + 1];
        lanes.push(lane);
    }
    Ok(lanes)
}

/// The ways to be due, the most urgent first: awaited by a client, below the flush mark, or by the clock. Recopies go by
/// the clock, or their old blobs would keep new data waiting for as long as a repack takes.
fn due_queries(lane: &Lane, mark: Id, now: Time, limit: usize) -> [(String, Vec<Value>); 3] {
    [("due_at", super::awaited::DUE.0), ("blob_id", mark.0), ("due_at", now.0)].map(|(column, bound)| {
        let filter = if column == "blob_id" { "AND NOT recopy" } else { "" };
        let sql = format!(
            "SELECT blob_id, size, pack, queued_at, due_at, done_bytes, done_segments FROM tape_queue
             WHERE state = 'waiting' AND pool = $1 AND copy = $2 {filter} AND {column} <= $3 ORDER BY {column} LIMIT $4"
        );
        (sql, args![lane.pool, lane.copy, bound, limit])
    })
}

/// The next waiting copies that are due.
pub(crate) async fn due(db: &Db, lane: &Lane, mark: Id, now: Time, limit: usize) -> Result<Vec<Queued>, CatalogError> {
    for (sql, arguments) in due_queries(lane, mark, now, limit) {
        let found: Vec<Queued> = db.all(&sql, arguments).await?;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(Vec::new())
}

/// The number and the bytes of what [`due`] would give.
pub(crate) async fn measure_due(
    db: &Db,
    lane: &Lane,
    mark: Id,
    now: Time,
    limit: usize,
) -> Result<(usize, u64), CatalogError> {
    for (sql, arguments) in due_queries(lane, mark, now, limit) {
        let sql = format!("SELECT COUNT(*), CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM ({sql}) AS due");
        if let found @ (1.., _) = db.one::<(usize, u64)>(&sql, arguments).await? {
            return Ok(found);
        }
    }
    Ok((0, 0))
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum State<'a> {
    Waiting,
    /// In a batch on this node.
    Writing(&'a str),
    Unreadable,
}

pub(crate) async fn set_state(tx: &Tx, copy: u8, blobs: &[Id], state: State<'_>) -> Result<(), CatalogError> {
    let (state, node) = match state {
        State::Waiting => ("waiting", None),
        State::Writing(node) => ("writing", Some(node)),
        State::Unreadable => ("unreadable", None),
    };
    if !blobs.is_empty() {
        let sql =
            format!("UPDATE tape_queue SET state = $1, node = $2 WHERE blob_id IN ({}) AND copy = $3", id_list(blobs));
        tx.execute(&sql, args![state, node, copy]).await?;
    }
    Ok(())
}

/// Puts back what `node`, or any node, was writing when it stopped.
pub(crate) async fn requeue_abandoned(tx: &Tx, node: Option<&str>) -> Result<(), CatalogError> {
    let sql =
        "UPDATE tape_queue SET state = 'waiting', node = NULL WHERE state = 'writing' AND node = COALESCE($1, node)";
    tx.execute(sql, args![node]).await.map(drop)
}

/// Gives copies whose data could not be read another try.
pub(crate) async fn retry_unreadable(tx: &Tx) -> Result<(), CatalogError> {
    tx.execute("UPDATE tape_queue SET state = 'waiting' WHERE state = 'unreadable'", args![]).await.map(drop)
}

/// Some of the blobs whose data could not be read.
pub(crate) async fn unreadable(db: &Db, limit: usize) -> Result<Vec<Id>, CatalogError> {
    db.all("SELECT blob_id FROM tape_queue WHERE state = 'unreadable' AND NOT recopy LIMIT $1", args![limit]).await
}

/// Records synced extents of one copy number. A copy that they complete leaves the queue; one that they do not goes
/// on from their end. Extents of blobs that were deleted meanwhile are passed over.
pub(crate) async fn record_written(tx: &Tx, copy: u8, written: Vec<(Id, TapeExtent)>) -> Result<(), CatalogError> {
    if written.is_empty() {
        return Ok(());
    }
    let blobs: Vec<Id> = written.iter().map(|(blob, _)| *blob).collect();
    let sql = format!(
        "SELECT blob_id, size, done_bytes FROM tape_queue WHERE blob_id IN ({}) AND copy = $1",
        id_list(&blobs)
    );
    let rows: Vec<(Id, u64, u64)> = tx.all(&sql, args![copy]).await?;
    let mut queued: std::collections::HashMap<_, _> =
        rows.into_iter().map(|(blob, size, done)| (blob, (size, done))).collect();

    let mut wanted = Vec::new();
    let mut complete = Vec::new();
    for (blob, extent) in written {
        let follows = |(size, done): &&(u64, u64)| *done == extent.range.start && extent.range.end <= *size;
        let Some(&(size, _)) = queued.get(&blob).filter(follows) else { continue };
        // A copy that was begun again while its batch was open can be in that batch twice.
        queued.remove(&blob);
        if extent.range.end == size {
            complete.push(blob);
        } else {
            // The rest goes first on the next cartridge.
            let sql = "UPDATE tape_queue SET done_bytes = $3, done_segments = done_segments + 1, due_at = 0,
                       state = 'waiting', node = NULL WHERE blob_id = $1 AND copy = $2";
            tx.execute(sql, args![blob, copy, extent.range.end]).await?;
        }
        wanted.push((blob, extent));
    }
    tape_extents::add(tx, &recopies::take_written(tx, wanted).await?).await?;
    if !complete.is_empty() {
        let sql = format!("DELETE FROM tape_queue WHERE blob_id IN ({}) AND copy = $1", id_list(&complete));
        tx.execute(&sql, args![copy]).await?;
        blobs::mark_archived(tx, &complete).await?;
    }
    Ok(())
}

/// Whether any blob up to `mark` is waiting or being written.
pub(crate) async fn pending_up_to(db: &Db, mark: Id) -> Result<bool, CatalogError> {
    let sql =
        "SELECT blob_id FROM tape_queue WHERE blob_id <= $1 AND state || '' <> 'unreadable' AND NOT recopy LIMIT 1";
    Ok(db.first::<Id>(sql, args![mark]).await?.is_some())
}

/// When the oldest blob that tape lacks was queued.
pub(crate) async fn oldest(db: &Db) -> Result<Option<Time>, CatalogError> {
    db.first("SELECT queued_at FROM tape_queue WHERE NOT recopy ORDER BY blob_id LIMIT 1", args![]).await
}

/// The copy numbers of a blob that are still to be written, for the first time or as a repair.
pub(crate) async fn pending_copies(db: &Db, blob: Id) -> Result<Vec<u8>, CatalogError> {
    let mut copies: Vec<u8> =
        db.all("SELECT copy FROM tape_queue WHERE blob_id = $1 AND NOT recopy", args![blob]).await?;
    copies.extend(recopies::lacking_copies(db, blob).await?);
    Ok(copies)
}
