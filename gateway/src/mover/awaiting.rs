//! This node's uploads that are answered only once they are on tape: those that wait, and those still arriving.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tapecore::drive::Media;
use tokio::sync::watch;

use super::flush::FAILED_BATCHES_TO_GIVE_UP;
use super::{FlushError, Mover};
use crate::cache::Inflow;
use crate::catalog::tape_queue::Lane;
use crate::config::Config;

/// A batch on another node announces nothing here.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

pub(super) struct Awaiting {
    waiters: Mutex<HashMap<Lane, usize>>,
    /// The lanes in which a client of any node waits for what no batch has claimed, as of the last plan.
    marked: Mutex<BTreeSet<Lane>>,
    inflows: Mutex<Vec<(Lane, Arc<Inflow>)>>,
    batches: watch::Sender<()>,
    /// Of the virtual libraries that are held to one.
    rates: HashMap<String, u64>,
}

impl Awaiting {
    pub(super) fn new(config: &Config) -> Self {
        let rates = config.libraries.iter().filter_map(|it| Some((it.name.clone(), it.as_virtual()?.rate?))).collect();
        Self {
            waiters: Mutex::default(),
            marked: Mutex::default(),
            inflows: Mutex::default(),
            batches: watch::Sender::new(()),
            rates,
        }
    }

    pub(super) fn is_awaited(&self, lane: &Lane) -> bool {
        self.waiters.lock().contains_key(lane) || self.marked.lock().contains(lane)
    }

    pub(super) fn note_marked(&self, lanes: impl Iterator<Item = Lane>) {
        *self.marked.lock() = lanes.collect();
    }

    pub(super) fn announce_batch(&self) {
        self.batches.send_replace(());
    }

    /// The lanes for which an upload is arriving that no drive has taken.
    pub(super) fn inflow_lanes(&self) -> BTreeSet<Lane> {
        let mut inflows = self.inflows.lock();
        inflows.retain(|(_, inflow)| !inflow.has_ended());
        inflows.iter().map(|(lane, _)| lane.clone()).collect()
    }

    /// Whether an upload for the lane is arriving faster than this cartridge would be written.
    pub(super) fn is_outrun(&self, lane: &Lane, library: &str, barcode: &str) -> bool {
        self.find(&self.inflows.lock(), lane, library, barcode).is_some()
    }

    pub(super) fn take_inflow(&self, lane: &Lane, library: &str, barcode: &str) -> Option<Arc<Inflow>> {
        let mut inflows = self.inflows.lock();
        self.find(&inflows, lane, library, barcode).map(|index| inflows.remove(index).1)
    }

    fn find(&self, inflows: &[(Lane, Arc<Inflow>)], lane: &Lane, library: &str, barcode: &str) -> Option<usize> {
        let native = Media::from_barcode(barcode).unwrap_or(Media::Lto9).geometry().bytes_per_second;
        let rate = self.rates.get(library).copied().unwrap_or(native);
        inflows.iter().position(|(its, inflow)| its == lane && inflow.outruns(rate))
    }
}

/// One client's wait for batches in some lanes.
pub(crate) struct Waiter<'a> {
    mover: &'a Mover,
    lanes: &'a [Lane],
    batches: watch::Receiver<()>,
    first_informed_plan: Option<u64>,
    failed_before: u32,
}

impl Mover {
    /// Lets a free drive in each lane write an upload while it arrives, if it arrives fast enough.
    pub(crate) fn offer(&self, inflow: &Arc<Inflow>, lanes: impl Iterator<Item = Lane>) {
        self.context.awaiting.inflows.lock().extend(lanes.map(|lane| (lane, Arc::clone(inflow))));
    }

    pub(crate) fn waiter<'a>(&'a self, lanes: &'a [Lane]) -> Waiter<'a> {
        let awaiting = &self.context.awaiting;
        lanes.iter().for_each(|lane| *awaiting.waiters.lock().entry(lane.clone()).or_default() += 1);
        let failed_before = self.context.board.lock().migration_trouble.as_ref().map_or(0, |trouble| trouble.failures);
        Waiter { mover: self, lanes, batches: awaiting.batches.subscribe(), first_informed_plan: None, failed_before }
    }
}

impl Waiter<'_> {
    /// Returns when it is worth looking at the queues again, and says whether a batch has ended. Fails if there is no
    /// hope of one.
    pub(crate) async fn wait(&mut self) -> Result<bool, FlushError> {
        let board = &self.mover.context.board;
        let plans = *board.plans().borrow();
        // The plan that is under way may have read the queues before they were marked.
        if plans < *self.first_informed_plan.get_or_insert(plans + 2) {
            board.wake();
        } else {
            self.check_hope()?;
        }
        let batch = tokio::time::timeout(LOOK_AGAIN, self.batches.changed());
        Ok(board.stopping().run_until_cancelled(batch).await.ok_or(FlushError::ShuttingDown)?.is_ok())
    }

    fn check_hope(&self) -> Result<(), FlushError> {
        let board = self.mover.context.board.lock();
        if let Some(cause) = &board.migration_blocked
            && self.lanes.iter().any(|lane| board.stranded_lanes.contains(lane))
        {
            return Err(FlushError::Blocked(cause.clone()));
        }
        match &board.migration_trouble {
            Some(trouble) if trouble.failures >= self.failed_before + FAILED_BATCHES_TO_GIVE_UP => {
                Err(FlushError::Failing(trouble.cause.clone()))
            }
            _ => Ok(()),
        }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut waiters = self.mover.context.awaiting.waiters.lock();
        for lane in self.lanes {
            waiters.entry(lane.clone()).and_modify(|count| *count -= 1);
        }
        waiters.retain(|_, count| *count > 0);
    }
}
