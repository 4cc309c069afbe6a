//! Opening the configured libraries, and moving cartridges between their slots and drives.

mod robot;

use std::sync::Arc;

use tapecore::changer::{Changer, ChangerError, ElementAddress};
use tapecore::drive::{Drive, DriveError};
use tapecore::emulator::{self, VirtualLibrary};

pub(super) use robot::Robot;

use super::board::Board;
use crate::config::{LibraryConfig, LibraryKind, VirtualConfig};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HardwareError {
    #[error(transparent)]
    Virtual(#[from] emulator::EmulatorError),
    #[error(transparent)]
    Drive(#[from] DriveError),
    #[error(transparent)]
    Changer(#[from] ChangerError),
    #[error("the changer does not list a drive with the serial {0:?}")]
    UnknownDrive(String),
    #[error("cartridge {0} is not in a slot")]
    NotShelved(String),
    #[error("no slot is free for the cartridge in the drive")]
    NoFreeSlot,
}

/// A library with its devices open.
pub(super) struct Library {
    pub(super) robot: Arc<Robot>,
    pub(super) bays: Vec<Bay>,
    /// Cuts short an emulator's waits, at shutdown.
    pub(super) hurry: Box<dyn Fn() + Send + Sync>,
}

/// A drive, and its place in a library.
pub(super) struct Bay {
    pub(super) drive: Drive,
    pub(super) name: String,
    pub(super) library: String,
    /// What it held when it was opened. Empty for a cartridge without a label.
    pub(super) found_loaded: Option<String>,
    element: ElementAddress,
    robot: Arc<Robot>,
}

/// Blocks.
pub(super) fn open(config: &LibraryConfig, board: &Arc<Board>) -> Result<Library, HardwareError> {
    let LibraryKind::Virtual(settings) = &config.kind;
    let emulator = open_virtual(settings)?;
    crate::seams::plug_in(&settings.path, emulator.controls());
    let robot = Arc::new(Robot::new(&config.name, Changer::open(emulator.changer())?, Arc::clone(board)));
    let inventory = robot.look()?;
    let mut bays = Vec::new();
    for number in 0..usize::from(settings.drives) {
        let drive = Drive::open(emulator.drive(number)?)?;
        let name = drive.identity().serial.clone();
        let element = inventory.drive_with_serial(&name).ok_or_else(|| HardwareError::UnknownDrive(name.clone()))?;
        let found_loaded = element.full.then(|| element.barcode.clone().unwrap_or_default());
        let (library, robot) = (config.name.clone(), Arc::clone(&robot));
        bays.push(Bay { drive, name, library, found_loaded, element: element.address, robot });
    }
    Ok(Library { robot, bays, hurry: Box::new(move || emulator.skip_waits()) })
}

fn open_virtual(settings: &VirtualConfig) -> Result<VirtualLibrary, HardwareError> {
    Ok(VirtualLibrary::open(emulator::LibraryConfig {
        drives: settings.drives.into(),
        cartridges: settings.cartridges.into(),
        barcode_prefix: settings.barcode_prefix.clone(),
        capacity_bytes: settings.capacity,
        time_scale: settings.time_scale,
        mount_time: settings.mount_time,
        rate: settings.rate,
        ..emulator::LibraryConfig::new(&settings.path)
    })?)
}

impl Bay {
    /// Has the robot bring a cartridge to the empty drive.
    pub(super) fn fetch(&mut self, barcode: &str) -> Result<(), HardwareError> {
        self.robot.fetch(barcode, self.element)
    }

    /// Ejects the cartridge, if there is one, and has the robot take it back to a slot.
    pub(super) fn put_back(&mut self) -> Result<(), HardwareError> {
        self.drive.unload()?;
        self.robot.put_back(self.element)
    }

    /// What the changer says that the drive holds, which is all there is to go on after a failed move.
    pub(super) fn holds(&self) -> Result<Option<String>, HardwareError> {
        let inventory = self.robot.look()?;
        let element = inventory.element(self.element).filter(|element| element.full);
        Ok(element.map(|element| element.barcode.clone().unwrap_or_default()))
    }
}
