//! The thread that owns a drive, and runs the jobs that it is given.

mod ahead;
mod batch;
mod blame;
mod error;
mod feed;
mod fetch;
mod filling;
mod hand;
mod identity;
pub(super) mod migrate;
mod mount;
mod recall;
mod records;
mod repack;
mod tend;
mod upkeep;
mod verify;

use std::panic::AssertUnwindSafe;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use tokio::runtime::Handle;

use self::error::{Blame, JobError};
use self::mount::Loaded;
use self::upkeep::Upkeep;
use super::Context;
use super::board::{DriveState, Trouble};
use super::hardware::{Bay, Care, DriveGauges};
use super::metrics::{DriveMetrics, METRICS};
use super::report::Activity;
use super::scheduler::{Doing, Job, Work};
use crate::catalog::{CatalogError, Tx};
use crate::model::Time;

const FAILED_UNLOADS_TO_BLAME_DRIVE: u32 = 3;
/// How often an idle drive looks for an errand.
const IDLE_TICK: Duration = Duration::from_millis(500);

pub(super) struct Worker {
    id: usize,
    context: Context,
    runtime: Handle,
    metrics: DriveMetrics,
    bay: Bay,
    loaded: Option<Loaded>,
    /// Those that failed since a job last succeeded.
    bad_cartridges: Vec<String>,
    /// Those that the drive has failed to read since it last read a chunk.
    unread_cartridges: Vec<String>,
    failed_unloads: u32,
    gauges: DriveGauges,
    upkeep: Upkeep,
    /// Why the last cartridge that was inserted by hand was ejected.
    last_complaint: Option<String>,
}

impl Worker {
    /// Puts the drive on the board.
    pub(super) fn new(context: Context, mut bay: Bay) -> Self {
        let found = bay.found_loaded.take();
        let mut board = context.board.lock();
        let id = board.drives.len();
        board.drives.push(DriveState {
            library: bay.library.clone(),
            name: bay.name.clone(),
            loaded: found.clone(),
            doing: Doing::Nothing { since: Time::now() },
            activity: Activity::Idle,
            must_yield: false,
            out_of_service: None,
            care: Care { generation: bay.drive.generation(), ..Care::default() },
        });
        drop(board);
        let (runtime, metrics) = (Handle::current(), METRICS.drive(&bay.library, &bay.name));
        Self {
            id,
            context,
            runtime,
            metrics,
            gauges: DriveGauges::new(&bay.library, &bay.name),
            upkeep: Upkeep::default(),
            last_complaint: None,
            bay,
            loaded: found.map(Loaded::found),
            bad_cartridges: Vec::new(),
            unread_cartridges: Vec::new(),
            failed_unloads: 0,
        }
    }

    /// Runs until `orders` is closed, and then returns the cartridge to its slot.
    pub(super) fn run(mut self, orders: &Receiver<Doing>) {
        let _span = tracing::info_span!("drive", name = self.bay.name).entered();
        loop {
            let order = match orders.recv_timeout(IDLE_TICK) {
                Err(RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            let work = AssertUnwindSafe(|| {
                match &order {
                    // The drive may have failed since the order was given, and the job is then planned again.
                    Some(Doing::Job(job)) if self.is_in_service() => self.run_job(job),
                    Some(Doing::Unloading) => self.put_away(),
                    _ => {}
                }
                self.look_after_drive();
            });
            if std::panic::catch_unwind(work).is_err() {
                self.take_out_of_service("its job ended in an internal error");
            }
            if order.is_some() {
                self.post(|drive| {
                    (drive.doing, drive.activity) =
                        (Doing::Nothing { since: self.context.catalog.now() }, Activity::Idle)
                });
                self.context.board.wake();
            }
        }
        self.put_away();
    }

    fn run_job(&mut self, job: &Job) {
        // The next plan knows who was quicker, or waits for the catalogue.
        if !self.runtime.block_on(self.context.claim(job)).unwrap_or(false) {
            return std::thread::sleep(IDLE_TICK);
        }
        let outcome = match &job.work {
            Work::Inspect(_) => self.inspect(&job.barcode),
            Work::Recall(_) => self.recall(&job.barcode),
            Work::Migrate(lane) => self.migrate(&job.barcode, lane),
            Work::Tend(_) => self.tend(&job.barcode),
        };
        if outcome.as_ref().is_err_and(JobError::is_waiting_for_operator) {
            return;
        }
        self.upkeep.note_work();
        if let Err(JobError::ForAnotherDrive) = outcome {
            return self.hand_over(&job.barcode);
        }
        let cause = outcome.as_ref().err().map(ToString::to_string);
        let is_displaced = matches!(outcome, Err(JobError::Displaced(_)));
        let blame = outcome.err().map(|error| self.react(&job.barcode, &error));
        if blame.is_none() {
            self.bad_cartridges.clear();
        }

        if blame.is_some() || matches!(job.work, Work::Migrate(_)) {
            self.context.upkeep.wake();
        }
        let mut board = self.context.board.lock();
        if blame != Some(Blame::Drive) {
            board.note_outcome(&job.barcode, cause.clone(), is_displaced);
        }
        if matches!(job.work, Work::Migrate(_)) {
            board.migration_trouble = cause.map(|cause| Trouble::after(board.migration_trouble.as_ref(), cause));
        }
    }

    fn take_out_of_service(&mut self, cause: &str) {
        tracing::error!("the drive is out of service: {cause}");
        self.post(|drive| drive.out_of_service = Some(cause.to_owned()));
        if let Some(loaded) = &mut self.loaded {
            loaded.abandon_volume();
        }
        // Another drive can then take the cartridge.
        if let Err(error) = self.unload() {
            tracing::error!(%error, "the cartridge is stuck in the drive");
        }
    }

    /// Unloads with nothing waiting on the outcome.
    fn put_away(&mut self) {
        if let Err(error) = self.unload() {
            self.note_failed_unload(&error);
        }
    }

    fn note_failed_unload(&mut self, error: &JobError) {
        tracing::warn!(%error, "the cartridge could not be returned to its slot");
        self.failed_unloads += 1;
        if error.blame() == Blame::Drive || self.failed_unloads >= FAILED_UNLOADS_TO_BLAME_DRIVE {
            self.post(|drive| drive.out_of_service = Some(format!("it cannot be unloaded: {error}")));
        }
    }

    fn write<T: Send + 'static, F>(&self, work: impl FnOnce(Tx) -> F + Send + 'static) -> Result<T, CatalogError>
    where
        F: Future<Output = Result<T, CatalogError>> + Send + 'static,
    {
        self.runtime.block_on(self.context.catalog.write(work))
    }

    fn post(&self, change: impl FnOnce(&mut DriveState)) {
        change(&mut self.context.board.lock().drives[self.id]);
    }

    fn show(&self, activity: Activity) {
        self.post(|drive| drive.activity = activity);
    }
}

impl Context {
    /// Whether a drive should end its job at the next boundary.
    fn must_yield(&self, drive: usize) -> bool {
        self.board.stopping().is_cancelled() || self.board.lock().drives[drive].must_yield
    }
}
