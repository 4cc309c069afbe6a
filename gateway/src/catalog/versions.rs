//! The versions of keys. Exactly one version of each key is marked as the latest, and it is the one with the largest id.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::row::{Cursor, Record, Row, args, id_list, stored_as_json};
use super::{CatalogError, Db, Tx};
use crate::model::{Attributes, Bucket, Id, NULL_VERSION, Object, Part, Time, Version};

pub(super) const COLUMNS: &str = "v.negated_id, v.bucket_id, v.object_key, v.version_id, v.latest, v.bucket, \
    v.revision, v.follows, v.modified, v.witnessed, v.backdated, v.owner, v.part_count, v.blob_id, \
    v.size, v.etag, v.class, v.attributes";

stored_as_json!(Attributes);

/// A version as lookups and listings give it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Entry {
    /// Without its parts. A record for tape needs them, and comes from [`whole`].
    pub(crate) version: Version,
    pub(crate) latest: bool,
    /// Zero unless it came as a multipart upload.
    pub(crate) part_count: u32,
}

impl Entry {
    /// Absent for a delete marker.
    pub(crate) fn object(&self) -> Option<&Object> {
        self.version.object.as_ref()
    }

    fn read_from(mut row: Cursor<'_>) -> Result<Option<Self>, CatalogError> {
        let Some(negated_id) = row.column::<Option<i64>>()? else { return Ok(None) };
        let (bucket_id, key, version_id, latest): (_, _, String, _) =
            (row.column()?, row.column()?, row.column()?, row.column()?);
        let mut version = Version {
            id: Id(-negated_id),
            bucket_id,
            key: String::from_utf8(key).map_err(CatalogError::corrupt)?,
            version_id: Some(version_id).filter(|id| id != NULL_VERSION),
            bucket: row.column()?,
            revision: row.column()?,
            follows: row.column()?,
            modified: row.column()?,
            witnessed: row.column()?,
            backdated: row.column()?,
            owner: row.column()?,
            object: None,
        };
        let part_count = row.column()?;
        if let Some(blob) = row.column()? {
            let (size, etag, class, attributes) = (row.column()?, row.column()?, row.column()?, row.column()?);
            version.object = Some(Object { blob, size, etag, class, attributes });
        }
        Ok(Some(Self { version, latest, part_count }))
    }
}

impl Row for Entry {
    fn read(row: &Record) -> Result<Self, CatalogError> {
        Self::read_from(Cursor::new(row))?.ok_or_else(|| CatalogError::corrupt("a version has no id"))
    }
}

/// A bucket, and one version in it if there is such a version.
#[derive(Debug, Clone)]
pub(crate) struct Located {
    pub(crate) bucket: Bucket,
    pub(crate) entry: Option<Entry>,
}

impl Row for Located {
    fn read(row: &Record) -> Result<Self, CatalogError> {
        let mut row = Cursor::new(row);
        Ok(Self { bucket: row.column()?, entry: Entry::read_from(row)? })
    }
}

pub(super) static LOCATE: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT b.record, {COLUMNS} FROM buckets b LEFT JOIN versions v ON v.bucket_id = b.id AND v.object_key = $2
         AND v.negated_id = (SELECT MIN(negated_id) FROM versions WHERE bucket_id = b.id AND object_key = $2)
         WHERE b.name = $1"
    )
});

pub(super) static FIND_OLDER: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT {COLUMNS} FROM versions v WHERE bucket_id = $1 AND object_key = $2 AND version_id = $3 AND NOT latest"
    )
});

/// A bucket with the version of `key` that S3 calls `version_id`, or else with its latest, which takes one statement.
/// `None` if there is no such bucket.
pub(crate) async fn locate(
    db: &Db,
    bucket: &str,
    key: &str,
    version_id: Option<&str>,
) -> Result<Option<Located>, CatalogError> {
    let is_wanted = |entry: &Entry| version_id.is_none_or(|wanted| wanted == entry.version.shown_id());
    let arguments = || args![bucket.as_bytes(), key.as_bytes()];
    let Some(mut found) = db.first::<Located>(&LOCATE, arguments()).await? else { return Ok(None) };
    if let Some(wanted) = version_id
        && found.entry.as_ref().is_some_and(|latest| !is_wanted(latest))
    {
        found.entry = match find_older(db, found.bucket.id, key, wanted).await? {
            Some(older) => Some(older),
            // A removal between the two statements may have made it the latest.
            None => db.first::<Located>(&LOCATE, arguments()).await?.and_then(|again| again.entry).filter(is_wanted),
        };
    }
    Ok(Some(found))
}

