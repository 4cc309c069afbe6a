//! The emulator, through the real drivers.

mod cartridges;
mod library;
mod tape;

use std::path::PathBuf;

use super::*;
use crate::changer::Changer;
use crate::drive::{Drive, Position, Record, Tape};

pub(crate) const CAPACITY: u64 = 16_000_000;

pub(crate) fn at(partition: u8, block: u64) -> Position {
    Position { partition, block }
}

/// A library with `TW0001L9` formatted and ready in its first drive, at the start of partition 1.
pub(crate) struct Bench {
    pub drive: Drive,
    pub changer: Changer,
    pub library: VirtualLibrary,
    pub directory: tempfile::TempDir,
}

impl Bench {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(configure: impl FnOnce(&mut LibraryConfig)) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut config = LibraryConfig { cartridges: 2, ..LibraryConfig::instant(directory.path(), CAPACITY) };
        configure(&mut config);
        let barcode = config.barcode(1);
        let mut bench = Self::open(config, directory);
        bench.mount(&barcode).unwrap();
        bench.drive.format_two_partitions().unwrap();
        bench.drive.locate(at(1, 0)).unwrap();
        bench
    }

    fn open(config: LibraryConfig, directory: tempfile::TempDir) -> Self {
        let library = VirtualLibrary::open(config).unwrap();
        let drive = Drive::open(library.drive(0).unwrap()).unwrap();
        Self { drive, changer: Changer::open(library.changer()).unwrap(), library, directory }
    }

    /// Returns whatever the drive holds to its slot first.
    pub fn mount(&mut self, barcode: &str) -> Result<(), crate::drive::DriveError> {
        self.put_away();
        let inventory = self.changer.inventory().unwrap();
        self.changer.move_cartridge(inventory.find(barcode).unwrap().address, inventory.drives[0].address).unwrap();
        self.drive.load()
    }

    pub fn put_away(&mut self) {
        self.drive.unload().unwrap();
        let inventory = self.changer.inventory().unwrap();
        let station = &inventory.drives[0];
        if station.full {
            self.changer.move_cartridge(station.address, inventory.home_for(station).unwrap()).unwrap();
        }
    }

    /// As after a kill: nothing is flushed or put away.
    pub fn restart(self, configure: impl FnOnce(&mut LibraryConfig)) -> Self {
        let Self { drive, changer, library, directory } = self;
        let mut config = library.config().clone();
        drop((drive, changer, library));
        configure(&mut config);
        Self::open(config, directory)
    }

    pub fn path(&self, barcode: &str) -> PathBuf {
        self.directory.path().join(format!("{barcode}.tape"))
    }

    pub fn inject(&self, fault: Fault) {
        self.library.controls().inject(fault);
    }

    pub fn write(&mut self, records: &[&str]) {
        for record in records {
            self.drive.write(record.as_bytes()).unwrap();
        }
    }

    pub fn contents(&mut self) -> Vec<String> {
        contents(&mut self.drive, 1)
    }
}

/// A partition's records as text, with `|` for a filemark.
pub(crate) fn contents(drive: &mut Drive, partition: u8) -> Vec<String> {
    drive.locate(at(partition, 0)).unwrap();
    let mut buffer = vec![0; 1 << 16];
    std::iter::from_fn(|| match drive.read(&mut buffer).unwrap() {
        Record::Data(length) => Some(String::from_utf8_lossy(&buffer[..length]).into_owned()),
        Record::Filemark => Some("|".to_owned()),
        Record::EndOfData => None,
    })
    .collect()
}
