//! The changes that are still to be sent to each remote. Those of one key go in order; only the first has a due time.

use serde::{Deserialize, Serialize};

use super::row::{args, row, stored_as_json};
use super::{CatalogError, Db, Tx};
use crate::model::{Id, ReplicaTarget, Time, Version};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Put,
    Tag,
    /// Delete the key, without naming a version.
    Delete,
    /// Remove the remote's copy of a version.
    Remove,
    RemoveLatest,
}

stored_as_json!(Action);

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Queued {
        pub(crate) bucket_id: Id,
        raw_key: Vec<u8>,
        pub(crate) remote: String,
        pub(crate) id: Id,
        pub(crate) far_bucket: String,
        pub(crate) action: Action,
        pub(crate) bucket: String,
        pub(crate) version: Id,
        pub(crate) version_id: String,
        pub(crate) attempts: u32,
        pub(crate) refusal: Option<String>,
        pub(crate) upload_id: Option<String>,
    }
}

const COLUMNS: &str = "bucket_id, object_key, remote, id, far_bucket, action, bucket, version, version_id, attempts,
                       refusal, upload_id";
const OF_KEY: &str = "bucket_id = $1 AND object_key = $2 AND remote = $3";

impl Queued {
    pub(crate) fn key(&self) -> String {
        String::from_utf8_lossy(&self.raw_key).into_owned()
    }

    pub(crate) fn target(&self) -> ReplicaTarget {
        ReplicaTarget { remote: self.remote.clone(), bucket: Some(self.far_bucket.clone()) }
    }

    async fn update(&self, tx: &Tx, assignments: &str, values: Vec<sea_orm::Value>) -> Result<(), CatalogError> {
        let arguments = [args![self.bucket_id, self.raw_key, self.remote, self.id], values].concat();
        tx.execute(&format!("UPDATE replica_queue SET {assignments} WHERE {OF_KEY} AND id = $4"), arguments)
            .await
            .map(drop)
    }
}

pub(crate) async fn enqueue(
    tx: &Tx,
    target: &ReplicaTarget,
    action: Action,
    version: &Version,
) -> Result<(), CatalogError> {
    let (now, behind) = (tx.now(), hasten(tx, &target.remote, version).await?);
    let size = version.object.as_ref().filter(|_| action == Action::Put).map_or(0, |object| object.size);
    let sql = "INSERT INTO replica_queue (bucket_id, object_key, remote, id, far_bucket, action, bucket, version,
                                          version_id, size, queued_at, due_at, attempts)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, 0)";
    let mut arguments = args![version.bucket_id, version.key.as_bytes(), target.remote, tx.next_id()];
    arguments.extend(args![target.bucket_for(&version.bucket), serde_json::to_string(&action)?, version.bucket]);
    arguments.extend(args![version.id, version.shown_id(), size, now, Some(now).filter(|_| !behind)]);
    tx.execute(sql, arguments).await?;
    count(tx, &target.remote, 1, size.cast_signed()).await
}

/// Makes the first change of a key due now, since a later one may have made it needless. False if there is none.
pub(crate) async fn hasten(tx: &Tx, remote: &str, version: &Version) -> Result<bool, CatalogError> {
    let sql = format!(
        "UPDATE replica_queue SET due_at = CASE WHEN due_at > $4 THEN $4 ELSE due_at END
         WHERE {OF_KEY} AND id = (SELECT MIN(id) FROM replica_queue WHERE {OF_KEY})"
    );
    Ok(tx.execute(&sql, args![version.bucket_id, version.key.as_bytes(), remote, tx.now()]).await? > 0)
}

async fn count(tx: &Tx, remote: &str, changes: i64, bytes: i64) -> Result<(), CatalogError> {
    let sql = "INSERT INTO replica_backlogs (remote, changes, bytes) VALUES ($1, $2, $3) ON CONFLICT (remote)
               DO UPDATE SET changes = replica_backlogs.changes + $2, bytes = replica_backlogs.bytes + $3";
    tx.execute(sql, args![remote, changes, bytes]).await.map(drop)
}

pub(crate) async fn due(db: &Db, remote: &str, now: Time, limit: usize) -> Result<Vec<Queued>, CatalogError> {
    let sql = format!(
        "SELECT {COLUMNS} FROM replica_queue WHERE remote = $1 AND due_at <= $2 AND due_at IS NOT NULL AND node IS NULL
         ORDER BY due_at, id LIMIT $3"
    );
    db.all(&sql, args![remote, now, limit]).await
}

