//! Evicting on the operator's command.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ObjectError, Store};
use crate::catalog::versions::Entry;
use crate::catalog::{cache_extents, listing};
use crate::model::{Id, Progress};

const PAGE: usize = 500;

/// The objects that a command is about.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    All,
    Prefix { bucket: String, prefix: String },
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Evicted {
    pub objects: u64,
    pub bytes: u64,
}

impl Store {
    /// Drops cached data that is safe on tape and not held by a restore. `progress` counts the bytes dropped.
    pub async fn evict(&self, scope: &Scope, progress: &Progress) -> Result<Evicted, ObjectError> {
        let db = self.catalog.read();
        self.cache.expire_restores(Duration::ZERO).await?;
        self.cache.purge_released(Duration::ZERO).await?;
        self.mover.recalls().settle().await;

        let mut total = Evicted::default();
        let mut evict = async |blobs: Vec<Id>| {
            let evicted = self.cache.evict_blobs(blobs).await?;
            progress.advance(evicted.bytes);
            total = Evicted { objects: total.objects + evicted.blobs, bytes: total.bytes + evicted.bytes };
            Ok::<_, ObjectError>(())
        };
        match scope {
            Scope::All => {
                let mut page = cache_extents::blobs_after(db, Id::default(), PAGE).await?;
                while let Some(&last) = page.last() {
                    evict(page).await?;
                    page = cache_extents::blobs_after(db, last, PAGE).await?;
                }
            }
            Scope::Prefix { bucket, prefix } => {
                let bucket = self.bucket(bucket).await?.id;
                let mut page = listing::walk(db, bucket, prefix, None, PAGE).await?;
                while !page.is_empty() {
                    evict(page.iter().filter_map(Entry::object).map(|object| object.blob).collect()).await?;
                    page = listing::walk(db, bucket, prefix, page.last(), PAGE).await?;
                }
            }
        }
        self.cache.reclaim().await?;
        Ok(total)
    }
}
