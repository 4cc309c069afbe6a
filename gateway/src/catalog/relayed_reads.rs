//! What one node's GETs need from a cartridge that only another node can mount.

use std::ops::Range;

use super::row::{args, id_list, row};
use super::{CatalogError, Db, Tx};
use crate::model::Id;

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Relayed {
        pub(crate) id: Id,
        /// The one that asks.
        pub(crate) node: String,
        pub(crate) blob: Id,
        pub(crate) barcode: String,
        pub(crate) start: u64,
        pub(crate) end: u64,
        /// JSON: why the node that tried could not bring it all into the cache.
        pub(crate) failure: Option<String>,
    }
}

pub(crate) async fn all(db: &Db) -> Result<Vec<Relayed>, CatalogError> {
    db.all("SELECT id, node, blob_id, barcode, start_offset, end_offset, failure FROM relayed_reads", args![]).await
}

pub(crate) async fn ask(tx: &Tx, node: &str, blob: Id, barcode: &str, range: Range<u64>) -> Result<(), CatalogError> {
    let sql = "INSERT INTO relayed_reads (id, node, blob_id, barcode, start_offset, end_offset)
               VALUES ($1, $2, $3, $4, $5, $6)";
    tx.execute(sql, args![tx.next_id(), node, blob, barcode, range.start, range.end]).await.map(drop)
}

pub(crate) async fn fail(tx: &Tx, id: Id, failure: &str) -> Result<(), CatalogError> {
    tx.execute("UPDATE relayed_reads SET failure = $2 WHERE id = $1", args![id, failure]).await.map(drop)
}

pub(crate) async fn remove(tx: &Tx, ids: &[Id]) -> Result<(), CatalogError> {
    if !ids.is_empty() {
        tx.execute(&format!("DELETE FROM relayed_reads WHERE id IN ({})", id_list(ids)), args![]).await?;
    }
    Ok(())
}
