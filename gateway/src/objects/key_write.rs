//! What every write to a key starts from.

use std::sync::Arc;

use super::buckets::BucketRef;
use super::{ObjectError, Store};
use crate::catalog::policies::Policy;
use crate::catalog::versions::{self, Entry, Located};
use crate::catalog::{Tx, changes, events};
use crate::model::{Bucket, Change, Event, EventKind, Origin, Version};

/// A key inside a transaction. What the request saw before it may be out of date, so decisions are made from this.
pub(super) struct KeyWrite {
    pub(super) tx: Tx,
    pub(super) bucket: Bucket,
    pub(super) key: String,
    /// The version that was asked for, or else the latest.
    pub(super) entry: Option<Entry>,
    pub(super) policy: Arc<Policy>,
}

impl Store {
    pub(super) async fn open_key(
        &self,
        tx: Tx,
        bucket: &BucketRef,
        key: String,
        version_id: Option<&str>,
    ) -> Result<KeyWrite, ObjectError> {
        let found = versions::locate(&tx, &bucket.name, &key, version_id).await?;
        let found = found.filter(|found| found.bucket.id == bucket.id);
        let Located { bucket, entry } = found.ok_or(ObjectError::NoSuchBucket)?;
        let policy = self.policies.of(&bucket, &key);
        Ok(KeyWrite { tx, bucket, key, entry, policy })
    }

    /// Runs `work` as one atomic write.
    pub(super) async fn write_key<T: Send + 'static, F: Future<Output = Result<T, ObjectError>> + Send>(
        &self,
        bucket: &Bucket,
        key: &str,
        version_id: Option<&str>,
        work: impl FnOnce(KeyWrite) -> F + Send + 'static,
    ) -> Result<T, ObjectError> {
        let (store, bucket) = (self.clone(), BucketRef::from(bucket));
        let (key, version_id) = (key.to_owned(), version_id.map(str::to_owned));
        let write = async move |tx| work(store.open_key(tx, &bucket, key, version_id.as_deref()).await?).await;
        self.catalog.write(write).await
    }
}

impl KeyWrite {
    /// Every change to a key either adds a version or is recorded, and both ask this.
    pub(super) fn check_writable(&self) -> Result<(), ObjectError> {
        if self.bucket.is_read_only(&self.key) { Err(ObjectError::ReadOnly) } else { Ok(()) }
    }

    /// Queues the notifications that the bucket asks for.
    pub(super) async fn notify(
        &self,
        kind: EventKind,
        version: &Version,
        origin: Option<&Origin>,
    ) -> Result<(), ObjectError> {
        Ok(events::record(&self.tx, &self.bucket, &Event { kind, version, origin, restored_until: None }).await?)
    }

    /// Queues a change that carries no data for tape.
    pub(super) async fn record(&self, change: Change) -> Result<(), ObjectError> {
        self.check_writable()?;
        Ok(changes::record(&self.tx, self.bucket.id, &change, &self.policy).await?)
    }
}
