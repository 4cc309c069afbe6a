//! Changing a version in place: its tags, its lock, its class. Every such change passes through [`KeyWrite::revise`].

use super::key_write::KeyWrite;
use super::lock::{self, Governance};
use super::{ObjectError, Store};
use crate::catalog::replica_queue::Action;
use crate::catalog::versions::{self, Entry};
use crate::model::{Bucket, Change, Object, Version};

impl Store {
    /// Changes the attributes or class of exactly the version that the request found, and gives its new record.
    pub(crate) async fn change_version(
        &self,
        bucket: &Bucket,
        found: &Entry,
        governance: Governance,
        change: impl FnOnce(&mut Object) + Send + 'static,
    ) -> Result<Version, ObjectError> {
        let id = found.version.id;
        let revise = async move |write: KeyWrite| {
            let entry = write.entry.as_ref().filter(|entry| entry.version.id == id).ok_or(ObjectError::Overtaken)?;
            write.revise(entry, governance, change).await
        };
        self.write_key(bucket, &found.version.key, Some(found.version.shown_id()), revise).await
    }
}

impl KeyWrite {
    pub(super) async fn revise(
        &self,
        entry: &Entry,
        governance: Governance,
        change: impl FnOnce(&mut Object),
    ) -> Result<Version, ObjectError> {
        let mut version = versions::whole(&self.tx, vec![entry.clone()]).await?.pop().ok_or(ObjectError::NoSuchKey)?;
        let (before, after) = entry.object().zip(version.object.as_mut()).ok_or(ObjectError::NoSuchKey)?;
        change(after);
        lock::check_revision(&before.attributes, &after.attributes, governance, self.tx.clock().witnessed())?;
        let retagged = before.attributes.tags != after.attributes.tags;
        version.revision = self.tx.next_id();
        versions::revise(&self.tx, &version).await?;
        self.record(Change::Version(Box::new(version.clone()))).await?;
        if retagged {
            self.replicate(Action::Tag, &version).await?;
        }
        Ok(version)
    }
}
