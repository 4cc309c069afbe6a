//! What became of each version that was sent to a remote.

use super::row::{args, row};
use super::{CatalogError, Db, Tx};
use crate::model::Id;

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Replica {
        pub(crate) remote: String,
        pub(crate) far_bucket: String,
        /// False if the remote kept a newer object instead.
        pub(crate) stored: bool,
        pub(crate) far_version_id: Option<String>,
    }
}

pub(crate) async fn of_version(db: &Db, version: Id) -> Result<Vec<Replica>, CatalogError> {
    db.all("SELECT remote, far_bucket, stored, far_version_id FROM replicas WHERE version = $1", args![version]).await
}

pub(crate) async fn record(tx: &Tx, version: Id, replica: &Replica) -> Result<(), CatalogError> {
    let sql = "INSERT INTO replicas (version, remote, far_bucket, stored, far_version_id) VALUES ($1, $2, $3, $4, $5)
               ON CONFLICT (version, remote, far_bucket) DO UPDATE SET stored = $4, far_version_id = $5";
    let Replica { remote, far_bucket, stored, far_version_id } = replica;
    tx.execute(sql, args![version, remote, far_bucket, stored, far_version_id]).await.map(drop)
}

/// Forgets the replicas of a version that is gone, unless a queued change may still have to name them.
pub(crate) async fn prune(tx: &Tx, version: Id) -> Result<(), CatalogError> {
    let sql = "DELETE FROM replicas WHERE version = $1 AND NOT EXISTS (SELECT 1 FROM replica_queue WHERE version = $1)";
    tx.execute(sql, args![version]).await.map(drop)
}

/// For a bucket that a rebuild has read. Tape does not say what was queued or sent.
pub(crate) async fn note_unsynced(tx: &Tx, bucket: &str) -> Result<(), CatalogError> {
    tx.execute("INSERT INTO unsynced_buckets (name) VALUES ($1) ON CONFLICT DO NOTHING", args![bucket]).await.map(drop)
}

pub(crate) async fn note_synced(tx: &Tx, bucket: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM unsynced_buckets WHERE name = $1", args![bucket]).await.map(drop)
}

pub(crate) async fn is_unsynced(db: &Db, bucket: &str) -> Result<bool, CatalogError> {
    db.one("SELECT EXISTS (SELECT 1 FROM unsynced_buckets WHERE name = $1)", args![bucket]).await
}

pub(crate) async fn unsynced(db: &Db) -> Result<Vec<String>, CatalogError> {
    db.all("SELECT name FROM unsynced_buckets ORDER BY name", args![]).await
}
