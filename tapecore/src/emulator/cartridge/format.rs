//! The fixed parts of a `.tape` file: a header, and two copies of the root that names everything else.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::table::Table;
use crate::drive::{CartridgeKind, Media};
use crate::emulator::config::{LEAST_CAPACITY, MOST_CAPACITY};
use crate::scsi::command::put;
use crate::scsi::reply::{Fields, ParseError, RawAttribute, attribute_list, parse_attributes};

pub(super) const MAGIC: &[u8; 16] = b"TAPEWELL-VTAPE\r\n";
const VERSION: u64 = 1;
const HEADER_BYTES: usize = 52;
const ROOT_BYTES: usize = 32 * 1024;
const ROOT_OFFSETS: [u64; 2] = [4096, 4096 + ROOT_BYTES as u64];
pub(super) const HEAP_OFFSET: u64 = 4096 + 2 * ROOT_BYTES as u64;
const LONGEST_TABLE: u64 = 1 << 30;

pub(super) fn invalid(why: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.to_string())
}

fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::crc32_iscsi(bytes).into()
}

/// What never changes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Header {
    pub media: Media,
    pub kind: CartridgeKind,
    pub capacity_bytes: u64,
    pub serial: [u8; 16],
}

impl Header {
    pub(super) fn write(&self, file: &File) -> io::Result<()> {
        let mut bytes = [0; HEADER_BYTES];
        bytes[..16].copy_from_slice(MAGIC);
        put(&mut bytes, 16, 4, VERSION);
        bytes[20] = self.media.density();
        bytes[21] = match self.kind {
            CartridgeKind::Data => 0,
            CartridgeKind::Worm => 1,
            CartridgeKind::Cleaning => 2,
        };
        put(&mut bytes, 24, 8, self.capacity_bytes);
        bytes[32..48].copy_from_slice(&self.serial);
        let sum = checksum(&bytes[..48]);
        put(&mut bytes, 48, 4, sum);
        file.write_all_at(&bytes, 0)
    }

    pub(super) fn read(file: &File) -> io::Result<Self> {
        let mut bytes = [0; HEADER_BYTES];
        match file.read_exact_at(&mut bytes, 0) {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
            Ok(()) if bytes.starts_with(MAGIC) => Self::parse(Fields::new("header", &bytes)).map_err(invalid),
            _ => Err(invalid("it is not a virtual cartridge")),
        }
    }

    fn parse(header: Fields<'_>) -> Result<Self, ParseError> {
        if header.number(16, 4)? != VERSION {
            return Err(header.invalid("its format version is not one that this release reads"));
        }
        let capacity_bytes = header.number(24, 8)?;
        if header.number(48, 4)? != checksum(header.slice(0, 48)?)
            || !(LEAST_CAPACITY..=MOST_CAPACITY).contains(&capacity_bytes)
        {
            return Err(header.invalid("it is damaged"));
        }
        let kinds = [CartridgeKind::Data, CartridgeKind::Worm, CartridgeKind::Cleaning];
        let mut serial = [0; 16];
        serial.copy_from_slice(header.slice(32, 16)?);
        Ok(Self {
            media: Media::from_density(header.byte(20)?).ok_or(header.invalid("its density is unknown"))?,
            kind: *kinds.get(header.size(21, 1)?).ok_or(header.invalid("its kind is unknown"))?,
            capacity_bytes,
            serial,
        })
    }
}

/// The cartridge's state at one commit.
#[derive(Debug, Clone, Default)]
pub(crate) struct Root {
    pub(super) sequence: u64,
    /// The volume change reference.
    pub changes: u64,
    pub loads: u64,
    pub(super) table_offset: u64,
    pub(super) table_bytes: u64,
    pub(super) table_checksum: u64,
    pub partitioned: bool,
    pub missing_end: [bool; 2],
    /// How often data was discarded from each partition, so that a reader without a lock can tell.
    pub(super) rewrites: [u64; 2],
    /// What hosts have written to cartridge memory, in order of id.
    pub attributes: [Vec<RawAttribute>; 2],
}

