//! Buckets, each stored whole as its record.

use super::listing::past;
use super::row::{args, stored_as_json};
use super::{CatalogError, Db, Tx, lifecycle};
use crate::model::{Bucket, Id};

stored_as_json!(Bucket);

pub(crate) async fn get(db: &Db, name: &str) -> Result<Option<Bucket>, CatalogError> {
    db.first("SELECT record FROM buckets WHERE name = $1", args![name.as_bytes()]).await
}

/// Buckets in name order, of one owner or of all. `after` is empty for the first page.
pub(crate) async fn list(
    db: &Db,
    owner: Option<&str>,
    prefix: &str,
    after: &str,
    limit: usize,
) -> Result<Vec<Bucket>, CatalogError> {
    let from = prefix.as_bytes().to_vec().max([after.as_bytes(), &[0]].concat());
    let mut arguments = args![from, past(prefix), limit];
    let mut filter = "";
    if let Some(owner) = owner {
        arguments.extend(args![owner]);
        filter = "AND owner = $4";
    }
    let sql = format!("SELECT record FROM buckets WHERE name >= $1 AND name < $2 {filter} ORDER BY name LIMIT $3");
    db.all(&sql, arguments).await
}

/// Creates a bucket, or replaces the record of that name.
pub(crate) async fn save(tx: &Tx, bucket: &Bucket) -> Result<(), CatalogError> {
    let sql = "INSERT INTO buckets (name, id, owner, record) VALUES ($1, $2, $3, $4)
               ON CONFLICT (name) DO UPDATE SET id = excluded.id, owner = excluded.owner, record = excluded.record";
    let record = serde_json::to_string(bucket)?;
    tx.execute(sql, args![bucket.name.as_bytes(), bucket.id, bucket.owner, record]).await?;
    tx.note_bucket_changed();
    lifecycle::reset(tx, bucket).await
}

pub(crate) async fn delete(tx: &Tx, name: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM buckets WHERE name = $1", args![name.as_bytes()]).await?;
    tx.note_bucket_changed();
    super::replicas::note_synced(tx, name).await?;
    super::doubts::forget(tx, name).await?;
    lifecycle::forget(tx, name).await
}

/// Whether it has neither objects nor delete markers.
pub(crate) async fn is_empty(db: &Db, bucket: Id) -> Result<bool, CatalogError> {
    let sql = "SELECT bucket_id FROM versions WHERE bucket_id = $1 ORDER BY object_key LIMIT 1";
    Ok(db.first::<Id>(sql, args![bucket]).await?.is_none())
}
