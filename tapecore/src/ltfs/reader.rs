//! Reading file data by position.

use std::io;

use super::{File, LtfsError};
use crate::drive::{DriveError, Position, Record, Tape};

/// Where a byte of file data lies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Location {
    pub position: Position,
    /// From the start of the block.
    pub byte_offset: u32,
}

impl Location {
    /// Stands for bytes that are not on tape and read as zeros. `near` only serves to order reads.
    pub fn hole(near: Position) -> Self {
        Self { position: near, byte_offset: u32::MAX }
    }

    pub fn is_hole(self) -> bool {
        self.byte_offset == u32::MAX
    }

    /// The place that lies `bytes` further on in the same extent.
    pub fn advanced(self, bytes: u64, block_bytes: u32) -> Self {
        if self.is_hole() {
            return self;
        }
        let (offset, block_bytes) = (bytes.saturating_add(self.byte_offset.into()), u64::from(block_bytes.max(1)));
        let block = self.position.block.saturating_add(offset / block_bytes);
        Self { position: Position { block, ..self.position }, byte_offset: (offset % block_bytes) as u32 }
    }
}

/// Reads extents with no need of an index. It remembers one block, so use a new reader for each cartridge.
///
/// Reads that follow each other on tape neither move the head nor read a block twice. The drive may be used for other
/// things between calls.
pub struct ExtentReader {
    buffer: Vec<u8>,
    /// The block in the buffer, and its length.
    held: Option<(Position, usize)>,
}

impl ExtentReader {
    pub fn new(block_bytes: u32) -> Self {
        Self { buffer: vec![0; block_bytes.max(1) as usize], held: None }
    }

    /// Fills `out` from the extent that begins at `start`, leaving out its first `skip` bytes.
    pub fn read(&mut self, tape: &mut dyn Tape, start: Location, skip: u64, out: &mut [u8]) -> Result<(), LtfsError> {
        if start.is_hole() {
            out.fill(0);
            return Ok(());
        }
        let block_bytes = self.buffer.len();
        let mut next = start.advanced(skip, block_bytes as u32);
        let mut head = None;
        let mut rest = out;
        while !rest.is_empty() {
            let (at, offset) = (next.position, next.byte_offset as usize);
            let (part, later) = rest.split_at_mut(rest.len().min(block_bytes - offset));
            let length = match self.held {
                Some((held, length)) if held == at => length,
                _ if part.len() == block_bytes => read_block(tape, &mut head, at, part)?,
                _ => {
                    self.held = None;
                    let length = read_block(tape, &mut head, at, &mut self.buffer)?;
                    self.held = Some((at, length));
                    length
                }
            };
            if length < offset + part.len() {
                return Err(LtfsError::MissingData { at, found: "the record is too short" });
            }
            if self.held.is_some_and(|(held, _)| held == at) {
                part.copy_from_slice(&self.buffer[offset..offset + part.len()]);
            }
            next = next.advanced(part.len() as u64, block_bytes as u32);
            rest = later;
        }
        Ok(())
    }

    /// Reads from `offset` in a file, with zeros for holes. Returns less than fills `out` only at the file's end.
    pub fn read_file(
        &mut self,
        tape: &mut dyn Tape,
        file: &File,
        offset: u64,
        out: &mut [u8],
    ) -> Result<usize, LtfsError> {
        let count = file.length.saturating_sub(offset).min(out.len() as u64) as usize;
        let end = offset + count as u64;
        let first = file.extents.partition_point(|extent| extent.file_end() <= offset);
        let mut filled = 0;
        for extent in file.extents[first..].iter().take_while(|extent| extent.file_offset < end) {
            let from = extent.file_offset.max(offset);
            let (start, stop) = ((from - offset) as usize, (extent.file_end().min(end) - offset) as usize);
            out[filled..start].fill(0);
            self.read(tape, extent.start, from - extent.file_offset, &mut out[start..stop])?;
            filled = stop;
        }
        out[filled..count].fill(0);
        Ok(count)
    }

    /// A file as a stream. Its errors wrap an [`LtfsError`].
    pub fn open<'a>(&'a mut self, tape: &'a mut dyn Tape, file: &'a File) -> FileReader<'a> {
        FileReader { reader: self, tape, file, offset: 0 }
    }
}

/// `head` is where the drive is known to be, which saves asking it for each block.
fn read_block(
    tape: &mut dyn Tape,
    head: &mut Option<Position>,
    at: Position,
    buffer: &mut [u8],
) -> Result<usize, LtfsError> {
    let missing = |found| LtfsError::MissingData { at, found };
    let mut read = || {
        if *head != Some(at) && tape.position()? != at {
            tape.locate(at)?;
        }
        tape.read(buffer)
    };
    match read() {
        Ok(Record::Data(length)) => {
            *head = Some(Position { block: at.block + 1, ..at });
            Ok(length)
        }
        Ok(Record::Filemark) => Err(missing("there is a filemark")),
        Ok(Record::EndOfData) | Err(DriveError::PastEndOfData | DriveError::MissingEndOfData) => {
            Err(missing("the recorded data ends before it"))
        }
        Err(DriveError::RecordTooLong { .. }) => Err(missing("the record is longer than the block size")),
        Err(error) => Err(error.into()),
    }
}

pub struct FileReader<'a> {
    reader: &'a mut ExtentReader,
    tape: &'a mut dyn Tape,
    file: &'a File,
    offset: u64,
}

impl io::Read for FileReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read_file(self.tape, self.file, self.offset, out).map_err(io::Error::other)?;
        self.offset += count as u64;
        Ok(count)
    }
}