/// A version that is not the latest of its key.
pub(crate) async fn find_older(
    db: &Db,
    bucket: Id,
    key: &str,
    version_id: &str,
) -> Result<Option<Entry>, CatalogError> {
    // No id has a NUL in it, and PostgreSQL would refuse the text.
    if version_id.contains('\0') {
        return Ok(None);
    }
    db.first(&FIND_OLDER, args![bucket, key.as_bytes(), version_id]).await
}

/// Every version that names one of `blobs`, whole, in the order of their ids.
pub(crate) async fn by_blobs(db: &Db, blobs: &[Id]) -> Result<Vec<Version>, CatalogError> {
    if blobs.is_empty() {
        return Ok(Vec::new());
    }
    let sql = format!("SELECT {COLUMNS} FROM versions v WHERE blob_id IN ({})", id_list(blobs));
    let mut entries: Vec<Entry> = db.all(&sql, args![]).await?;
    entries.sort_by_key(|entry| entry.version.id);
    whole(db, entries).await
}

/// The revision that the catalogue has of a version, if it still has the version.
pub(crate) async fn revision_of(db: &Db, version: &Version) -> Result<Option<Id>, CatalogError> {
    db.first(&format!("SELECT revision FROM versions WHERE {THIS_VERSION}"), primary_key(version)).await
}

/// `None` if no version names the blob.
pub(crate) async fn blob_size(db: &Db, blob: Id) -> Result<Option<u64>, CatalogError> {
    db.first("SELECT size FROM versions WHERE blob_id = $1 LIMIT 1", args![blob]).await
}

/// The versions with their parts. One that was removed since it was read is left out, as its parts are gone.
pub(crate) async fn whole(db: &Db, entries: Vec<Entry>) -> Result<Vec<Version>, CatalogError> {
    let multipart: Vec<Id> =
        entries.iter().filter(|entry| entry.part_count > 0).map(|entry| entry.version.id).collect();
    let mut parts: HashMap<Id, Vec<Part>> = HashMap::new();
    if !multipart.is_empty() {
        let sql = format!(
            "SELECT version, number, size, checksum FROM version_parts WHERE version IN ({}) ORDER BY version, ordinal",
            id_list(&multipart)
        );
        for (version, number, size, checksum) in db.all(&sql, args![]).await? {
            parts.entry(version).or_default().push(Part { number, size, checksum });
        }
    }
    let join = |Entry { mut version, part_count, .. }| {
        if let Some(object) = version.object.as_mut().filter(|_| part_count > 0) {
            object.attributes.parts = parts.remove(&version.id)?;
        }
        Some(version)
    };
    Ok(entries.into_iter().filter_map(join).collect())
}

/// The part at `ordinal`, counted from 1, with its offset in the object.
pub(crate) async fn part(db: &Db, version: Id, ordinal: u32) -> Result<Option<(u64, Part)>, CatalogError> {
    let sql = "SELECT start_offset, number, size, checksum FROM version_parts WHERE version = $1 AND ordinal = $2";
    let row = db.first(sql, args![version, ordinal]).await?;
    Ok(row.map(|(start, number, size, checksum)| (start, Part { number, size, checksum })))
}

/// Adds a whole version. If it is the latest, the one that was must have been deleted or [`demote`]d.
pub(crate) async fn insert(tx: &Tx, version: &Version, latest: bool) -> Result<(), CatalogError> {
    let sql =
        "INSERT INTO versions (bucket_id, object_key, negated_id, version_id, latest, listed_in, bucket, revision,
                                     modified, witnessed, backdated, owner, part_count, blob_id, size, etag, class,
                                     attributes, follows)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19)";
    let object = version.object.as_ref();
    let parts = object.map_or(&[][..], |object| &object.attributes.parts);
    let listed_in = object.filter(|_| latest).map(|_| version.bucket_id);
    let mut arguments = primary_key(version);
    arguments.extend(args![version.shown_id(), latest, listed_in, version.bucket, version.revision, version.modified]);
    arguments.extend(args![version.witnessed, version.backdated, version.owner, parts.len()]);
    arguments.extend(args![object.map(|it| it.blob), object.map(|it| it.size)]);
    arguments.extend(args![object.map(|it| &it.etag), object.map(|it| it.class), stored_attributes(version)?]);
    arguments.extend(args![version.follows]);
    tx.execute(sql, arguments).await?;
    insert_parts(tx, version.id, parts).await
}

