//! Showing the operator the versions that the rules pass over since a rebuild, and handing them back.

use serde::{Deserialize, Serialize};

use crate::catalog::doubts::{self, DoubtedVersion};
use crate::catalog::{CatalogError, Tx, buckets};
use crate::objects::{Attention, ObjectError, Store};

const MOST_LISTED: usize = 10_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Doubts {
    pub versions: Vec<DoubtedVersion>,
    pub truncated: bool,
}

impl Store {
    pub(crate) async fn doubts(&self, bucket: &str, prefix: &str) -> Result<Doubts, ObjectError> {
        let bucket = self.bucket(bucket).await?;
        let mut versions = doubts::first(self.catalog.read(), &bucket, prefix, MOST_LISTED + 1).await?;
        let truncated = versions.len() > MOST_LISTED;
        versions.truncate(MOST_LISTED);
        Ok(Doubts { versions, truncated })
    }

    pub(crate) async fn dismiss_doubts(&self, bucket: &str, prefix: &str) -> Result<u64, ObjectError> {
        let (name, prefix) = (self.bucket(bucket).await?.name.clone(), prefix.to_owned());
        let dismiss = async move |tx: Tx| {
            let bucket = buckets::get(&tx, &name).await?.ok_or(ObjectError::NoSuchBucket)?;
            Ok(doubts::dismiss(&tx, &bucket, &prefix).await?)
        };
        self.catalog.write(dismiss).await
    }

    /// A doubt holds nothing back in a bucket without rules.
    pub(in crate::objects) async fn doubt_troubles(&self) -> Result<Vec<Attention>, CatalogError> {
        let (db, mut troubles) = (self.catalog.read(), Vec::new());
        for bucket in doubts::buckets(db).await?.iter().filter(|bucket| bucket.lifecycle.is_some()) {
            if let Some(first) = doubts::first(db, bucket, "", 1).await?.pop() {
                let (name, object) = (&bucket.name, format!("s3://{}/{}", bucket.name, first.key));
                troubles.push(Attention::warning(format!(
                    "Since a rebuild, lifecycle rules keep versions that may be the last write or may not have been \
                     replicated, such as one of {object:?}. See `tapewell doubts list s3://{name}`."
                )));
            }
        }
        Ok(troubles)
    }
}
