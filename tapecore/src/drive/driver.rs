//! The SSC driver: opening a drive, loading and unloading.

use std::time::Duration;

use super::encryption::Encryption;
use super::error::optional;
use super::media::generation_of_product;
use super::reaction::{Failure, Head};
use super::settings::Settings;
use super::statistics::Health;
use super::timeouts::{LONGEST_LOAD, Timeouts};
use super::{Appended, Attribute, Capacity, DriveError, Position, Record, Spaced, Tape};
use crate::scsi::command::Command;
use crate::scsi::exchange::POLL_INTERVAL;
use crate::scsi::reply::{DeviceKind, Identity, identify, parse_block_limit, parse_timeouts};
use crate::scsi::{BoxedTransport, Data, SenseKey};

/// How often a drive may still call itself empty after the robot has let go of the cartridge.
const EMPTY_POLLS: u32 = 30;
const CLEANING_POLLS: u32 = 1800;

/// Whether a drive holds a cartridge.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DriveStatus {
    Empty,
    /// A cartridge sits in the drive's mouth.
    Ejected,
    /// Loading, unloading, calibrating or cleaning.
    Busy,
    Loaded,
}

/// One tape drive. Dropping it undoes the settings that would hinder the next program, and moves no tape.
pub struct Drive {
    pub(super) transport: BoxedTransport,
    pub(super) identity: Identity,
    pub(super) timeouts: Timeouts,
    /// How long a command waits for a drive that is busy with something else.
    pub(super) patience: Duration,
    pub(super) block_limit: usize,
    pub(super) head: Head,
    /// Writes since the last flush, which only the drive's buffer may hold.
    pub(super) unflushed: bool,
    pub(super) near_end: bool,
    /// A loss that only a statistics poll has seen. The next operation reports it.
    pub(super) unreported: Option<DriveError>,
    pub(super) settings: Settings,
    pub(super) encryption: Encryption,
    pub(super) reservation_key: Option<u64>,
    pub(super) health: Health,
    /// Holds a record together with its checksum.
    pub(super) scratch: Vec<u8>,
}

impl std::fmt::Debug for Drive {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Drive").field("identity", &self.identity).field("head", &self.head).finish_non_exhaustive()
    }
}

impl Drive {
    /// Identifies the drive and turns block protection on where it has that. The tape, if any, does not move.
    pub fn open(transport: BoxedTransport) -> Result<Self, DriveError> {
        Self::open_with(transport, None)
    }

    /// Like [`Drive::open`], after [`Drive::reserve`]. A drive that this host reserved before a crash, over another
    /// path, answers nothing else until then.
    pub fn open_reserved(transport: BoxedTransport, key: u64) -> Result<Self, DriveError> {
        Self::open_with(transport, Some(key))
    }

    fn open_with(transport: BoxedTransport, reservation_key: Option<u64>) -> Result<Self, DriveError> {
        let blank = String::new;
        let mut drive = Self {
            block_limit: 0,
            transport,
            identity: Identity {
                kind: DeviceKind::Other,
                vendor: blank(),
                product: blank(),
                revision: blank(),
                serial: blank(),
            },
            timeouts: Timeouts::default(),
            patience: LONGEST_LOAD,
            head: Head::Unloaded,
            unflushed: false,
            near_end: false,
            unreported: None,
            settings: Settings::default(),
            encryption: Encryption::default(),
            reservation_key: None,
            health: Health::default(),
            scratch: Vec::new(),
        };
        drive.identify()?;
        if let Some(key) = reservation_key {
            drive.reserve(key)?;
        }
        if drive.status()? == DriveStatus::Loaded {
            drive.head = Head::Unasked;
        }
        if let Some(reply) = optional(drive.query(&Command::report_timeouts(8192), 8192))? {
            drive.timeouts.recommended = parse_timeouts(&reply).unwrap_or_default();
        }
        let limit = parse_block_limit(&drive.query(&Command::read_block_limits(), 6)?)?;
        drive.block_limit = limit.unwrap_or(0xFF_FFFF);
        drive.set_block_protection(true)?;
        Ok(drive)
    }

