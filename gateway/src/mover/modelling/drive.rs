//! An emulated drive that says how long things take. Every cartridge is the same full one.

use std::path::Path;

use tapecore::drive::{Drive, Position, Tape};
use tapecore::emulator::{Access, LibraryConfig, LoneDrive};
use tapecore::order::{BlockRange, recall_order};

use super::{BLOCK_BYTES, BYTES_PER_SECOND, CARTRIDGE_BYTES, Outcome};

/// The emulator's figures, with a robot that is never busy.
const ROBOT_SECONDS: f64 = 12.0;
const LOAD_SECONDS: f64 = 17.0;
const UNLOAD_SECONDS: f64 = 30.0;
pub(super) const SYNC_SECONDS: f64 = 3.5;

pub(super) struct TimedDrive {
    emulator: LoneDrive,
    drive: Drive,
    pub(super) loaded: Option<String>,
}

impl TimedDrive {
    pub(super) fn new(full_cartridge: &Path) -> Outcome<Self> {
        let emulator = LoneDrive::new(&LibraryConfig::instant("", CARTRIDGE_BYTES))?;
        emulator.insert(full_cartridge, Access::ReadOnly)?;
        Ok(Self { drive: emulator.open_loaded()?, emulator, loaded: None })
    }

    /// Swaps the cartridge for another, or for none.
    pub(super) fn change(&mut self, barcode: Option<&str>) -> Outcome<f64> {
        let rewinding = self.locate(0)?;
        let unloading = if self.loaded.is_some() { rewinding + UNLOAD_SECONDS + ROBOT_SECONDS } else { 0.0 };
        self.loaded = barcode.map(str::to_owned);
        Ok(unloading + if barcode.is_some() { ROBOT_SECONDS + LOAD_SECONDS } else { 0.0 })
    }

    /// The seconds to get to some blocks, and to pass over them.
    pub(super) fn transfer(&mut self, range: BlockRange) -> Outcome<(f64, f64)> {
        let positioning = self.locate(range.start.block)?;
        self.locate(range.start.block + range.blocks)?;
        Ok((positioning, (range.blocks * BLOCK_BYTES) as f64 / BYTES_PER_SECOND))
    }

    pub(super) fn order(&mut self, ranges: &[BlockRange]) -> Outcome<Vec<usize>> {
        Ok(recall_order(&mut self.drive, ranges, BLOCK_BYTES as usize)?)
    }

    fn locate(&mut self, block: u64) -> Outcome<f64> {
        let before = self.emulator.activity().positioning;
        self.drive.locate(Position { partition: 1, block })?;
        Ok(self.emulator.activity().positioning - before)
    }
}
