//! Which runs of which blobs the cache holds.

use std::ops::Range;

use super::recopies::Reason;
use super::row::{args, id_list};
use super::{CatalogError, Db, Tx, blobs, cache_files, damage, pins, recopies, restores, tape_extents, uploads};
use crate::model::{Id, Piece};

/// A run of a blob's bytes in a cache file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) range: Range<u64>,
    pub(crate) file: Id,
    pub(crate) file_offset: u64,
}

impl Extent {
    pub(super) fn from_columns(end: u64, length: u64, file: Id, file_offset: u64) -> Self {
        Self { range: end.saturating_sub(length)..end, file, file_offset }
    }

    /// What it has of `range`, which may be nothing.
    pub(crate) fn part(&self, range: Range<u64>) -> Self {
        let start = range.start.clamp(self.range.start, self.range.end);
        let file_offset = self.file_offset + (start - self.range.start);
        Self { range: start..range.end.clamp(start, self.range.end), file: self.file, file_offset }
    }

    /// Where it lies in its file.
    pub(crate) fn in_file(&self) -> Range<u64> {
        self.file_offset..self.file_offset + (self.range.end - self.range.start)
    }
}

/// The only place that decides whether cached data may go: tape has every copy, no restore holds it, no policy pins it,
/// it is not on its way to another cartridge, and it is not the last good copy.
const EVICTABLE: &str = "(EXISTS (SELECT 1 FROM blobs WHERE id = cache_extents.blob_id AND archived)
    AND NOT EXISTS (SELECT 1 FROM restores WHERE blob_id = cache_extents.blob_id AND held)
    AND NOT EXISTS (SELECT 1 FROM pins p WHERE p.blob_id = cache_extents.blob_id AND p.state <> 'over')
    AND NOT EXISTS (SELECT 1 FROM recopies r WHERE r.blob_id = cache_extents.blob_id AND r.done_bytes < r.until_bytes
        AND r.done_bytes < cache_extents.end_offset AND r.until_bytes > cache_extents.end_offset - cache_extents.length)
    AND NOT EXISTS (SELECT 1 FROM losses l WHERE l.blob_id = cache_extents.blob_id
        AND l.end_offset - l.length < cache_extents.end_offset
        AND l.end_offset > cache_extents.end_offset - cache_extents.length))";

/// Records the data of a blob that is being created.
pub(crate) async fn add(tx: &Tx, blob: Id, extent: &Extent) -> Result<(), CatalogError> {
    // A file that is no longer open may be unlinked at any moment, so nothing new may come to rely on it.
    let sql = "INSERT INTO cache_extents (blob_id, end_offset, length, file_id, file_offset)
               SELECT $1, $2, $3, id, $5 FROM cache_files WHERE id = $4 AND state = 'open'";
    let Extent { range, file, file_offset } = extent;
    match tx.execute(sql, args![blob, range.end, range.end - range.start, file, file_offset]).await? {
        0 => Err(CatalogError::corrupt(format!("cache file {file} was closed while it was being written"))),
        _ => Ok(()),
    }
}

/// Records those parts of recalled data that the cache does not already have, unless the blob is gone.
pub(crate) async fn add_recalled(tx: &Tx, blob: Id, extent: &Extent) -> Result<(), CatalogError> {
    if blobs::is_archived(tx, blob).await?.is_none() {
        return Ok(());
    }
    for range in missing(tx, blob, extent.range.clone(), usize::MAX).await? {
        add(tx, blob, &extent.part(range)).await?;
    }
    if damage::is_lost(tx, blob).await? {
        // It may have been read after all.
        damage::assess(tx, blob).await?;
        recopies::reconsider(tx, blob).await?;
    }
    Ok(())
}

/// The extents that end after `offset`, in order.
pub(crate) async fn after(db: &Db, blob: Id, offset: u64, limit: usize) -> Result<Vec<Extent>, CatalogError> {
    let sql = "SELECT end_offset, length, file_id, file_offset FROM cache_extents
               WHERE blob_id = $1 AND end_offset > $2 ORDER BY end_offset LIMIT $3";
    let rows = db.all(sql, args![blob, offset, limit]).await?;
    Ok(rows.into_iter().map(|(end, length, file, at)| Extent::from_columns(end, length, file, at)).collect())
}

