//! The volumes that may be inconsistent. One that a failed unmount left so is mounted again, to be recovered.

use super::lanes::Lane;
use super::row::args;
use super::{CatalogError, Db, Tx};
use crate::model::CartridgeState;

pub(crate) async fn add(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql = "INSERT INTO mounted_volumes (barcode) VALUES ($1) ON CONFLICT DO NOTHING";
    tx.execute(sql, args![barcode]).await.map(drop)
}

pub(crate) async fn remove(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM mounted_volumes WHERE barcode = $1", args![barcode]).await.map(drop)
}

/// Those that may still be written.
pub(crate) async fn open(db: &Db) -> Result<Vec<(String, Lane)>, CatalogError> {
    let sql = "SELECT c.barcode, c.pool, c.copy FROM mounted_volumes m JOIN cartridges c ON c.barcode = m.barcode
               WHERE c.state = $1 AND c.present AND c.copy IS NOT NULL";
    let rows = db.all(sql, args![CartridgeState::Open]).await?;
    Ok(rows.into_iter().map(|(barcode, pool, copy)| (barcode, Lane { pool, copy })).collect())
}
