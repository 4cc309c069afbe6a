//! Dropping cached data that tape has. The catalogue forgets it first, and the files go afterwards.

use std::collections::HashSet;
use std::sync::LazyLock;

use prometheus::Histogram;

use super::space::Purpose;
use super::{Cache, CacheError, blocking};
use crate::catalog::cache_extents::{self, Victims};
use crate::catalog::cache_files::{self, Kind};
use crate::catalog::counters::{self, Counter};
use crate::catalog::{CatalogError, stubs};
use crate::model::Id;

const FILES_PER_ROUND: usize = 64;

static EVICTION_SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    let help = "How long each pass that made room took, or each page of an `evict` command.";
    prometheus::register_histogram!("tapewell_cache_eviction_seconds", help, vec![0.01, 0.1, 1.0, 10.0])
        .expect("it is registered once")
});

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Evicted {
    pub(crate) blobs: u64,
    pub(crate) bytes: u64,
}

impl Cache {
    /// Drops what may go of these blobs, and leaves stubs. [`Self::reclaim`] then frees the disk space.
    pub(crate) async fn evict_blobs(&self, blobs: Vec<Id>) -> Result<Evicted, CacheError> {
        if blobs.is_empty() {
            return Ok(Evicted::default());
        }
        let _alone = self.0.evicting.lock().await;
        let _timer = EVICTION_SECONDS.start_timer();
        self.evict(Victims::Blobs(blobs)).await
    }

    /// Frees the disk space of everything that was evicted.
    pub(crate) async fn reclaim(&self) -> Result<(), CacheError> {
        let _alone = self.0.evicting.lock().await;
        self.seal_logs(&[Purpose::Staging, Purpose::Recall]).await?;
        self.remove_dead_files().await
    }

    /// Evicts the least recently used files until the cache holds at most `target` bytes, and if `desperate`, open
    /// segments and stubs too. Whether it got there.
    pub(super) async fn shrink_to(&self, target: u64, desperate: bool) -> Result<bool, CacheError> {
        let _alone = self.0.evicting.lock().await;
        let db = self.0.catalog.read();
        let (mut sealed, mut timer) = (false, None);
        loop {
            self.remove_dead_files().await?;
            let mut excess = counters::totals(db).await?.of(Counter::CacheBytes).saturating_sub(target);
            if excess == 0 {
                return Ok(true);
            }
            timer.get_or_insert_with(|| EVICTION_SECONDS.start_timer());
            let coldest = cache_files::coldest(db, Kind::Data, FILES_PER_ROUND).await?;
            for &(file, bytes) in &coldest {
                if excess > 0 && self.evict(Victims::File(file)).await?.bytes > 0 {
                    excess = excess.saturating_sub(bytes);
                }
            }
            if !coldest.is_empty() {
                continue;
            }
            if !desperate {
                return Ok(false);
            }
            if !sealed {
                sealed = true;
                self.seal_logs(&[Purpose::Staging, Purpose::Recall, Purpose::Stubs]).await?;
            } else if !self.drop_oldest_stubs().await? {
                return Ok(false);
            }
        }
    }

    async fn evict(&self, victims: Victims) -> Result<Evicted, CacheError> {
        self.require_mounted().await?;
        let doomed = cache_extents::evictable(self.0.catalog.read(), &victims).await?;
        let stubs = self.cut_stubs(&doomed).await?;
        let removed = self.0.catalog.write(move |tx| async move { cache_extents::evict(&tx, &victims).await }).await?;
        // Stubs only smooth a wait, so failing to keep them must not stop an eviction.
        if let Err(error) = self.keep_stubs(stubs).await {
            tracing::warn!(%error, "stubs could not be kept");
        }
        let blobs = removed.iter().map(|(blob, _)| blob).collect::<HashSet<_>>().len() as u64;
        Ok(Evicted { blobs, bytes: removed.iter().map(|(_, length)| length).sum() })
    }

    /// Whether there were any.
    pub(super) async fn drop_oldest_stubs(&self) -> Result<bool, CacheError> {
        let Some((file, _)) = cache_files::coldest(self.0.catalog.read(), Kind::Stubs, 1).await?.pop() else {
            return Ok(false);
        };
        self.0.catalog.write(move |tx| async move { stubs::remove_beyond(&tx, file, 0).await }).await?;
        Ok(true)
    }

    pub(super) async fn seal_logs(&self, purposes: &[Purpose]) -> Result<(), CatalogError> {
        for purpose in purposes {
            self.log(*purpose).seal().await;
        }
        // Closing a file is a queued write, and this one is answered after it.
        self.0.catalog.write(|_| async { Ok(()) }).await
    }

    pub(super) async fn remove_dead_files(&self) -> Result<(), CacheError> {
        loop {
            let files = cache_files::dead(self.0.catalog.read(), 256).await?;
            if files.is_empty() {
                return Ok(());
            }
            let directory = self.0.directory.clone();
            let files = blocking(move || directory.remove(&files).map(|()| files)).await?;
            self.0.catalog.write(move |tx| async move { cache_files::forget(&tx, &files).await }).await?;
        }
    }
}
