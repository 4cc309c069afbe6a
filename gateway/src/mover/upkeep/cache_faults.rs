//! Replacing from tape what a batch could not read from the cache.

use std::collections::HashSet;

use super::{PAGE, Step};
use crate::catalog::cache_extents::{self, Extent};
use crate::catalog::recopies::{self, Reason};
use crate::catalog::{CatalogError, blobs, tape_queue};
use crate::model::Id;
use crate::mover::metrics::METRICS;

impl Step<'_> {
    /// `checked` keeps a blob that cannot be helped from being read again and again.
    pub(super) async fn mend_cache_faults(&mut self, checked: &mut HashSet<Id>) -> Result<(), CatalogError> {
        let catalog = &self.context.catalog;
        for (blob, copy, is_recopy) in tape_queue::unreadable_but_on_tape(catalog.read(), PAGE).await? {
            if !checked.insert(blob) {
                continue;
            }
            let mut bad = Vec::new();
            for (_, extent) in cache_extents::of_all(catalog.read(), &[blob]).await? {
                if !self.is_sound(blob, &extent).await? {
                    METRICS.cache_errors.inc();
                    bad.push(extent);
                }
            }
            let has_bad = !bad.is_empty();
            let mend = catalog.write(move |tx| async move {
                let mut all_gone = true;
                for extent in &bad {
                    all_gone &= cache_extents::discard(&tx, blob, extent).await?;
                }
                if !is_recopy && all_gone {
                    recopies::fetch(&tx, blob, Reason::Repair).await?;
                }
                for recopy in recopies::of_blobs(&tx, &[blob]).await?.iter().filter(|it| is_recopy && it.copy == copy) {
                    recopies::retract(&tx, recopy).await?;
                }
                Ok::<_, CatalogError>(all_gone)
            });
            if mend.await? && has_bad {
                checked.remove(&blob);
            }
            self.is_busy = true;
        }
        Ok(())
    }

    async fn is_sound(&self, blob: Id, extent: &Extent) -> Result<bool, CatalogError> {
        let mut rest = extent.range.clone();
        loop {
            let chunks = blobs::next_chunks(self.context.catalog.read(), blob, rest.clone()).await?;
            let Some(last) = chunks.last() else { return Ok(true) };
            rest.start = last.end();
            for chunk in chunks {
                if self.context.cache.read(extent.clone(), chunk).await.is_err_and(|error| error.is_loss()) {
                    return Ok(false);
                }
            }
        }
    }
}
