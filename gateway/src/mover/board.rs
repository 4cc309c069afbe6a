//! What this node's drives and libraries are doing now. Drive threads post to it, and the dispatcher reads it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::hardware::{Care, Stock, suits};
use super::inspection::Inspection;
use super::peers::Peers;
use super::report::{Activity, Place};
use super::scheduler::{Cartridge, Doing, DriveView};

/// After this many failures in a row, requests are told of the trouble and no longer kept waiting.
const FAILURES_TO_GIVE_UP: u32 = 3;
const LONGEST_REST: Duration = Duration::from_secs(300);

pub(super) struct Board {
    state: Mutex<State>,
    wake: Notify,
    planned: watch::Sender<u64>,
    stopping: CancellationToken,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) drives: Vec<DriveState>,
    pub(super) libraries: BTreeMap<String, LibraryState>,
    pub(super) peers: Peers,
    /// Cartridges that are being ejected.
    pub(super) leaving: HashSet<String>,
    pub(super) inspections: Vec<Inspection>,
    /// Cartridges that a drive could not read, with that drive, until they have been in another.
    pub(super) handed_over: HashMap<String, usize>,
    /// Cartridges that a drive could not load, or broke down on, with that drive, until a job on them succeeds.
    pub(super) harmed: HashMap<String, usize>,
    /// Cartridges whose last job failed.
    troubles: HashMap<String, Trouble>,
    /// Batches that have failed since the last that did not.
    pub(super) migration_trouble: Option<Trouble>,
    /// Why waiting data cannot go to tape, as of the last plan.
    pub(super) migration_blocked: Option<String>,
    /// The lanes that had work, but neither a drive nor a cartridge for it, as of the last plan that had any.
    pub(super) stranded_lanes: Vec<crate::catalog::tape_queue::Lane>,
    /// The cache would not take recalled data, so restores would read the tape for nothing.
    pub(super) restores_paused: Option<Trouble>,
    /// Commands that are queueing restores.
    pub(super) restores_arriving: usize,
}

#[derive(Default)]
pub(super) struct LibraryState {
    pub(super) slots: usize,
    pub(super) places: HashMap<String, Place>,
    pub(super) stock: Stock,
    /// Why the last inventory failed.
    pub(super) error: Option<String>,
}

pub(super) struct DriveState {
    pub(super) library: String,
    pub(super) name: String,
    pub(super) loaded: Option<String>,
    pub(super) doing: Doing,
    pub(super) activity: Activity,
    pub(super) must_yield: bool,
    pub(super) out_of_service: Option<String>,
    pub(super) care: Care,
}

#[derive(Debug, Clone)]
pub(super) struct Trouble {
    pub(super) cause: String,
    pub(super) failures: u32,
    rest_until: Instant,
    /// The cartridge holds another volume, or none, which no rest will change.
    is_displaced: bool,
}

impl Trouble {
    /// One more failure after `earlier`, with a rest that grows each time.
    pub(super) fn after(earlier: Option<&Self>, cause: String) -> Self {
        let failures = earlier.map_or(1, |earlier| earlier.failures.saturating_add(1));
        let rest = (Duration::from_millis(100) * 5u32.pow(failures.min(8))).min(LONGEST_REST);
        Self { cause, failures, rest_until: Instant::now() + crate::seams::rest(rest), is_displaced: false }
    }

    pub(super) fn is_resting(&self) -> bool {
        Instant::now() < self.rest_until
    }
}

#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum Unreachable {
    #[error("it is not in any library")]
    Absent,
    #[error("library {0} has no drive in service that reads it")]
    NoDrive(String),
    #[error("{0}")]
    Failing(String),
    /// Only to this node.
    #[error("it is within the reach of node {0}")]
    Elsewhere(String),
}

