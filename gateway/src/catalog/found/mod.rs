//! What a rebuild or an import has found in manifests. Noting a record twice, or in any order, gives the same rows.

mod findings;

use std::collections::HashMap;

pub(crate) use findings::{Findings, Locks, Place, Removal};
use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::row::{args, from_larger, id_list, row};
use super::{CatalogError, Db, Tx};
use crate::model::lifecycle::Lifecycle;
use crate::model::{Bucket, Change, Id, ObjectLock, Time, Version};

pub(crate) struct FoundBucket {
    pub(crate) name: String,
    pub(crate) id: Id,
    /// Absent if only versions or a removal name it.
    pub(crate) record: Option<Bucket>,
    pub(crate) removed: bool,
    /// That of the last revision which has one.
    pub(crate) object_lock: Option<ObjectLock>,
    /// The rules as they were last set or removed, after the revision that did so.
    pub(crate) lifecycle: (Option<Id>, Option<Lifecycle>),
    pub(crate) known: bool,
}

pub(crate) struct FoundVersion {
    pub(crate) key: String,
    pub(crate) id: Id,
    pub(crate) record: Option<Version>,
    pub(crate) removal: Removal,
    /// The catalogue once had it.
    pub(crate) known: bool,
    pub(crate) pending: bool,
    pub(crate) locks: Locks,
}

row! {
    struct StoredVersion {
        key: Vec<u8>,
        id: Id,
        record: Option<String>,
        removal: i64,
        known: bool,
        pending: bool,
        compliance_until: Time,
        was_held: bool,
    }
}

fn parsed<T: DeserializeOwned>(record: Option<String>) -> Result<Option<T>, CatalogError> {
    Ok(record.as_deref().map(serde_json::from_str).transpose()?)
}

fn text(bytes: Vec<u8>) -> Result<String, CatalogError> {
    String::from_utf8(bytes).map_err(CatalogError::corrupt)
}

pub(crate) async fn is_rebuilding(db: &Db) -> Result<bool, CatalogError> {
    Ok(db.first::<Id>("SELECT horizon FROM rebuilds", args![]).await?.is_some())
}

/// Whether the site has ever had a bucket or written to a cartridge.
pub(crate) async fn is_in_use(db: &Db) -> Result<bool, CatalogError> {
    let bucket = db.first::<Id>("SELECT id FROM buckets LIMIT 1", args![]).await?;
    let written = db.first::<u8>("SELECT copy FROM cartridges WHERE copy IS NOT NULL LIMIT 1", args![]).await?;
    Ok(bucket.is_some() || written.is_some())
}

/// Begins a rebuild, or goes on with one. Returns the last id that the catalogue had handed out before it: 0 for one
/// that was never used, and so belongs to no site yet.
pub(crate) async fn begin_rebuild(tx: &Tx) -> Result<Id, CatalogError> {
    let last: Id = tx.one("SELECT last_id FROM site", args![]).await?;
    let horizon = if is_in_use(tx).await? { last.max(Id(1)) } else { Id(0) };
    tx.execute("INSERT INTO rebuilds (singleton, horizon) VALUES (1, $1) ON CONFLICT DO NOTHING", args![horizon])
        .await?;
    tx.one("SELECT horizon FROM rebuilds", args![]).await
}

/// What the unfinished rebuild has done so far.
pub(crate) async fn checkpoint(db: &Db) -> Result<Option<String>, CatalogError> {
    db.one("SELECT done FROM rebuilds", args![]).await
}

pub(crate) async fn save_checkpoint(tx: &Tx, done: &str) -> Result<(), CatalogError> {
    tx.execute("UPDATE rebuilds SET done = $1", args![done]).await.map(drop)
}

/// Takes on the identity of the site that wrote the cartridges, and makes sure that none of its ids is used again.
pub(crate) async fn become_site(tx: &Tx, site: Uuid, last_id: Id) -> Result<(), CatalogError> {
    tx.resume_ids_after(last_id);
    tx.execute("UPDATE site SET uuid = $1", args![site]).await.map(drop)
}

