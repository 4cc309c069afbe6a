//! A page of manifest lines on its way into the tables.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::catalog::row::{args, from_larger};
use crate::catalog::{CatalogError, Tx};
use crate::model::lifecycle::Lifecycle;
use crate::model::{Change, Id, LockMode, ObjectLock, Piece, Retention, Run, Time, Version, stored_pieces};

/// Ordered so that of two that were found, the larger holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Removal {
    #[default]
    None,
    ReplacedBy(Id),
    Deleted,
}

/// What one line says of where a blob is.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Place {
    #[serde(with = "stored_pieces")]
    pub(crate) pieces: Vec<Piece>,
    pub(crate) runs: Vec<Run>,
    pub(crate) written: Time,
    /// The key and the ETag of the line's version. Two catalogues may have given one id to different bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) of: Option<(String, String)>,
}

impl Place {
    pub(crate) fn new(version: &Version, pieces: Vec<Piece>, runs: Vec<Run>, written: Time) -> Self {
        let of =
            version.object.as_ref().map(|object| (format!("{}/{}", version.bucket, version.key), object.etag.clone()));
        Self { pieces, runs, written, of }
    }
}

#[derive(Default)]
struct Merged {
    revision: Id,
    record: Option<String>,
    blob: Option<Id>,
    removal: Removal,
    locks: Locks,
    /// A bucket's Object Lock, from the last revision that has one.
    object_lock: Option<(Id, ObjectLock)>,
    lifecycle: (Option<Id>, Option<Lifecycle>),
}

/// What any revision of a version has had, and no later one can have dropped.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Locks {
    pub(crate) compliance_until: Time,
    pub(crate) was_held: bool,
}

impl Locks {
    pub(crate) fn add(&mut self, version: &Version) {
        if let Some(attributes) = version.object.as_ref().map(|object| &object.attributes) {
            let retention = attributes.retention.filter(|retention| retention.mode == LockMode::Compliance);
            self.compliance_until = self.compliance_until.max(retention.map(|it| it.until).unwrap_or_default());
            self.was_held |= attributes.legal_hold == Some(true);
        }
    }

    /// Gives a version the locks that it lacks, which only a catalogue that had gone back can have left out. Whether it
    /// lacked any.
    pub(crate) fn restore(self, version: &mut Version, now: Time) -> bool {
        let Some(attributes) = version.object.as_mut().map(|object| &mut object.attributes) else { return false };
        let before = (attributes.retention, attributes.legal_hold);
        if self.compliance_until > now {
            attributes.retention = Some(Retention { mode: LockMode::Compliance, until: self.compliance_until });
        }
        attributes.legal_hold = attributes.legal_hold.or(self.was_held.then_some(true));
        before != (attributes.retention, attributes.legal_hold)
    }
}

/// PostgreSQL lets one statement update a row only once, so records are merged here first.
pub(crate) struct Findings {
    site: Uuid,
    /// The catalogue once had everything on this cartridge that has an id up to here.
    known_until: Id,
    buckets: BTreeMap<(String, Id), Merged>,
    versions: BTreeMap<(String, String, Id), Merged>,
    places: BTreeMap<(Id, String), String>,
    pub(crate) bytes: usize,
    pub(crate) last_id: Id,
}

impl Removal {
    pub(in crate::catalog) fn stored(self) -> i64 {
        match self {
            Self::None => 0,
            Self::ReplacedBy(id) => id.0,
            Self::Deleted => i64::MAX,
        }
    }

    pub(in crate::catalog) fn from_stored(stored: i64) -> Self {
        match stored {
            0 => Self::None,
            i64::MAX => Self::Deleted,
            id => Self::ReplacedBy(Id(id)),
        }
    }
}

impl Merged {
    fn offer(&mut self, revision: Id, record: &impl Serialize) -> Result<usize, CatalogError> {
        if revision > self.revision {
            (self.revision, self.record) = (revision, Some(serde_json::to_string(record)?));
        }
        Ok(self.record.as_ref().map_or(0, String::len))
    }
}

impl Findings {
    pub(crate) fn new(site: Uuid, known_until: Id) -> Self {
        let (buckets, versions, places) = Default::default();
        Self { site, known_until, buckets, versions, places, bytes: 0, last_id: Id(0) }
    }

    /// Returns what was gathered, and goes on empty.
    pub(crate) fn take(&mut self) -> Self {
        std::mem::replace(self, Self { last_id: self.last_id, ..Self::new(self.site, self.known_until) })
    }

