//! Where on tape the copies of each blob lie.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use tapecore::drive::Position;

use super::listing::past;
use super::row::{args, id_list, row};
use super::{CatalogError, Db, Tx};
use crate::model::{CartridgeState, Id, Time};

/// A run of a blob's bytes on one cartridge.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct TapeExtent {
    pub(crate) copy: u8,
    pub(crate) range: Range<u64>,
    pub(crate) barcode: String,
    pub(crate) start: Position,
    /// Where the run begins in its first block.
    pub(crate) byte_offset: u32,
    /// The file or pack on the volume.
    pub(crate) path: String,
    pub(crate) written_at: Time,
}

/// An extent, with what decides whether it is a good one to read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Source {
    pub(crate) extent: TapeExtent,
    pub(crate) present: bool,
    pub(crate) state: CartridgeState,
}

impl Source {
    /// Sorts the better source first.
    pub(crate) fn drawbacks(&self) -> impl Ord + use<> {
        (!self.present, self.state == CartridgeState::Suspect, self.extent.copy)
    }
}

pub(crate) async fn add(tx: &Tx, extents: &[(Id, TapeExtent)]) -> Result<(), CatalogError> {
    let mut added: BTreeMap<&str, i64> = BTreeMap::new();
    let mut rows = Vec::new();
    for (blob, TapeExtent { copy, range, barcode, start, byte_offset, path, written_at }) in extents {
        let (length, Position { partition, block }) = (range.end - range.start, start);
        rows.push(args![
            blob,
            copy,
            range.end,
            length,
            barcode,
            partition,
            block,
            byte_offset,
            path.as_bytes(),
            written_at
        ]);
        *added.entry(barcode).or_default() += length.cast_signed();
    }
    let head = "INSERT INTO tape_extents
                (blob_id, copy, end_offset, length, barcode, tape_partition, block, byte_offset, path, written_at) VALUES";
    tx.insert_rows(head, rows, "").await?;
    count_live(tx, added, false).await
}

pub(super) async fn remove_blobs(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    remove(tx, &format!("blob_id IN ({})", id_list(blobs))).await
}

pub(super) async fn remove_copy(tx: &Tx, blob: Id, copy: u8) -> Result<(), CatalogError> {
    remove(tx, &format!("blob_id = {blob} AND copy = {copy}")).await
}

async fn remove(tx: &Tx, condition: &str) -> Result<(), CatalogError> {
    let sql = format!("DELETE FROM tape_extents WHERE {condition} RETURNING barcode, length");
    let rows: Vec<(String, i64)> = tx.all(&sql, args![]).await?;
    let mut removed: BTreeMap<&str, i64> = BTreeMap::new();
    for (barcode, length) in &rows {
        *removed.entry(barcode).or_default() -= length;
    }
    count_live(tx, removed, true).await
}

async fn count_live(tx: &Tx, changes: BTreeMap<&str, i64>, have_died: bool) -> Result<(), CatalogError> {
    for (barcode, bytes) in changes {
        let sql = "UPDATE cartridges SET live_bytes = live_bytes + $2, has_dead_data = has_dead_data OR $3 WHERE barcode = $1";
        tx.execute(sql, args![barcode, bytes, have_died]).await?;
    }
    Ok(())
}

row! {
    struct Found {
        blob: Id,
        copy: u8,
        end: u64,
        length: u64,
        barcode: String,
        partition: u8,
        block: u64,
        byte_offset: u32,
        path: Vec<u8>,
        written_at: Time,
        present: bool,
        state: CartridgeState,
    }
}

const SELECT: &str =
    "SELECT e.blob_id, e.copy, e.end_offset, e.length, e.barcode, e.tape_partition, e.block, e.byte_offset,
                             e.path, e.written_at, c.present, c.state
                      FROM tape_extents e JOIN cartridges c ON c.barcode = e.barcode";

impl From<Found> for Source {
    fn from(found: Found) -> Self {
        let extent = TapeExtent {
            copy: found.copy,
            range: found.end.saturating_sub(found.length)..found.end,
            barcode: found.barcode,
            start: Position { partition: found.partition, block: found.block },
            byte_offset: found.byte_offset,
            path: String::from_utf8_lossy(&found.path).into_owned(),
            written_at: found.written_at,
        };
        Self { extent, present: found.present, state: found.state }
    }
}

/// Every extent of every copy of a blob, by copy and offset.
pub(crate) async fn sources(db: &Db, blob: Id) -> Result<Vec<Source>, CatalogError> {
    let sql = format!("{SELECT} WHERE e.blob_id = $1 ORDER BY e.copy, e.end_offset");
    Ok(db.all::<Found>(&sql, args![blob]).await?.into_iter().map(Source::from).collect())
}

