//! Gathering the synced segments of a recopy, and putting the whole of it in place of the old copy.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tapecore::drive::Position;
use uuid::Uuid;

use super::window::place;
use super::{Recopy, Shunned, of_blobs, remove};
use crate::catalog::counters::Counter;
use crate::catalog::row::args;
use crate::catalog::tape_extents::{self, TapeExtent};
use crate::catalog::{CatalogError, Db, Tx, cache_files, damage};
use crate::model::{Id, Time};

/// A synced segment. Nothing reads from it until the copy is whole.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Part {
    barcode: String,
    volume: Option<Uuid>,
    offset: u64,
    end: u64,
    /// Partition, block, and byte within the block.
    at: (u8, u64, u32),
    path: String,
    written_at: Time,
}

impl Part {
    fn new(extent: TapeExtent, volume: Option<Uuid>) -> Self {
        let TapeExtent { range, barcode, start, byte_offset, path, written_at, .. } = extent;
        let at = (start.partition, start.block, byte_offset);
        Self { barcode, volume, offset: range.start, end: range.end, at, path, written_at }
    }

    fn into_extent(self, copy: u8) -> TapeExtent {
        let Self { barcode, offset, end, at: (partition, block, byte_offset), path, written_at, .. } = self;
        let start = Position { partition, block };
        TapeExtent { copy, range: offset..end, barcode, start, byte_offset, path, written_at }
    }
}

pub(super) fn parts(recopy: &Recopy) -> Result<Vec<Part>, CatalogError> {
    Ok(serde_json::from_str(&recopy.parts)?)
}

/// Records those of a batch's extents that belong to recopies, and gives back the others.
pub(in crate::catalog) async fn take_written(
    tx: &Tx,
    written: Vec<(Id, TapeExtent)>,
) -> Result<Vec<(Id, TapeExtent)>, CatalogError> {
    let blobs: Vec<Id> = written.iter().map(|(blob, _)| *blob).collect();
    let recopies = if blobs.is_empty() { Vec::new() } else { of_blobs(tx, &blobs).await? };
    let writing = recopies.into_iter().filter(|recopy| recopy.state == "writing");
    let mut writing: HashMap<_, _> = writing.map(|recopy| ((recopy.blob, recopy.copy), recopy)).collect();
    let mut others = Vec::new();
    for (blob, extent) in written {
        match writing.remove(&(blob, extent.copy)) {
            Some(recopy) => add_part(tx, recopy, extent).await?,
            None => others.push((blob, extent)),
        }
    }
    Ok(others)
}

async fn add_part(tx: &Tx, recopy: Recopy, extent: TapeExtent) -> Result<(), CatalogError> {
    let (mut parts, end, volume) = (parts(&recopy)?, extent.range.end, lasting_volume(tx, &extent.barcode).await?);
    parts.push(Part::new(extent, volume));
    if end < recopy.size {
        return go_on_from(tx, recopy, end, &parts).await;
    }
    for part in &parts {
        // A repack of its cartridge knows nothing of it, and may erase it.
        if part.volume.is_none() || lasting_volume(tx, &part.barcode).await? != part.volume {
            return go_on_from(tx, recopy, 0, &[]).await;
        }
    }
    let Recopy { blob, copy, .. } = recopy;
    remove(tx, &recopy).await?;
    tape_extents::remove_copy(tx, blob, copy).await?;
    tape_extents::add(tx, &parts.into_iter().map(|part| (blob, part.into_extent(copy))).collect::<Vec<_>>()).await?;
    damage::forget_copy(tx, blob, copy).await
}

/// The volume on a cartridge, unless that is being repacked.
async fn lasting_volume(db: &Db, barcode: &str) -> Result<Option<Uuid>, CatalogError> {
    let sql = "SELECT volume_uuid FROM cartridges WHERE barcode = $1 AND state IN ('open', 'full', 'suspect')
               AND NOT EXISTS (SELECT 1 FROM repacks WHERE barcode = $1)";
    Ok(db.first::<Option<Uuid>>(sql, args![barcode]).await?.flatten())
}

async fn go_on_from(tx: &Tx, recopy: Recopy, done: u64, parts: &[Part]) -> Result<(), CatalogError> {
    // Short of the window's end the cartridge was full, and the tape queue goes on with the next.
    let stays_queued = !parts.is_empty() && done < recopy.until;
    let until = if stays_queued { recopy.until } else { done };
    let sql = "UPDATE recopies SET done_bytes = $3, until_bytes = $4, parts = $5 WHERE blob_id = $1 AND copy = $2";
    tx.execute(sql, args![recopy.blob, recopy.copy, done, until, serde_json::to_string(parts)?]).await?;
    tx.count_up(Counter::RecopyBytes, recopy.done);
    tx.count_down(Counter::RecopyBytes, done);
    tx.count_up(Counter::RecopyHeldBytes, until - done);
    tx.count_down(Counter::RecopyHeldBytes, recopy.until - recopy.done);
    cache_files::reconsider_holding(tx, &[recopy.blob]).await?;
    if !stays_queued {
        place(tx, &Recopy { done, until, ..recopy }, None, &Shunned::new()).await?;
    }
    Ok(())
}

/// Ends a window that was only to be fetched. Copies that failed for lack of it can then be written.
pub(super) async fn finish_fetch(tx: &Tx, recopy: &Recopy) -> Result<(), CatalogError> {
    if recopy.until < recopy.size {
        return go_on_from(tx, recopy.clone(), recopy.until, &[]).await;
    }
    let sql = "UPDATE tape_queue SET state = 'waiting' WHERE blob_id = $1 AND state || '' = 'unreadable'";
    tx.execute(sql, args![recopy.blob]).await?;
    remove(tx, recopy).await
}

/// What recopies that are not whole yet have written to a cartridge.
pub(crate) async fn bytes_written_to(db: &Db, barcode: &str) -> Result<u64, CatalogError> {
    let mut bytes = 0;
    for parts in db.all::<String>("SELECT parts FROM recopies WHERE done_bytes > 0", args![]).await? {
        let parts: Vec<Part> = serde_json::from_str(&parts)?;
        bytes += parts.iter().filter(|part| part.barcode == barcode).map(|part| part.end - part.offset).sum::<u64>();
    }
    Ok(bytes)
}