/// Adds the removals that the catalogue remembers, whichever cartridges they are on.
pub(crate) async fn add_recorded_removals(tx: &Tx, site: Uuid) -> Result<(), CatalogError> {
    let sql = format!(
        "INSERT INTO found_versions AS found (site, bucket, object_key, id, revision, removal, known, pending)
         SELECT CAST($1 AS TEXT), bucket, object_key, id, 0, MAX(removal), FALSE, FALSE FROM records
         WHERE removal <> 0 AND LENGTH(object_key) > 0 GROUP BY bucket, object_key, id
         ON CONFLICT (site, bucket, object_key, id) DO UPDATE SET {}",
        from_larger("found", "removal", "removal")
    );
    tx.execute(&sql, args![site]).await?;
    // An id of 0 gets a name looked at that nothing else has.
    let sql = "INSERT INTO found_buckets AS found (site, name, id, revision, removed, known)
               SELECT DISTINCT CAST($1 AS TEXT), bucket, CASE WHEN LENGTH(object_key) = 0 THEN id ELSE 0 END, 0,
                   LENGTH(object_key) = 0, FALSE FROM records WHERE removal <> 0
               ON CONFLICT (site, name, id) DO UPDATE SET removed = found.removed OR excluded.removed";
    tx.execute(sql, args![site]).await.map(drop)
}

/// Keeps the buckets, and the versions that could not be entered. If a cartridge may still turn up, it also keeps every
/// place that the catalogue does not use, since a version on that cartridge may name the bytes.
pub(crate) async fn end_rebuild(tx: &Tx, site: Uuid, expects_more: bool) -> Result<(), CatalogError> {
    let unneeded = match expects_more {
        true => {
            "EXISTS (SELECT 1 FROM tape_extents e JOIN cartridges c ON c.barcode = e.barcode
                     WHERE e.blob_id = found_places.blob_id AND found_places.place = REPLACE(c.volume_uuid, '-', '')
                         || ':' || CAST(e.block AS TEXT) || ':' || CAST(e.byte_offset AS TEXT))"
        }
        false => "TRUE",
    };
    for sql in [
        "DELETE FROM found_buckets WHERE site <> $1 OR id = 0",
        "DELETE FROM found_versions WHERE site <> $1 OR NOT pending",
        &format!(
            "DELETE FROM found_places WHERE site <> $1
             OR {unneeded} AND blob_id NOT IN (SELECT blob_id FROM found_versions WHERE blob_id IS NOT NULL)"
        ),
    ] {
        tx.execute(sql, args![site]).await?;
    }
    tx.script("DELETE FROM found_cartridges; DELETE FROM rebuilds").await
}

/// Clears up after an import.
pub(crate) async fn forget_other_sites(tx: &Tx, own: Uuid) -> Result<(), CatalogError> {
    for table in ["found_buckets", "found_versions", "found_places"] {
        tx.execute(&format!("DELETE FROM {table} WHERE site <> $1"), args![own]).await?;
    }
    Ok(())
}

pub(crate) async fn note_cartridge(tx: &Tx, barcode: &str, record: &impl Serialize) -> Result<(), CatalogError> {
    let sql = "INSERT INTO found_cartridges (barcode, record) VALUES ($1, $2)
               ON CONFLICT (barcode) DO UPDATE SET record = excluded.record";
    tx.execute(sql, args![barcode, serde_json::to_string(record)?]).await.map(drop)
}

pub(crate) async fn cartridges<T: DeserializeOwned>(db: &Db) -> Result<Vec<T>, CatalogError> {
    let records: Vec<String> = db.all("SELECT record FROM found_cartridges ORDER BY barcode", args![]).await?;
    records.iter().map(|record| Ok(serde_json::from_str(record)?)).collect()
}

/// The changes after `after` that the catalogue has not written to tape yet, each with whether it waits for earlier writes.
pub(crate) async fn unwritten_changes(
    db: &Db,
    after: Id,
    limit: usize,
) -> Result<Vec<(Id, Change, bool)>, CatalogError> {
    let sql = "SELECT id, record, waits FROM changes WHERE id > $1 AND record <> 'null' ORDER BY id LIMIT $2";
    let rows: Vec<(Id, String, bool)> = db.all(sql, args![after, limit]).await?;
    rows.into_iter().map(|(id, record, waits)| Ok((id, serde_json::from_str(&record)?, waits))).collect()
}

