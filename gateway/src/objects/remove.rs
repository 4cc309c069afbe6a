//! Deleting. Every removal of a version, by an overwrite too, passes through [`KeyWrite::remove`].

use super::condition::Precondition;
use super::key_write::KeyWrite;
use super::lock::{self, Governance};
use super::token::Promised;
use super::{ObjectError, Store};
use crate::catalog::found;
use crate::catalog::replica_queue::Action;
use crate::catalog::versions::{self, Entry};
use crate::catalog::{blobs, restores};
use crate::model::{Bucket, Change, EventKind, Id, NULL_VERSION, Origin, Version};

#[derive(Debug, Clone)]
pub(crate) struct Deletion {
    pub(crate) key: String,
    /// The version to remove for good. Without one, a bucket that has versioning gets a delete marker.
    pub(crate) version_id: Option<String>,
    /// Who asks, and so owns the delete marker.
    pub(crate) owner: String,
    pub(crate) precondition: Precondition,
    pub(crate) governance: Governance,
    /// Absent if a lifecycle rule deletes.
    pub(crate) origin: Option<Origin>,
    /// If it comes by replication, its id at the site where it was made.
    pub(crate) replica: Option<Id>,
}

impl Deletion {
    pub(crate) fn new(key: &str, version_id: Option<String>, owner: &str) -> Self {
        let (key, owner) = (key.to_owned(), owner.to_owned());
        Self {
            key,
            version_id,
            owner,
            precondition: Precondition::default(),
            governance: Governance::Holds,
            origin: None,
            replica: None,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Deleted {
    /// There was no such key or version, which is no error.
    Nothing,
    Version(Version),
    /// Nothing is gone but a `null` version, and this delete marker is the latest.
    Marked(Version),
}

impl Store {
    pub(crate) async fn delete(&self, bucket: &Bucket, deletion: Deletion) -> Result<Deleted, ObjectError> {
        let (key, version_id) = (deletion.key.clone(), deletion.version_id.clone());
        self.write_key(bucket, &key, version_id.as_deref(), async move |write| write.delete(deletion).await).await
    }
}

impl KeyWrite {
    pub(super) async fn delete(&self, deletion: Deletion) -> Result<Deleted, ObjectError> {
        deletion.precondition.check(self.entry.as_ref())?;
        self.check_replica(deletion.replica)?;
        let origin = deletion.origin.as_ref();
        // Each site has its own lifecycle rules.
        let replicated = origin.is_some() && deletion.replica.is_none();
        let (marked, removed) = match origin {
            Some(_) => (EventKind::DeleteMarkerCreated, EventKind::Delete),
            None => (EventKind::LifecycleDeleteMarkerCreated, EventKind::LifecycleDelete),
        };
        if deletion.version_id.is_none() && self.bucket.versioning.is_some() {
            let marker = self.add_version(deletion.owner, &Promised::default(), None).await?;
            self.record(Change::Version(Box::new(marker.clone()))).await?;
            self.notify(marked, &marker, origin).await?;
            if replicated {
                self.replicate(Action::Delete, &marker).await?;
            }
            return Ok(Deleted::Marked(marker));
        }
        let Some(entry) = &self.entry else { return self.delete_unlisted(&deletion).await };
        if replicated {
            let removal = if entry.latest { Action::RemoveLatest } else { Action::Remove };
            self.replicate(self.bucket.versioning.map_or(Action::Delete, |_| removal), &entry.version).await?;
        }
        self.remove(entry, None, deletion.governance).await?;
        if entry.latest && self.bucket.versioning.is_some() {
            versions::promote(&self.tx, self.bucket.id, &self.key).await?;
        }
        self.notify(removed, &entry.version, origin).await?;
        Ok(Deleted::Version(entry.version.clone()))
    }

    /// A version that a rebuild could not enter can be deleted all the same, which frees its cartridges.
    async fn delete_unlisted(&self, deletion: &Deletion) -> Result<Deleted, ObjectError> {
        let wanted = deletion.version_id.as_deref().unwrap_or(NULL_VERSION);
        for version in found::pending(&self.tx, &self.bucket.name, &[&self.key]).await? {
            if version.bucket_id == self.bucket.id && version.shown_id() == wanted {
                let now = self.tx.clock().witnessed();
                version
                    .object
                    .iter()
                    .try_for_each(|it| lock::check_removal(&it.attributes, deletion.governance, now))?;
                let Version { id, bucket, key, .. } = version;
                let revision = Some(self.tx.next_id());
                self.record(Change::VersionRemoved { id, bucket, key, replaced_by: None, revision }).await?;
            }
        }
        Ok(Deleted::Nothing)
    }

    /// Removes a version for good, unless it is locked. If it was the latest, the caller sees to the next.
    pub(super) async fn remove(
        &self,
        entry: &Entry,
        replaced_by: Option<Id>,
        governance: Governance,
    ) -> Result<(), ObjectError> {
        let Version { id, bucket, key, object, .. } = &entry.version;
        if let Some(object) = object {
            lock::check_removal(&object.attributes, governance, self.tx.clock().witnessed())?;
            restores::forget(&self.tx, *id).await?;
            blobs::release(&self.tx, object.blob).await?;
        }
        versions::delete(&self.tx, entry).await?;
        self.forget_replicas(*id).await?;
        let (bucket, key, revision) = (bucket.clone(), key.clone(), Some(self.tx.next_id()));
        self.record(Change::VersionRemoved { id: *id, bucket, key, replaced_by, revision }).await
    }
}
