//! Entering blobs and cartridges that were found on tape, where the rest of the catalogue records what it writes there.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use uuid::Uuid;

use super::cartridges::Usage;
use super::counters::Counter;
use super::lanes::Lane;
use super::row::{args, id_list};
use super::tape_extents::{self, TapeExtent};
use super::versions::{COLUMNS, Entry};
use super::{CatalogError, Db, Tx, blobs, damage, recopies};
use crate::model::{CartridgeState, Id, Piece, Time};

/// A blob that only tape has.
pub(crate) struct TapeBlob {
    pub(crate) id: Id,
    pub(crate) references: u64,
    pub(crate) pieces: Vec<Piece>,
    pub(crate) extents: Vec<TapeExtent>,
}

pub(crate) async fn add_blobs(tx: &Tx, added: Vec<TapeBlob>) -> Result<(), CatalogError> {
    let (mut blobs, mut pieces, mut extents) = (Vec::new(), Vec::new(), Vec::new());
    for blob in added {
        let size = blob.pieces.last().map_or(0, Piece::end);
        tx.count_up(Counter::StoredBytes, size);
        blobs.push(args![blob.id, size, blob.references, true]);
        let kept = blob.pieces.iter().filter(|piece| piece.length > 0);
        pieces.extend(
            kept.map(|piece| args![blob.id, piece.end(), piece.length, piece.chunk_bytes, piece.packed_sums()]),
        );
        extents.extend(blob.extents.into_iter().map(|extent| (blob.id, extent)));
    }
    tx.insert_rows("INSERT INTO blobs (id, size, refs, archived) VALUES", blobs, "").await?;
    tx.insert_rows("INSERT INTO pieces (blob_id, end_offset, length, chunk_bytes, sums) VALUES", pieces, "").await?;
    tape_extents::add(tx, &extents).await
}

/// For each of these blobs that the catalogue has, the copies that it knows to be whole.
pub(crate) async fn whole_copies(db: &Db, ids: &[Id]) -> Result<HashMap<Id, Vec<u8>>, CatalogError> {
    let mut copies: HashMap<Id, Vec<u8>> = HashMap::new();
    for page in ids.chunks(1000) {
        let sql = format!(
            "SELECT b.id, b.size, e.copy, CAST(SUM(e.length) AS BIGINT) FROM blobs b
             LEFT JOIN tape_extents e ON e.blob_id = b.id WHERE b.id IN ({}) GROUP BY b.id, b.size, e.copy",
            id_list(page)
        );
        for (blob, size, copy, bytes) in db.all::<(Id, u64, Option<u8>, Option<u64>)>(&sql, args![]).await? {
            copies.entry(blob).or_default().extend(copy.filter(|_| bytes == Some(size)));
        }
    }
    Ok(copies)
}

/// Unlike [`blobs::retain`], this brings back a blob that was released.
pub(crate) async fn retain(tx: &Tx, blob: Id, references: u64) -> Result<(), CatalogError> {
    if references > 0 {
        let sql = "UPDATE blobs SET refs = refs + $2, released_at = NULL WHERE id = $1 RETURNING refs, size";
        let (total, size): (u64, u64) = tx.one(sql, args![blob, references]).await?;
        tx.count_up(Counter::StoredBytes, if total == references { size } else { 0 });
    }
    Ok(())
}

/// Records a whole copy of a blob that the catalogue had only in part, or was still to write.
pub(crate) async fn complete_copy(tx: &Tx, blob: Id, copy: u8, extents: Vec<TapeExtent>) -> Result<(), CatalogError> {
    recopies::cancel(tx, blob, copy).await?;
    let sql = "DELETE FROM tape_extents WHERE blob_id = $1 AND copy = $2 RETURNING barcode, length";
    let mut removed = BTreeMap::new();
    for (barcode, length) in tx.all::<(String, i64)>(sql, args![blob, copy]).await? {
        *removed.entry(barcode).or_default() -= length;
    }
    tape_extents::count_live(tx, removed.iter().map(|(barcode, bytes)| (&**barcode, *bytes)).collect()).await?;
    tape_extents::add(tx, &extents.into_iter().map(|extent| (blob, extent)).collect::<Vec<_>>()).await?;
    if tx.execute("DELETE FROM tape_queue WHERE blob_id = $1 AND copy = $2", args![blob, copy]).await? > 0 {
        blobs::mark_archived(tx, &[blob]).await?;
    }
    damage::forget_copy(tx, blob, copy).await
}

