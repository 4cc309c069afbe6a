//! Blobs that a policy keeps in the cache. They get a bounded share of it, in the order in which they were pinned.

use super::counters::Counter;
use super::recopies::{self, FETCH_ONLY, Reason};
use super::row::{args, id_list};
use super::{CatalogError, Db, Tx, cache_extents, cache_files};
use crate::model::Id;

/// It is safe from eviction at once, until [`settle`] finds that there is no room for it.
pub(crate) async fn add(tx: &Tx, blob: Id, size: u64) -> Result<(), CatalogError> {
    let sql = "INSERT INTO pins (blob_id, size, state) VALUES ($1, $2, 'new') ON CONFLICT DO NOTHING";
    tx.execute(sql, args![blob, size]).await.map(drop)
}

pub(crate) async fn remove(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    if blobs.is_empty() {
        return Ok(());
    }
    let sql = format!("DELETE FROM pins WHERE blob_id IN ({}) RETURNING blob_id, size, state", id_list(blobs));
    for (blob, size, state) in tx.all::<(Id, u64, String)>(&sql, args![]).await? {
        if state == "held" {
            tx.count_down(Counter::PinnedBytes, size);
        }
        let_go(tx, blob).await?;
    }
    Ok(())
}

async fn let_go(tx: &Tx, blob: Id) -> Result<(), CatalogError> {
    recopies::cancel(tx, blob, FETCH_ONLY).await?;
    cache_files::reconsider_holding(tx, &[blob]).await
}

/// The next pin whose state is not what `pinned` and `share` bytes call for, with its size and that state.
pub(crate) async fn unsettled(db: &Db, pinned: u64, share: u64) -> Result<Option<(Id, u64, bool)>, CatalogError> {
    let first = async |state: &str| {
        let sql = "SELECT blob_id, size FROM pins WHERE state = $1 ORDER BY blob_id LIMIT 1";
        db.first::<(Id, u64)>(sql, args![state]).await
    };
    if pinned > share {
        return Ok(first("held").await?.map(|(blob, size)| (blob, size, false)));
    }
    if let Some((blob, size)) = first("new").await? {
        return Ok(Some((blob, size, pinned + size <= share)));
    }
    let sql = "SELECT blob_id, size FROM (SELECT blob_id, size FROM pins WHERE state = 'over' ORDER BY blob_id LIMIT 256) AS p
               WHERE size <= $1 LIMIT 1";
    Ok(db.first(sql, args![share - pinned]).await?.map(|(blob, size)| (blob, size, true)))
}

/// Gives up to `limit` pins their due state, and asks for what the cache lacks of those that it is to hold.
pub(crate) async fn settle(tx: &Tx, share: u64, limit: usize) -> Result<(), CatalogError> {
    let mut pinned = tx.totals().await?.of(Counter::PinnedBytes);
    for _ in 0..limit {
        let Some((blob, size, held)) = unsettled(tx, pinned, share).await? else { break };
        let state = if held { "held" } else { "over" };
        tx.execute("UPDATE pins SET state = $2 WHERE blob_id = $1", args![blob, state]).await?;
        if held {
            pinned += size;
            tx.count_up(Counter::PinnedBytes, size);
            if !cache_extents::missing(tx, blob, 0..size, 1).await?.is_empty() {
                recopies::fetch(tx, blob, Reason::Policy).await?;
            }
            continue;
        }
        if pinned > share {
            pinned = pinned.saturating_sub(size);
            tx.count_down(Counter::PinnedBytes, size);
        }
        let_go(tx, blob).await?;
    }
    Ok(())
}

/// A blob that should be pinned, and is not.
pub(crate) async fn first_over(db: &Db) -> Result<Option<Id>, CatalogError> {
    db.first("SELECT blob_id FROM pins WHERE state = 'over' LIMIT 1", args![]).await
}

pub(crate) async fn is_pinned(db: &Db, blob: Id) -> Result<bool, CatalogError> {
    let sql = "SELECT blob_id FROM pins WHERE blob_id = $1 AND state || '' <> 'over'";
    Ok(db.first::<Id>(sql, args![blob]).await?.is_some())
}
