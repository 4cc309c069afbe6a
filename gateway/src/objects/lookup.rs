//! Finding and listing versions.

use super::{ObjectError, Store};
use crate::catalog::listing::{self, Page, Selection};
use crate::catalog::versions::{self, Entry, Located};
use crate::model::{Bucket, Part, Upload};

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

    pub(crate) async fn list_uploads(
        &self,
        bucket: &Bucket,
        selection: Selection<'_>,
    ) -> Result<Page<Upload>, ObjectError> {
        Ok(listing::uploads(self.catalog.read(), bucket.id, selection).await?)
    }
}