/// Sees to it that the bucket's deletions go to the lanes of these cartridges, which hold objects of it.
pub(crate) async fn note_lanes(tx: &Tx, bucket: Id, barcodes: BTreeSet<&str>) -> Result<(), CatalogError> {
    let sql = "INSERT INTO bucket_lanes (bucket_id, pool, copy) SELECT CAST($1 AS BIGINT), pool, copy FROM cartridges
               WHERE barcode = $2 AND copy IS NOT NULL ON CONFLICT DO NOTHING";
    for barcode in barcodes {
        tx.execute(sql, args![bucket, barcode]).await?;
    }
    Ok(())
}

/// Every version of these keys.
pub(crate) async fn versions_of(db: &Db, bucket: Id, keys: &[&str]) -> Result<Vec<Entry>, CatalogError> {
    let mut entries = Vec::new();
    for page in keys.chunks(500) {
        let numbers: Vec<_> = (2..page.len() + 2).map(|number| format!("${number}")).collect();
        let sql =
            format!("SELECT {COLUMNS} FROM versions v WHERE bucket_id = $1 AND object_key IN ({})", numbers.join(","));
        let arguments = args![bucket].into_iter().chain(page.iter().flat_map(|key| args![key.as_bytes()]));
        entries.extend(db.all::<Entry>(&sql, arguments.collect()).await?);
    }
    Ok(entries)
}

/// Some of the versions whose bytes are neither on any known cartridge nor waiting to be written.
pub(crate) async fn versions_without_data(db: &Db, limit: usize) -> Result<Vec<Entry>, CatalogError> {
    let sql = format!(
        "SELECT {COLUMNS} FROM blobs b JOIN versions v ON v.blob_id = b.id WHERE b.archived AND b.size >
         (SELECT CAST(COALESCE(SUM(length), 0) AS BIGINT) FROM tape_extents WHERE blob_id = b.id) LIMIT $1"
    );
    db.all(&sql, args![limit]).await
}

/// What a cartridge was seen, or is said, to hold.
#[derive(Debug, Clone)]
pub(crate) struct Description {
    pub(crate) barcode: String,
    pub(crate) state: CartridgeState,
    pub(crate) note: Option<String>,
    pub(crate) volume: Option<Uuid>,
    /// Only a volume of this site has one.
    pub(crate) lane: Option<Lane>,
    pub(crate) usage: Usage,
    pub(crate) written_at: Option<Time>,
}

impl Description {
    /// A cartridge that is never written.
    pub(crate) fn foreign(barcode: &str, volume: Option<Uuid>, note: impl Into<String>) -> Self {
        let usage = Usage { generation: 0, capacity_bytes: 0, used_bytes: 0 };
        let (barcode, state, note) = (barcode.to_owned(), CartridgeState::Foreign, Some(note.into()));
        Self { barcode, state, note, volume, lane: None, usage, written_at: None }
    }
}

/// A cartridge that the catalogue did not know is entered as absent.
pub(crate) async fn describe_cartridge(tx: &Tx, cartridge: &Description) -> Result<(), CatalogError> {
    let Description { barcode, state, note, volume, lane, usage, written_at } = cartridge;
    let sql =
        "INSERT INTO cartridges (barcode, library, present, state, generation, capacity_bytes, used_bytes, live_bytes)
               VALUES ($1, '', FALSE, $2, 0, 0, 0, 0) ON CONFLICT DO NOTHING";
    tx.execute(sql, args![barcode, state]).await?;
    let sql = "UPDATE cartridges SET state = $2, note = $3, volume_uuid = $4, pool = $5, copy = $6, generation = $7,
               capacity_bytes = $8, used_bytes = $9, written_at = $10 WHERE barcode = $1";
    let (pool, copy) = (lane.as_ref().map(|lane| &lane.pool), lane.as_ref().map(|lane| lane.copy));
    let mut arguments = args![barcode, state, note, volume, pool, copy];
    arguments.extend(args![usage.generation, usage.capacity_bytes, usage.used_bytes, written_at]);
    tx.execute(sql, arguments).await.map(drop)
}

/// For a cartridge that no longer holds the volume that the catalogue knew.
pub(crate) async fn forget_contents(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    super::repacks::forget(tx, barcode).await?;
    tx.execute("DELETE FROM tape_extents WHERE barcode = $1", args![barcode]).await?;
    tx.execute("UPDATE cartridges SET live_bytes = 0 WHERE barcode = $1", args![barcode]).await.map(drop)
}
