//! The making of versions. Every new version passes through [`KeyWrite::add_version`].

use super::key_write::KeyWrite;
use super::{ObjectError, Store};
use crate::cache::{Staged, Staging};
use crate::catalog::{tape_queue, versions};
use crate::model::{Attributes, Bucket, Id, NULL_VERSION, Object, StorageClass, Time, Version, Versioning};

/// All of a new object but its bytes.
#[derive(Debug, Clone)]
pub(crate) struct Draft {
    pub(crate) key: String,
    pub(crate) owner: String,
    pub(crate) class: StorageClass,
    pub(crate) attributes: Attributes,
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
        staged: Staged,
        etag: String,
    ) -> Result<Version, ObjectError> {
        let key = draft.key.clone();
        let put = async move |write: KeyWrite| {
            let size = staged.size();
            let blob = staged.record(&write.tx).await?;
            write.add_data(draft, blob, size, etag).await
        };
        self.write_key(bucket, &key, None, put).await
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
        let object = Object { blob, size, etag, class: draft.class, attributes: draft.attributes };
        let version = self.add_version(draft.owner, Some(object)).await?;
        tape_queue::enqueue(&self.tx, blob, size, &self.policy).await?;
        Ok(version)
    }

    /// Adds the latest version, which is a delete marker if there is no `object`. Unless versioning is enabled it is the
    /// `null` version, and replaces the one that there was.
    pub(super) async fn add_version(&self, owner: String, object: Option<Object>) -> Result<Version, ObjectError> {
        let id = self.tx.next_id();
        let versioned = self.bucket.versioning == Some(Versioning::Enabled);
        match &self.entry {
            None => {}
            Some(latest) if !versioned && latest.version.version_id.is_none() => self.remove(latest, Some(id)).await?,
            Some(latest) => {
                versions::demote(&self.tx, &latest.version).await?;
                if !versioned
                    && let Some(null) = versions::find_older(&self.tx, self.bucket.id, &self.key, NULL_VERSION).await?
                {
                    self.remove(&null, Some(id)).await?;
                }
            }
        }
        let version = Version {
            id,
            revision: id,
            bucket: self.bucket.name.clone(),
            bucket_id: self.bucket.id,
            key: self.key.clone(),
            version_id: versioned.then(|| super::token::of(id)),
            modified: Time::now(),
            owner,
            object,
        };
        versions::insert(&self.tx, &version, true).await?;
        Ok(version)
    }
}
