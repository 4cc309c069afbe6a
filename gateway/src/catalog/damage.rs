//! What could not be read of each copy, and what that leaves no cartridge able to give.

use std::ops::Range;

use super::counters::Counter;
use super::lanes::Lane;
use super::policies::Policies;
use super::recopies::{self, FETCH_ONLY, Reason};
use super::row::{args, id_list};
use super::tape_extents::{self, Cursor, Source, TapeExtent};
use super::{CatalogError, Db, Tx, blobs, cache_extents, cache_files};
use crate::model::{HoldCause, Id, Time};

const PAGE: usize = 128;

/// A run of one copy, as a drive found it.
#[derive(Debug, Clone)]
pub(crate) struct Run {
    pub(crate) blob: Id,
    pub(crate) copy: u8,
    pub(crate) barcode: String,
    pub(crate) range: Range<u64>,
}

/// Records that a run could not be read, and asks for its copy to be written again.
pub(crate) async fn record(tx: &Tx, policies: &Policies, run: &Run) -> Result<(), CatalogError> {
    if !is_current(tx, run).await? {
        return Ok(());
    }
    if !run.range.is_empty() {
        let touching = take(tx, run, run.range.start..run.range.end).await?;
        let merged =
            touching.into_iter().fold(run.range.clone(), |all, it| all.start.min(it.start)..all.end.max(it.end));
        insert(tx, run, merged).await?;
        assess(tx, run.blob).await?;
    }
    recopies::replace(tx, policies, (run.blob, run.copy), &run.barcode, Reason::Repair).await
}

/// Counts as damaged what the cache has whole of the next page of a cartridge. Gives where to go on.
pub(crate) async fn record_cached(
    tx: &Tx,
    policies: &Policies,
    barcode: &str,
    after: Cursor,
) -> Result<Option<Cursor>, CatalogError> {
    let page = tape_extents::on_cartridge(tx, barcode, after, None, PAGE).await?;
    for (blob, TapeExtent { copy, range, .. }) in &page {
        if cache_extents::missing(tx, *blob, range.clone(), 1).await?.is_empty() {
            record(tx, policies, &Run { blob: *blob, copy: *copy, barcode: barcode.to_owned(), range: range.clone() })
                .await?;
        }
    }
    Ok(page.last().map(|(blob, extent)| Cursor::at(*blob, extent, extent.range.end)))
}

/// Records that a run was read after all, as it may be by another drive.
pub(crate) async fn clear(tx: &Tx, run: &Run) -> Result<(), CatalogError> {
    if !is_current(tx, run).await? {
        return Ok(());
    }
    for rest in without(take(tx, run, run.range.clone()).await?, &run.range) {
        insert(tx, run, rest).await?;
    }
    assess(tx, run.blob).await?;
    recopies::reconsider(tx, run.blob).await
}

/// A copy may have been replaced or deleted while a drive was reading it.
async fn is_current(db: &Db, run: &Run) -> Result<bool, CatalogError> {
    let sql = "SELECT blob_id FROM tape_extents WHERE blob_id = $1 AND copy = $2 AND barcode || '' = $3
               AND end_offset >= $5 AND end_offset - length <= $4 LIMIT 1";
    Ok(db.first::<Id>(sql, args![run.blob, run.copy, run.barcode, run.range.start, run.range.end]).await?.is_some())
}

/// Removes and gives the copy's damaged runs that overlap or touch `range`.
async fn take(tx: &Tx, run: &Run, range: Range<u64>) -> Result<Vec<Range<u64>>, CatalogError> {
    let sql = "DELETE FROM damage WHERE blob_id = $1 AND copy = $2 AND end_offset >= $3 AND end_offset - length <= $4
               RETURNING end_offset - length, end_offset";
    let rows = tx.all(sql, args![run.blob, run.copy, range.start, range.end]).await?;
    Ok(rows.into_iter().map(|(start, end)| start..end).collect())
}

async fn insert(tx: &Tx, run: &Run, range: Range<u64>) -> Result<(), CatalogError> {
    let sql = "INSERT INTO damage (blob_id, copy, end_offset, length) VALUES ($1, $2, $3, $4)";
    tx.execute(sql, args![run.blob, run.copy, range.end, range.end - range.start]).await.map(drop)
}