/// The piece that holds `offset`, and the extent that does, if the cache has that byte.
pub(crate) async fn at(db: &Db, blob: Id, offset: u64) -> Result<Option<(Piece, Option<Extent>)>, CatalogError> {
    super::row::row! {
        struct Found {
            piece_end: u64,
            piece_length: u64,
            chunk_bytes: u32,
            sums: Vec<u8>,
            end: Option<u64>,
            length: Option<u64>,
            file: Option<Id>,
            file_offset: Option<u64>,
        }
    }
    let sql = "SELECT p.end_offset, p.length, p.chunk_bytes, p.sums, e.end_offset, e.length, e.file_id, e.file_offset
               FROM (SELECT * FROM pieces WHERE blob_id = $1 AND end_offset > $2 ORDER BY end_offset LIMIT 1) p
               LEFT JOIN (SELECT * FROM cache_extents WHERE blob_id = $1 AND end_offset > $2 ORDER BY end_offset LIMIT 1) e
               ON e.end_offset - e.length <= $2";
    let Some(found) = db.first::<Found>(sql, args![blob, offset]).await? else { return Ok(None) };
    let piece = blobs::piece(found.piece_end, found.piece_length, found.chunk_bytes, found.sums)?;
    let extent = found.end.zip(found.length).zip(found.file.zip(found.file_offset));
    Ok(Some((piece, extent.map(|((end, length), (file, at))| Extent::from_columns(end, length, file, at)))))
}

/// The first `limit` parts of `range` that the cache lacks, in order.
pub(crate) async fn missing(
    db: &Db,
    blob: Id,
    range: Range<u64>,
    limit: usize,
) -> Result<Vec<Range<u64>>, CatalogError> {
    const PAGE: usize = 256;
    let mut gaps = Vec::new();
    let mut offset = range.start;
    while offset < range.end && gaps.len() < limit {
        let page = after(db, blob, offset, PAGE).await?;
        for extent in page.iter().take_while(|extent| extent.range.start < range.end) {
            if offset < extent.range.start {
                gaps.push(offset..extent.range.start);
            }
            offset = extent.range.end;
        }
        let more = page.len() == PAGE && page.last().is_some_and(|last| last.range.end == offset);
        if !more && offset < range.end {
            gaps.push(offset..range.end);
            break;
        }
    }
    gaps.truncate(limit);
    Ok(gaps)
}

/// Every extent of each blob, in order.
pub(crate) async fn of_all(db: &Db, blobs: &[Id]) -> Result<Vec<(Id, Extent)>, CatalogError> {
    select(db, &format!("blob_id IN ({})", id_list(blobs))).await
}

/// What an eviction is aimed at.
#[derive(Debug, Clone)]
pub(crate) enum Victims {
    /// A file goes whole or not at all, since a part of it frees nothing.
    File(Id),
    Blobs(Vec<Id>),
}

impl Victims {
    fn condition(&self) -> String {
        match self {
            Self::File(file) => format!("file_id = {file} AND NOT EXISTS ({})", holders(*file)),
            Self::Blobs(blobs) => format!("blob_id IN ({}) AND {EVICTABLE}", id_list(blobs)),
        }
    }
}

fn holders(file: Id) -> String {
    format!("SELECT 1 FROM cache_extents WHERE file_id = {file} AND NOT {EVICTABLE}")
}

/// What [`evict`] would remove now.
pub(crate) async fn evictable(db: &Db, victims: &Victims) -> Result<Vec<(Id, Extent)>, CatalogError> {
    select(db, &victims.condition()).await
}

/// Whether eviction could take all that the cache has of `range`.
pub(crate) async fn is_evictable(db: &Db, blob: Id, range: &Range<u64>) -> Result<bool, CatalogError> {
    let sql = format!(
        "SELECT blob_id FROM cache_extents WHERE blob_id = $1 AND end_offset > $2 AND end_offset - length < $3
         AND NOT {EVICTABLE} LIMIT 1"
    );
    Ok(db.first::<Id>(&sql, args![blob, range.start, range.end]).await?.is_none())
}

/// Removes what may go of `victims`, and returns the blob and the length of each extent removed.
pub(crate) async fn evict(tx: &Tx, victims: &Victims) -> Result<Vec<(Id, u64)>, CatalogError> {
    let removed = remove(tx, &victims.condition()).await?;
    if let (Victims::File(file), true) = (victims, removed.is_empty()) {
        cache_files::mark_held(tx, *file).await?;
    }
    Ok(removed)
}

/// Forgets whole chunks of a blob, if they still lie where `run` says, and keeps those around them. Whether they did.
/// [`make_up_for`] must follow in the same write.
pub(crate) async fn discard(tx: &Tx, blob: Id, run: &Extent) -> Result<bool, CatalogError> {
    let sql = "DELETE FROM cache_extents WHERE blob_id = $1 AND file_id + 0 = $2 AND end_offset > $3
               AND end_offset - length < $4 AND file_offset + $3 = $5 + end_offset - length
               RETURNING end_offset, length, file_offset";
    let removed: Vec<(u64, u64, u64)> =
        tx.all(sql, args![blob, run.file, run.range.start, run.range.end, run.file_offset]).await?;
    let extents = removed.iter().map(|&(end, length, at)| Extent::from_columns(end, length, run.file, at));
    let rests = extents.flat_map(|extent| [extent.part(0..run.range.start), extent.part(run.range.end..u64::MAX)]);
    let rows = rests
        .filter(|rest| !rest.range.is_empty())
        .map(|Extent { range, file, file_offset }| args![blob, range.end, range.end - range.start, file, file_offset]);
    let head = "INSERT INTO cache_extents (blob_id, end_offset, length, file_id, file_offset) VALUES";
    tx.insert_rows(head, rows.collect(), "").await?;
    cache_files::settle(tx, vec![run.file]).await?;
    Ok(!removed.is_empty())
}

