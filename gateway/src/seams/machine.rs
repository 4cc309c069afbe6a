//! A simulated machine: one power switch for its disk and its library, and a disk that forgets what was not synced.
//!
//! Every cache operation, commit and SCSI command looks at the switch just before it takes effect. What passed
//! happened before the cut and nothing else happens at all, so the cut is one instant for all three.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::StdRng;
use rustix::io::Errno;
use tapecore::emulator::{Controls, Fault};
use uuid::Uuid;

use super::{Io, Reading, Timepiece};
use crate::model::Time;

static MACHINES: Mutex<Vec<Weak<Machine>>> = Mutex::new(Vec::new());

#[derive(Debug, Clone)]
pub(crate) enum Mishap {
    Library(Fault),
    /// Power fails just after this many more operations on the disk.
    PowerCut {
        after: u32,
    },
    /// The next `times` operations of a kind fail, once `after` have passed.
    Disk {
        failure: Failure,
        after: u32,
        times: u32,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    /// No file can be made.
    FullCache,
    /// Nor can anything be written or committed.
    FullDisk,
    /// As on Linux, the data that it should have saved is dropped, and the next one succeeds.
    Fsync,
    Commit,
}

impl Failure {
    fn error_in(self, io: &Io) -> Option<Errno> {
        match (self, io) {
            (Self::FullCache, Io::Create) | (Self::FullDisk, Io::Create | Io::Write(_) | Io::Commit) => {
                Some(Errno::NOSPC)
            }
            (Self::Fsync, Io::Sync | Io::SyncDirectory) | (Self::Commit, Io::Commit) => Some(Errno::IO),
            _ => None,
        }
    }
}

pub(crate) struct Machine {
    root: PathBuf,
    state: Mutex<State>,
    clocks: Mutex<Clocks>,
}

/// Both run on with the real ones.
struct Clocks {
    boot: Uuid,
    made: Instant,
    passed_millis: i64,
    shift_millis: i64,
}

impl Timepiece for Machine {
    fn read(&self) -> Reading {
        let Clocks { boot, made, passed_millis, shift_millis } = *self.clocks.lock();
        let wall = Time(Time::now().0 + passed_millis + shift_millis);
        Reading { wall, boot, uptime_millis: made.elapsed().as_millis() as i64 + passed_millis }
    }
}

#[derive(Default)]
struct State {
    /// Holds the switch, once there is a library.
    library: Option<Controls>,
    is_off: bool,
    is_tracing: bool,
    mishaps: Vec<Mishap>,
    failed_operations: u64,
    unsynced: BTreeMap<PathBuf, Vec<Range<u64>>>,
    /// Whether each file that was made or removed since its directory was synced exists now.
    unsynced_names: BTreeMap<PathBuf, bool>,
}

impl Machine {
    /// Takes charge of everything under `root`.
    pub(crate) fn new(root: &Path) -> Arc<Self> {
        let clocks = Clocks { boot: Uuid::new_v4(), made: Instant::now(), passed_millis: 0, shift_millis: 0 };
        let machine = Arc::new(Self { root: root.to_owned(), state: Mutex::default(), clocks: clocks.into() });
        let mut machines = MACHINES.lock();
        machines.retain(|machine| machine.strong_count() > 0);
        machines.push(Arc::downgrade(&machine));
        machine
    }

    pub(super) fn holding(path: &Path) -> Option<Arc<Self>> {
        MACHINES.lock().iter().filter_map(Weak::upgrade).find(|machine| path.starts_with(&machine.root))
    }

    pub(super) fn plug_in(&self, controls: &Controls) {
        let mut state = self.state.lock();
        if !state.has_power() {
            controls.cut_power();
        }
        controls.skip_waits();
        if state.is_tracing {
            controls.start_trace();
        }
        state.library = Some(controls.clone());
        state.pass_on_faults();
    }

    pub(super) fn disk<T>(&self, path: &Path, io: Io, perform: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let mut state = self.state.lock();
        if !state.has_power() {
            return Err(io::Error::other("the machine has no power"));
        }
        if let Some(errno) = state.strike(&io) {
            state.failed_operations += 1;
            if let Io::Sync = io {
                state.unsynced.remove(path).into_iter().flatten().for_each(|range| lose(path, range));
            }
            return Err(errno.into());
        }
        let value = perform()?;
        match io {
            Io::Create => drop(state.unsynced_names.insert(path.to_owned(), true)),
            Io::Write(range) => state.unsynced.entry(path.to_owned()).or_default().push(range),
            Io::Sync => drop(state.unsynced.remove(path)),
            Io::Remove => drop(state.unsynced_names.insert(path.to_owned(), false)),
            Io::SyncDirectory => state.unsynced_names.retain(|file, _| file.parent() != Some(path)),
            Io::Commit => {}
        }
        Ok(value)
    }

