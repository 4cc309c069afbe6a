//! Blobs: the immutable bytes behind versions and upload parts, counted by reference.

use super::counters::Counter;
use super::row::{args, id_list};
use super::{
    Catalog, CatalogError, Db, Tx, cache_extents, cache_files, damage, events, pins, recopies, stubs, tape_extents,
    tape_queue,
};
use crate::model::{Chunk, EventKind, Id, Piece, Time};

/// Creates a blob that only the cache has, with one reference, which is the caller's.
pub(crate) async fn create(tx: &Tx, size: u64) -> Result<Id, CatalogError> {
    let id = tx.next_id();
    tx.execute("INSERT INTO blobs (id, size, refs, archived) VALUES ($1, $2, 1, FALSE)", args![id, size]).await?;
    tx.count_up(Counter::StoredBytes, size);
    tx.count_up(Counter::StagedBytes, size);
    tx.count_up(Counter::Bodies, 1);
    Ok(id)
}

pub(crate) async fn add_piece(tx: &Tx, blob: Id, piece: &Piece) -> Result<(), CatalogError> {
    let sql = "INSERT INTO pieces (blob_id, end_offset, length, chunk_bytes, sums) VALUES ($1, $2, $3, $4, $5)";
    tx.execute(sql, args![blob, piece.end(), piece.length, piece.chunk_bytes, piece.packed_sums()]).await?;
    Ok(())
}

/// Joins upload parts into one blob without touching their data. The parts cease to exist.
pub(crate) async fn concatenate(tx: &Tx, parts: &[Id]) -> Result<Id, CatalogError> {
    let whole = tx.next_id();
    let mut size = 0u64;
    for part in parts {
        let take = "DELETE FROM blobs WHERE id = $1 AND refs = 1 AND NOT archived RETURNING size";
        let part_size: u64 = tx.one(take, args![part]).await?;
        for table in ["pieces", "cache_extents"] {
            let sql = format!("UPDATE {table} SET blob_id = $1, end_offset = end_offset + $2 WHERE blob_id = $3");
            tx.execute(&sql, args![whole, size, part]).await?;
        }
        size += part_size;
    }
    tx.execute("INSERT INTO blobs (id, size, refs, archived) VALUES ($1, $2, 1, FALSE)", args![whole, size]).await?;
    Ok(whole)
}

/// Adds a reference. False if the last one is already gone.
pub(crate) async fn retain(tx: &Tx, blob: Id) -> Result<bool, CatalogError> {
    Ok(tx.execute("UPDATE blobs SET refs = refs + 1 WHERE id = $1 AND refs > 0", args![blob]).await? == 1)
}

/// Drops a reference. Without any, the blob stays readable until [`purge`], so that downloads under way can finish.
pub(crate) async fn release(tx: &Tx, blob: Id) -> Result<(), CatalogError> {
    let sql = "UPDATE blobs SET refs = refs - 1, released_at = CASE WHEN refs = 1 THEN $2 END
               WHERE id = $1 AND refs > 0 RETURNING refs, size, archived";
    let (references, size, archived): (u64, u64, bool) = tx.one(sql, args![blob, tx.now()]).await?;
    if references == 0 {
        tx.count_down(Counter::StoredBytes, size);
        tape_queue::cancel(tx, blob, (!archived).then_some(size)).await?;
    }
    Ok(())
}

/// Lets the cache evict a blob, now that tape has all its copies.
pub(super) async fn mark_archived(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    let sql = format!(
        "UPDATE blobs SET archived = TRUE WHERE id IN ({}) AND NOT archived
         AND NOT EXISTS (SELECT 1 FROM tape_queue WHERE blob_id = blobs.id AND NOT recopy) RETURNING id, size",
        id_list(blobs)
    );
    let (archived, sizes): (Vec<Id>, Vec<u64>) = tx.all::<(Id, u64)>(&sql, args![]).await?.into_iter().unzip();
    events::record_of_blobs(tx, EventKind::OnTape, &archived, None, None).await?;
    for size in sizes {
        tx.count_down(Counter::UnarchivedBlobs, 1);
        tx.count_down(Counter::UnarchivedBytes, size);
        tx.count_down(Counter::StagedBytes, size);
    }
    // A batch may have read what the cache then lost.
    for blob in damage::with_losses(tx, &archived).await? {
        tx.count_up(Counter::StagedBytes, damage::gone_bytes(tx, &[blob]).await?);
        damage::assess(tx, blob).await?;
    }
    cache_files::reconsider_holding(tx, blobs).await
}

/// Blobs whose last reference went before `until`, the oldest first.
pub(crate) async fn released(db: &Db, until: Time, limit: usize) -> Result<Vec<Id>, CatalogError> {
    db.all("SELECT id FROM blobs WHERE released_at < $1 ORDER BY released_at LIMIT $2", args![until, limit]).await
}