    fn identify(&mut self) -> Result<(), DriveError> {
        self.identity = identify(|page| optional(self.query(&Command::inquiry(page, 252), 252)))?;
        if self.identity.kind != DeviceKind::Drive {
            let Identity { vendor, product, .. } = &self.identity;
            return Err(DriveError::Refused(format!("{vendor} {product} is not a tape drive").into()));
        }
        self.timeouts.generation = generation_of_product(&self.identity.product);
        Ok(())
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The LTO generation, if the product name tells.
    pub fn generation(&self) -> Option<u8> {
        self.timeouts.generation
    }

    /// Asks once, without waiting. A cartridge that cannot be used still counts as present.
    pub fn status(&mut self) -> Result<DriveStatus, DriveError> {
        let patience = std::mem::take(&mut self.patience);
        let answer = self.send(&Command::test_unit_ready(), Data::None);
        self.patience = patience;
        match answer {
            Ok(_) => Ok(DriveStatus::Loaded),
            Err(Failure::Sense(sense)) if sense.is_becoming_ready() => Ok(DriveStatus::Busy),
            Err(Failure::Sense(sense)) if sense.code() == (2, 0x04, 0x02) => Ok(DriveStatus::Ejected),
            Err(failure) => match self.explain(&Command::test_unit_ready(), failure) {
                DriveError::NoCartridge => Ok(DriveStatus::Empty),
                DriveError::Unusable(_) | DriveError::Medium(_) => Ok(DriveStatus::Ejected),
                error => Err(error),
            },
        }
    }

    /// Waits until the cartridge that is in the drive, or on its way in, is ready. Whatever was known about the
    /// tape before is forgotten, so check its label next.
    pub fn load(&mut self) -> Result<(), DriveError> {
        self.forget_cartridge();
        let (mut empty_polls, mut asked_to_load) = (0, false);
        loop {
            match self.send(&Command::test_unit_ready(), Data::None) {
                Ok(_) => break,
                Err(Failure::Sense(sense)) if sense.code() == (2, 0x04, 0x02) && !asked_to_load => {
                    asked_to_load = true;
                    self.run(&Command::load(), Data::None)?;
                }
                Err(Failure::Sense(sense))
                    if (sense.key, sense.asc) == (SenseKey::NOT_READY, 0x3A) && empty_polls < EMPTY_POLLS =>
                {
                    empty_polls += 1;
                    self.transport.pause(POLL_INTERVAL);
                }
                // Nothing has been done yet that a deferred error or a broken link could void.
                Err(Failure::Unknown(_) | Failure::Fatal(DriveError::PositionLost(_))) if empty_polls < EMPTY_POLLS => {
                    empty_polls += 1;
                    self.forget_cartridge();
                }
                Err(failure) => return Err(self.explain(&Command::test_unit_ready(), failure)),
            }
        }
        self.head = Head::Unasked;
        self.health.cartridge_changed();
        Ok(())
    }

    /// Rewinds and ejects. An empty drive is no error.
    pub fn unload(&mut self) -> Result<(), DriveError> {
        // What is still buffered is void either way: only a flush makes a promise.
        self.forget_cartridge();
        let mut attempt = || {
            self.prevent_removal(false)?;
            match self.send(&Command::unload(), Data::None) {
                Err(Failure::Sense(sense)) if sense.code() == (2, 0x04, 0x02) => Ok(()),
                Err(failure) => Err(self.explain(&Command::unload(), failure)),
                Ok(_) => Ok(()),
            }
        };
        // A deferred error stops the first try from running.
        let result = attempt().or_else(|error| match error {
            DriveError::PositionLost(_) => attempt(),
            error => Err(error),
        });
        self.forget_cartridge();
        match result {
            Err(DriveError::NoCartridge) => Ok(()),
            other => other,
        }
    }

    /// Ends the use of a cartridge without ejecting it. Anyone may take it out, so the next use begins with a load.
    pub fn leave_loaded(&mut self) -> Result<(), DriveError> {
        self.forget_cartridge();
        self.clear_key()?;
        self.prevent_removal(false).map(drop)
    }

    /// Waits for the cleaning cartridge that was just put in to do its work, and ejects it. The next poll's alerts
    /// say whether it was spent.
    pub fn wait_for_cleaning(&mut self) -> Result<(), DriveError> {
        self.forget_cartridge();
        let mut started = false;
        for poll in 0..CLEANING_POLLS {
            match self.status()? {
                DriveStatus::Busy => started = true,
                DriveStatus::Empty if !started && poll < EMPTY_POLLS => {}
                _ => {
                    self.health.cleaned();
                    return self.unload();
                }
            }
            self.transport.pause(POLL_INTERVAL);
        }
        Err(DriveError::Hardware("cleaning does not end".into()))
    }

    fn forget_cartridge(&mut self) {
        self.head = Head::Unloaded;
        self.unflushed = false;
        self.near_end = false;
        self.unreported = None;
        self.encryption.forget_state();
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        // A drive may flush when its settings change, and writes that were abandoned should stay so.
        if self.unflushed || self.identity.kind != DeviceKind::Drive || std::thread::panicking() {
            return;
        }
        self.forget_cartridge();
        self.patience = Duration::ZERO;
        let restored = self.restore_defaults().and_then(|()| self.clear_key()).and_then(|()| self.release());
        if let Err(error) = restored {
            tracing::debug!(drive = ?self.identity.serial, %error, "could not restore the drive's settings");
        }
    }
}

impl Tape for Drive {
    fn position(&mut self) -> Result<Position, DriveError> {
        self.confirm_position()
    }

