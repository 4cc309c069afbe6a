//! Lanes, and which of them each bucket has data in.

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
    #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

/// The lanes whose cartridges may hold objects of a bucket, whatever its policies now say.
pub(crate) async fn used_by(db: &Db, bucket: Id) -> Result<Vec<Lane>, CatalogError> {
    db.all("SELECT pool, copy FROM bucket_lanes WHERE bucket_id = $1", args![bucket]).await
}