async fn insert_parts(tx: &Tx, version: Id, parts: &[Part]) -> Result<(), CatalogError> {
    let (mut ordinal, mut start) = (0u32, 0u64);
    for page in parts.chunks(100) {
        let (mut rows, mut arguments) = (Vec::new(), Vec::new());
        for part in page {
            ordinal += 1;
            let numbers = (1..=6).map(|column| format!("${}", arguments.len() + column));
            rows.push(format!("({})", numbers.collect::<Vec<_>>().join(", ")));
            arguments.extend(args![version, ordinal, start, part.number, part.size, part.checksum]);
            start = start.saturating_add(part.size);
        }
        let columns = "version, ordinal, start_offset, number, size, checksum";
        tx.execute(
            &format!("INSERT INTO version_parts ({columns}) VALUES {} ON CONFLICT DO NOTHING", rows.join(", ")),
            arguments,
        )
        .await?;
    }
    Ok(())
}

const THIS_VERSION: &str = "bucket_id = $1 AND object_key = $2 AND negated_id = $3";

/// Stores a version's new revision, class and attributes.
pub(crate) async fn revise(tx: &Tx, version: &Version) -> Result<(), CatalogError> {
    let sql = format!(
        "UPDATE versions SET revision = $4, class = $5, attributes = $6, backdated = backdated OR $7 WHERE {THIS_VERSION}"
    );
    let mut arguments = primary_key(version);
    arguments.extend(args![version.revision, version.object.as_ref().map(|it| it.class), stored_attributes(version)?]);
    arguments.extend(args![version.backdated]);
    tx.execute(&sql, arguments).await.map(drop)
}

pub(crate) async fn set_shown_id(tx: &Tx, version: &Version, shown_id: &str) -> Result<(), CatalogError> {
    let sql = format!("UPDATE versions SET version_id = $4 WHERE {THIS_VERSION}");
    tx.execute(&sql, [primary_key(version), args![shown_id]].concat()).await.map(drop)
}

pub(super) async fn backdate(tx: &Tx, version: &Version) -> Result<(), CatalogError> {
    tx.execute(&format!("UPDATE versions SET backdated = TRUE WHERE {THIS_VERSION}"), primary_key(version))
        .await
        .map(drop)
}

/// When the versions that followed this one were made, the next first.
pub(crate) async fn newer_times(db: &Db, version: &Version, limit: u32) -> Result<Vec<Time>, CatalogError> {
    let sql = "SELECT modified FROM versions WHERE bucket_id = $1 AND object_key = $2 AND negated_id < $3
               ORDER BY negated_id DESC LIMIT $4";
    db.all(sql, [primary_key(version), args![limit]].concat()).await
}

pub(crate) async fn has_older(db: &Db, version: &Version) -> Result<bool, CatalogError> {
    let sql = "SELECT negated_id FROM versions WHERE bucket_id = $1 AND object_key = $2 AND negated_id > $3 LIMIT 1";
    Ok(db.first::<i64>(sql, primary_key(version)).await?.is_some())
}

/// Marks the latest version of a key as an older one, before a newer is inserted.
pub(crate) async fn demote(tx: &Tx, version: &Version) -> Result<(), CatalogError> {
    let sql = format!("UPDATE versions SET latest = FALSE, listed_in = NULL WHERE {THIS_VERSION}");
    tx.execute(&sql, primary_key(version)).await.map(drop)
}

/// Marks the newest version of a key as its latest, after the latest was deleted.
pub(crate) async fn promote(tx: &Tx, bucket: Id, key: &str) -> Result<(), CatalogError> {
    let sql = "UPDATE versions SET latest = TRUE, listed_in = CASE WHEN blob_id IS NOT NULL THEN bucket_id END
               WHERE bucket_id = $1 AND object_key = $2
               AND negated_id = (SELECT MIN(negated_id) FROM versions WHERE bucket_id = $1 AND object_key = $2)";
    tx.execute(sql, args![bucket, key.as_bytes()]).await.map(drop)
}

/// Only for `objects::remove`, which decides whether a version may go.
pub(crate) async fn delete(tx: &Tx, entry: &Entry) -> Result<(), CatalogError> {
    if entry.part_count > 0 {
        tx.execute("DELETE FROM version_parts WHERE version = $1", args![entry.version.id]).await?;
    }
    tx.execute(&format!("DELETE FROM versions WHERE {THIS_VERSION}"), primary_key(&entry.version)).await.map(drop)
}

fn primary_key(version: &Version) -> Vec<sea_orm::Value> {
    args![version.bucket_id, version.key.as_bytes(), -version.id.0]
}

fn stored_attributes(version: &Version) -> Result<Option<String>, CatalogError> {
    let without_parts = |object: &Object| Attributes { parts: Vec::new(), ..object.attributes.clone() };
    Ok(version.object.as_ref().map(|object| serde_json::to_string(&without_parts(object))).transpose()?)
}
