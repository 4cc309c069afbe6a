//! Who gets cache space, and what happens when there is none: evict, then force migration, then refuse.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::log::Slot;
use super::open_file::{OpenFile, Reservation};
use super::{Cache, CacheError, blocking};
use crate::catalog::cache_files::{self, Kind};
use crate::catalog::counters::{self, Counter, Totals};
use crate::catalog::{CatalogError, tape_queue};
use crate::seams::rest;

/// Well inside the 60 seconds that clients wait for an answer.
const WAIT_FOR_MIGRATION: Duration = Duration::from_secs(20);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const REFUSAL_REPORTED: Duration = Duration::from_mins(15);
/// Others may take the room that an eviction made, but not for ever.
const EVICTION_ROUNDS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Staging,
    Recall,
    Stubs,
}

/// The cache's capacity and its shares.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shares {
    pub(crate) capacity: u64,
}

impl Shares {
    /// The most that restores may hold, which leaves writes room to make progress.
    pub(crate) fn restores(self) -> u64 {
        self.capacity - self.capacity / 4
    }

    pub(super) fn stubs(self) -> u64 {
        self.capacity / 10
    }

    pub(crate) fn pins(self) -> u64 {
        self.capacity / 2
    }

    /// What is read from tape for other cartridges before any of it is written. Two rounds may be under way.
    pub(crate) fn recopy_round(self) -> u64 {
        self.capacity / 4
    }

    /// What is neither waiting for tape, nor pinned, nor promised to a restore or a recopy.
    pub(crate) fn uncommitted(self, totals: &Totals) -> u64 {
        let committed = [Counter::StagedBytes, Counter::HeldBytes, Counter::RecopyHeldBytes, Counter::PinnedBytes];
        self.capacity.saturating_sub(committed.into_iter().map(|counter| totals.of(counter)).sum())
    }

    pub(crate) fn admits_restore(self, totals: &Totals, size: u64) -> bool {
        totals.of(Counter::HeldBytes) + size <= self.restores() && size <= self.uncommitted(totals)
    }

    fn admits(self, totals: &Totals, purpose: Purpose, bytes: u64) -> bool {
        totals.of(Counter::CacheBytes) + bytes <= self.capacity
            && match purpose {
                Purpose::Staging => bytes <= self.uncommitted(totals),
                Purpose::Recall => true,
                Purpose::Stubs => totals.of(Counter::StubBytes) + bytes <= self.stubs(),
            }
    }
}

impl Cache {
    pub(super) fn segment_bytes(&self) -> u64 {
        (self.0.shares.capacity / 64).clamp(16 << 10, 32 << 20)
    }

    /// Whether `length` bytes go to a log and not to a file of their own.
    pub(super) fn is_small(&self, length: u64) -> bool {
        length <= (self.segment_bytes() / 4).min(512 << 10)
    }

    /// Creates a file if there is room for it as things stand.
    pub(super) async fn create(&self, purpose: Purpose, bytes: u64) -> Result<Arc<OpenFile>, CacheError> {
        let cache = self.clone();
        let reservation = self.0.catalog.write(move |tx| async move {
            if !cache.0.shares.admits(&tx.totals().await?, purpose, bytes) {
                return Err(CacheError::Full);
            }
            let kind = if purpose == Purpose::Stubs { Kind::Stubs } else { Kind::Data };
            let id = cache_files::open(&tx, kind, &cache.0.node, bytes).await?;
            Ok(Reservation::new(id, bytes, cache.0.catalog.clone()))
        });
        let (reservation, directory) = (reservation.await?, self.0.directory.clone());
        blocking(move || OpenFile::create(&directory, reservation)).await
    }

    /// Finds room for staged or recalled data, evicting as needed.
    pub(super) async fn slot(&self, purpose: Purpose, length: u64) -> Result<Slot, CacheError> {
        let mut shortage = CacheError::Full;
        for _ in 0..EVICTION_ROUNDS {
            let found = if self.is_small(length) {
                self.log(purpose).slot(self, length).await
            } else {
                self.create(purpose, length).await.map(|file| Slot { file, offset: 0 })
            };
            match found {
                Err(error @ (CacheError::Full | CacheError::DiskFull)) => shortage = error,
                other => return other,
            }
            let needed = if self.is_small(length) { self.segment_bytes() } else { length };
            let totals = counters::totals(self.0.catalog.read()).await?;
            let target = match shortage {
                CacheError::DiskFull => totals.of(Counter::CacheBytes).checked_sub(needed),
                // Evicting is pointless when even an empty cache would not admit it.
                _ if purpose == Purpose::Staging && needed > self.0.shares.uncommitted(&totals) => None,
                _ => self.0.shares.capacity.checked_sub(needed),
            };
            match target {
                Some(target) if self.shrink_to(target, true).await? => {}
                _ => break,
            }
        }
        Err(shortage)
    }

    /// Finds room for new data, waiting a while for migration if that is the only way.
    pub(super) async fn staging_slot(&self, length: u64) -> Result<Slot, CacheError> {
        let found = self.await_staging_slot(length).await;
        match &found {
            Ok(_) => *self.0.refusal.lock() = None,
            Err(error @ (CacheError::Full | CacheError::DiskFull)) => {
                *self.0.refusal.lock() = Some((Instant::now(), error.clone()));
            }
            Err(_) => {}
        }
        found
    }

    /// Why the last write found no room, if it did not and that was lately.
    pub(crate) fn recent_refusal(&self) -> Option<CacheError> {
        self.0.refusal.lock().clone().filter(|(at, _)| at.elapsed() < REFUSAL_REPORTED).map(|(_, error)| error)
    }

    async fn await_staging_slot(&self, length: u64) -> Result<Slot, CacheError> {
        let capacity = self.0.shares.capacity;
        if length > capacity {
            return Err(CacheError::TooLarge { size: length, capacity });
        }
        let deadline = Instant::now() + rest(WAIT_FOR_MIGRATION);
        let mut hope = true;
        loop {
            let shortage = match self.slot(Purpose::Staging, length).await {
                Err(error @ (CacheError::Full | CacheError::DiskFull)) => error,
                other => return other,
            };
            if !hope || Instant::now() >= deadline {
                return Err(shortage);
            }
            // Without hope there is one more try, since migration may have ended just now.
            let migrating = self.force_migration().await? && !self.is_migration_blocked();
            hope = self.purge_released(Duration::ZERO).await? | migrating;
            tokio::time::sleep(rest(RETRY_INTERVAL)).await;
        }
    }

    /// Makes all that waits for tape due now. Whether anything does.
    pub(super) async fn force_migration(&self) -> Result<bool, CatalogError> {
        let totals = counters::totals(self.0.catalog.read()).await?;
        let waiting = totals.of(Counter::UnarchivedBlobs) > 0 || totals.of(Counter::RecopyHeldBytes) > 0;
        if waiting {
            self.0.catalog.write(|tx| async move { tape_queue::mark_flush(&tx).await }).await?;
            self.0.pressure.notify_one();
        }
        Ok(waiting)
    }
}
