//! The cache's routine work.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::space::Purpose;
use super::{Cache, CacheError, blocking};
use crate::catalog::counters::{self, Counter};
use crate::catalog::{CatalogError, blobs, cache_files, restores};
use crate::model::{Id, Time};

const INTERVAL: Duration = Duration::from_secs(1);
/// Long enough for a GET that has found a version to start reading it.
const RELEASE_GRACE: Duration = Duration::from_secs(5);
const PAGE: usize = 500;

impl Cache {
    pub(crate) async fn tend(self, stop: CancellationToken) {
        let mut tally = 0;
        while stop.run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
            let routine = async { self.keep_tally(&mut tally).await.and(self.tidy().await) };
            if let Some(Err(error)) = stop.run_until_cancelled(routine).await {
                tracing::warn!(%error, "tidying the cache failed");
            }
        }
        self.seal_logs(&[Purpose::Staging, Purpose::Recall, Purpose::Stubs]).await.ok();
        self.keep_tally(&mut tally).await.ok();
    }

    /// Lets a later start tell a catalogue that has gone back from a crash.
    async fn keep_tally(&self, written: &mut u64) -> Result<(), CacheError> {
        let bodies = counters::totals(self.0.catalog.read()).await?.of(Counter::Bodies);
        if bodies != *written {
            let directory = self.0.directory.clone();
            blocking(move || directory.require_mounted().and_then(|()| directory.write_tally(bodies))).await?;
            *written = bodies;
        }
        Ok(())
    }

    pub(crate) async fn tidy(&self) -> Result<(), CacheError> {
        self.record_use().await?;
        if !self.0.catalog.fence().leads() {
            return Ok(());
        }
        self.expire_restores(Duration::ZERO).await?;
        self.purge_released(RELEASE_GRACE).await?;

        // Room is made ahead of need, so that a write seldom waits for an eviction or a migration.
        let capacity = self.0.shares.capacity;
        self.shrink_to(capacity - capacity / 10, false).await?;
        let totals = counters::totals(self.0.catalog.read()).await?;
        if self.0.shares.uncommitted(&totals) < totals.of(Counter::UnarchivedBytes) / 2 {
            self.force_migration().await?;
        }
        Ok(())
    }

    /// Ends those that have no more than `early` left.
    pub(crate) async fn expire_restores(&self, early: Duration) -> Result<(), CatalogError> {
        while !restores::expired(self.0.catalog.read(), self.0.catalog.now() + early, 1).await?.is_empty() {
            let forget = self.0.catalog.write(move |tx| async move {
                for version in restores::expired(&tx, tx.now() + early, PAGE).await? {
                    restores::expire(&tx, version).await?;
                }
                Ok::<_, CatalogError>(())
            });
            forget.await?;
        }
        Ok(())
    }

    /// Forgets blobs that lost their last reference at least `grace` ago and are not being read. Whether there were any.
    pub(crate) async fn purge_released(&self, grace: Duration) -> Result<bool, CatalogError> {
        let grace = grace.max(self.0.catalog.fence().patience());
        let until = Time(self.0.catalog.now().0 - grace.as_millis() as i64 + 1);
        let mut purged = false;
        loop {
            let pinned = self.0.pins.lock().len();
            let released = blobs::released(self.0.catalog.read(), until, PAGE + pinned).await?;
            let unread: Vec<Id> = released.into_iter().filter(|blob| !self.0.pins.lock().contains_key(blob)).collect();
            if unread.is_empty() {
                return Ok(purged);
            }
            self.0.catalog.write(move |tx| async move { blobs::purge(&tx, &unread).await }).await?;
            purged = true;
        }
    }

    async fn record_use(&self) -> Result<(), CatalogError> {
        let used: Vec<Id> = self.0.used.lock().drain().collect();
        if used.is_empty() {
            return Ok(());
        }
        self.0.catalog.write(move |tx| async move { cache_files::mark_used(&tx, &used).await }).await
    }
}
