//! Taking a recopy's window from tape into the cache, and from there to the tape queue.

use super::{COLUMNS, FETCH_ONLY, Group, Recopy, Shunned, remove, written};
use crate::catalog::counters::Counter;
use crate::catalog::row::args;
use crate::catalog::{CatalogError, Tx, blobs, cache_extents, cache_files, damage};
use crate::model::{CartridgeState, Id};

/// What one round of windows may take of the cache.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget {
    /// What is left of it.
    pub(crate) bytes: u64,
    /// An object up to this size is not cut into windows, though it may have to wait for a round of its own.
    pub(crate) whole_bytes: u64,
    /// The most that the first window of the round may take.
    pub(crate) first_bytes: u64,
    pub(crate) admitted: usize,
    /// The next object did not fit.
    pub(crate) is_spent: bool,
}

/// Holds cache space for the next windows of a group, in block order. Whether it may have more.
pub(crate) async fn admit(
    tx: &Tx,
    group: &Group,
    budget: &mut Budget,
    shunned: &Shunned,
    limit: usize,
) -> Result<bool, CatalogError> {
    let sql = format!(
        "SELECT {COLUMNS} FROM recopies WHERE state = 'waiting' AND reason = $1 AND barcode = $2 AND pool = $3 AND copy = $4
         ORDER BY block LIMIT $5"
    );
    let page: Vec<Recopy> = tx.all(&sql, args![group.reason, group.barcode, group.pool, group.copy, limit]).await?;
    let before = budget.admitted;
    for recopy in &page {
        let Some(until) = window_end(tx, recopy, budget).await? else {
            budget.is_spent = true;
            return Ok(false);
        };
        if place(tx, recopy, Some(until), shunned).await? {
            budget.bytes = budget.bytes.saturating_sub(until - recopy.done);
            budget.admitted += 1;
        }
    }
    Ok(page.len() == limit && budget.admitted > before)
}

async fn window_end(tx: &Tx, recopy: &Recopy, budget: &Budget) -> Result<Option<u64>, CatalogError> {
    let (rest, is_first) = (recopy.size - recopy.done, budget.admitted == 0);
    if rest <= budget.bytes || is_first && rest <= budget.first_bytes.min(budget.whole_bytes) {
        return Ok(Some(recopy.size));
    }
    if !is_first || recopy.done == 0 && rest <= budget.whole_bytes {
        return Ok(None);
    }
    let limit = recopy.done + budget.bytes;
    let piece = blobs::pieces(tx, recopy.blob, limit, 1).await?.pop();
    let chunk = piece.and_then(|piece| piece.chunks(limit..limit + 1).next());
    let end = chunk.map(|chunk| if chunk.offset > recopy.done { chunk.offset } else { chunk.end() });
    Ok(end.filter(|end| end - recopy.done <= budget.first_bytes.max(budget.bytes)))
}

/// Moves a window on after a drive has read for it, or after its source has gone.
pub(crate) async fn advance(tx: &Tx, (blob, copy): (Id, u8), shunned: &Shunned) -> Result<(), CatalogError> {
    let sql = format!("SELECT {COLUMNS} FROM recopies WHERE blob_id = $1 AND copy = $2");
    match tx.first(&sql, args![blob, copy]).await? {
        Some(recopy) => place_again(tx, &recopy, shunned).await,
        None => Ok(()),
    }
}

/// Looks again at the recopies after `after` that are stuck, or that wait for a cartridge which is out of reach. Gives
/// the last, unless there are no more.
pub(crate) async fn review(
    tx: &Tx,
    after: (Id, u8),
    shunned: &Shunned,
    limit: usize,
) -> Result<Option<(Id, u8)>, CatalogError> {
    let sql = "SELECT r.blob_id, r.copy, r.state, r.barcode, c.present
               FROM recopies r LEFT JOIN cartridges c ON c.barcode = r.barcode
               WHERE (r.blob_id, r.copy) > ($1, $2) ORDER BY r.blob_id, r.copy LIMIT $3";
    let page: Vec<(Id, u8, String, String, Option<bool>)> = tx.all(sql, args![after.0, after.1, limit]).await?;
    for (blob, copy, state, barcode, present) in &page {
        if state == "stuck" {
            damage::assess(tx, *blob).await?;
        }
        if state == "stuck" || *present == Some(false) || shunned.contains(barcode) {
            advance(tx, (*blob, *copy), shunned).await?;
        }
    }
    Ok(page.last().map(|(blob, copy, ..)| (*blob, *copy)))
}