impl Root {
    pub(super) fn write(&self, file: &File, copy: usize) -> io::Result<()> {
        let mut bytes = vec![0; 8];
        let [first_rewrites, second_rewrites] = self.rewrites;
        let table = [self.table_offset, self.table_bytes, self.table_checksum];
        for number in [self.sequence, self.changes, self.loads, first_rewrites, second_rewrites].iter().chain(&table) {
            bytes.extend(number.to_be_bytes());
        }
        bytes.extend([self.partitioned, self.missing_end[0], self.missing_end[1], false].map(u8::from));
        bytes.extend(self.attributes.iter().flat_map(attribute_list));
        assert!(bytes.len() <= ROOT_BYTES, "cartridge memory outgrew the root");
        let length = bytes.len() as u64 - 8;
        put(&mut bytes, 4, 4, length);
        let sum = checksum(&bytes[4..]);
        put(&mut bytes, 0, 4, sum);
        file.write_all_at(&bytes, ROOT_OFFSETS[copy])
    }

    /// The newest whole copy, and which one it is.
    pub(super) fn read(file: &File) -> io::Result<(Self, usize)> {
        let mut bytes = vec![0; 2 * ROOT_BYTES];
        file.read_exact_at(&mut bytes, ROOT_OFFSETS[0]).map_err(cut_short)?;
        let copies = Fields::new("root", &bytes).chunks(ROOT_BYTES).enumerate();
        let whole = copies.filter_map(|(copy, fields)| Some((Self::parse(fields).ok()?, copy)));
        whole.max_by_key(|(root, _)| root.sequence).ok_or_else(|| invalid("both copies of its root are damaged"))
    }

    fn parse(copy: Fields<'_>) -> Result<Self, ParseError> {
        let root = copy.bounded_by(4, 4)?;
        let number = |index: usize| match root.number(8 + 8 * index, 8)? {
            number if number < 1 << 62 => Ok(number),
            _ => Err(root.invalid("a number is impossible")),
        };
        if root.number(0, 4)? != checksum(root.from(4).all()) {
            return Err(root.invalid("it is damaged"));
        }
        let first_list = root.from(76).bounded_by(0, 4)?.all();
        Ok(Self {
            sequence: number(0)?,
            changes: number(1)?,
            loads: number(2)?,
            rewrites: [number(3)?, number(4)?],
            table_offset: number(5)?,
            table_bytes: number(6)?,
            table_checksum: number(7)?,
            partitioned: root.flag(72, 1)?,
            missing_end: [root.flag(73, 1)?, root.flag(74, 1)?],
            attributes: [parse_attributes(first_list)?, parse_attributes(root.from(76 + first_list.len()).all())?],
        })
    }

    pub(super) fn read_table(&self, file: &File) -> io::Result<Table> {
        if self.table_bytes > LONGEST_TABLE || self.end() > file.metadata()?.len() {
            return Err(invalid("the file is cut short"));
        }
        let mut bytes = vec![0; self.table_bytes as usize];
        file.read_exact_at(&mut bytes, self.table_offset).map_err(cut_short)?;
        if checksum(&bytes) != self.table_checksum {
            return Err(invalid("its table of records is damaged"));
        }
        Table::decode(&bytes).map_err(invalid)
    }

    pub(super) fn point_to_table(&mut self, offset: u64, table: &[u8]) {
        (self.table_offset, self.table_bytes, self.table_checksum) = (offset, table.len() as u64, checksum(table));
    }

    /// The table comes after every record that it names.
    pub(super) fn end(&self) -> u64 {
        (self.table_offset + self.table_bytes).max(HEAP_OFFSET)
    }
}

fn cut_short(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { invalid("the file is cut short") } else { error }
}
