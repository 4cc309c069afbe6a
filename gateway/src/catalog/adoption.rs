//! Entering blobs and cartridges that were found on tape, where the rest of the catalogue records what it writes there.

use std::collections::{BTreeSet, HashMap};

use uuid::Uuid;

use super::cartridges::Usage;
use super::counters::Counter;
use super::lanes::Lane;
use super::row::{args, id_list};
use super::tape_extents::{self, TapeExtent};
use super::versions::{COLUMNS, Entry};
use super::{CatalogError, Db, Tx, blobs, damage, recopies};
use crate::model::{CartridgeState, Id, Piece, Time, Version};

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

/// A blob as the catalogue has it.
#[derive(Debug, Clone, Default)]
pub(crate) struct StoredBlob {
    pub(crate) size: u64,
    pub(crate) references: u64,
    pub(crate) is_archived: bool,
    pub(crate) is_cached: bool,
    /// Whether tape is known to have lost some of it.
    pub(crate) has_losses: bool,
    pub(crate) pieces: Vec<Piece>,
    /// By copy and offset.
    pub(crate) extents: Vec<TapeExtent>,
    pub(crate) damaged_copies: Vec<u8>,
}

impl StoredBlob {
    pub(crate) fn has_sound_copy(&self) -> bool {
        self.extents.chunk_by(|one, next| one.copy == next.copy).any(|copy| {
            !self.damaged_copies.contains(&copy[0].copy)
                && copy.iter().map(|extent| extent.range.end - extent.range.start).sum::<u64>() == self.size
        })
    }
}

const IS_CACHED: &str = "b.size = (SELECT COALESCE(SUM(length), 0) FROM cache_extents WHERE blob_id = b.id)";