/// To be called when a copy is replaced or dropped.
pub(super) async fn forget_copy(tx: &Tx, blob: Id, copy: u8) -> Result<(), CatalogError> {
    let was_damaged = tx.execute("DELETE FROM damage WHERE blob_id = $1 AND copy = $2", args![blob, copy]).await? > 0;
    if was_damaged || has_losses(tx, blob).await? {
        assess(tx, blob).await?;
        recopies::reconsider(tx, blob).await?;
    }
    Ok(())
}

pub(super) async fn remove_blobs(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    for table in ["damage", "losses"] {
        tx.execute(&format!("DELETE FROM {table} WHERE blob_id IN ({})", id_list(blobs)), args![]).await?;
    }
    Ok(())
}

/// The damaged runs of a blob, each with its copy number.
pub(crate) async fn of(db: &Db, blob: Id) -> Result<Vec<(u8, Range<u64>)>, CatalogError> {
    let sql = "SELECT copy, end_offset - length, end_offset FROM damage WHERE blob_id = $1";
    Ok(db.all(sql, args![blob]).await?.into_iter().map(|(copy, start, end)| (copy, start..end)).collect())
}

/// The runs of a blob that tape has and that are not known to be damaged, each with its extent.
pub(crate) async fn good_sources(db: &Db, blob: Id) -> Result<Vec<(Range<u64>, Source)>, CatalogError> {
    let (damage, mut good) = (of(db, blob).await?, Vec::new());
    for source in tape_extents::sources(db, blob).await? {
        let bad = damage.iter().filter(|(copy, _)| *copy == source.extent.copy);
        let runs = bad.fold(vec![source.extent.range.clone()], |runs, (_, bad)| without(runs, bad));
        good.extend(runs.into_iter().map(|run| (run, source.clone())));
    }
    Ok(good)
}

/// The parts of `range` that no cartridge can give.
pub(crate) async fn not_on_tape(db: &Db, blob: Id, range: Range<u64>) -> Result<Vec<Range<u64>>, CatalogError> {
    let all = Some(range).into_iter().filter(|range| !range.is_empty()).collect();
    Ok(good_sources(db, blob).await?.iter().fold(all, |rest, (good, _)| without(rest, good)))
}

/// The runs of whole chunks within `range` that tape can give.
pub(crate) async fn chunks_on_tape(db: &Db, blob: Id, range: Range<u64>) -> Result<Vec<Range<u64>>, CatalogError> {
    let mut runs = vec![range.clone()];
    for lacking in not_on_tape(db, blob, range).await? {
        let first = blobs::next_chunks(db, blob, lacking.start..lacking.start + 1).await?.pop();
        let last = blobs::next_chunks(db, blob, lacking.end - 1..lacking.end).await?.pop();
        runs = without(runs, &(first.map_or(0, |chunk| chunk.offset)..last.map_or(u64::MAX, |chunk| chunk.end())));
    }
    Ok(runs)
}

/// Works out a blob's losses afresh.
pub(super) async fn assess(tx: &Tx, blob: Id) -> Result<(), CatalogError> {
    let sql = "DELETE FROM losses WHERE blob_id = $1 RETURNING found_at, CASE WHEN cached THEN 0 ELSE length END";
    let earlier: Vec<(Time, u64)> = tx.all(sql, args![blob]).await?;
    let found_at = earlier.iter().map(|(found_at, _)| *found_at).min().unwrap_or_else(|| tx.now());
    let sql = "SELECT size, archived, EXISTS (SELECT 1 FROM damage WHERE blob_id = $1) FROM blobs WHERE id = $1";
    let (size, is_archived, has_damage) = tx.first(sql, args![blob]).await?.unwrap_or((0, true, false));
    let was_written = is_archived || has_damage;
    for run in not_on_tape(tx, blob, 0..size).await? {
        let gaps = cache_extents::missing(tx, blob, run.clone(), usize::MAX).await?;
        let cached = gaps.is_empty();
        // What is still on its way to tape is not lost for being absent from it.
        for lost in if was_written { vec![run] } else { gaps } {
            let sql = "INSERT INTO losses (blob_id, end_offset, length, cached, found_at) VALUES ($1, $2, $3, $4, $5)";
            tx.execute(sql, args![blob, lost.end, lost.end - lost.start, cached, found_at]).await?;
        }
    }
    if !is_archived {
        tx.count_up(Counter::StagedBytes, earlier.iter().map(|(_, gone)| gone).sum());
        tx.count_down(Counter::StagedBytes, gone_bytes(tx, &[blob]).await?);
    }
    if !earlier.is_empty() {
        cache_files::reconsider_holding(tx, &[blob]).await?;
        super::repacks::compare_again(tx, HoldCause::Needed).await?;
    }
    Ok(())
}

