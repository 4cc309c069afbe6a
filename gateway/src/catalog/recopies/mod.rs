//! Copies that are written from tape: further ones, repairs and repacks alike.
//!
//! A recopy goes through the cache one window at a time, so it needs only one drive, and works for an object larger than
//! the cache. It is *waiting* until space is held for a window, *fetching* until the cache has all of that, *ready*, and
//! then *writing* as a row of the tape queue. The copy that it replaces stays in the catalogue until the last window is
//! synced, and the two are exchanged in one transaction.

mod window;
mod written;

use std::collections::BTreeSet;

pub(crate) use window::{Budget, admit, advance, promote, retract, review};
pub(crate) use written::bytes_written_to;
pub(super) use written::take_written;

use super::counters::Counter;
use super::lanes::Lane;
use super::policies::{Policies, Policy};
use super::row::{args, id_list, row};
use super::{CatalogError, Db, Tx, buckets, cache_files, cartridges, tape_queue, versions};
use crate::model::{Id, Version};

/// The copy number of a recopy that writes nothing.
pub(crate) const FETCH_ONLY: u8 = 0;

/// Cartridges that are in a library, but cannot be mounted for now.
pub(crate) type Shunned = BTreeSet<String>;

/// The most urgent first. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    Repair = 0,
    Repack = 1,
    Policy = 2,
}

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Recopy {
        pub(crate) blob: Id,
        pub(crate) copy: u8,
        pool: String,
        size: u64,
        pack: bool,
        state: String,
        pub(crate) done: u64,
        pub(crate) until: u64,
        parts: String,
    }
}

const COLUMNS: &str = "blob_id, copy, pool, size, pack, state, done_bytes, until_bytes, parts";

row! {
    /// The waiting recopies that have one reason, source and destination.
    #[derive(Debug, Clone, Default)]
    pub(crate) struct Group {
        reason: u8,
        /// Empty if the cache has all the data.
        pub(crate) barcode: String,
        pool: String,
        copy: u8,
    }
}

impl Group {
    /// Absent if nothing is to be written.
    pub(crate) fn lane(&self) -> Option<Lane> {
        (self.copy != FETCH_ONLY).then(|| Lane { pool: self.pool.clone(), copy: self.copy })
    }
}

/// Asks for a copy that is on `barcode` to be written again, to where the blob's policy now puts it.
pub(crate) async fn replace(
    tx: &Tx,
    policies: &Policies,
    (blob, copy): (Id, u8),
    barcode: &str,
    reason: Reason,
) -> Result<(), CatalogError> {
    if tape_queue::begin_again(tx, blob, copy).await? {
        return Ok(());
    }
    let Some(version) = versions::by_blobs(tx, &[blob]).await?.pop() else { return Ok(()) };
    let policy = policies.of(&buckets::get(tx, &version.bucket).await?.unwrap_or_default(), &version.key);
    let mut lane = policy.lane(copy);
    if copy > policy.copies {
        // The policy no longer says where this copy goes, so it stays among its like.
        let own = cartridges::get(tx, barcode).await?.and_then(|cartridge| cartridge.lane());
        lane = own.filter(|own| own.is_encrypted() || !policy.encryption).unwrap_or(lane);
    }
    request(tx, &version, &lane, Some(&policy), reason).await
}

/// Asks for all of a blob to be brought into the cache. Something else must keep it there.
pub(crate) async fn fetch(tx: &Tx, blob: Id, reason: Reason) -> Result<(), CatalogError> {
    let Some(version) = versions::by_blobs(tx, &[blob]).await?.pop() else { return Ok(()) };
    request(tx, &version, &Lane { pool: String::new(), copy: FETCH_ONLY }, None, reason).await
}

/// A recopy that is already under way goes on, at the more urgent of the two reasons.
pub(crate) async fn request(
    tx: &Tx,
    version: &Version,
    lane: &Lane,
    policy: Option<&Policy>,
    reason: Reason,
) -> Result<(), CatalogError> {
    let Some(object) = &version.object else { return Ok(()) };
    let (blob, size, reason) = (object.blob, object.size, reason as u8);
    let sql =
        "INSERT INTO recopies (blob_id, copy, pool, bucket_id, size, pack, reason, state, done_bytes, until_bytes,
                                     barcode, block, parts)
               VALUES ($1, $2, $3, $4, $5, $6, $7, 'waiting', 0, 0, '', 0, '[]') ON CONFLICT DO NOTHING";
    let pack = policy.is_some_and(|policy| size < policy.pack_below);
    if tx.execute(sql, args![blob, lane.copy, lane.pool, version.bucket_id, size, pack, reason]).await? > 0 {
        tx.count_up(Counter::Recopies, 1);
        tx.count_up(Counter::RecopyBytes, size);
    } else {
        let sql = "UPDATE recopies SET reason = $3 WHERE blob_id = $1 AND copy = $2 AND reason > $3";
        tx.execute(sql, args![blob, lane.copy, reason]).await?;
    }
    reconsider(tx, blob).await
}

/// Chooses sources afresh for a blob's recopies, after its damage has changed.
pub(super) async fn reconsider(tx: &Tx, blob: Id) -> Result<(), CatalogError> {
    for recopy in of_blobs(tx, &[blob]).await? {
        window::place_again(tx, &recopy, &Shunned::new()).await?;
    }
    Ok(())
}

/// The same for the next page of all recopies, after a rebuild has moved copies. Gives where to go on.
pub(crate) async fn reconsider_after(tx: &Tx, after: Id) -> Result<Option<Id>, CatalogError> {
    let sql = "SELECT DISTINCT blob_id FROM recopies WHERE blob_id > $1 ORDER BY blob_id LIMIT 128";
    let page: Vec<Id> = tx.all(sql, args![after]).await?;
    for blob in &page {
        reconsider(tx, *blob).await?;
    }
    Ok(page.last().copied())
}