    fn locate(&mut self, target: Position) -> Result<(), DriveError> {
        self.move_to(target)
    }

    fn locate_end(&mut self, partition: u8) -> Result<Position, DriveError> {
        self.move_to_end(partition)
    }

    fn space_filemarks(&mut self, count: i32) -> Result<Spaced, DriveError> {
        self.pass_filemarks(count)
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<Record, DriveError> {
        self.read_record(buffer)
    }

    fn write(&mut self, record: &[u8]) -> Result<Appended, DriveError> {
        self.write_record(record)
    }

    fn write_filemark(&mut self) -> Result<Appended, DriveError> {
        self.write_filemarks(1, false)
    }

    fn flush(&mut self, filemarks: u32) -> Result<Appended, DriveError> {
        self.write_filemarks(filemarks, true)
    }

    fn allow_overwrite(&mut self) -> Result<(), DriveError> {
        self.permit_overwrite()
    }

    fn read_attribute(&mut self, partition: u8, id: u16) -> Result<Option<Attribute>, DriveError> {
        self.fetch_attribute(partition, id)
    }

    fn write_attribute(&mut self, partition: u8, attribute: &Attribute) -> Result<(), DriveError> {
        self.store_attribute(partition, attribute)
    }

    fn partition_count(&mut self) -> Result<u8, DriveError> {
        Ok(self.partition_page()?.bytes[3].saturating_add(1))
    }

    fn format_two_partitions(&mut self) -> Result<(), DriveError> {
        self.format()
    }

    fn capacity(&mut self, partition: u8) -> Result<Capacity, DriveError> {
        self.partition_capacity(partition)
    }

    fn reserve_before_end(&mut self, bytes: u64) -> Result<bool, DriveError> {
        self.set_early_warning(bytes)
    }

    fn is_write_protected(&mut self) -> Result<bool, DriveError> {
        Ok(self.mode_page(0x10, 0, 0)?.write_protected)
    }

    fn max_record_bytes(&self) -> usize {
        self.block_limit.min(self.transport.max_transfer_bytes().min(0xFF_FFFF).saturating_sub(self.checksum_bytes()))
    }
}
