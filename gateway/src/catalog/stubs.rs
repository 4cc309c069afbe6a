//! Stubs: short runs of evicted blobs, kept to trickle to a client while the tape mounts.

use super::cache_extents::Extent;
use super::row::{args, id_list};
use super::{CatalogError, Db, Tx, cache_files};
use crate::model::Id;

#[derive(Debug, Clone)]
pub(crate) struct Stub {
    pub(crate) extent: Extent,
    pub(crate) sum: u64,
}

/// Records stubs, except those whose blob is gone or already has them.
pub(crate) async fn add(tx: &Tx, stubs: &[(Id, Stub)]) -> Result<(), CatalogError> {
    let head = "INSERT INTO stubs (blob_id, end_offset, length, file_id, file_offset, checksum) SELECT * FROM (VALUES";
    let tail = ") AS new WHERE EXISTS (SELECT 1 FROM blobs WHERE id = new.column1) ON CONFLICT DO NOTHING";
    let rows = stubs.iter().map(|(blob, Stub { extent: Extent { range, file, file_offset }, sum })| {
        args![blob, range.end, range.end - range.start, file, file_offset, sum.cast_signed()]
    });
    tx.insert_rows(head, rows.collect(), tail).await
}

/// The stub that holds `offset`.
pub(crate) async fn at(db: &Db, blob: Id, offset: u64) -> Result<Option<Stub>, CatalogError> {
    let sql = "SELECT end_offset, length, file_id, file_offset, checksum FROM stubs
               WHERE blob_id = $1 AND end_offset > $2 AND end_offset - length <= $2 ORDER BY end_offset DESC LIMIT 1";
    let found = db.first::<(_, _, _, _, i64)>(sql, args![blob, offset]).await?;
    Ok(found.map(|(end, length, file, at, sum)| Stub {
        extent: Extent::from_columns(end, length, file, at),
        sum: sum.cast_unsigned(),
    }))
}

/// The blob and the offset of every stub that `blobs` have.
pub(crate) async fn starts(db: &Db, blobs: &[Id]) -> Result<Vec<(Id, u64)>, CatalogError> {
    db.all(&format!("SELECT blob_id, end_offset - length FROM stubs WHERE blob_id IN ({})", id_list(blobs)), args![])
        .await
}

/// Removes those that a file of `length` bytes is too short for.
pub(crate) async fn remove_beyond(tx: &Tx, file: Id, length: u64) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM stubs WHERE file_id = $1 AND file_offset + length > $2", args![file, length]).await?;
    cache_files::settle(tx, vec![file]).await
}

pub(crate) async fn remove_blobs(tx: &Tx, blobs: &[Id]) -> Result<(), CatalogError> {
    let sql = format!("DELETE FROM stubs WHERE blob_id IN ({}) RETURNING file_id", id_list(blobs));
    cache_files::settle(tx, tx.all(&sql, args![]).await?).await
}
