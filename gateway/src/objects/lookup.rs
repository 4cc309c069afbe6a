//! Finding and listing versions.

use super::{ObjectError, Store, token};
use crate::catalog::listing::{self, Page, Selection};
use crate::catalog::versions::{self, Entry, Located};
use crate::model::{Bucket, Id, Object, Part, Upload};

impl Store {
    /// A bucket with the version of `key` that S3 calls `version_id`, or else with its latest.
    pub(crate) async fn locate(
        &self,
        bucket: &str,
        key: &str,
        version_id: Option<&str>,
    ) -> Result<Located, ObjectError> {
        versions::locate(self.catalog.read(), bucket, key, version_id).await?.ok_or(ObjectError::NoSuchBucket)
    }

    /// The object with its parts.
    pub(crate) async fn whole(&self, entry: &Entry) -> Result<Object, ObjectError> {
        let version = versions::whole(self.catalog.read(), vec![entry.clone()]).await?.pop();
        version.and_then(|version| version.object).ok_or(ObjectError::NoSuchKey)
    }

    /// The part at `ordinal`, counted from 1, with its offset in the object.
    pub(crate) async fn part(&self, entry: &Entry, ordinal: u32) -> Result<Option<(u64, Part)>, ObjectError> {
        Ok(versions::part(self.catalog.read(), entry.version.id, ordinal).await?)
    }

    pub(crate) async fn list_objects(
        &self,
        bucket: &Bucket,
        selection: Selection<'_>,
    ) -> Result<Page<Entry>, ObjectError> {
        Ok(listing::objects(self.catalog.read(), bucket.id, selection).await?)
    }

    /// `after_version` is the version of `selection.after` that the page follows. It need not exist any more.
    pub(crate) async fn list_versions(
        &self,
        bucket: &Bucket,
        mut selection: Selection<'_>,
        after_version: Option<&str>,
    ) -> Result<Page<Entry>, ObjectError> {
        if let Some(marker) = after_version {
            let found = self.locate(&bucket.name, selection.after, Some(marker)).await?.entry;
            // Where its place is lost, the key starts over: to repeat a version is better than to leave one out.
            let lost = Id(i64::MAX);
            selection.after_id = Some(found.map(|entry| entry.version.id).or(token::id_in(marker)).unwrap_or(lost));
        }
        Ok(listing::versions(self.catalog.read(), bucket.id, selection).await?)
    }

    pub(crate) async fn list_uploads(
        &self,
        bucket: &Bucket,
        selection: Selection<'_>,
    ) -> Result<Page<Upload>, ObjectError> {
        Ok(listing::uploads(self.catalog.read(), bucket.id, selection).await?)
    }
}
