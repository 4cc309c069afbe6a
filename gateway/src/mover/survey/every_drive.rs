//! Reading a whole library with all its drives at once, while no server runs.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tapecore::drive::{DriveError, DriveStatus, Tape};
use tapecore::ltfs::{self, Contents, LtfsError};

use super::{Reading, ReadingError};
use crate::catalog::CatalogError;
use crate::config::Config;
use crate::mover::board::Board;
use crate::mover::hardware::{self, Bay, HardwareError};
use crate::mover::inventory;

/// A reset or a failed move deserves another try.
const TRIES: u32 = 3;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SurveyError {
    #[error("library {name} cannot be opened: {cause}")]
    Library { name: String, cause: HardwareError },
    #[error("library {library} has no working drive left: {causes}")]
    NoDrive { library: String, causes: String },
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// What is done with each cartridge, on the threads of the drives.
pub(crate) trait Surveyor: Sync {
    fn read(&self, tape: &mut dyn Tape, barcode: &str) -> Result<Reading, ReadingError>;
    fn record(&self, reading: Reading) -> Result<(), CatalogError>;
}

pub(crate) struct Libraries {
    opened: Vec<Group>,
    /// The barcodes in each library.
    pub(crate) inventory: BTreeMap<String, Vec<String>>,
    /// They count as out of their libraries.
    pub(crate) in_mail_slots: Vec<String>,
}

/// Drives, and the cartridges that any of them can be given.
struct Group {
    library: String,
    bays: Vec<Bay>,
    barcodes: Vec<String>,
}

type Queue = Mutex<VecDeque<Unread>>;

#[derive(Default)]
struct Unread {
    barcode: String,
    failures: u32,
    /// A drive that could not read all of it, and what that drive made of it.
    first_try: Option<(String, Reading)>,
}

impl Libraries {
    /// Blocks.
    pub(crate) fn open(config: &Config) -> Result<Self, SurveyError> {
        let board = Arc::new(Board::new());
        let (mut opened, mut inventory) = (Vec::new(), BTreeMap::new());
        for settings in &config.libraries {
            let name = settings.name.clone();
            let mut bays = match hardware::open(config, settings, &board) {
                Ok((_, bays)) => bays,
                Err(cause) => return Err(SurveyError::Library { name, cause }),
            };
            // The server may have died with cartridges in its drives.
            bays.retain_mut(|bay| {
                let emptied = bay.found_loaded.take().map_or(Ok(()), |_| bay.put_back());
                emptied.inspect_err(|error| tracing::warn!(drive = bay.name, %error, "the drive is left out")).is_ok()
            });
            let (by_hand, by_robot): (Vec<_>, Vec<_>) = bays.into_iter().partition(Bay::is_fed_by_hand);
            let mut barcodes = inventory::barcodes(&board, &name);
            opened.push(Group { library: name.clone(), bays: by_robot, barcodes: barcodes.clone() });
            for mut bay in by_hand {
                let unusable = |cause| SurveyError::Library { name: name.clone(), cause };
                let inserted = Vec::from_iter(inserted(&mut bay).map_err(unusable)?);
                barcodes.extend(inserted.clone());
                opened.push(Group { library: name.clone(), bays: vec![bay], barcodes: inserted });
            }
            inventory.insert(name, barcodes);
        }
        let mut in_mail_slots: Vec<String> =
            board.lock().libraries.values().flat_map(|library| library.stock.mail.keys().cloned()).collect();
        in_mail_slots.sort();
        Ok(Self { opened, inventory, in_mail_slots })
    }

    /// Blocks until each wanted cartridge is recorded and back in its slot.
    pub(crate) fn read(self, is_wanted: impl Fn(&str) -> bool, surveyor: &dyn Surveyor) -> Result<(), SurveyError> {
        let read_group = |Group { library, bays, barcodes }| {
            let wanted = barcodes.into_iter().filter(|barcode| is_wanted(barcode));
            let queue: Queue = Mutex::new(wanted.map(|barcode| Unread { barcode, ..Unread::default() }).collect());
            move || read_with(library, bays, &queue, surveyor)
        };
        in_parallel(self.opened.into_iter().map(read_group)).into_iter().collect()
    }
}

/// The name of the volume in a drive that is fed by hand, where no barcode can be read.
fn inserted(bay: &mut Bay) -> Result<Option<String>, HardwareError> {
    if bay.drive.status()? == DriveStatus::Empty {
        return Ok(None);
    }
    bay.make_ready()?;
    let contents = ltfs::probe(&mut bay.drive);
    bay.put_back()?;
    Ok(match contents.map_err(|error| HardwareError::Failed(error.to_string()))? {
        Contents::Ltfs(label) => Some(label.barcode).filter(|name| !name.is_empty()),
        _ => None,
    })
}

fn in_parallel<T: Send>(tasks: impl Iterator<Item = impl FnOnce() -> T + Send>) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = tasks.map(|task| scope.spawn(task)).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

fn read_with(library: String, mut bays: Vec<Bay>, queue: &Queue, surveyor: &dyn Surveyor) -> Result<(), SurveyError> {
    let mut failures = Vec::new();
    // A drive that fails puts its cartridge back in the queue, perhaps after the others have finished.
    while !queue.lock().is_empty() {
        if bays.is_empty() {
            return Err(SurveyError::NoDrive { library, causes: failures.join("; ") });
        }
        let is_alone = bays.len() == 1;
        let tasks = std::mem::take(&mut bays)
            .into_iter()
            .map(|mut bay| move || (work(&mut bay, is_alone, queue, surveyor), bay));
        for (outcome, bay) in in_parallel(tasks) {
            match outcome? {
                Some(cause) => failures.push(format!("{}: {cause}", bay.name)),
                None => bays.push(bay),
            }
        }
    }
    Ok(())
}

/// Returns why the drive gave up, if it did.
fn work(bay: &mut Bay, is_alone: bool, queue: &Queue, surveyor: &dyn Surveyor) -> Result<Option<String>, CatalogError> {
    let name = bay.name.clone();
    let next = || {
        let mut queue = queue.lock();
        let is_mine = |it: &Unread| is_alone || it.first_try.as_ref().is_none_or(|(drive, _)| *drive != name);
        queue.iter().position(is_mine).and_then(|place| queue.remove(place))
    };
    while let Some(Unread { barcode, failures, first_try }) = next() {
        let fetched = if bay.is_fed_by_hand() { Ok(()) } else { bay.fetch(&barcode) };
        let outcome = match fetched.and_then(|()| bay.make_ready()) {
            Ok(()) => match surveyor.read(&mut bay.drive, &barcode) {
                Ok(reading) => Ok(reading),
                Err(ReadingError::Tape(LtfsError::Drive(error))) => Err(HardwareError::Drive(error)),
                Err(ReadingError::Tape(error)) => Ok(Reading::unreadable(&barcode, error)),
                Err(ReadingError::Catalog(error)) => {
                    queue.lock().clear();
                    return Err(error);
                }
            },
            Err(error) => Err(error),
        };
        let returned = bay.put_back().or_else(|_| bay.put_back());
        let is_drives_fault = matches!(&outcome, Err(HardwareError::Drive(error)) if DriveError::blames_drive(error));
        let cause =
            outcome.as_ref().err().filter(|_| is_drives_fault).or(returned.as_ref().err()).map(ToString::to_string);
        let outcome = outcome.or_else(|error| match failures + 1 {
            TRIES => Ok(Reading::unreadable(&barcode, error)),
            _ => Err(failures + u32::from(!is_drives_fault)),
        });
        match (outcome, first_try) {
            (Ok(reading), None) if reading.has_loss && !is_alone => {
                queue.lock().push_back(Unread { barcode, failures, first_try: Some((name.clone(), reading)) });
            }
            (Ok(second), Some((_, first))) if second.has_loss && second.objects <= first.objects => {
                surveyor.record(first)?
            }
            (Ok(reading), _) => surveyor.record(reading)?,
            (Err(failures), first_try) => queue.lock().push_back(Unread { barcode, failures, first_try }),
        }
        if let Some(cause) = cause {
            tracing::warn!(drive = bay.name, "the drive is left out from now on: {cause}");
            return Ok(Some(cause));
        }
    }
    Ok(None)
}
