//! A loaded cartridge as numbered records and filemarks in partitions.

use super::DriveError;

/// Where the next read or write happens. Records and filemarks each take one block number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    /// The physical partition, from 0.
    pub partition: u8,
    pub block: u64,
}

/// What a read found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Record {
    /// This many bytes, at the start of the buffer.
    Data(usize),
    Filemark,
    EndOfData,
}

/// A write that succeeded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Appended {
    Ok,
    /// Past the programmable or the plain early warning: finish up and write the index.
    NearEnd,
}

/// Where spacing over filemarks stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Spaced {
    /// After the last mark going forward, before it going back.
    AtFilemark,
    AtBeginning,
    AtEndOfData,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AttributeFormat {
    Binary,
    Ascii,
    Text,
}

/// One attribute in cartridge memory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attribute {
    pub id: u16,
    pub format: AttributeFormat,
    pub value: Vec<u8>,
}

/// The drive's estimate for one partition, up to plain early warning.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Capacity {
    pub total_bytes: u64,
    pub remaining_bytes: u64,
}

/// The operations that a file system on tape needs.
pub trait Tape {
    /// Asks the drive where it is; never answers from a count of our own.
    fn position(&mut self) -> Result<Position, DriveError>;
    fn locate(&mut self, target: Position) -> Result<(), DriveError>;
    /// Moves to the end of the partition's data.
    fn locate_end(&mut self, partition: u8) -> Result<Position, DriveError>;
    /// Passes `count` filemarks, backwards if negative.
    fn space_filemarks(&mut self, count: i32) -> Result<Spaced, DriveError>;

    fn read(&mut self, buffer: &mut [u8]) -> Result<Record, DriveError>;
    /// Buffers one record. Everything after it in the partition is discarded.
    fn write(&mut self, record: &[u8]) -> Result<Appended, DriveError>;
    /// Buffers one filemark.
    fn write_filemark(&mut self) -> Result<Appended, DriveError>;
    /// Writes `filemarks` marks, which may be none, and returns once all buffered writes are on the medium.
    fn flush(&mut self, filemarks: u32) -> Result<Appended, DriveError>;
    /// Announces that the next write here replaces data on purpose, which a drive in append-only mode requires.
    fn allow_overwrite(&mut self) -> Result<(), DriveError>;

    fn read_attribute(&mut self, partition: u8, id: u16) -> Result<Option<Attribute>, DriveError>;
    fn write_attribute(&mut self, partition: u8, attribute: &Attribute) -> Result<(), DriveError>;

    fn partition_count(&mut self) -> Result<u8, DriveError>;
    /// Erases the cartridge and divides it into a smallest partition 0 and the rest as partition 1.
    fn format_two_partitions(&mut self) -> Result<(), DriveError>;
    fn capacity(&mut self, partition: u8) -> Result<Capacity, DriveError>;
    /// Asks for [`Appended::NearEnd`] this many bytes before plain early warning. False if the drive cannot do that.
    fn reserve_before_end(&mut self, bytes: u64) -> Result<bool, DriveError>;
    fn is_write_protected(&mut self) -> Result<bool, DriveError>;
    /// The longest record that the drive and its link can carry.
    fn max_record_bytes(&self) -> usize;
}
