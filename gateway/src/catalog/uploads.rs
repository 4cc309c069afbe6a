//! Multipart uploads in progress, and their parts.

use super::row::{args, id_list, row, stored_as_json, stored_as_text};
use super::{CatalogError, Db, Tx};
use crate::model::{ChecksumAlgorithm, Id, Time, Upload};

stored_as_json!(Upload);
stored_as_text!(ChecksumAlgorithm);

row! {
    #[derive(Debug, Clone, PartialEq, Eq)]
    pub(crate) struct UploadedPart {
        pub(crate) number: u32,
        pub(crate) blob: Id,
        pub(crate) size: u64,
        pub(crate) etag: String,
        pub(crate) checksum_algorithm: Option<ChecksumAlgorithm>,
        pub(crate) checksum: Option<String>,
        pub(crate) modified: Time,
        /// Where its bytes lie in another version of the same key, if it was copied from one.
        pub(crate) source_blob: Option<Id>,
        pub(crate) source_offset: Option<u64>,
    }
}

const PART_COLUMNS: &str =
    "number, blob_id, size, etag, checksum_algorithm, checksum, modified, source_blob, source_offset";
const THIS_UPLOAD: &str = "bucket_id = $1 AND object_key = $2 AND id = $3";

pub(crate) async fn get(db: &Db, bucket: Id, key: &str, id: Id) -> Result<Option<Upload>, CatalogError> {
    db.first(&format!("SELECT record FROM uploads WHERE {THIS_UPLOAD}"), args![bucket, key.as_bytes(), id]).await
}

pub(crate) async fn insert(tx: &Tx, upload: &Upload) -> Result<(), CatalogError> {
    let sql = "INSERT INTO uploads (bucket_id, object_key, id, record) VALUES ($1, $2, $3, $4)";
    let record = serde_json::to_string(upload)?;
    tx.execute(sql, args![upload.bucket_id, upload.key.as_bytes(), upload.id, record]).await.map(drop)
}

/// Removes an upload, and gives the blobs of its parts. `None` if it is gone already.
pub(crate) async fn take(tx: &Tx, upload: &Upload) -> Result<Option<Vec<Id>>, CatalogError> {
    let sql = format!("DELETE FROM uploads WHERE {THIS_UPLOAD}");
    if tx.execute(&sql, args![upload.bucket_id, upload.key.as_bytes(), upload.id]).await? == 0 {
        return Ok(None);
    }
    tx.execute("DELETE FROM lost_parts WHERE upload = $1", args![upload.id]).await?;
    tx.all("DELETE FROM upload_parts WHERE upload = $1 RETURNING blob_id", args![upload.id]).await.map(Some)
}

/// Gives the blob of the part that it replaces.
pub(crate) async fn put_part(tx: &Tx, upload: Id, part: &UploadedPart) -> Result<Option<Id>, CatalogError> {
    let UploadedPart { number, blob, size, etag, checksum_algorithm, checksum, modified, source_blob, source_offset } =
        part;
    let sql = "DELETE FROM upload_parts WHERE upload = $1 AND number = $2 RETURNING blob_id";
    let replaced = tx.first(sql, args![upload, number]).await?;
    let sql =
        format!("INSERT INTO upload_parts (upload, {PART_COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)");
    let values =
        args![upload, number, blob, size, etag, checksum_algorithm, checksum, modified, source_blob, source_offset];
    tx.execute(&sql, values).await?;
    Ok(replaced)
}

/// Removes the parts that are among `blobs`, and gives their blobs.
pub(super) async fn take_parts(tx: &Tx, blobs: &[Id]) -> Result<Vec<Id>, CatalogError> {
    if blobs.is_empty() {
        return Ok(Vec::new());
    }
    let lost = format!("FROM upload_parts WHERE blob_id IN ({})", id_list(blobs));
    tx.execute(
        &format!("INSERT INTO lost_parts (upload, number) SELECT upload, number {lost} ON CONFLICT DO NOTHING"),
        args![],
    )
    .await?;
    tx.all(&format!("DELETE {lost} RETURNING blob_id"), args![]).await
}

/// The numbers of all parts that were ever acknowledged, lost or not.
pub(crate) async fn part_numbers(db: &Db, upload: Id) -> Result<Vec<u32>, CatalogError> {
    let sql = "SELECT number FROM upload_parts WHERE upload = $1 UNION SELECT number FROM lost_parts WHERE upload = $1";
    db.all(sql, args![upload]).await
}

/// The parts whose numbers are above `after`, in order.
pub(crate) async fn parts(db: &Db, upload: Id, after: u32, limit: usize) -> Result<Vec<UploadedPart>, CatalogError> {
    let sql =
        format!("SELECT {PART_COLUMNS} FROM upload_parts WHERE upload = $1 AND number > $2 ORDER BY number LIMIT $3");
    db.all(&sql, args![upload, after, limit]).await
}
