//! Moving the head with proof, and runs of records as byte streams.

use std::io::{self, BufRead, Read};

use super::LtfsError;
use crate::drive::{Appended, DriveError, Position, Record, Tape};

/// A write discards everything after it in the partition, so the drive must agree on where it is.
pub(super) fn confirm(tape: &mut dyn Tape, expected: Position) -> Result<(), LtfsError> {
    let actual = tape.position()?;
    if actual == expected { Ok(()) } else { Err(LtfsError::Misplaced { expected, actual }) }
}

/// Moves to a block, or to the end of the data if that is exactly there.
pub(super) fn go_to(tape: &mut dyn Tape, target: Position) -> Result<(), LtfsError> {
    match tape.locate(target) {
        Ok(()) | Err(DriveError::MissingEndOfData | DriveError::PastEndOfData) => confirm(tape, target),
        Err(error) => Err(error.into()),
    }
}

/// Moves past the last readable block. Also tells whether the end-of-data mark is there.
pub(super) fn go_to_end(tape: &mut dyn Tape, partition: u8) -> Result<(Position, bool), DriveError> {
    match tape.locate_end(partition) {
        Ok(end) => Ok((end, true)),
        Err(DriveError::MissingEndOfData) => Ok((tape.position()?, false)),
        Err(error) => Err(error),
    }
}

/// The bytes of the records up to the next filemark.
pub(super) struct RecordSource<'a> {
    tape: &'a mut dyn Tape,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// A read was asked for more than the records hold.
    pub exhausted: bool,
    pub failure: Option<DriveError>,
}

impl<'a> RecordSource<'a> {
    pub fn new(tape: &'a mut dyn Tape, block_bytes: u32) -> Self {
        Self { tape, buffer: vec![0; block_bytes as usize], start: 0, end: 0, exhausted: false, failure: None }
    }

    pub fn last_record_was_full(&self) -> bool {
        self.end == self.buffer.len()
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        while self.start == self.end && !self.exhausted {
            match self.tape.read(&mut self.buffer) {
                Ok(Record::Data(length)) => (self.start, self.end) = (0, length),
                Ok(Record::Filemark | Record::EndOfData) | Err(DriveError::MissingEndOfData) => self.exhausted = true,
                Err(error) => return Err(io::Error::other(self.failure.insert(error).clone())),
            }
        }
        Ok(())
    }
}

impl Read for RecordSource<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for RecordSource<'_> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.start == self.end {
            self.refill()?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        self.start += count;
    }
}

/// Cuts bytes into records, and counts the blocks so that the drive's position can be checked.
pub(super) struct RecordSink {
    block_bytes: usize,
    partial: Vec<u8>,
    /// Where the next record goes.
    pub next: Position,
    pub near_end: bool,
}

impl RecordSink {
    pub fn new(next: Position, block_bytes: u32) -> Self {
        Self { block_bytes: block_bytes as usize, partial: Vec::new(), next, near_end: false }
    }

    /// The bytes that wait for their record to fill.
    pub fn held_bytes(&self) -> u32 {
        self.partial.len() as u32
    }

    pub fn write(&mut self, tape: &mut dyn Tape, mut data: &[u8]) -> Result<(), DriveError> {
        while !data.is_empty() {
            let (head, rest) = data.split_at(data.len().min(self.block_bytes - self.partial.len()));
            if head.len() == self.block_bytes {
                self.count(tape.write(head)?);
            } else {
                self.partial.extend_from_slice(head);
                if self.partial.len() == self.block_bytes {
                    self.end_record(tape)?;
                }
            }
            data = rest;
        }
        Ok(())
    }

    /// Writes what is held as a short record.
    pub fn end_record(&mut self, tape: &mut dyn Tape) -> Result<(), DriveError> {
        if !self.partial.is_empty() {
            let appended = tape.write(&self.partial)?;
            self.count(appended);
            self.partial.clear();
        }
        Ok(())
    }

    pub fn filemark(&mut self, tape: &mut dyn Tape) -> Result<(), DriveError> {
        self.end_record(tape)?;
        self.count(tape.write_filemark()?);
        Ok(())
    }

    /// Writes a filemark, and returns once the drive has everything on the medium and agrees on the position.
    pub fn close(&mut self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        self.end_record(tape)?;
        // An index that has lost or repeated a record must stay unclosed, which marks it as never synced.
        confirm(tape, self.next)?;
        self.count(tape.flush(1)?);
        confirm(tape, self.next)
    }

    fn count(&mut self, appended: Appended) {
        self.next.block += 1;
        self.near_end |= appended == Appended::NearEnd;
    }
}