/// Draws the consequences for blobs that had chunks discarded: what tape has is asked for if it is needed, what it lacks
/// is lost, and an upload's part ceases to exist. Gives the number of such parts.
pub(crate) async fn make_up_for(tx: &Tx, blobs: &[Id]) -> Result<u64, CatalogError> {
    let mut unarchived = Vec::new();
    for &blob in blobs {
        damage::assess(tx, blob).await?;
        if blobs::is_archived(tx, blob).await? == Some(false) {
            unarchived.push(blob);
            if !tape_extents::sources(tx, blob).await?.is_empty() {
                // The copies that are still to be written need it.
                recopies::fetch(tx, blob, Reason::Repair).await?;
            }
        } else if pins::is_pinned(tx, blob).await? {
            recopies::fetch(tx, blob, Reason::Policy).await?;
        }
        recopies::reconsider(tx, blob).await?;
        for recopy in recopies::of_blobs(tx, &[blob]).await? {
            if damage::is_unreadable(tx, blob, recopy.copy).await? {
                recopies::retract(tx, &recopy).await?;
            }
        }
    }
    let parts = uploads::take_parts(tx, &unarchived).await?;
    for &part in &parts {
        blobs::release(tx, part).await?;
    }
    Ok(parts.len() as u64)
}

/// Takes back what counted on these blobs being in the cache: finished restores, and the windows of recopies.
pub(crate) async fn take_back_promises(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    let sql = format!("SELECT version_id FROM restores WHERE blob_id IN ({}) AND expires_at + 0 > 0", id_list(blobs));
    for version in tx.all(&sql, args![]).await? {
        restores::forget(tx, version).await?;
    }
    for recopy in recopies::of_blobs(tx, blobs).await? {
        recopies::retract(tx, &recopy).await?;
    }
    Ok(())
}

/// Some of the extents that a file of `length` bytes is too short for.
pub(crate) async fn beyond(db: &Db, file: Id, length: u64, limit: usize) -> Result<Vec<(Id, Extent)>, CatalogError> {
    select(db, &format!("file_id = {file} AND file_offset + length > {length} LIMIT {limit}")).await
}

/// The runs of a file that blobs lie in, in order.
pub(crate) async fn runs_in(db: &Db, file: Id) -> Result<Vec<Range<u64>>, CatalogError> {
    let sql = "SELECT file_offset, file_offset + length FROM cache_extents WHERE file_id = $1 ORDER BY file_offset";
    Ok(db.all(sql, args![file]).await?.into_iter().map(|(start, end)| start..end).collect())
}

/// The blobs after `after` that have anything in the cache, in order.
pub(crate) async fn blobs_after(db: &Db, after: Id, limit: usize) -> Result<Vec<Id>, CatalogError> {
    db.all(
        "SELECT DISTINCT blob_id FROM cache_extents WHERE blob_id > $1 ORDER BY blob_id LIMIT $2",
        args![after, limit],
    )
    .await
}

pub(super) async fn remove_blobs(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    remove(tx, &format!("blob_id IN ({})", id_list(blobs))).await.map(drop)
}

async fn select(db: &Db, condition: &str) -> Result<Vec<(Id, Extent)>, CatalogError> {
    let sql = format!("SELECT blob_id, end_offset, length, file_id, file_offset FROM cache_extents WHERE {condition}");
    let rows = db.all::<(Id, _, _, _, _)>(&sql, args![]).await?.into_iter();
    let mut extents: Vec<_> =
        rows.map(|(blob, end, length, file, at)| (blob, Extent::from_columns(end, length, file, at))).collect();
    extents.sort_by_key(|(blob, extent)| (*blob, extent.range.start));
    Ok(extents)
}

async fn remove(tx: &Tx, condition: &str) -> Result<Vec<(Id, u64)>, CatalogError> {
    let sql = format!("DELETE FROM cache_extents WHERE {condition} RETURNING blob_id, length, file_id");
    let removed: Vec<(Id, u64, Id)> = tx.all(&sql, args![]).await?;
    cache_files::settle(tx, removed.iter().map(|(.., file)| *file).collect()).await?;
    Ok(removed.into_iter().map(|(blob, length, _)| (blob, length)).collect())
}
