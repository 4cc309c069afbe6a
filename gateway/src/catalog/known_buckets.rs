//! Buckets remembered in memory, which saves an upload the trip to a reader's thread.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::{Catalog, CatalogError, buckets};
use crate::model::Bucket;

const MOST_BUCKETS: usize = 256;

#[derive(Default)]
pub(super) struct KnownBuckets(Mutex<State>);

#[derive(Default)]
struct State {
    by_name: HashMap<String, Bucket>,
    /// Tells a read that began before a change, and so must not be remembered.
    changes: u64,
}

impl KnownBuckets {
    /// To be called after a commit that changed a bucket, and before any of its writes is answered.
    pub(super) fn forget(&self) {
        let mut state = self.0.lock();
        state.by_name.clear();
        state.changes += 1;
    }
}

impl Catalog {
    /// A bucket with every change that has been answered. Other nodes' changes cannot be known, so those always ask.
    pub(crate) async fn bucket(&self, name: &str) -> Result<Option<Bucket>, CatalogError> {
        let known = &self.0.known_buckets.0;
        let changes = {
            let state = known.lock();
            if let Some(bucket) = state.by_name.get(name) {
                return Ok(Some(bucket.clone()));
            }
            state.changes
        };
        let bucket = buckets::get(self.read(), name).await?;
        let mut state = known.lock();
        if let Some(bucket) = bucket.as_ref().filter(|_| state.changes == changes && !self.is_shared()) {
            if state.by_name.len() >= MOST_BUCKETS {
                state.by_name.clear();
            }
            state.by_name.insert(name.to_owned(), bucket.clone());
        }
        Ok(bucket)
    }
}
