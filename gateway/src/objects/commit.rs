//! The making of versions. Every new version passes through [`KeyWrite::add_version`].

use super::condition::Precondition;
use super::key_write::KeyWrite;
use super::token::Promised;
use super::{Governance, ObjectError, Store};
use crate::cache::{Staged, Staging};
use crate::catalog::replica_queue::Action;
use crate::catalog::{blobs, pins, tape_queue, versions};
use crate::model::{
    Attributes, Bucket, Change, EventKind, Id, NULL_VERSION, Object, Origin, StorageClass, Version, Versioning,
};

/// All of a new object but its bytes.
#[derive(Debug, Clone, Default)]
pub(crate) struct Draft {
    pub(crate) key: String,
    pub(crate) owner: String,
    pub(crate) class: StorageClass,
    pub(crate) attributes: Attributes,
    pub(crate) precondition: Precondition,
    pub(crate) version_id: Promised,
    /// For notifications.
    pub(crate) cause: Option<(EventKind, Origin)>,
}

impl Store {
    /// Finds room for `size` bytes, before any of them is read.
    pub(crate) async fn stage(&self, size: u64) -> Result<Staging, ObjectError> {
        Ok(self.cache.stage(size).await?)
    }

    /// Makes staged data the latest version of a key. `etag` has no quotes.
    pub(crate) async fn put(
        &self,
        bucket: &Bucket,
        draft: Draft,
        mut staged: Staged,
        etag: String,
    ) -> Result<Version, ObjectError> {
        let (key, inflow) = (draft.key.clone(), staged.inflow.take());
        let put = async move |write: KeyWrite| {
            let size = staged.size();
            let blob = staged.record(&write.tx).await?;
            write.add_data(draft, blob, size, etag).await
        };
        self.acknowledge(bucket, self.write_key(bucket, &key, None, put).await?, inflow).await
    }

    /// Makes a new version from the bytes of `source`, which is a version of the same key. No data is read or written.
    pub(crate) async fn put_again(
        &self,
        bucket: &Bucket,
        draft: Draft,
        source: Object,
    ) -> Result<Version, ObjectError> {
        let key = draft.key.clone();
        let put = async move |write: KeyWrite| {
            if !blobs::retain(&write.tx, source.blob).await? {
                return Err(ObjectError::Overtaken);
            }
            write.add_sharing(draft, source.blob, source.size, source.etag).await
        };
        self.acknowledge(bucket, self.write_key(bucket, &key, None, put).await?, None).await
    }
}

impl KeyWrite {
    /// Adds a version that takes over the one reference to a new blob. Its record goes to tape with the data.
    pub(super) async fn add_data(
        &self,
        draft: Draft,
        blob: Id,
        size: u64,
        etag: String,
    ) -> Result<Version, ObjectError> {
        let version = self.add_object(draft, blob, size, etag).await?;
        tape_queue::enqueue(&self.tx, blob, size, &self.policy).await?;
        if self.policy.pin {
            pins::add(&self.tx, blob, size).await?;
        }
        Ok(version)
    }

    /// Adds a version that takes over a further reference to a blob of the same key. Only its record goes to tape.
    pub(super) async fn add_sharing(
        &self,
        draft: Draft,
        blob: Id,
        size: u64,
        etag: String,
    ) -> Result<Version, ObjectError> {
        let version = self.add_object(draft, blob, size, etag).await?;
        self.record(Change::Version(Box::new(version.clone()))).await?;
        Ok(version)
    }

    async fn add_object(&self, draft: Draft, blob: Id, size: u64, etag: String) -> Result<Version, ObjectError> {
        let Draft { owner, class, mut attributes, precondition, version_id, cause, .. } = draft;
        precondition.check(self.entry.as_ref())?;
        self.check_replica(attributes.replica)?;
        let default = self.bucket.object_lock.and_then(|lock| lock.default);
        attributes.retention =
            attributes.retention.or_else(|| default.map(|default| default.starting(self.tx.clock().stamp())));
        let version =
            self.add_version(owner, &version_id, Some(Object { blob, size, etag, class, attributes })).await?;
        self.replicate(Action::Put, &version).await?;
        if let Some((kind, origin)) = &cause {
            self.notify(*kind, &version, Some(origin)).await?;
        }
        Ok(version)
    }

    /// Adds the latest version, which is a delete marker if there is no `object`. Unless versioning is enabled it is the
    /// `null` version, and replaces the one that there was.
    pub(super) async fn add_version(
        &self,
        owner: String,
        version_id: &Promised,
        object: Option<Object>,
    ) -> Result<Version, ObjectError> {
        self.check_writable()?;
        let id = self.tx.next_id();
        let version_id = version_id.settle(id, self.bucket.versioning == Some(Versioning::Enabled));
        match &self.entry {
            None => {}
            Some(latest) if version_id.is_none() && latest.version.version_id.is_none() => {
                self.remove(latest, Some(id), Governance::Holds).await?;
            }
            Some(latest) => {
                versions::demote(&self.tx, &latest.version).await?;
                if version_id.is_none()
                    && let Some(null) = versions::find_older(&self.tx, self.bucket.id, &self.key, NULL_VERSION).await?
                {
                    self.remove(&null, Some(id), Governance::Holds).await?;
                }
            }
        }
        let dating = self.tx.clock().dating();
        let version = Version {
            id,
            revision: id,
            bucket: self.bucket.name.clone(),
            bucket_id: self.bucket.id,
            key: self.key.clone(),
            version_id,
            follows: self.entry.as_ref().map(|latest| latest.version.id),
            modified: dating.stamp,
            witnessed: dating.witnessed,
            backdated: dating.is_backdated,
            owner,
            object,
        };
        versions::insert(&self.tx, &version, true).await?;
        Ok(version)
    }
}