/// Every extent of each blob, by copy and offset.
pub(super) async fn of_all(db: &Db, blobs: &[Id]) -> Result<Vec<(Id, TapeExtent)>, CatalogError> {
    let sql = format!("{SELECT} WHERE e.blob_id IN ({}) ORDER BY e.blob_id, e.copy, e.end_offset", id_list(blobs));
    Ok(db.all::<Found>(&sql, args![]).await?.into_iter().map(|it| (it.blob, Source::from(it).extent)).collect())
}

/// How far a walk along a cartridge has come: to a byte of the blob whose extent begins at that place.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cursor {
    block: u64,
    byte_offset: u32,
    blob: Id,
    offset: u64,
}

impl Cursor {
    pub(crate) fn at(blob: Id, extent: &TapeExtent, offset: u64) -> Self {
        Self { block: extent.start.block, byte_offset: extent.byte_offset, blob, offset }
    }

    /// Where the walk goes on within an extent that it has not passed.
    pub(crate) fn offset_in(self, blob: Id, extent: &TapeExtent) -> u64 {
        if self == Self::at(blob, extent, self.offset) {
            self.offset.max(extent.range.start)
        } else {
            extent.range.start
        }
    }
}

/// The next extents along a cartridge, of every blob or of those under a prefix of a bucket.
pub(crate) async fn on_cartridge(
    db: &Db,
    barcode: &str,
    after: Cursor,
    scope: Option<(Id, &str)>,
    limit: usize,
) -> Result<Vec<(Id, TapeExtent)>, CatalogError> {
    let (mut arguments, mut filter) =
        (args![barcode, after.block, after.byte_offset, after.blob, after.offset, limit], "");
    if let Some((bucket, prefix)) = scope {
        arguments.extend(args![bucket, prefix.as_bytes(), past(prefix)]);
        filter = "AND EXISTS (SELECT 1 FROM versions v WHERE v.blob_id = e.blob_id AND v.bucket_id + 0 = $7
                              AND v.object_key >= $8 AND v.object_key < $9)";
    }
    let sql = format!(
        "{SELECT} WHERE e.barcode = $1 AND e.block >= $2 AND (e.block, e.byte_offset, e.blob_id, e.end_offset) > ($2, $3, $4, $5)
         {filter} ORDER BY e.block, e.byte_offset, e.blob_id, e.end_offset LIMIT $6"
    );
    Ok(db
        .all::<Found>(&sql, arguments)
        .await?
        .into_iter()
        .map(|found| (found.blob, Source::from(found).extent))
        .collect())
}

/// The copies of these blobs that tape has from end to end.
pub(super) async fn whole_copies(db: &Db, blobs: &[Id]) -> Result<Vec<(Id, u8)>, CatalogError> {
    let sql = format!(
        "SELECT e.blob_id, e.copy FROM tape_extents e JOIN blobs b ON b.id = e.blob_id WHERE e.blob_id IN ({})
         GROUP BY e.blob_id, e.copy HAVING SUM(e.length) >= MAX(b.size)",
        id_list(blobs)
    );
    db.all(&sql, args![]).await
}

pub(crate) async fn bytes_by_cartridge(db: &Db, blobs: &[Id]) -> Result<Vec<(String, u64)>, CatalogError> {
    if blobs.is_empty() {
        return Ok(Vec::new());
    }
    let sql = format!(
        "SELECT barcode || '', CAST(SUM(length) AS BIGINT) FROM tape_extents WHERE blob_id IN ({}) GROUP BY 1",
        id_list(blobs)
    );
    db.all(&sql, args![]).await
}

pub(crate) async fn count_on(db: &Db, barcode: &str) -> Result<u64, CatalogError> {
    db.one("SELECT COUNT(*) FROM tape_extents WHERE barcode = $1", args![barcode]).await
}

/// How much of the copies on a cartridge lies on others, since their objects span cartridges.
pub(crate) async fn bytes_continued_from(db: &Db, barcode: &str) -> Result<u64, CatalogError> {
    let sql = "SELECT CAST(COALESCE(SUM(length), 0) AS BIGINT) FROM tape_extents
               WHERE (blob_id, copy) IN (SELECT blob_id, copy FROM tape_extents WHERE barcode = $1) AND barcode <> $1";
    db.one(sql, args![barcode]).await
}

/// How many objects on a cartridge have no other copy in a library.
pub(crate) async fn count_sole_on(db: &Db, barcode: &str) -> Result<u64, CatalogError> {
    let sql = "SELECT COUNT(DISTINCT e.blob_id) FROM tape_extents e JOIN blobs b ON b.id = e.blob_id
               WHERE e.barcode = $1 AND b.refs > 0 AND NOT EXISTS (
                   SELECT 1 FROM tape_extents o JOIN cartridges c ON c.barcode = o.barcode
                   WHERE o.blob_id = e.blob_id AND o.copy <> e.copy AND c.present)";
    db.one(sql, args![barcode]).await
}