pub(super) async fn place_again(tx: &Tx, recopy: &Recopy, shunned: &Shunned) -> Result<(), CatalogError> {
    match recopy.state.as_str() {
        "writing" => Ok(()),
        "fetching" | "ready" => place(tx, recopy, Some(recopy.until), shunned).await.map(drop),
        _ => place(tx, recopy, None, shunned).await.map(drop),
    }
}

/// Finds the best cartridge for the first missing byte, and holds the window up to `until` if that cartridge can be
/// mounted. Whether it is held.
pub(super) async fn place(
    tx: &Tx,
    recopy: &Recopy,
    until: Option<u64>,
    shunned: &Shunned,
) -> Result<bool, CatalogError> {
    let Recopy { blob, copy, size, done, .. } = *recopy;
    let missing = cache_extents::missing(tx, blob, done..until.unwrap_or(size), 1).await?;
    let mut next = (if until.is_some() { "ready" } else { "waiting" }, String::new(), 0);
    if let Some(offset) = missing.first().map(|gap| gap.start) {
        let sources = damage::good_sources(tx, blob).await?;
        let is_away = |barcode: &String, present: bool| !present || shunned.contains(barcode);
        // Other things being equal a repack reads its own cartridge, where the objects lie together.
        let best =
            sources.iter().filter(|(good, _)| good.contains(&offset)).map(|(_, source)| source).min_by_key(|it| {
                (is_away(&it.extent.barcode, it.present), it.state == CartridgeState::Suspect, it.extent.copy != copy)
            });
        next = match best {
            Some(source) => {
                let waits = until.is_none() || is_away(&source.extent.barcode, source.present);
                (if waits { "waiting" } else { "fetching" }, source.extent.barcode.clone(), source.extent.start.block)
            }
            None => {
                damage::assess(tx, blob).await?;
                ("stuck", String::new(), 0)
            }
        };
    }
    if damage::is_lost(tx, blob).await? {
        next = ("stuck", String::new(), 0);
    }

    let (state, barcode, block) = next;
    let held = until.filter(|_| matches!(state, "fetching" | "ready"));
    let until = held.unwrap_or(done);
    let sql =
        "UPDATE recopies SET state = $3, until_bytes = $4, barcode = $5, block = $6 WHERE blob_id = $1 AND copy = $2";
    tx.execute(sql, args![blob, copy, state, until, barcode, block]).await?;
    tx.count_up(Counter::RecopyHeldBytes, until - done);
    tx.count_down(Counter::RecopyHeldBytes, recopy.until - done);
    if until < recopy.until {
        cache_files::reconsider_holding(tx, &[blob]).await?;
    }
    Ok(held.is_some())
}

/// Queues windows that the cache has for tape. Gives how many.
pub(crate) async fn promote(tx: &Tx, limit: usize) -> Result<usize, CatalogError> {
    let sql = format!("SELECT {COLUMNS} FROM recopies WHERE state = 'ready' LIMIT $1");
    let page: Vec<Recopy> = tx.all(&sql, args![limit]).await?;
    for recopy in &page {
        if recopy.copy == FETCH_ONLY {
            written::finish_fetch(tx, recopy).await?;
            continue;
        }
        let Recopy { blob, copy, pool, size, pack, done, until, .. } = recopy;
        let sql =
            "INSERT INTO tape_queue (blob_id, copy, pool, size, pack, queued_at, due_at, done_bytes, done_segments,
                                           state, recopy)
                   SELECT id, $2, $3, $4, $5, $6, $6, $7, $8, 'waiting', TRUE FROM blobs WHERE id = $1 AND refs > 0
                   ON CONFLICT DO NOTHING";
        let segments = written::parts(recopy)?.len();
        if tx.execute(sql, args![blob, copy, pool, until, *pack && until == size, tx.now(), done, segments]).await? > 0
        {
            tx.execute("UPDATE recopies SET state = 'writing' WHERE blob_id = $1 AND copy = $2", args![blob, copy])
                .await?;
        } else {
            remove(tx, recopy).await?;
        }
    }
    Ok(page.len())
}

/// Takes a window out of the tape queue, and lets go of its cache space.
pub(crate) async fn retract(tx: &Tx, recopy: &Recopy) -> Result<(), CatalogError> {
    let sql = "DELETE FROM tape_queue WHERE blob_id = $1 AND copy = $2 AND recopy";
    tx.execute(sql, args![recopy.blob, recopy.copy]).await?;
    place(tx, recopy, None, &Shunned::new()).await.map(drop)
}