impl Board {
    pub(super) fn new() -> Self {
        Self {
            state: Mutex::default(),
            wake: Notify::new(),
            planned: watch::Sender::new(0),
            stopping: CancellationToken::new(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Has the dispatcher plan again.
    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }

    pub(super) async fn woken(&self) {
        self.wake.notified().await;
    }

    pub(super) fn announce_plan(&self) {
        self.planned.send_modify(|plans| *plans += 1);
    }

    /// Counts the plans made.
    pub(super) fn plans(&self) -> watch::Receiver<u64> {
        self.planned.subscribe()
    }

    pub(super) fn stopping(&self) -> &CancellationToken {
        &self.stopping
    }

    pub(super) fn reach(&self, barcode: &str) -> Result<Cartridge, Unreachable> {
        self.lock().reach(barcode)
    }
}

impl State {
    /// Where a cartridge is, if a drive of this node can be expected to mount it.
    pub(super) fn reach(&self, barcode: &str) -> Result<Cartridge, Unreachable> {
        match self.peers.hold_on(barcode) {
            Some(cause) => Err(cause),
            None => self.reach_here(barcode).map_err(|cause| self.peers.instead(barcode, cause)),
        }
    }

    /// As if there were no other nodes.
    pub(super) fn reach_here(&self, barcode: &str) -> Result<Cartridge, Unreachable> {
        let holder = self.libraries.iter().find(|(_, library)| library.places.contains_key(barcode));
        let (library, contents) = holder.filter(|_| !self.leaving.contains(barcode)).ok_or(Unreachable::Absent)?;
        if let Some(cause) = contents.stock.quarantined.get(barcode) {
            return Err(Unreachable::Failing(cause.clone()));
        }
        let library = library.clone();
        if let Some(drive) = self.drives.iter().find(|drive| drive.loaded.as_deref() == Some(barcode))
            && drive.out_of_service.is_some()
            && drive.idle()
        {
            return Err(Unreachable::Failing(format!("it is stuck in drive {}, which has failed", drive.name)));
        }
        if !self.drives.iter().any(|drive| drive.reads(&library, barcode)) {
            return Err(Unreachable::NoDrive(library));
        }
        let not_in = self.handed_over.get(barcode).copied().filter(|&first| {
            self.drives[first].loaded.as_deref() != Some(barcode) && self.has_other_reader(barcode, first)
        });
        match self.troubles.get(barcode) {
            Some(trouble) if trouble.failures >= FAILURES_TO_GIVE_UP && trouble.is_resting() => {
                Err(Unreachable::Failing(trouble.cause.clone()))
            }
            _ => Ok(Cartridge { barcode: barcode.to_owned(), library, not_in }),
        }
    }

    /// Once only, so that a cartridge with many bad blocks does not go back and forth for each.
    pub(super) fn may_hand_over(&self, barcode: &str, drive: usize) -> bool {
        !self.handed_over.contains_key(barcode) && self.has_other_reader(barcode, drive)
    }

    fn has_other_reader(&self, barcode: &str, besides: usize) -> bool {
        let library = &self.drives[besides].library;
        self.drives.iter().enumerate().any(|(id, drive)| id != besides && drive.reads(library, barcode))
    }

    pub(super) fn place_of(&self, barcode: &str) -> Option<Place> {
        let in_library =
            |library: &LibraryState| library.places.get(barcode).or(library.stock.mail.get(barcode)).cloned();
        self.libraries.values().find_map(in_library).or_else(|| self.peers.place_of(barcode))
    }

    /// Why a GET is not to wait for a cartridge.
    pub(super) fn obstacle_to_get(&self, barcode: &str) -> Option<String> {
        let displaced = self.troubles.get(barcode).filter(|trouble| trouble.is_displaced && trouble.is_resting());
        match self.reach(barcode) {
            Ok(_) => displaced.map(|trouble| trouble.cause.clone()),
            Err(Unreachable::Elsewhere(_)) => None,
            Err(cause) => Some(cause.to_string()),
        }
    }

    /// Like [`Self::reach`], but only if it can be mounted right now.
    pub(super) fn ready(&self, barcode: &str) -> Option<Cartridge> {
        let leaving_failed_drive =
            |drive: &DriveState| drive.out_of_service.is_some() && drive.loaded.as_deref() == Some(barcode);
        let resting = self.troubles.get(barcode).is_some_and(Trouble::is_resting);
        self.reach(barcode).ok().filter(|_| !resting && !self.drives.iter().any(leaving_failed_drive))
    }

    pub(super) fn note_outcome(&mut self, barcode: &str, failure: Option<String>, is_displaced: bool) {
        let earlier = self.troubles.remove(barcode);
        if let Some(cause) = failure {
            self.troubles
                .insert(barcode.to_owned(), Trouble { is_displaced, ..Trouble::after(earlier.as_ref(), cause) });
        } else {
            self.harmed.remove(barcode);
        }
    }

    /// The cartridges that keep failing, and why.
    pub(super) fn failing(&self) -> impl Iterator<Item = (&String, &Trouble)> {
        self.troubles.iter().filter(|(_, trouble)| trouble.failures >= FAILURES_TO_GIVE_UP)
    }

    pub(super) fn views(&self) -> Vec<DriveView> {
        let in_service = self.drives.iter().enumerate().filter(|(_, drive)| drive.out_of_service.is_none());
        in_service
            .map(|(id, drive)| DriveView {
                id,
                library: drive.library.clone(),
                generation: drive.care.generation,
                loaded: drive.loaded.clone(),
                doing: drive.doing.clone(),
            })
            .collect()
    }
}

impl DriveState {
    fn reads(&self, library: &str, barcode: &str) -> bool {
        self.library == library && self.out_of_service.is_none() && suits(self.care.generation, barcode, false)
    }

    fn idle(&self) -> bool {
        matches!(self.doing, Doing::Nothing { .. })
    }
}
