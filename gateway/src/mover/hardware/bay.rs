//! A drive, and its place in a library.

use std::path::PathBuf;
use std::sync::Arc;

use tapecore::changer::ElementAddress;
use tapecore::drive::{CartridgeKind, Drive, KeyId};

use super::{Devices, HardwareError, Robot, reservation_key};
use crate::catalog::tape_queue::Lane;
use crate::config::{Config, DriveFeatures, DriveName, TapeKeys};

pub(super) enum Feeder {
    Robot { robot: Arc<Robot>, element: ElementAddress },
    Hand,
}

pub(in crate::mover) struct Bay {
    pub(in crate::mover) drive: Drive,
    pub(in crate::mover) name: String,
    pub(in crate::mover) library: String,
    /// What it held when it was opened. Empty for a cartridge without a label.
    pub(in crate::mover) found_loaded: Option<String>,
    pub(in crate::mover) features: DriveFeatures,
    /// Learnt when it is first wanted, since some drives will not say while they are empty.
    pub(in crate::mover) lacks_encryption: bool,
    feeder: Feeder,
    reservation_key: u64,
    /// Read at each load, so that a key which is made or imported needs no restart.
    key_file: PathBuf,
    /// What the loaded cartridge is encrypted with.
    key: Option<KeyId>,
}

impl Bay {
    pub(super) fn open(
        site: &Config,
        library: &str,
        devices: &Devices,
        name: &DriveName,
        feeder: Feeder,
    ) -> Result<Self, HardwareError> {
        let reservation_key = reservation_key(&site.node);
        let mut drive = devices.open_drive(&name.serial, reservation_key)?;
        drive.require_partitions()?;
        let mut bay = Self {
            lacks_encryption: false,
            drive,
            name: name.serial.clone(),
            library: library.to_owned(),
            found_loaded: None,
            features: devices.features,
            feeder,
            reservation_key,
            key_file: site.tape_key_file.clone(),
            key: None,
        };
        bay.found_loaded = bay.holds()?;
        Ok(bay)
    }

    pub(in crate::mover) fn is_fed_by_hand(&self) -> bool {
        matches!(self.feeder, Feeder::Hand)
    }

    fn robot(&self) -> Result<(&Robot, ElementAddress), HardwareError> {
        if let Feeder::Robot { robot, element } = &self.feeder {
            Ok((robot, *element))
        } else {
            Err(HardwareError::NoRobot)
        }
    }

    /// Has the robot bring a cartridge to the empty drive.
    pub(in crate::mover) fn fetch(&mut self, barcode: &str) -> Result<(), HardwareError> {
        let (robot, element) = self.robot()?;
        robot.fetch(barcode, element)
    }

    /// Ejects the cartridge, if there is one, and has the robot take it back to a slot. Without a robot it stays in
    /// the drive, since only a person could put it back, and the eject button is unlocked.
    pub(in crate::mover) fn put_back(&mut self) -> Result<(), HardwareError> {
        let Feeder::Robot { robot, element } = &self.feeder else { return Ok(self.drive.leave_loaded()?) };
        self.drive.unload()?;
        robot.put_back(*element)
    }

    /// What the changer says that the drive holds, which is all there is to go on after a failed move.
    pub(in crate::mover) fn holds(&self) -> Result<Option<String>, HardwareError> {
        let Feeder::Robot { robot, element } = &self.feeder else { return Ok(None) };
        let inventory = robot.look()?;
        let element = inventory.element(*element).filter(|element| element.full);
        Ok(element.map(|element| element.barcode.clone().unwrap_or_default()))
    }

    /// Waits for the cartridge in the drive, and sets the drive up to read it and to append to it.
    pub(in crate::mover) fn make_ready(&mut self) -> Result<(), HardwareError> {
        self.drive.load()?;
        self.drive.prevent_removal(true)?;
        // The mode can be left only with the drive empty, and would hinder whoever next used a lone drive's tape.
        if self.features.append_only && !self.is_fed_by_hand() {
            self.drive.set_append_only(true)?;
        }
        // Cartridges that are not encrypted can do without the keys.
        let keys = TapeKeys::load(&self.key_file).inspect_err(|error| tracing::error!("{error}")).unwrap_or_default();
        self.drive.set_keys(keys.for_drive());
        self.key = self.drive.adopt_cartridge_key()?;
        Ok(())
    }