/// For when no server is reading any.
pub(crate) async fn purge_all_released(catalog: &Catalog) -> Result<(), CatalogError> {
    const PAGE: usize = 500;
    loop {
        let released = released(catalog.read(), Time(i64::MAX), PAGE).await?;
        if released.is_empty() {
            return Ok(());
        }
        catalog.write(async move |tx| purge(&tx, &released).await).await?;
    }
}

/// Counts those of `blobs` that are released as released just now.
pub(crate) async fn put_off_purge(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    let sql = format!("UPDATE blobs SET released_at = $1 WHERE id IN ({}) AND refs = 0", id_list(blobs));
    tx.execute(&sql, args![tx.now()]).await.map(drop)
}

/// Forgets released blobs, in the cache and on tape.
pub(crate) async fn purge(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    let sql = format!("DELETE FROM blobs WHERE id IN ({}) AND refs = 0 RETURNING id, size, archived", id_list(blobs));
    let purged: Vec<(Id, u64, bool)> = tx.all(&sql, args![]).await?;
    let blobs: Vec<Id> = purged.iter().map(|(id, ..)| *id).collect();
    if blobs.is_empty() {
        return Ok(());
    }
    let (staged, sizes): (Vec<Id>, Vec<u64>) =
        purged.iter().filter(|(.., archived)| !archived).map(|(id, size, _)| (*id, *size)).unzip();
    tx.count_down(Counter::StagedBytes, sizes.iter().sum());
    tx.count_up(Counter::StagedBytes, damage::gone_bytes(tx, &staged).await?);
    tx.execute(&format!("DELETE FROM pieces WHERE blob_id IN ({})", id_list(&blobs)), args![]).await?;
    recopies::remove_blobs(tx, &blobs).await?;
    damage::remove_blobs(tx, &blobs).await?;
    pins::remove(tx, &blobs).await?;
    cache_extents::remove_blobs(tx, &blobs).await?;
    stubs::remove_blobs(tx, &blobs).await?;
    tape_extents::remove_blobs(tx, &blobs).await
}

/// Whether tape has every required copy. `None` if there is no such blob.
pub(crate) async fn is_archived(db: &Db, blob: Id) -> Result<Option<bool>, CatalogError> {
    db.first("SELECT archived FROM blobs WHERE id = $1", args![blob]).await
}

/// 0 if there is no such blob.
pub(crate) async fn size(db: &Db, blob: Id) -> Result<u64, CatalogError> {
    Ok(db.first("SELECT size FROM blobs WHERE id = $1", args![blob]).await?.unwrap_or(0))
}

pub(crate) async fn is_named(db: &Db, blob: Id) -> Result<bool, CatalogError> {
    Ok(db.first("SELECT refs > 0 FROM blobs WHERE id = $1", args![blob]).await? == Some(true))
}

/// The pieces that end after `offset`, in order.
pub(crate) async fn pieces(db: &Db, blob: Id, offset: u64, limit: usize) -> Result<Vec<Piece>, CatalogError> {
    let sql = "SELECT end_offset, length, chunk_bytes, sums FROM pieces WHERE blob_id = $1 AND end_offset > $2
               ORDER BY end_offset LIMIT $3";
    let rows = db.all(sql, args![blob, offset, limit]).await?;
    rows.into_iter().map(|(end, length, chunk_bytes, sums)| piece(end, length, chunk_bytes, sums)).collect()
}

/// The first chunks that hold any of `range`. There are none if it is empty, or if the blob is gone.
pub(crate) async fn next_chunks(db: &Db, blob: Id, range: std::ops::Range<u64>) -> Result<Vec<Chunk>, CatalogError> {
    let piece = if range.is_empty() { None } else { pieces(db, blob, range.start, 1).await?.pop() };
    Ok(piece.iter().flat_map(|piece| piece.chunks(range.clone())).take(4096).collect())
}

/// Every piece of each blob, in order.
pub(crate) async fn pieces_of_all(db: &Db, blobs: &[Id]) -> Result<Vec<(Id, Piece)>, CatalogError> {
    let sql = format!(
        "SELECT blob_id, end_offset, length, chunk_bytes, sums FROM pieces WHERE blob_id IN ({})
         ORDER BY blob_id, end_offset",
        id_list(blobs)
    );
    let rows = db.all(&sql, args![]).await?;
    rows.into_iter().map(|(blob, end, length, chunk, sums)| Ok((blob, piece(end, length, chunk, sums)?))).collect()
}

pub(super) fn piece(end: u64, length: u64, chunk_bytes: u32, sums: Vec<u8>) -> Result<Piece, CatalogError> {
    let offset = end.checked_sub(length).filter(|_| chunk_bytes > 0);
    let offset = offset.ok_or_else(|| CatalogError::corrupt("a piece has impossible bounds"))?;
    Ok(Piece { offset, length, chunk_bytes, sums: Piece::unpack_sums(&sums) })
}
