//! Opening the configured libraries, and moving cartridges between their slots and drives.

mod bay;
mod devices;
mod gauges;
mod notices;
mod robot;
mod stock;

use std::sync::Arc;

use tapecore::changer::ChangerError;
use tapecore::drive::{Compatibility, DriveError, Media};
use tapecore::emulator::EmulatorError;
use tapecore::scsi::OpenError;

pub(super) use self::bay::Bay;
use self::bay::Feeder;
pub(crate) use self::devices::{Devices, Emulated, element_of, reservation_key};
pub(super) use self::gauges::{DriveGauges, publish_modelled_time};
pub(super) use self::notices::Care;
pub(crate) use self::notices::Errand;
pub(super) use self::robot::Robot;
pub(super) use self::stock::Stock;
use super::board::Board;
use crate::config::{Config, LibraryConfig, TapeKeyError};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HardwareError {
    #[error(transparent)]
    Virtual(#[from] EmulatorError),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Drive(#[from] DriveError),
    #[error(transparent)]
    Changer(#[from] ChangerError),
    #[error(transparent)]
    Keys(#[from] TapeKeyError),
    #[error("drive {serial}: {cause}")]
    InDrive { serial: String, cause: Box<Self> },
    #[error(
        "the changer does not say which of its drives ({0}) this is; write it in `drives` as \"SERIAL@ADDRESS\", and \
         confirm that with `tapewell drive test`"
    )]
    Unmatched(String),
    #[error("the changer has another drive, or none, at element {0}")]
    Mismatched(u16),
    #[error("this node has no drive with the serial {0:?}")]
    UnknownDrive(String),
    #[error("cartridge {0} is not in a slot")]
    NotShelved(String),
    #[error("no slot is free")]
    NoFreeSlot,
    #[error("the library has no free mail slot; empty one")]
    NoFreeMailSlot,
    #[error("no usable cleaning cartridge is in a slot; put one in")]
    NoCleaningCartridge,
    #[error("there is no robot; do this by hand")]
    NoRobot,
    #[error("cartridge {0} has not been inserted yet")]
    NotInserted(String),
    #[error("a policy asks for encryption, and there is no key; make one with `tapewell tape-key new`")]
    NoKey,
    #[error("a policy asks for encryption, and no drive offers AES-256-GCM")]
    NoEncryption,
    #[error("{0}")]
    Failed(String),
}

/// A library with its devices open.
pub(super) struct Library {
    pub(super) name: String,
    pub(super) supply: Supply,
    pub(super) emulated: Option<Emulated>,
}

/// How cartridges get to a library's drives.
#[derive(Clone)]
pub(super) enum Supply {
    Robot(Arc<Robot>),
    /// New cartridges are named from the prefix.
    Hand {
        barcode_prefix: String,
    },
}

/// Blocks. A drive that will not open is reported and left out, unless none will.
pub(super) fn open(
    site: &Config,
    config: &LibraryConfig,
    board: &Arc<Board>,
) -> Result<(Library, Vec<Bay>), HardwareError> {
    let mut devices = Devices::open(config)?;
    let name = config.name.clone();
    let (supply, inventory) = match devices.changer.take() {
        Some(mut changer) => {
            let inventory = changer.inventory()?;
            (Supply::Robot(Arc::new(Robot::new(&name, changer, Arc::clone(board)))), Some(inventory))
        }
        None => (Supply::Hand { barcode_prefix: config.barcode_prefix().to_owned() }, None),
    };
    let open_bay = |drive| {
        let feeder = match (&supply, &inventory) {
            (Supply::Robot(robot), Some(inventory)) => {
                Feeder::Robot { robot: Arc::clone(robot), element: element_of(drive, inventory)? }
            }
            _ => Feeder::Hand,
        };
        Bay::open(site, &name, &devices, drive, feeder)
    };
    let (mut bays, mut failures) = (Vec::new(), Vec::new());
    for drive in &devices.drives {
        match open_bay(drive) {
            Ok(bay) => bays.push(bay),
            Err(cause) => failures.push((drive.serial.clone(), cause)),
        }
    }
    if bays.is_empty() && !failures.is_empty() {
        let (serial, cause) = failures.swap_remove(0);
        return Err(HardwareError::InDrive { serial, cause: Box::new(cause) });
    }
    let mut state = board.lock();
    let stock = &mut state.libraries.entry(name.clone()).or_default().stock;
    stock.generations = bays.iter().map(|bay| bay.drive.generation()).collect();
    for (serial, cause) in failures {
        tracing::error!(drive = serial, "the drive cannot be used: {cause}");
        stock.unopened.push((serial, cause.to_string()));
    }
    drop(state);
    if let Supply::Robot(robot) = &supply {
        robot.look()?;
    }
    Ok((Library { name, supply, emulated: devices.emulated }, bays))
}

/// Whether a drive can read, or write, a cartridge. Where its barcode or the drive's name does not tell, it is tried.
pub(super) fn suits(generation: Option<u8>, barcode: &str, writing: bool) -> bool {
    let needed = if writing { Compatibility::ReadWrite } else { Compatibility::Read };
    match Media::from_barcode(barcode) {
        Some(media) => generation
            .is_none_or(|generation| !(5..=10).contains(&generation) || media.compatibility(generation) >= needed),
        // Too old to be partitioned.
        None => !matches!(barcode.get(6..), Some("L1" | "L2" | "L3" | "L4" | "LT" | "LU")),
    }
}

/// Drives count in whole megabytes, and a cartridge must not seem to hold less than was written to it.
pub(super) fn used_bytes(capacity: tapecore::drive::Capacity) -> u64 {
    capacity.total_bytes.saturating_sub(capacity.remaining_bytes.saturating_sub(1 << 20))
}
