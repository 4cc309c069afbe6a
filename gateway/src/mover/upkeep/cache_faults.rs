//! Going on with copies that a batch could not read from the cache.

use std::collections::HashSet;

use super::{PAGE, Step};
use crate::cache::{CacheError, Finder};
use crate::catalog::tape_queue::{self, State};
use crate::catalog::{CatalogError, blobs, cache_extents, damage};
use crate::model::Id;
use crate::mover::metrics::METRICS;

/// Between two reviews.
const MOST_CHECKED: usize = 10_000;

impl Step<'_> {
    /// `checked` keeps a blob that cannot be helped from being read again and again.
    pub(super) async fn mend_cache_faults(&mut self, checked: &mut HashSet<Id>) -> Result<(), CatalogError> {
        let (catalog, cache) = (&self.context.catalog, &self.context.cache);
        let mut copies = damage::unreadable_copies(catalog.read(), PAGE + checked.len().min(MOST_CHECKED)).await?;
        copies.retain(|(blob, ..)| !checked.contains(blob));
        if copies.is_empty() || cache.require_mounted().await.is_err() {
            return Ok(());
        }
        for &(blob, copy, is_recopy) in copies.iter().take(PAGE) {
            let (faults, _) = cache.find_faults(&[blob], true).await?;
            if faults.iter().any(|fault| matches!(fault.error, CacheError::Unmounted(_))) {
                return Ok(());
            }
            let mut went = false;
            for fault in &faults {
                METRICS.cache_errors.inc();
                went |= cache.give_up(fault, Finder::Node).await?;
            }
            if !went {
                checked.insert(blob);
            }
            self.is_busy = true;
            if !went && !faults.is_empty() {
                continue;
            }
            let go_on = catalog.write(move |tx| async move {
                if !damage::is_unreadable(&tx, blob, copy).await? {
                    return Ok(());
                }
                if !is_recopy
                    && cache_extents::missing(&tx, blob, 0..blobs::size(&tx, blob).await?, 1).await?.is_empty()
                {
                    // The fault has passed, as when a mount comes back.
                    return tape_queue::set_state(&tx, copy, &[blob], State::Waiting).await;
                }
                cache_extents::make_up_for(&tx, &[blob]).await.map(drop)
            });
            go_on.await?;
        }
        Ok(())
    }
}