    pub(crate) fn arm(&self, mishap: Mishap) {
        let mut state = self.state.lock();
        state.mishaps.push(mishap);
        state.pass_on_faults();
    }

    /// Withdraws the mishaps that have not struck yet.
    pub(crate) fn heal(&self) {
        let mut state = self.state.lock();
        state.mishaps.clear();
        state.library.iter().for_each(Controls::clear_faults);
    }

    /// Sets the wall clock forward or back, for good. No time passes.
    pub(crate) fn shift_clock(&self, millis: i64) {
        self.clocks.lock().shift_millis += millis;
    }

    pub(crate) fn pass_time(&self, duration: Duration) {
        self.clocks.lock().passed_millis += duration.as_millis() as i64;
    }

    pub(crate) fn change_boot_id(&self) {
        self.clocks.lock().boot = Uuid::new_v4();
    }

    pub(crate) fn has_power(&self) -> bool {
        self.state.lock().has_power()
    }

    pub(crate) fn cut_power(&self) {
        self.state.lock().cut_power();
    }

    pub(crate) fn failed_operations(&self) -> u64 {
        self.state.lock().failed_operations
    }

    /// Has the next library record its commands from the first.
    pub(crate) fn trace(&self) {
        self.state.lock().is_tracing = true;
    }

    pub(crate) fn library(&self) -> Option<Controls> {
        self.state.lock().library.clone()
    }

    /// Forgets what was not synced, for files that are about to be replaced by hand.
    pub(crate) fn sync(&self) {
        let mut state = self.state.lock();
        state.unsynced.clear();
        state.unsynced_names.clear();
    }

    /// Runs `look` while no cache operation or commit can begin.
    pub(crate) fn frozen<T>(&self, look: impl FnOnce() -> T) -> T {
        let _state = self.state.lock();
        look()
    }

    /// To be called when nothing runs. If power was cut, most of what was not synced is undone, and it comes back on.
    pub(crate) fn reboot(&self, rng: &mut StdRng) {
        let mut state = self.state.lock();
        if !state.has_power() {
            self.change_boot_id();
            for (path, ranges) in std::mem::take(&mut state.unsynced) {
                ranges.into_iter().filter(|_| rng.random_ratio(3, 4)).for_each(|range| lose(&path, range));
            }
            for (path, exists) in std::mem::take(&mut state.unsynced_names) {
                if rng.random_ratio(3, 4) {
                    if exists { fs::remove_file(path) } else { fs::write(path, b"removed") }.unwrap();
                }
            }
        }
        (state.library, state.is_off) = (None, false);
        state.mishaps.clear();
    }
}

impl State {
    fn has_power(&self) -> bool {
        self.library.as_ref().map_or(!self.is_off, Controls::has_power)
    }

    fn cut_power(&mut self) {
        self.is_off = true;
        self.library.iter().for_each(Controls::cut_power);
    }

    fn pass_on_faults(&mut self) {
        let Some(library) = &self.library else { return };
        self.mishaps.retain(|mishap| {
            let Mishap::Library(fault) = mishap else { return true };
            library.inject(fault.clone());
            false
        });
    }

    fn strike(&mut self, io: &Io) -> Option<Errno> {
        let (mut error, mut is_last) = (None, false);
        for mishap in &mut self.mishaps {
            match mishap {
                Mishap::PowerCut { after: 0 } => is_last = true,
                Mishap::PowerCut { after } => *after -= 1,
                Mishap::Disk { failure, after, times } => match failure.error_in(io) {
                    Some(_) if *after > 0 => *after -= 1,
                    Some(errno) if *times > 0 => (error, *times) = (Some(errno), *times - 1),
                    _ => {}
                },
                Mishap::Library(_) => {}
            }
        }
        if is_last {
            self.cut_power();
        }
        error
    }
}

fn lose(path: &Path, range: Range<u64>) {
    if let Ok(file) = File::options().write(true).open(path) {
        file.write_all_at(&vec![0; (range.end - range.start) as usize], range.start).unwrap();
    }
}
