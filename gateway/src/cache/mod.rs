//! The disk cache: staged data that tape lacks, chunks that came back from tape, and stubs.
//!
//! The catalogue says what each file holds. Data is durable before a record names it, and a file is removed only after
//! the last record of its data is gone.

mod check;
mod directory;
mod error;
mod eviction;
mod faults;
mod inflow;
mod janitor;
mod log;
mod open_file;
mod prefetch;
mod priority;
mod reconcile;
mod serving;
mod set_aside;
mod sharing;
mod space;
mod staging;
mod stubs;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

pub(crate) use check::SetAside;
pub(crate) use directory::Directory;
pub use error::CacheError;
pub(crate) use faults::{Fault, Finder};
pub(crate) use inflow::{Inflow, Source as InflowSource};
use log::Log;
pub(crate) use prefetch::{Prefetched, Prefetcher};
use priority::Priority;
pub(crate) use priority::Stream;
pub use reconcile::Reconciled;
pub(crate) use reconcile::{looks_unmounted, reconcile};
use serving::Loans;
pub(crate) use serving::{Loan, Slices};
pub(crate) use sharing::Footprint;
use space::Purpose;
pub(crate) use space::Shares;
pub(crate) use staging::{Staged, Staging};

use crate::catalog::Catalog;
use crate::catalog::cache_extents::Extent;
use crate::catalog::policies::Policies;
use crate::config::CacheConfig;
use crate::model::{Chunk, Id};

/// Beyond this many files used between two tidyings, the order of eviction is left approximate.
const USES_REMEMBERED: usize = 10_000;

#[derive(Clone)]
pub(crate) struct Cache(Arc<Inner>);

struct Inner {
    catalog: Catalog,
    policies: Policies,
    directory: Directory,
    node: String,
    shares: Shares,
    /// Apart, because what each holds is evicted at different times.
    logs: [Log; 3],
    evicting: tokio::sync::Mutex<()>,
    /// Held while the directory is looked at for a report, so that a mount which hangs takes only one thread.
    looking: Arc<tokio::sync::Mutex<()>>,
    pins: Mutex<HashMap<Id, usize>>,
    used: Mutex<HashSet<Id>>,
    loans: Loans,
    priority: Priority,
    pressure: Notify,
    migration_blocked: AtomicBool,
    refusal: Mutex<Option<(tokio::time::Instant, CacheError)>>,
}

impl Cache {
    pub(crate) async fn open(
        config: &CacheConfig,
        node: &str,
        catalog: Catalog,
        policies: Policies,
    ) -> Result<Self, CacheError> {
        let directory = reconcile::open(config, &catalog).await?;
        Ok(Self(Arc::new(Inner {
            catalog,
            policies,
            directory,
            node: node.to_owned(),
            shares: Shares { capacity: config.capacity },
            logs: [Purpose::Staging, Purpose::Recall, Purpose::Stubs].map(Log::new),
            evicting: tokio::sync::Mutex::new(()),
            looking: Arc::default(),
            pins: Mutex::default(),
            used: Mutex::default(),
            loans: Loans::default(),
            priority: Priority::default(),
            pressure: Notify::new(),
            migration_blocked: AtomicBool::new(false),
            refusal: Mutex::default(),
        })))
    }

    pub(crate) fn shares(&self) -> Shares {
        self.0.shares
    }

    /// For readers that have a thread of their own.
    pub(crate) fn directory(&self) -> &Directory {
        &self.0.directory
    }

    /// For a drive, whose I/O goes before that of clients.
    pub(crate) fn stream(&self) -> Stream {
        self.0.priority.stream()
    }

    /// Reads a chunk that lies in `extent`, and checks it.
    async fn read(&self, extent: Extent, chunk: Chunk) -> Result<Bytes, CacheError> {
        let directory = self.0.directory.clone();
        blocking(move || directory.read(&extent, chunk)).await
    }

    pub(crate) async fn require_mounted(&self) -> Result<(), CacheError> {
        let directory = self.0.directory.clone();
        blocking(move || directory.require_mounted()).await
    }

    /// Puts off a file's eviction.
    pub(crate) fn note_use(&self, file: Id) {
        let mut used = self.0.used.lock();
        if used.len() < USES_REMEMBERED {
            used.insert(file);
        }
    }

    /// Keeps a blob readable after its object is deleted or overwritten. It can still be evicted.
    pub(crate) fn pin(&self, blob: Id) -> Pin {
        *self.0.pins.lock().entry(blob).or_default() += 1;
        Pin { cache: self.clone(), blob }
    }

    /// Resolves when a lack of room has made waiting data due, or a shared upload has gained ground.
    pub(crate) async fn pressure(&self) {
        self.0.pressure.notified().await;
    }

    /// While nothing can go to tape, a write that finds no room is refused at once.
    pub(crate) fn set_migration_blocked(&self, blocked: bool) {
        self.0.migration_blocked.store(blocked, Ordering::Relaxed);
    }

    fn is_migration_blocked(&self) -> bool {
        self.0.migration_blocked.load(Ordering::Relaxed)
    }

    fn log(&self, purpose: Purpose) -> &Log {
        &self.0.logs[purpose as usize]
    }
}

pub(crate) struct Pin {
    cache: Cache,
    blob: Id,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pins = self.cache.0.pins.lock();
        match pins.get_mut(&self.blob) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(pins.remove(&self.blob)),
        }
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work)).await
}

async fn joined<T>(work: JoinHandle<T>) -> T {
    match work.await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // Only a runtime that is shutting down cancels blocking work, and it is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}
