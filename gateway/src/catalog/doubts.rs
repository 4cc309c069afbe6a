//! The versions that a rebuild has left in doubt, and that no lifecycle rule deletes.

use serde::{Deserialize, Serialize};

use super::listing::past;
use super::row::{args, stored_as_json};
use super::{CatalogError, Db, Tx, lifecycle};
use crate::model::{Bucket, Version};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Doubt {
    /// It may be a later write than the version that is listed as the latest.
    Order,
    /// A remote may lack it, and it would arrive there after a later change of its key.
    Replication,
}

stored_as_json!(Doubt);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DoubtedVersion {
    pub key: String,
    pub version_id: String,
    pub cause: Doubt,
}

const UNDER_PREFIX: &str = "doubts.bucket = $1 AND doubts.object_key >= $2 AND doubts.object_key < $3";
const ITS_VERSION: &str = "v.bucket_id = $4 AND v.object_key = doubts.object_key AND v.negated_id = -doubts.id";

pub(crate) async fn raise(tx: &Tx, version: &Version, cause: Doubt) -> Result<(), CatalogError> {
    let sql = "INSERT INTO doubts (bucket, object_key, id, cause) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
    let cause = serde_json::to_string(&cause)?;
    tx.execute(sql, args![version.bucket.as_bytes(), version.key.as_bytes(), version.id, cause]).await.map(drop)
}

/// Whether this version or an older one of its key is in doubt. The next rebuild needs the newer ones to see that again.
pub(crate) async fn is_raised_up_to(db: &Db, version: &Version) -> Result<bool, CatalogError> {
    let sql = format!(
        "SELECT EXISTS (SELECT 1 FROM doubts JOIN versions v ON {ITS_VERSION}
                        WHERE doubts.bucket = $1 AND doubts.object_key = $2 AND doubts.id <= $3)"
    );
    db.one(&sql, args![version.bucket.as_bytes(), version.key.as_bytes(), version.id, version.bucket_id]).await
}

/// Those that have, or had, a version in doubt.
pub(crate) async fn buckets(db: &Db) -> Result<Vec<Bucket>, CatalogError> {
    let sql =
        "SELECT record FROM buckets WHERE EXISTS (SELECT 1 FROM doubts WHERE bucket = buckets.name) ORDER BY name";
    db.all(sql, args![]).await
}

pub(crate) async fn first(
    db: &Db,
    bucket: &Bucket,
    prefix: &str,
    limit: usize,
) -> Result<Vec<DoubtedVersion>, CatalogError> {
    let sql = format!(
        "SELECT v.object_key, v.version_id, cause FROM doubts JOIN versions v ON {ITS_VERSION}
         WHERE {UNDER_PREFIX} ORDER BY doubts.object_key, doubts.id LIMIT $5"
    );
    let rows: Vec<(Vec<u8>, String, Doubt)> =
        db.all(&sql, args![bucket.name.as_bytes(), prefix.as_bytes(), past(prefix), bucket.id, limit]).await?;
    let text = |key: &[u8]| String::from_utf8_lossy(key).into_owned();
    Ok(rows.into_iter().map(|(key, version_id, cause)| DoubtedVersion { key: text(&key), version_id, cause }).collect())
}

/// Hands the versions under a prefix back to the lifecycle rules, and gives their number.
pub(crate) async fn dismiss(tx: &Tx, bucket: &Bucket, prefix: &str) -> Result<u64, CatalogError> {
    let (name, all) = (bucket.name.as_bytes(), format!("DELETE FROM doubts WHERE {UNDER_PREFIX}"));
    let existing = format!("{all} AND EXISTS (SELECT 1 FROM versions v WHERE {ITS_VERSION})");
    let dismissed = tx.execute(&existing, args![name, prefix.as_bytes(), past(prefix), bucket.id]).await?;
    tx.execute(&all, args![name, prefix.as_bytes(), past(prefix)]).await?;
    lifecycle::reset(tx, bucket).await.map(|()| dismissed)
}

pub(super) async fn forget(tx: &Tx, bucket: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM doubts WHERE bucket = $1", args![bucket.as_bytes()]).await.map(drop)
}
