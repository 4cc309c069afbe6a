//! Lanes, and which of them each bucket has data in.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::row::{args, id_list, row};
use super::{CatalogError, Db, Tx};
use crate::model::Id;

const ENCRYPTED: &str = "+encrypted";
const UNCOMPRESSED: &str = "+uncompressed";

row! {
    /// The cartridges that take one copy number from one pool, written in one way, and the queue that feeds them.
    ///
    /// A cartridge belongs to one lane from its format to its erasure. That keeps an object's copies on different
    /// cartridges, and what must be encrypted off those that are written in clear.
    #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
    pub(crate) struct Lane {
        /// The pool's name, then `+encrypted` and `+uncompressed` if they apply. Manifests carry it in this form.
        pub(crate) pool: String,
        /// From 1.
        pub(crate) copy: u8,
    }
}

impl Lane {
    pub(crate) fn new(pool_name: &str, copy: u8, compressed: bool, encrypted: bool) -> Self {
        let marks = [if encrypted { ENCRYPTED } else { "" }, if compressed { "" } else { UNCOMPRESSED }];
        Self { pool: pool_name.to_owned() + &marks.concat(), copy }
    }

    pub(crate) fn is_compressed(&self) -> bool {
        !self.pool.contains(UNCOMPRESSED)
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.pool.contains(ENCRYPTED)
    }

    pub(crate) fn pool_name(&self) -> &str {
        pool_name(&self.pool)
    }
}

pub(super) fn pool_name(pool: &str) -> &str {
    pool.split_once('+').map_or(pool, |(name, _)| name)
}

/// To be called before these blobs are written to the lane.
pub(crate) async fn note_use(tx: &Tx, lane: &Lane, blobs: &[Id]) -> Result<(), CatalogError> {
    if blobs.is_empty() {
        return Ok(());
    }
    let sql = format!(
        "INSERT INTO bucket_lanes (bucket_id, pool, copy)
         SELECT DISTINCT bucket_id, CAST($1 AS TEXT), CAST($2 AS BIGINT) FROM versions WHERE blob_id IN ({})
         ON CONFLICT DO NOTHING",
        id_list(blobs)
    );
    tx.execute(&sql, args![lane.pool, lane.copy]).await.map(drop)
}

/// To be called before these changes are written.
pub(super) async fn note_changes(tx: &Tx, changes: &[Id]) -> Result<(), CatalogError> {
    let sql = format!(
        "INSERT INTO bucket_lanes (bucket_id, pool, copy)
         SELECT DISTINCT bucket_id, pool, copy FROM changes WHERE id IN ({}) ON CONFLICT DO NOTHING",
        id_list(changes)
    );
    tx.execute(&sql, args![]).await.map(drop)
}

/// Notes the lanes that already hold these blobs of a bucket, which a rebuilt catalogue does not know.
pub(super) async fn note_holders(tx: &Tx, bucket: Id, blobs: &[Id]) -> Result<(), CatalogError> {
    let sql = format!(
        "INSERT INTO bucket_lanes (bucket_id, pool, copy)
         SELECT DISTINCT CAST($1 AS BIGINT), c.pool, c.copy FROM tape_extents e JOIN cartridges c ON c.barcode = e.barcode
         WHERE e.blob_id IN ({}) AND c.pool IS NOT NULL AND c.copy IS NOT NULL ON CONFLICT DO NOTHING",
        id_list(blobs)
    );
    tx.execute(&sql, args![bucket]).await.map(drop)
}

const IN_USE: &str = "FROM cartridges c WHERE c.state IN ('formatting', 'open', 'full', 'suspect')";

/// Notes the lanes in which a rebuild has found records of each bucket, so that the deletions of those follow them.
pub(crate) async fn note_records(tx: &Tx) -> Result<(), CatalogError> {
    let sql = format!(
        "INSERT INTO bucket_lanes (bucket_id, pool, copy)
         SELECT DISTINCT b.id, held.pool, held.copy
         FROM (SELECT DISTINCT bucket, volume FROM records WHERE revision > 0) r JOIN buckets b ON b.name = r.bucket
         JOIN (SELECT volume_uuid, pool, copy {IN_USE}) held ON held.volume_uuid = r.volume
         WHERE held.pool IS NOT NULL AND held.copy IS NOT NULL ON CONFLICT DO NOTHING"
    );
    tx.execute(&sql, args![]).await.map(drop)
}

pub(super) async fn with_cartridges(db: &Db) -> Result<BTreeSet<Lane>, CatalogError> {
    let sql = format!("SELECT DISTINCT pool, copy {IN_USE} AND pool IS NOT NULL AND copy IS NOT NULL");
    Ok(db.all(&sql, args![]).await?.into_iter().collect())
}

/// Forgets the lanes whose last cartridge has been emptied.
pub(super) async fn forget_unused(tx: &Tx) -> Result<(), CatalogError> {
    let sql = format!(
        "DELETE FROM bucket_lanes
         WHERE NOT EXISTS (SELECT 1 {IN_USE} AND c.pool = bucket_lanes.pool AND c.copy = bucket_lanes.copy)"
    );
    tx.execute(&sql, args![]).await.map(drop)
}

/// The lanes whose cartridges may hold objects or records of a bucket, whatever its policies now say.
pub(crate) async fn used_by(db: &Db, bucket: Id) -> Result<Vec<Lane>, CatalogError> {
    db.all("SELECT pool, copy FROM bucket_lanes WHERE bucket_id = $1", args![bucket]).await
}