/// Sends what is still to be written of a recopy to another lane.
pub(crate) async fn redirect(tx: &Tx, blob: Id, lane: &Lane) -> Result<(), CatalogError> {
    for table in ["recopies", "tape_queue"] {
        let sql = format!("UPDATE {table} SET pool = $3 WHERE blob_id = $1 AND copy = $2");
        tx.execute(&sql, args![blob, lane.copy, lane.pool]).await?;
    }
    Ok(())
}

/// Ends a recopy, done or not.
pub(crate) async fn remove(tx: &Tx, recopy: &Recopy) -> Result<(), CatalogError> {
    let key = || args![recopy.blob, recopy.copy];
    tx.execute("DELETE FROM recopies WHERE blob_id = $1 AND copy = $2", key()).await?;
    tx.execute("DELETE FROM tape_queue WHERE blob_id = $1 AND copy = $2 AND recopy", key()).await?;
    tx.count_down(Counter::Recopies, 1);
    tx.count_down(Counter::RecopyBytes, recopy.size - recopy.done);
    tx.count_down(Counter::RecopyHeldBytes, recopy.until - recopy.done);
    cache_files::reconsider_holding(tx, &[recopy.blob]).await
}

pub(super) async fn cancel(tx: &Tx, blob: Id, copy: u8) -> Result<(), CatalogError> {
    match of_blobs(tx, &[blob]).await?.iter().find(|recopy| recopy.copy == copy) {
        Some(recopy) => remove(tx, recopy).await,
        None => Ok(()),
    }
}

pub(super) async fn remove_blobs(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    for recopy in of_blobs(tx, blobs).await? {
        remove(tx, &recopy).await?;
    }
    Ok(())
}

pub(crate) async fn of_blobs(db: &Db, blobs: &[Id]) -> Result<Vec<Recopy>, CatalogError> {
    db.all(&format!("SELECT {COLUMNS} FROM recopies WHERE blob_id IN ({})", id_list(blobs)), args![]).await
}

/// The recopies that stand for a copy which cannot be relied on: further ones and repairs, but no repacks or fetches.
pub(super) const LACKING: &str = "copy <> 0 AND reason <> 1";

pub(crate) async fn lacking_copies(db: &Db, blob: Id) -> Result<Vec<u8>, CatalogError> {
    db.all(&format!("SELECT copy FROM recopies WHERE blob_id = $1 AND {LACKING}"), args![blob]).await
}

/// The group after `after`, or the first. Each is found with one index seek.
pub(crate) async fn next_group(db: &Db, after: Option<&Group>) -> Result<Option<Group>, CatalogError> {
    let sql = "SELECT reason, barcode, pool, copy FROM recopies
               WHERE state = 'waiting' AND (reason, barcode, pool, copy) >= ($1, $2, $3, $4)
               ORDER BY reason, barcode, pool, copy LIMIT 1";
    let Group { reason, barcode, pool, copy } = after.cloned().unwrap_or_default();
    db.first(sql, args![reason, barcode, pool, u32::from(copy) + u32::from(after.is_some())]).await
}

/// The cartridges that the windows which are being fetched wait for.
pub(crate) async fn sources_wanted(db: &Db) -> Result<Vec<String>, CatalogError> {
    db.all("SELECT DISTINCT barcode FROM recopies WHERE state = 'fetching'", args![]).await
}

/// The windows that wait for a cartridge, in block order.
pub(crate) async fn fetching_from(db: &Db, barcode: &str, limit: usize) -> Result<Vec<Recopy>, CatalogError> {
    let sql =
        format!("SELECT {COLUMNS} FROM recopies WHERE state = 'fetching' AND barcode = $1 ORDER BY block LIMIT $2");
    db.all(&sql, args![barcode, limit]).await
}

/// The lanes that windows are queued for, and how many each has.
pub(crate) async fn writing(db: &Db) -> Result<Vec<(Lane, usize)>, CatalogError> {
    let sql = "SELECT pool, copy, COUNT(*) FROM recopies WHERE state = 'writing' GROUP BY pool, copy";
    Ok(db.all(sql, args![]).await?.into_iter().map(|(pool, copy, count)| (Lane { pool, copy }, count)).collect())
}

/// Windows that are queued for a lane and that no drive has begun.
pub(crate) async fn queued_for(db: &Db, lane: &Lane, limit: usize) -> Result<Vec<Recopy>, CatalogError> {
    let sql = format!(
        "SELECT {COLUMNS} FROM recopies WHERE state = 'writing' AND pool = $1 AND copy = $2 AND NOT EXISTS (
             SELECT 1 FROM tape_queue q WHERE q.blob_id = recopies.blob_id AND q.copy = $2 AND q.state || '' = 'writing')
         LIMIT $3"
    );
    db.all(&sql, args![lane.pool, lane.copy, limit]).await
}

pub(crate) async fn has_ready(db: &Db) -> Result<bool, CatalogError> {
    Ok(db.first::<Id>("SELECT blob_id FROM recopies WHERE state = 'ready' LIMIT 1", args![]).await?.is_some())
}

/// Whether a bucket's policies have asked for anything that is neither done nor hopeless.
pub(crate) async fn is_conforming(db: &Db, bucket: Id) -> Result<bool, CatalogError> {
    let sql = "SELECT blob_id FROM recopies WHERE bucket_id = $1 AND reason = $2 AND state <> 'stuck' LIMIT 1";
    Ok(db.first::<Id>(sql, args![bucket, Reason::Policy as u8]).await?.is_some())
}
