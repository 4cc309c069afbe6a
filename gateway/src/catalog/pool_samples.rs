//! How full each pool has been.

use std::collections::BTreeMap;

use super::row::args;
use super::{CatalogError, Db, Tx};
use crate::model::Time;

/// Adds a sample for each pool that has none since `fresh`, and forgets those from before `stale`.
pub(crate) async fn record(
    tx: &Tx,
    used: &BTreeMap<String, u64>,
    fresh: Time,
    stale: Time,
) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM pool_samples WHERE taken_at < $1", args![stale]).await?;
    for (pool, bytes) in used {
        let sql = "SELECT taken_at FROM pool_samples WHERE pool = $1 AND taken_at >= $2 LIMIT 1";
        if tx.first::<Time>(sql, args![pool, fresh]).await?.is_none() {
            let sql = "INSERT INTO pool_samples (pool, taken_at, used_bytes) VALUES ($1, $2, $3)";
            tx.execute(sql, args![pool, tx.now(), bytes]).await?;
        }
    }
    Ok(())
}

/// When a pool's oldest sample was taken, and the bytes that it used then.
pub(crate) async fn oldest(db: &Db, pool: &str) -> Result<Option<(Time, u64)>, CatalogError> {
    db.first("SELECT taken_at, used_bytes FROM pool_samples WHERE pool = $1 ORDER BY taken_at LIMIT 1", args![pool])
        .await
}
