//! Notifications that wait for delivery. Each is queued by the transaction that makes it true, so that none is lost and
//! none is false.

use serde_json::{Value, json};

use super::row::{args, id_list, row};
use super::{CatalogError, Db, Tx, buckets, versions};
use crate::model::{Bucket, Event, EventKind, Id, Time};

row! {
    pub(crate) struct Pending {
        pub(crate) id: Id,
        pub(crate) attempts: u32,
        pub(crate) message: String,
    }
}

/// Queues the event for each of the bucket's rules that wants it.
pub(crate) async fn record(tx: &Tx, bucket: &Bucket, event: &Event<'_>) -> Result<(), CatalogError> {
    for subscription in bucket.notifications.iter().filter(|it| it.wants(event.kind, &event.version.key)) {
        let record = event.record(bucket, &subscription.id, tx.next_id(), tx.now());
        queue(tx, subscription.webhook(), &json!({ "Records": [record] })).await?;
    }
    Ok(())
}

/// Queues an event that the server caused, for the versions of `blobs`, or for just the one that is `only`.
pub(super) async fn record_of_blobs(
    tx: &Tx,
    kind: EventKind,
    blobs: &[Id],
    only: Option<Id>,
    restored_until: Option<Time>,
) -> Result<(), CatalogError> {
    if blobs.is_empty() {
        return Ok(());
    }
    let sql = format!("SELECT DISTINCT bucket FROM versions WHERE blob_id IN ({})", id_list(blobs));
    let mut listening = Vec::new();
    for name in tx.all::<String>(&sql, args![]).await? {
        listening.extend(buckets::get(tx, &name).await?.filter(|bucket| !bucket.notifications.is_empty()));
    }
    // Most buckets have no rules, and their versions need not be read.
    let versions = if listening.is_empty() { Vec::new() } else { versions::by_blobs(tx, blobs).await? };
    for version in versions.iter().filter(|version| only.is_none_or(|id| id == version.id)) {
        if let Some(bucket) = listening.iter().find(|bucket| bucket.id == version.bucket_id) {
            record(tx, bucket, &Event { kind, version, origin: None, restored_until }).await?;
        }
    }
    Ok(())
}

pub(crate) async fn queue(tx: &Tx, webhook: &str, message: &Value) -> Result<(), CatalogError> {
    let sql = "INSERT INTO events (id, webhook, due, attempts, message) VALUES ($1, $2, $3, 0, $4)";
    tx.execute(sql, args![tx.next_id(), webhook, tx.now(), message.to_string()]).await.map(drop)
}

/// Those that have been due for longest.
pub(crate) async fn due(db: &Db, webhook: &str, now: Time, limit: usize) -> Result<Vec<Pending>, CatalogError> {
    let sql = "SELECT id, attempts, message FROM events WHERE webhook = $1 AND due <= $2 ORDER BY due, id LIMIT $3";
    db.all(sql, args![webhook, now, limit]).await
}

/// The webhook of the oldest event, and how often that has been tried.
pub(crate) async fn oldest(db: &Db) -> Result<Option<(String, u32)>, CatalogError> {
    db.first("SELECT webhook, attempts FROM events ORDER BY id LIMIT 1", args![]).await
}

pub(crate) async fn postpone(tx: &Tx, id: Id, attempts: u32, until: Time) -> Result<(), CatalogError> {
    tx.execute("UPDATE events SET attempts = $2, due = $3 WHERE id = $1", args![id, attempts, until]).await.map(drop)
}

pub(crate) async fn forget(tx: &Tx, ids: &[Id]) -> Result<(), CatalogError> {
    if !ids.is_empty() {
        tx.execute(&format!("DELETE FROM events WHERE id IN ({})", id_list(ids)), args![]).await?;
    }
    Ok(())
}
