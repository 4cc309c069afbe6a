//! Creating, finding and removing buckets.

use std::net::Ipv4Addr;

use super::{ObjectError, Store, lock};
use crate::catalog::listing::{self, Selection};
use crate::catalog::{Tx, buckets, changes, policy_passes};
use crate::model::{Bucket, Change, Id, Time};

/// A bucket as a request found it. A later bucket of the same name is another one, which may have another owner.
#[derive(Debug, Clone)]
pub(super) struct BucketRef {
    pub(super) id: Id,
    pub(super) name: String,
}

impl From<&Bucket> for BucketRef {
    fn from(bucket: &Bucket) -> Self {
        Self { id: bucket.id, name: bucket.name.clone() }
    }
}

impl BucketRef {
    /// Its present record.
    pub(super) async fn load(&self, tx: &Tx) -> Result<Bucket, ObjectError> {
        buckets::get(tx, &self.name).await?.filter(|bucket| bucket.id == self.id).ok_or(ObjectError::NoSuchBucket)
    }
}

impl Store {
    /// `configure` gives the bucket the settings that it starts with.
    pub(crate) async fn create_bucket(
        &self,
        name: &str,
        owner: &str,
        configure: impl FnOnce(&mut Bucket),
    ) -> Result<Bucket, ObjectError> {
        check_name(name)?;
        let mut bucket = Bucket::new(name, owner, Time::now());
        configure(&mut bucket);
        lock::check_bucket(None, &bucket)?;
        let store = self.clone();
        let create = async move |tx: Tx| {
            if let Some(existing) = buckets::get(&tx, &bucket.name).await? {
                return Err(ObjectError::BucketExists { owner: existing.owner });
            }
            bucket.id = tx.next_id();
            bucket.revision = bucket.id;
            buckets::save(&tx, &bucket).await?;
            store.record_bucket_change(&tx, &bucket, Change::Bucket(Box::new(bucket.clone()))).await?;
            policy_passes::note_created(&tx, &bucket, &store.policies).await?;
            Ok(bucket)
        };
        self.catalog.write(create).await
    }

    pub(crate) async fn bucket(&self, name: &str) -> Result<Bucket, ObjectError> {
        self.catalog.bucket(name).await?.ok_or(ObjectError::NoSuchBucket)
    }

    /// Buckets in name order, of one owner or of all. `after` is empty for the first page.
    pub(crate) async fn buckets(
        &self,
        owner: Option<&str>,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Bucket>, ObjectError> {
        Ok(buckets::list(self.catalog.read(), owner, prefix, after, limit).await?)
    }

    /// Changes a bucket's settings. `change` sees the present record, and may refuse.
    pub(crate) async fn change_bucket<E: From<ObjectError> + Send + 'static>(
        &self,
        bucket: &Bucket,
        change: impl FnOnce(&mut Bucket) -> Result<(), E> + Send + 'static,
    ) -> Result<(), E> {
        let (store, bucket) = (self.clone(), BucketRef::from(bucket));
        let write = async move |tx: Tx| {
            let before = bucket.load(&tx).await?;
            let mut after = before.clone();
            let outcome = change(&mut after);
            if outcome.is_ok() && after != before {
                lock::check_bucket(Some(&before), &after)?;
                after.revision = tx.next_id();
                if after.lifecycle != before.lifecycle {
                    after.lifecycle_revision = Some(after.revision);
                }
                buckets::save(&tx, &after).await?;
                store.record_bucket_change(&tx, &after, Change::Bucket(Box::new(after.clone()))).await?;
                if let Some(prefix) = changed_prefix(&before, &after) {
                    policy_passes::begin(&tx, &after, &store.policies, prefix).await?;
                }
            }
            Ok::<_, ObjectError>(outcome)
        };
        self.catalog.write(write).await?
    }

    /// Removes an empty bucket. Its unfinished uploads are aborted, a few to each write.
    pub(crate) async fn delete_bucket(&self, bucket: &Bucket) -> Result<(), ObjectError> {
        loop {
            let (store, bucket) = (self.clone(), BucketRef::from(bucket));
            let step = async move |tx: Tx| {
                let bucket = bucket.load(&tx).await?;
                let (id, name) = (bucket.id, bucket.name.clone());
                if !buckets::is_empty(&tx, id).await? {
                    return Err(ObjectError::BucketNotEmpty);
                }
                let uploads = listing::uploads(&tx, id, Selection { limit: 16, ..Selection::default() }).await?;
                for upload in &uploads.entries {
                    super::multipart::abort(&tx, upload).await?;
                }
                if uploads.next.is_none() {
                    buckets::delete(&tx, &name).await?;
                    // A repack drops a removed bucket's record, and with it the word that it took in others.
                    for id in bucket.absorbed.iter().copied().chain([id]) {
                        let removal = Change::BucketRemoved { id, name: name.clone() };
                        store.record_bucket_change(&tx, &bucket, removal).await?;
                    }
                    policy_passes::note_removed(&tx, &bucket, &store.policies).await?;
                }
                Ok(uploads.next.is_none())
            };
            if self.catalog.write(step).await? {
                return Ok(());
            }
        }
    }

    async fn record_bucket_change(&self, tx: &Tx, bucket: &Bucket, change: Change) -> Result<(), ObjectError> {
        Ok(changes::record_of_bucket(tx, bucket, &change, &self.policies).await?)
    }
}

/// A prefix of every key whose policy may have changed, if any may.
fn changed_prefix<'a>(before: &'a Bucket, after: &'a Bucket) -> Option<&'a str> {
    let prefixes = before.policies.keys().chain(after.policies.keys()).map(String::as_str);
    let changed = prefixes.filter(|prefix| before.policies.get(*prefix) != after.policies.get(*prefix));
    changed.reduce(|common, prefix| if prefix.starts_with(common) { common } else { "" })
}

/// AWS's rules, which also keep a name fit to be a host's label and a directory on tape.
fn check_name(name: &str) -> Result<(), ObjectError> {
    let is_label = |label: &str| !label.is_empty() && !label.starts_with('-') && !label.ends_with('-');
    let broken = if !name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-')) {
        "may have only lower-case letters, digits, dots and hyphens"
    } else if !(3..=63).contains(&name.len()) {
        "must have 3 to 63 characters"
    } else if !name.split('.').all(is_label) {
        "must have a letter or digit at each end and on each side of a dot"
    } else if name.parse::<Ipv4Addr>().is_ok() {
        "cannot be an IP address"
    } else {
        return Ok(());
    };
    Err(ObjectError::InvalidBucketName(broken))
}