pub(crate) async fn claim(tx: &Tx, remote: &str, node: &str, limit: usize) -> Result<Vec<Queued>, CatalogError> {
    let changes = due(tx, remote, tx.now(), limit).await?;
    for change in &changes {
        change.update(tx, "node = $5", args![node]).await?;
    }
    Ok(changes)
}

pub(crate) async fn note_upload(tx: &Tx, change: &Queued, upload_id: &str) -> Result<(), CatalogError> {
    change.update(tx, "upload_id = $5", args![upload_id]).await
}

pub(crate) async fn postpone(tx: &Tx, change: &Queued, until: Time, refusal: Option<&str>) -> Result<(), CatalogError> {
    change.update(tx, "node = NULL, attempts = attempts + 1, due_at = $5, refusal = $6", args![until, refusal]).await
}

/// Takes a change off the queue, and lets the next of its key go. False if it was gone already.
pub(crate) async fn finish(tx: &Tx, change: &Queued) -> Result<bool, CatalogError> {
    let of_key = || args![change.bucket_id, change.raw_key, change.remote];
    let sql = format!("DELETE FROM replica_queue WHERE {OF_KEY} AND id = $4 RETURNING size");
    let Some(size) = tx.first::<i64>(&sql, [of_key(), args![change.id]].concat()).await? else { return Ok(false) };
    let sql = format!(
        "UPDATE replica_queue SET due_at = CASE WHEN queued_at > $4 THEN $4 ELSE queued_at END
         WHERE {OF_KEY} AND id = (SELECT MIN(id) FROM replica_queue WHERE {OF_KEY})"
    );
    tx.execute(&sql, [of_key(), args![tx.now()]].concat()).await?;
    count(tx, &change.remote, -1, -size).await?;
    Ok(true)
}

pub(super) async fn requeue_abandoned(tx: &Tx, node: Option<&str>) -> Result<(), CatalogError> {
    let sql = "UPDATE replica_queue SET node = NULL WHERE node IS NOT NULL AND node = COALESCE($1, node)";
    tx.execute(sql, args![node]).await.map(drop)
}

pub(crate) async fn of_version(db: &Db, version: Id) -> Result<Vec<Queued>, CatalogError> {
    db.all(&format!("SELECT {COLUMNS} FROM replica_queue WHERE version = $1"), args![version]).await
}

/// Keeps the deletions of a key that are still queued from being sent.
pub(crate) async fn withdraw_deletions(tx: &Tx, bucket: Id, key: &str) -> Result<(), CatalogError> {
    let sql = format!("SELECT {COLUMNS} FROM replica_queue WHERE bucket_id = $1 AND object_key = $2");
    for change in tx.all::<Queued>(&sql, args![bucket, key.as_bytes()]).await? {
        if !matches!(change.action, Action::Put | Action::Tag) {
            finish(tx, &change).await?;
        }
    }
    Ok(())
}

/// The first changes of a remote, due or not.
pub(crate) async fn oldest(db: &Db, remote: &str, limit: usize) -> Result<Vec<Queued>, CatalogError> {
    db.all(&format!("SELECT {COLUMNS} FROM replica_queue WHERE remote = $1 ORDER BY id LIMIT $2"), args![remote, limit])
        .await
}

pub(crate) async fn refused(db: &Db, remote: &str, limit: usize) -> Result<Vec<Queued>, CatalogError> {
    let sql = format!(
        "SELECT {COLUMNS} FROM replica_queue WHERE remote = $1 AND refusal IS NOT NULL ORDER BY queued_at LIMIT $2"
    );
    db.all(&sql, args![remote, limit]).await
}

row! {
    pub(crate) struct Backlog {
        pub(crate) remote: String,
        pub(crate) changes: u64,
        pub(crate) bytes: u64,
        pub(crate) oldest: Option<Time>,
    }
}

/// Of each remote that has any.
pub(crate) async fn backlogs(db: &Db) -> Result<Vec<Backlog>, CatalogError> {
    let sql = "SELECT remote, changes, bytes,
                      (SELECT queued_at FROM replica_queue q WHERE q.remote = b.remote ORDER BY id LIMIT 1)
               FROM replica_backlogs b WHERE changes > 0";
    db.all(sql, args![]).await
}
