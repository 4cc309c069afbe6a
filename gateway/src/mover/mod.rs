//! Moving data between the cache and tape: a scheduler, and a thread for each drive that runs its jobs.

mod admission;
mod awaiting;
mod board;
mod demands;
mod dispatcher;
mod flush;
mod hardware;
mod inspection;
mod inventory;
mod metrics;
#[cfg(feature = "bench")]
pub mod modelling;
mod operator;
mod peers;
mod read;
mod report;
mod scheduler;
pub(crate) mod survey;
mod upkeep;
mod vault;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::sync_channel;
use std::time::Duration;

use tokio_util::task::TaskTracker;

use board::{Board, Trouble};
pub use flush::FlushError;
pub use hardware::HardwareError;
use hardware::Library;
pub(crate) use hardware::{Devices, Errand, element_of, reservation_key};
pub use inspection::Unreadable;
use metrics::METRICS;
pub(crate) use metrics::registered;
pub use read::ReadError;
pub(crate) use read::{BlobReader, Recalls};
use read::{Need, Session};
pub use report::{Activity, Attention, DriveReport, LibraryReport, Place, Severity};
pub use upkeep::Stopping;
use upkeep::Upkeep;
pub(crate) use upkeep::{Survey, Thresholds};
use worker::Worker;

use crate::cache::Cache;
use crate::catalog::counters::Totals;
use crate::catalog::{Catalog, CatalogError, cartridges, changes, lost_future, tape_queue};
use crate::config::{Config, TapeKeyError, TapeKeys};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("library {name} cannot be opened: {cause}")]
    Library { name: String, cause: HardwareError },
    #[error("a drive's thread cannot be started: {0}")]
    Thread(#[from] std::io::Error),
    #[error(transparent)]
    Keys(#[from] TapeKeyError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

pub(crate) struct Mover {
    context: Context,
    tasks: TaskTracker,
    libraries: Vec<Library>,
}

/// What the dispatcher and the drives share.
#[derive(Clone)]
struct Context {
    catalog: Catalog,
    cache: Cache,
    recalls: Recalls,
    board: Arc<Board>,
    node: String,
    /// For files that only save seeks.
    scratch: PathBuf,
    tape_key_file: PathBuf,
    keep_loaded: Duration,
    migrated: Arc<AtomicU64>,
    awaiting: Arc<awaiting::Awaiting>,
    upkeep: Arc<Upkeep>,
}

impl Mover {
    pub(crate) async fn start(config: &Config, catalog: Catalog, cache: Cache) -> Result<Self, StartError> {
        TapeKeys::load(&config.tape_key_file)?;
        let board = Arc::new(Board::new());
        let (mut libraries, mut bays) = (Vec::new(), Vec::new());
        for library in config.libraries.clone() {
            let (name, site, board) = (library.name.clone(), config.clone(), Arc::clone(&board));
            let opened = tokio::task::spawn_blocking(move || hardware::open(&site, &library, &board))
                .await
                .map_err(std::io::Error::from)?;
            let (library, its_bays) = opened.map_err(|cause| StartError::Library { name, cause })?;
            libraries.push(library);
            bays.push(its_bays);
        }
        let context = Context {
            recalls: Recalls::new(&config.recall, catalog.clone(), cache.clone(), Arc::clone(&board)),
            catalog,
            cache,
            board,
            node: config.node.clone(),
            scratch: config.data_dir.join("manifests"),
            tape_key_file: config.tape_key_file.clone(),
            keep_loaded: config.recall.keep_loaded,
            migrated: Arc::default(),
            awaiting: Arc::new(awaiting::Awaiting::new(config)),
            upkeep: Arc::new(Upkeep::new(config)),
        };
        let node = context.catalog.is_shared().then(|| context.node.clone());
        let requeue = context.catalog.write(|tx| async move {
            lost_future::note_start(&tx).await?;
            cartridges::end_survey(&tx).await?;
            tape_queue::requeue_abandoned(&tx, node.as_deref()).await?;
            changes::requeue_abandoned(&tx, node.as_deref()).await
        });
        requeue.await?;
        inventory::record_all(&context, &libraries).await?;

        let (tasks, mut drives) = (TaskTracker::new(), Vec::new());
        for (library, bays) in libraries.iter().zip(bays) {
            for bay in bays {
                let (orders, queue) = sync_channel(1);
                let (worker, running) = (Worker::new(context.clone(), bay), tasks.token());
                std::thread::Builder::new().name("drive".to_owned()).spawn(move || {
                    worker.run(&queue);
                    drop(running);
                })?;
                drives.push(orders);
            }
            tasks.spawn(inventory::watch(context.clone(), library.name.clone(), library.supply.clone()));
        }
        if context.catalog.is_shared() {
            peers::exchange(&context, &mut String::new()).await?;
            tasks.spawn(peers::keep_exchanging(context.clone()));
            tasks.spawn(read::keep_relaying(context.clone()));
        }
        tasks.spawn(upkeep::keep(context.clone()));
        tasks.spawn(dispatcher::dispatch(context.clone(), drives));
        Ok(Self { context, tasks, libraries })
    }

    /// Ends the batches under way with a sync, and returns every cartridge to its slot.
    pub(crate) async fn stop(&self) {
        self.context.board.stopping().cancel();
        for emulated in self.libraries.iter().filter_map(|library| library.emulated.as_ref()) {
            emulated.controls().skip_waits();
        }
        self.tasks.close();
        self.tasks.wait().await;
        self.context.recalls.drain().await;
    }

    /// To be called after queueing work that should not wait for the next tick.
    pub(crate) fn wake(&self) {
        self.context.board.wake();
    }

    pub(crate) fn recalls(&self) -> &Recalls {
        &self.context.recalls
    }

    pub(crate) fn libraries(&self) -> Vec<LibraryReport> {
        self.context.board.lock().library_reports()
    }

    pub(crate) fn place_of(&self, barcode: &str) -> Option<Place> {
        self.context.board.lock().place_of(barcode)
    }

    /// What another node last said of its drives.
    pub(crate) fn report_of(&self, node: &str) -> Option<Arc<peers::Report>> {
        self.context.board.lock().peers.report_of(node)
    }

    pub(crate) fn attention(&self) -> Vec<Attention> {
        self.context.board.lock().attention()
    }

    pub(crate) fn obstacle_to_migration(&self) -> Option<String> {
        self.context.board.lock().migration_blocked.clone()
    }

    pub(crate) fn is_migration_blocked(&self) -> bool {
        self.context.board.lock().migration_blocked.is_some()
    }

    /// How many objects GETs are waiting for.
    pub(crate) fn waiting_recalls(&self) -> usize {
        self.context.recalls.waiting().len()
    }

    pub(crate) fn update_metrics(&self, totals: &Totals) {
        METRICS.set_totals(totals);
        for drive in &self.context.board.lock().drives {
            let library = self.libraries.iter().find(|library| library.name == drive.library);
            if let Some(emulated) = library.and_then(|library| library.emulated.as_ref()) {
                hardware::publish_modelled_time(&drive.library, &drive.name, emulated);
            }
        }
        METRICS.ring_bytes.set(self.context.recalls.memory_used().cast_signed());
    }
}

impl Context {
    fn need_of(&self, session: &Session) -> Option<Need> {
        let in_use: Vec<String> = {
            let board = self.board.lock();
            let loaded = board.drives.iter().filter_map(|drive| drive.loaded.as_ref());
            loaded.chain(board.handed_over.keys()).cloned().collect()
        };
        session.need(|barcode| in_use.iter().any(|in_use| in_use == barcode))
    }

    fn are_restores_paused(&self) -> bool {
        self.board.lock().restores_paused.as_ref().is_some_and(Trouble::is_resting)
    }

    fn count_migrated(&self, bytes: u64) {
        self.migrated.fetch_add(bytes, Ordering::Relaxed);
    }

    /// All that has been sent to drives, synced or not.
    fn bytes_migrated(&self) -> u64 {
        self.migrated.load(Ordering::Relaxed)
    }
}
