//! Where on tape the copies of each blob lie.

use std::collections::BTreeMap;
use std::ops::Range;

use tapecore::drive::Position;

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
    count_live(tx, added).await
}

pub(super) async fn remove_blobs(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    let sql = format!("DELETE FROM tape_extents WHERE blob_id IN ({}) RETURNING barcode, length", id_list(blobs));
    let rows: Vec<(String, i64)> = tx.all(&sql, args![]).await?;
    let mut removed: BTreeMap<&str, i64> = BTreeMap::new();
    for (barcode, length) in &rows {
        *removed.entry(barcode).or_default() -= length;
    }
    count_live(tx, removed).await
}

pub(super) async fn count_live(tx: &Tx, changes: BTreeMap<&str, i64>) -> Result<(), CatalogError> {
    for (barcode, bytes) in changes {
        tx.execute("UPDATE cartridges SET live_bytes = live_bytes + $2 WHERE barcode = $1", args![barcode, bytes])
            .await?;
    }
    Ok(())
}

/// Every extent of every copy of a blob, by copy and offset.
pub(crate) async fn sources(db: &Db, blob: Id) -> Result<Vec<Source>, CatalogError> {
    row! {
        struct Found {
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
    let sql = "SELECT e.copy, e.end_offset, e.length, e.barcode, e.tape_partition, e.block, e.byte_offset, e.path,
                      e.written_at, c.present, c.state
               FROM tape_extents e JOIN cartridges c ON c.barcode = e.barcode
               WHERE e.blob_id = $1 ORDER BY e.copy, e.end_offset";
    let sources = db.all::<Found>(sql, args![blob]).await?.into_iter().map(|found| Source {
        extent: TapeExtent {
            copy: found.copy,
            range: found.end.saturating_sub(found.length)..found.end,
            barcode: found.barcode,
            start: Position { partition: found.partition, block: found.block },
            byte_offset: found.byte_offset,
            path: String::from_utf8_lossy(&found.path).into_owned(),
            written_at: found.written_at,
        },
        present: found.present,
        state: found.state,
    });
    Ok(sources.collect())
}