pub(crate) async fn has_losses(db: &Db, blob: Id) -> Result<bool, CatalogError> {
    Ok(db.first::<Id>("SELECT blob_id FROM losses WHERE blob_id = $1 LIMIT 1", args![blob]).await?.is_some())
}

/// How much of these blobs is neither on tape nor in the cache.
pub(super) async fn gone_bytes(db: &Db, blobs: &[Id]) -> Result<u64, CatalogError> {
    if blobs.is_empty() {
        return Ok(0);
    }
    let rows = format!("losses WHERE blob_id IN ({}) AND NOT cached", id_list(blobs));
    db.one(&format!("SELECT CAST(COALESCE(SUM(length), 0) AS BIGINT) FROM {rows}"), args![]).await
}

/// Those of `blobs` that have runs which no cartridge can give.
pub(super) async fn with_losses(db: &Db, blobs: &[Id]) -> Result<Vec<Id>, CatalogError> {
    if blobs.is_empty() {
        return Ok(Vec::new());
    }
    db.all(&format!("SELECT DISTINCT blob_id FROM losses WHERE blob_id IN ({})", id_list(blobs)), args![]).await
}

/// About how much the cache has of runs that no cartridge can give.
pub(crate) async fn cached_bytes(db: &Db) -> Result<u64, CatalogError> {
    let sql = "SELECT CAST(COALESCE(SUM(l.length), 0) AS BIGINT) FROM losses l
               WHERE EXISTS (SELECT 1 FROM blobs b WHERE b.id = l.blob_id AND b.refs > 0 AND b.archived)
               AND EXISTS (SELECT 1 FROM cache_extents e WHERE e.blob_id = l.blob_id
                   AND e.end_offset > l.end_offset - l.length AND e.end_offset - e.length < l.end_offset)";
    db.one(sql, args![]).await
}

/// Whether some of a blob is neither on tape nor in the cache.
pub(crate) async fn is_lost(db: &Db, blob: Id) -> Result<bool, CatalogError> {
    let sql = "SELECT blob_id FROM losses WHERE blob_id = $1 AND NOT cached LIMIT 1";
    Ok(db.first::<Id>(sql, args![blob]).await?.is_some())
}

const LOST: &str = "FROM losses l JOIN blobs b ON b.id = l.blob_id WHERE NOT l.cached AND b.refs > 0";

pub(crate) async fn count_lost(db: &Db) -> Result<u64, CatalogError> {
    db.one(&format!("SELECT COUNT(DISTINCT l.blob_id) {LOST}"), args![]).await
}

/// The lost blobs after `after`, in order.
pub(crate) async fn lost(db: &Db, after: Id, limit: usize) -> Result<Vec<Id>, CatalogError> {
    let sql = format!("SELECT DISTINCT l.blob_id {LOST} AND l.blob_id > $1 ORDER BY l.blob_id LIMIT $2");
    db.all(&sql, args![after, limit]).await
}

/// Blobs that were on tape, and that are whole only with what the cache has.
const CACHE_ONLY: &str = "SELECT l.blob_id FROM losses l
    WHERE EXISTS (SELECT 1 FROM blobs b WHERE b.id = l.blob_id AND b.refs > 0 AND b.archived)
    AND NOT EXISTS (SELECT 1 FROM losses gone WHERE gone.blob_id = l.blob_id AND NOT gone.cached)";