pub(crate) async fn stored_blobs(db: &Db, ids: &[Id]) -> Result<HashMap<Id, StoredBlob>, CatalogError> {
    let mut all = HashMap::new();
    for page in ids.iter().copied().collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>().chunks(1000) {
        let sql = format!(
            "SELECT id, size, refs, archived, {IS_CACHED}, EXISTS (SELECT 1 FROM losses WHERE blob_id = b.id)
             FROM blobs b WHERE id IN ({})",
            id_list(page)
        );
        let mut found = HashMap::new();
        for (id, size, references, is_archived, is_cached, has_losses) in db.all(&sql, args![]).await? {
            found.insert(
                id,
                StoredBlob { size, references, is_archived, is_cached, has_losses, ..StoredBlob::default() },
            );
        }
        let ids: Vec<Id> = found.keys().copied().collect();
        if ids.is_empty() {
            continue;
        }
        for (id, piece) in blobs::pieces_of_all(db, &ids).await?.into_iter().filter(|(_, piece)| piece.length > 0) {
            found.entry(id).or_default().pieces.push(piece);
        }
        for (id, extent) in tape_extents::of_all(db, &ids).await? {
            found.entry(id).or_default().extents.push(extent);
        }
        let sql = format!("SELECT DISTINCT blob_id, copy FROM damage WHERE blob_id IN ({})", id_list(&ids));
        for (id, copy) in db.all(&sql, args![]).await? {
            found.entry(id).or_default().damaged_copies.push(copy);
        }
        all.extend(found);
    }
    Ok(all)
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

/// Puts the extents that were found in place of those that the catalogue has of their copies. `are_whole` is false if
/// they only cover the blob together.
pub(crate) async fn relocate(
    tx: &Tx,
    (blob, stored): (Id, &StoredBlob),
    extents: &[TapeExtent],
    are_whole: bool,
) -> Result<(), CatalogError> {
    let place = |it: &TapeExtent| (it.copy, it.range.clone(), it.barcode.clone(), it.start, it.byte_offset);
    // With the cache to write from, a patchwork is no better than what the catalogue has.
    let copies = extents.chunk_by(|one, next| one.copy == next.copy).filter(|_| are_whole || !stored.is_cached);
    for found in copies {
        let copy = found[0].copy;
        if stored.extents.iter().filter(|it| it.copy == copy).map(place).eq(found.iter().map(place)) {
            continue;
        }
        recopies::cancel(tx, blob, copy).await?;
        tape_extents::remove_copy(tx, blob, copy).await?;
        tape_extents::add(tx, &found.iter().map(|extent| (blob, extent.clone())).collect::<Vec<_>>()).await?;
        if tx.execute("DELETE FROM tape_queue WHERE blob_id = $1 AND copy = $2", args![blob, copy]).await? > 0 {
            blobs::mark_archived(tx, &[blob]).await?;
        }
        damage::forget_copy(tx, blob, copy).await?;
    }
    if !stored.is_archived && !stored.is_cached && !extents.is_empty() {
        // The copies that are still lacking are then made from tape, as the policy asks.
        if tx.execute("DELETE FROM tape_queue WHERE blob_id = $1 AND NOT recopy", args![blob]).await? > 0 {
            blobs::mark_archived(tx, &[blob]).await?;
        }
    }
    Ok(())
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

/// These versions, and the `null` versions of their keys.
pub(crate) async fn named_and_null_versions(
    db: &Db,
    bucket: Id,
    wanted: &[(&str, Id)],
) -> Result<Vec<Version>, CatalogError> {
    let numbers: Vec<_> = (2..wanted.len() + 2).map(|number| format!("${number}")).collect();
    let sql = format!(
        "SELECT {COLUMNS} FROM versions v WHERE bucket_id = $1 AND object_key IN ({})
         AND (0 - negated_id IN ({}) OR version_id = 'null')",
        numbers.join(","),
        id_list(&wanted.iter().map(|(_, id)| *id).collect::<Vec<_>>())
    );
    let arguments = args![bucket].into_iter().chain(wanted.iter().flat_map(|(key, _)| args![key.as_bytes()]));
    Ok(db.all::<Entry>(&sql, arguments.collect()).await?.into_iter().map(|entry| entry.version).collect())
}

/// The next blobs after `after`, each with whether it lacks what its state takes for granted: a whole copy on tape, or
/// all of it in the cache.
pub(crate) async fn blobs_after(db: &Db, after: Id, limit: usize) -> Result<Vec<(Id, bool)>, CatalogError> {
    let sql = format!(
        "SELECT id, CASE WHEN archived THEN NOT EXISTS
                (SELECT 1 FROM tape_extents WHERE blob_id = b.id GROUP BY copy HAVING SUM(length) >= b.size)
            ELSE NOT {IS_CACHED} END
         FROM blobs b WHERE id > $1 ORDER BY id LIMIT $2"
    );
    db.all(&sql, args![after, limit]).await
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

/// For a cartridge whose manifests a rebuild has read, as far as they can be.
pub(crate) async fn note_read(tx: &Tx, barcode: &str, last_batch: Option<Id>) -> Result<(), CatalogError> {
    let sql = "UPDATE cartridges SET last_batch = $2, unread = NULL, is_indexed = TRUE, is_surveyed = TRUE,
               has_dead_data = TRUE WHERE barcode = $1";
    tx.execute(sql, args![barcode, last_batch]).await.map(drop)
}

/// For a cartridge that was seen, or is said, to hold nothing that this site lacks.
pub(crate) async fn forget_unread(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql = "UPDATE cartridges SET unread = NULL, note = NULL WHERE barcode = $1 AND unread IS NOT NULL";
    tx.execute(sql, args![barcode]).await.map(drop)
}

/// A lost future's repack knew nothing of a version that an old catalogue has made of the same bytes.
const IS_CLAIMED: &str = "AND EXISTS (SELECT 1 FROM versions v WHERE v.blob_id = e.blob_id
    AND (EXISTS (SELECT 1 FROM records r WHERE r.id = -v.negated_id AND r.removal = 0 AND r.volume <> '')
         OR EXISTS (SELECT 1 FROM changes WHERE creates = -v.negated_id)))";

/// A page of what a repack may have left behind on a cartridge, and the cache has whole.
pub(crate) async fn claimed_and_cached(
    db: &Db,
    barcode: &str,
    after: Option<&damage::Run>,
    limit: usize,
) -> Result<Vec<damage::Run>, CatalogError> {
    let sql = format!(
        "SELECT e.blob_id, e.copy, e.end_offset - e.length, e.end_offset FROM tape_extents e
         JOIN blobs b ON b.id = e.blob_id WHERE e.barcode = $1 AND (e.blob_id, e.copy, e.end_offset) > ($2, $3, $4)
         AND {IS_CACHED} {IS_CLAIMED} ORDER BY e.blob_id, e.copy, e.end_offset LIMIT $5"
    );
    let (blob, copy, end) = after.map(|run| (run.blob, run.copy, run.range.end)).unwrap_or_default();
    let run = |(blob, copy, start, end)| damage::Run { blob, copy, barcode: barcode.to_owned(), range: start..end };
    Ok(db.all(&sql, args![barcode, blob, copy, end, limit]).await?.into_iter().map(run).collect())
}

/// For a cartridge that no longer holds the volume that the catalogue knew. If it `was_repacked`, all on it was moved or
/// deleted. Otherwise the cache may have the last copy.
pub(crate) async fn forget_contents(
    tx: &Tx,
    barcode: &str,
    volume: Uuid,
    was_repacked: bool,
) -> Result<(), CatalogError> {
    super::repacks::forget(tx, barcode).await?;
    super::records::detach(tx, volume).await?;
    let sql = "SELECT DISTINCT q.blob_id, q.copy FROM tape_queue q
               JOIN tape_extents e ON e.blob_id = q.blob_id AND e.copy = q.copy WHERE e.barcode = $1";
    for (blob, copy) in tx.all(sql, args![barcode]).await? {
        super::tape_queue::begin_again(tx, blob, copy).await?;
    }
    let sql = format!(
        "SELECT DISTINCT blob_id FROM tape_extents e WHERE barcode = $1
         AND EXISTS (SELECT 1 FROM cache_extents WHERE blob_id = e.blob_id) {}",
        if was_repacked { IS_CLAIMED } else { "" }
    );
    let cached: Vec<Id> = tx.all(&sql, args![barcode]).await?;
    tx.execute("DELETE FROM tape_extents WHERE barcode = $1", args![barcode]).await?;
    for blob in cached {
        damage::assess(tx, blob).await?;
    }
    super::cartridges::reset(tx, barcode).await
}

const ONE_PER_CARTRIDGE: [&str; 4] = ["cartridges", "repacks", "mounted_volumes", "restore_queues"];

/// Has all that is known of a cartridge's contents follow it to a barcode that no row has.
pub(crate) async fn relabel(tx: &Tx, from: &str, to: &str) -> Result<(), CatalogError> {
    for table in ONE_PER_CARTRIDGE.into_iter().chain(["tape_extents", "restores", "recopies"]) {
        tx.execute(&format!("UPDATE {table} SET barcode = $2 WHERE barcode = $1"), args![from, to]).await?;
    }
    tx.execute("DELETE FROM verifications WHERE barcode = $1", args![from]).await.map(drop)
}

/// Frees the barcode of a cartridge that holds nothing.
pub(crate) async fn forget_cartridge(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    for table in ONE_PER_CARTRIDGE {
        tx.execute(&format!("DELETE FROM {table} WHERE barcode = $1"), args![barcode]).await?;
    }
    Ok(())
}

/// Says where the cartridge with this barcode is.
pub(crate) async fn place_cartridge(tx: &Tx, barcode: &str, library: &str, present: bool) -> Result<(), CatalogError> {
    let sql =
        "INSERT INTO cartridges (barcode, library, present, state, generation, capacity_bytes, used_bytes, live_bytes)
         VALUES ($1, $2, $3, 'blank', 0, 0, 0, 0) ON CONFLICT (barcode) DO UPDATE SET library = $2, present = $3";
    tx.execute(sql, args![barcode, library, present]).await.map(drop)
}
