//! Making cartridge files.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use rustix::fs::{CWD, RenameFlags};

use super::format::{HEAP_OFFSET, Header, MAGIC, Root};
use super::{Cartridge, Object};
use crate::drive::{CartridgeKind, Media, Position};
use crate::emulator::config::{LEAST_CAPACITY, MOST_CAPACITY};
use crate::emulator::{Access, EmulatorError};

/// Makes a blank cartridge, unless the file exists. Its name is its barcode, which sets generation and kind.
pub fn create_cartridge(path: &Path, capacity_bytes: u64) -> Result<(), EmulatorError> {
    if !(LEAST_CAPACITY..=MOST_CAPACITY).contains(&capacity_bytes) {
        return Err(EmulatorError::Config("capacity must be from 4 MB to 1000 TB".to_owned()));
    }
    create(path, capacity_bytes, true).map_err(EmulatorError::at(path))
}

/// Makes a cartridge with two partitions, the second full of zeroed records that take no room on disk. It is for
/// measuring seeks at full size. Gives the number of records.
pub fn create_full_cartridge(path: &Path, capacity_bytes: u64, block_bytes: u32) -> Result<u64, EmulatorError> {
    if !(1..=8 << 20).contains(&block_bytes) || capacity_bytes / u64::from(block_bytes) >= 1 << 32 {
        return Err(EmulatorError::Config(format!("a cartridge cannot be filled with {block_bytes}-byte records")));
    }
    create_cartridge(path, capacity_bytes)?;
    let fill = || {
        let mut cartridge = Cartridge::open(path, Access::ReadWrite, false)?;
        cartridge.format(true)?;
        let records = (cartridge.lane(1).bytes / u64::from(block_bytes)).max(1);
        cartridge.append(
            Position { partition: 1, block: 0 },
            Object { length: block_bytes, key: 0, offset: 0 },
            records,
        );
        cartridge.flush().map(|()| records)
    };
    fill().map_err(EmulatorError::at(path))
}

pub fn is_cartridge_file(path: &Path) -> bool {
    let mut magic = [0; MAGIC.len()];
    path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok() && magic == *MAGIC
}

/// The file appears whole or not at all, and never in the place of another.
pub(crate) fn create(path: &Path, capacity_bytes: u64, durable: bool) -> io::Result<()> {
    let barcode = path.file_stem().unwrap_or_default().to_string_lossy();
    let serial = uuid::Uuid::new_v4();
    let header = Header {
        media: Media::from_barcode(&barcode).unwrap_or(Media::Lto9),
        kind: CartridgeKind::from_barcode(&barcode),
        capacity_bytes,
        serial: serial.into_bytes(),
    };
    let draft = path.with_file_name(format!(".{serial}.new"));
    let write = || {
        let file = File::create_new(&draft)?;
        file.set_len(HEAP_OFFSET)?;
        header.write(&file)?;
        let mut root = Root { changes: 1, ..Root::default() };
        root.point_to_table(HEAP_OFFSET, &[]);
        root.write(&file, 0)?;
        root.write(&file, 1)?;
        if durable {
            file.sync_all()?;
        }
        // Some file systems have only the one way, and some only the other.
        rustix::fs::renameat_with(CWD, &draft, CWD, path, RenameFlags::NOREPLACE)
            .or_else(|_| fs::hard_link(&draft, path))
    };
    let written = write();
    let _ = fs::remove_file(&draft);
    written?;
    match path.parent().filter(|parent| durable && !parent.as_os_str().is_empty()) {
        Some(directory) => File::open(directory)?.sync_all(),
        None => Ok(()),
    }
}