/// Their number and their size.
pub(crate) async fn measure_cache_only(db: &Db) -> Result<(u64, u64), CatalogError> {
    let sql = format!("SELECT COUNT(*), CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM blobs WHERE id IN ({CACHE_ONLY})");
    db.one(&sql, args![]).await
}

pub(crate) async fn first_cache_only(db: &Db) -> Result<Option<Id>, CatalogError> {
    db.first(&format!("{CACHE_ONLY} LIMIT 1"), args![]).await
}

/// The cartridges that were declared or seen to be lost, and whose objects are not all recorded as damaged yet.
pub(crate) async fn unassessed_cartridges(db: &Db) -> Result<Vec<String>, CatalogError> {
    let sql = "SELECT barcode FROM repacks WHERE lost AND phase IN ('records', 'queueing')
               UNION SELECT barcode FROM verifications WHERE request = $1 AND ended_at IS NULL";
    db.all(sql, args![super::verifications::ALARM]).await
}

/// The recopies that can still put on tape what only the cache has, or what a batch could not read: the cartridge that
/// each reads next, which is empty if none, and the lane that it writes to.
pub(crate) async fn rescues(db: &Db) -> Result<Vec<(String, Option<Lane>)>, CatalogError> {
    let sql = format!(
        "SELECT DISTINCT barcode, pool, copy FROM recopies r WHERE state || '' <> 'stuck' AND blob_id IN
             ({CACHE_ONLY} UNION SELECT blob_id FROM tape_queue WHERE state = 'unreadable' AND NOT recopy)
         AND (copy <> $1 OR EXISTS (SELECT 1 FROM blobs WHERE id = r.blob_id AND NOT archived))
         AND NOT EXISTS (SELECT 1 FROM tape_queue q
                         WHERE q.blob_id = r.blob_id AND q.copy = r.copy AND q.state || '' = 'unreadable')"
    );
    let rows = db.all(&sql, args![FETCH_ONLY]).await?.into_iter();
    Ok(rows.map(|(barcode, pool, copy)| (barcode, (copy != FETCH_ONLY).then_some(Lane { pool, copy }))).collect())
}

/// Copies that a batch could not read from the cache, unless the blob is lost or being fetched. Each says if it is a recopy.
pub(crate) async fn unreadable_copies(db: &Db, limit: usize) -> Result<Vec<(Id, u8, bool)>, CatalogError> {
    let sql = "SELECT blob_id, copy, recopy FROM tape_queue q WHERE state = 'unreadable' AND (recopy
               OR NOT EXISTS (SELECT 1 FROM losses l WHERE l.blob_id = q.blob_id AND NOT l.cached)
               AND NOT EXISTS (SELECT 1 FROM recopies r WHERE r.blob_id = q.blob_id AND r.copy = $1)) LIMIT $2";
    db.all(sql, args![FETCH_ONLY, limit]).await
}

pub(crate) async fn is_unreadable(db: &Db, blob: Id, copy: u8) -> Result<bool, CatalogError> {
    let sql = "SELECT state = 'unreadable' FROM tape_queue WHERE blob_id = $1 AND copy = $2";
    Ok(db.first(sql, args![blob, copy]).await? == Some(true))
}

/// When any of a blob was first found to be lost.
pub(crate) async fn found_at(db: &Db, blob: Id) -> Result<Option<Time>, CatalogError> {
    db.one("SELECT MIN(found_at) FROM losses WHERE blob_id = $1", args![blob]).await
}

/// Whether anything that was found missing from tape since `time` is still missing from it.
pub(crate) async fn any_loss_since(db: &Db, time: Time) -> Result<bool, CatalogError> {
    Ok(db.first::<Id>("SELECT blob_id FROM losses WHERE found_at >= $1 LIMIT 1", args![time]).await?.is_some())
}

fn without(runs: Vec<Range<u64>>, hole: &Range<u64>) -> Vec<Range<u64>> {
    let rests = runs.into_iter().flat_map(|run| [run.start..run.end.min(hole.start), run.start.max(hole.end)..run.end]);
    rests.filter(|rest| !rest.is_empty()).collect()
}