/// The versions of these keys that a rebuild could not enter.
pub(crate) async fn pending(db: &Db, bucket: &str, keys: &[&str]) -> Result<Vec<Version>, CatalogError> {
    let numbers: Vec<_> = (2..keys.len() + 2).map(|number| format!("${number}")).collect();
    let sql = format!(
        "SELECT record FROM found_versions WHERE site = (SELECT uuid FROM site) AND bucket = $1 AND object_key IN ({})
         AND pending AND record IS NOT NULL",
        numbers.join(",")
    );
    let arguments = args![bucket.as_bytes()].into_iter().chain(keys.iter().flat_map(|key| args![key.as_bytes()]));
    let records: Vec<String> = db.all(&sql, arguments.collect()).await?;
    records.iter().map(|record| Ok(serde_json::from_str(record)?)).collect()
}

/// By name, and then the oldest first.
pub(crate) async fn buckets(db: &Db, site: Uuid) -> Result<Vec<FoundBucket>, CatalogError> {
    let sql = "SELECT name, id, record, removed, known, object_lock, lifecycle FROM found_buckets
               WHERE site = $1 ORDER BY name, id";
    let bucket = |(name, id, record, removed, known, lock, rules)| {
        let (object_lock, lifecycle) = (parsed(lock)?, parsed(rules)?.unwrap_or_default());
        Ok(FoundBucket { name: text(name)?, id, record: parsed(record)?, removed, known, object_lock, lifecycle })
    };
    db.all(sql, args![site]).await?.into_iter().map(bucket).collect()
}

pub(crate) async fn count_versions(db: &Db, site: Uuid) -> Result<u64, CatalogError> {
    db.one("SELECT COUNT(*) FROM found_versions WHERE site = $1", args![site]).await
}

/// All versions of the keys that follow `after` in a bucket, in key order: about `limit` of them, and at least one key.
pub(crate) async fn versions(
    db: &Db,
    site: Uuid,
    bucket: &str,
    after: &str,
    limit: usize,
) -> Result<Vec<FoundVersion>, CatalogError> {
    const FOLLOWING: &str = "FROM found_versions WHERE site = $1 AND bucket = $2 AND object_key > $3";
    let arguments = || args![site, bucket.as_bytes(), after.as_bytes()];
    let sql = format!("SELECT object_key {FOLLOWING} ORDER BY object_key LIMIT 1 OFFSET {}", limit - 1);
    // No key has this byte, so it is past them all.
    let last: Vec<u8> = db.first(&sql, arguments()).await?.unwrap_or(vec![0xFF]);
    let sql = format!(
        "SELECT object_key, id, record, removal, known, pending, locked_until, was_held {FOLLOWING}
         AND object_key <= $4 ORDER BY object_key, id"
    );
    let version = |StoredVersion { key, id, record, removal, known, pending, compliance_until, was_held }| {
        let (removal, locks) = (Removal::from_stored(removal), Locks { compliance_until, was_held });
        Ok(FoundVersion { key: text(key)?, id, record: parsed(record)?, removal, known, pending, locks })
    };
    db.all(&sql, [arguments(), args![last]].concat()).await?.into_iter().map(version).collect()
}

/// `known` says whether the catalogue once had it.
pub(crate) async fn set_pending(
    tx: &Tx,
    site: Uuid,
    bucket: &str,
    version: (&str, Id),
    (pending, known): (bool, bool),
) -> Result<(), CatalogError> {
    let sql = "UPDATE found_versions SET pending = $5, known = $6
               WHERE site = $1 AND bucket = $2 AND object_key = $3 AND id = $4";
    tx.execute(sql, args![site, bucket.as_bytes(), version.0.as_bytes(), version.1, pending, known]).await.map(drop)
}

pub(crate) async fn places(db: &Db, site: Uuid, blobs: &[Id]) -> Result<HashMap<Id, Vec<Place>>, CatalogError> {
    let mut places: HashMap<Id, Vec<Place>> = HashMap::new();
    for page in blobs.chunks(1000) {
        let sql = format!(
            "SELECT blob_id, record FROM found_places WHERE site = $1 AND blob_id IN ({}) ORDER BY blob_id, place",
            id_list(page)
        );
        for (blob, record) in db.all::<(Id, String)>(&sql, args![site]).await? {
            places.entry(blob).or_default().push(serde_json::from_str(&record)?);
        }
    }
    Ok(places)
}