    pub(crate) fn add_change(&mut self, change: Change) -> Result<(), CatalogError> {
        match change {
            Change::Bucket(bucket) => {
                self.last_id = self.last_id.max(bucket.revision);
                let merged = self.bucket(&bucket.name, bucket.id);
                let locks =
                    merged.object_lock.into_iter().chain(bucket.object_lock.map(|lock| (bucket.revision, lock)));
                merged.object_lock = locks.max_by_key(|(revision, _)| *revision);
                if bucket.lifecycle_revision > merged.lifecycle.0 {
                    merged.lifecycle = (bucket.lifecycle_revision, bucket.lifecycle.clone());
                }
                self.bytes += merged.offer(bucket.revision, &bucket)?;
            }
            Change::BucketRemoved { id, name } => self.bucket(&name, id).removal = Removal::Deleted,
            Change::Version(version) => self.add_version(&version)?,
            Change::VersionRemoved { id, bucket, key, replaced_by, revision } => {
                self.last_id = self.last_id.max(id).max(replaced_by.max(revision).unwrap_or(id));
                self.bytes += 200 + key.len();
                // Gets the removal looked at even if nothing else names the bucket.
                self.bucket(&bucket, Id(0));
                let merged = self.versions.entry((bucket, key, id)).or_default();
                merged.removal = merged.removal.max(replaced_by.map_or(Removal::Deleted, Removal::ReplacedBy));
            }
            Change::Adopted(adopted) => {
                let place = Place::new(&adopted.version, adopted.pieces, adopted.runs, Time(0));
                self.add_object(&adopted.version, &place)?;
            }
        }
        Ok(())
    }

    pub(crate) fn add_object(&mut self, version: &Version, place: &Place) -> Result<(), CatalogError> {
        if let Some(object) = &version.object {
            self.add_place(object.blob, place)?;
        }
        self.add_version(version)
    }

    pub(crate) fn add_place(&mut self, blob: Id, place: &Place) -> Result<(), CatalogError> {
        if let Some(first) = place.runs.first() {
            let (_, block, byte) = first.at.unwrap_or_default();
            let (name, record) = (format!("{}:{block}:{byte}", first.volume.simple()), serde_json::to_string(place)?);
            self.bytes += record.len();
            self.places.insert((blob, name), record);
        }
        Ok(())
    }

    fn add_version(&mut self, version: &Version) -> Result<(), CatalogError> {
        let blob = version.blob();
        self.last_id = self.last_id.max(version.id).max(version.revision).max(blob.unwrap_or_default());
        self.bucket(&version.bucket, version.bucket_id);
        let merged = self.versions.entry((version.bucket.clone(), version.key.clone(), version.id)).or_default();
        merged.blob = blob;
        merged.locks.add(version);
        self.bytes += merged.offer(version.revision, version)?;
        Ok(())
    }

    fn bucket(&mut self, name: &str, id: Id) -> &mut Merged {
        self.last_id = self.last_id.max(id);
        self.bytes += name.len();
        self.buckets.entry((name.to_owned(), id)).or_default()
    }

    pub(crate) async fn store(self, tx: &Tx) -> Result<(), CatalogError> {
        let Self { site, known_until, buckets, versions, places, .. } = self;
        let newer = |column: &str| from_larger("found", column, "revision");
        let larger = |column: &str| from_larger("found", column, column);
        let [revision, record, blob] = ["revision", "record", "blob_id"].map(newer);
        let is_known = |id: Id, merged: &Merged| merged.record.is_some() && id <= known_until;

        let mut rows = Vec::new();
        for ((name, id), it) in &buckets {
            let (lock_revision, lock) = it.object_lock.unzip();
            let (is_removed, lock) =
                (it.removal == Removal::Deleted, lock.as_ref().map(serde_json::to_string).transpose()?);
            let row = args![site, name.as_bytes(), id, it.revision, it.record, is_removed, is_known(*id, it)];
            let rules = args![it.lifecycle.0.unwrap_or_default(), serde_json::to_string(&it.lifecycle)?];
            rows.push([row, args![lock_revision.unwrap_or_default(), lock], rules].concat());
        }
        let head = "INSERT INTO found_buckets AS found
                    (site, name, id, revision, record, removed, known, lock_revision, object_lock,
                     lifecycle_revision, lifecycle) VALUES";
        let latest = |column: &str, by: &str| format!("{}, {}", from_larger("found", column, by), larger(by));
        let tail = format!(
            "ON CONFLICT (site, name, id) DO UPDATE SET {revision}, {record}, {}, {},
             removed = found.removed OR excluded.removed, known = found.known OR excluded.known",
            latest("object_lock", "lock_revision"),
            latest("lifecycle", "lifecycle_revision")
        );
        tx.insert_rows(head, rows, &tail).await?;

        let rows = versions.iter().map(|((bucket, key, id), it)| {
            let (bucket, key, removal) = (bucket.as_bytes(), key.as_bytes(), it.removal.stored());
            let row = args![site, bucket, key, id, it.revision, it.record, it.blob, removal, is_known(*id, it), false];
            [row, args![it.locks.compliance_until, it.locks.was_held]].concat()
        });
        let head =
            "INSERT INTO found_versions AS found (site, bucket, object_key, id, revision, record, blob_id, removal,
                                                         known, pending, locked_until, was_held) VALUES";
        let [removal, locked_until] = ["removal", "locked_until"].map(larger);
        let tail = format!(
            "ON CONFLICT (site, bucket, object_key, id) DO UPDATE SET {revision}, {record}, {blob}, {removal},
             {locked_until}, was_held = found.was_held OR excluded.was_held,
             known = found.known OR (excluded.known AND NOT found.pending)"
        );
        tx.insert_rows(head, rows.collect(), &tail).await?;

        let rows = places.iter().map(|((blob, name), record)| args![site, blob, name, record]);
        let head = "INSERT INTO found_places (site, blob_id, place, record) VALUES";
        tx.insert_rows(head, rows.collect(), "ON CONFLICT DO NOTHING").await
    }
}
