//! When each bucket's lifecycle rules are next applied, and how far a pass over it has come.
//!
//! A node takes a pass by moving its due time on. Every later step names the time that it set, so a node whose pass was
//! taken over, or whose rules were replaced, finds that out and stops.

use super::row::{args, row};
use super::{CatalogError, Db, Tx};
use crate::model::{Bucket, Id, Time};

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Pass {
        pub(crate) bucket: String,
        pub(crate) due_at: Time,
        /// The last version that is done. An empty key is the start.
        pub(crate) after_key: Vec<u8>,
        pub(crate) after_id: Option<Id>,
    }
}

/// Makes a pass due now, from the start, if the bucket has rules.
pub(super) async fn reset(tx: &Tx, bucket: &Bucket) -> Result<(), CatalogError> {
    forget(tx, &bucket.name).await?;
    if bucket.lifecycle.is_some() {
        let sql = "INSERT INTO lifecycle_passes (bucket, due_at, after_key) VALUES ($1, $2, $3)";
        tx.execute(sql, args![bucket.name, tx.clock().witnessed(), Vec::<u8>::new()]).await?;
    }
    Ok(())
}

pub(super) async fn forget(tx: &Tx, bucket: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM lifecycle_passes WHERE bucket = $1", args![bucket]).await.map(drop)
}

/// The pass that has been due the longest.
pub(crate) async fn due(db: &Db, now: Time) -> Result<Option<Pass>, CatalogError> {
    let sql =
        "SELECT bucket, due_at, after_key, after_id FROM lifecycle_passes WHERE due_at <= $1 ORDER BY due_at LIMIT 1";
    db.first(sql, args![now]).await
}

/// Stores `next` if the pass is still due at `known`.
pub(crate) async fn advance(tx: &Tx, known: Time, next: &Pass) -> Result<bool, CatalogError> {
    let sql =
        "UPDATE lifecycle_passes SET due_at = $3, after_key = $4, after_id = $5 WHERE bucket = $1 AND due_at = $2";
    Ok(tx.execute(sql, args![next.bucket, known, next.due_at, next.after_key, next.after_id]).await? == 1)
}