    /// Why the loaded cartridge cannot be written here, if it cannot.
    pub(in crate::mover) fn obstacle_to_writing(&mut self) -> Result<Option<&'static str>, HardwareError> {
        let medium = self.drive.medium()?;
        Ok(match medium.kind {
            CartridgeKind::Worm => Some("it is WORM, which cannot hold LTFS"),
            CartridgeKind::Cleaning => Some("it is a cleaning cartridge"),
            CartridgeKind::Data if medium.writable => None,
            CartridgeKind::Data => Some("it is write-protected, or of a generation that the drive only reads"),
        })
    }

    /// Sets the drive to write as a lane asks. A `new` volume gets the current key, and any other keeps its own.
    pub(in crate::mover) fn record_for(&mut self, lane: &Lane, new: bool) -> Result<(), HardwareError> {
        if lane.is_encrypted() {
            self.lacks_encryption = !self.drive.can_encrypt()?;
            if self.lacks_encryption {
                return Err(HardwareError::Failed(format!("drive {} does not offer AES-256-GCM", self.name)));
            }
        }
        if new {
            let keys = if lane.is_encrypted() { TapeKeys::load(&self.key_file)? } else { TapeKeys::default() };
            self.key = keys.current();
            if self.key.is_some() {
                self.drive.set_keys(keys.for_drive());
            }
        }
        match self.key {
            None if lane.is_encrypted() && new => return Err(HardwareError::NoKey),
            None if lane.is_encrypted() => {
                return Err(HardwareError::Failed(
                    "it should be encrypted with one of our keys, and is not".to_owned(),
                ));
            }
            key => self.drive.encrypt_with(key)?,
        }
        self.drive.set_compression(lane.is_compressed())?;
        Ok(())
    }

    pub(in crate::mover) fn key(&self) -> Option<KeyId> {
        self.key
    }

    /// Has a cleaning cartridge brought to the empty drive, and names it. It stays there until put back.
    pub(in crate::mover) fn fetch_cleaner(&mut self) -> Result<String, HardwareError> {
        let (robot, element) = self.robot()?;
        robot.fetch_cleaner(element)
    }

    /// Takes the drive up again after an operator has seen to it.
    pub(in crate::mover) fn reclaim(&mut self) -> Result<(), HardwareError> {
        if self.features.reserve {
            // The first try reports whatever happened to the drive meanwhile.
            self.drive.reserve(self.reservation_key).or_else(|_| self.drive.reserve(self.reservation_key))?;
        }
        self.put_back()
    }
}

#[cfg(test)]
mod tests {
    use tapecore::scsi::command::opcode;

    use super::*;
    use crate::mover::board::Board;

    #[test]
    fn the_drive_compresses_or_not_as_the_lane_says() {
        let directory = tempfile::tempdir().unwrap();
        let config = Config::parse("[[library]]\ntime_scale = 0\ncartridges = 1", directory.path()).unwrap();
        let (library, mut bays) = super::super::open(&config, &config.libraries[0], &Arc::new(Board::new())).unwrap();
        let (bay, controls) = (&mut bays[0], library.emulated.as_ref().unwrap().controls());
        bay.fetch("TW0001L9").and_then(|()| bay.make_ready()).unwrap();
        for compressed in [false, true] {
            bay.record_for(&Lane::new("default", 1, compressed, false), true).unwrap();
            controls.start_trace();
            assert!(bay.drive.set_compression(compressed).unwrap());
            assert!(controls.take_trace().iter().all(|sent| sent.cdb[0] != opcode::MODE_SELECT), "it was not set yet");
        }
    }
}
