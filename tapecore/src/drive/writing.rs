//! Writing records and filemarks. Both act wherever the head is, so neither is ever sent again blindly.

use super::error::optional;
use super::reaction::{Attempts, Failure, Head};
use super::reading::checksum;
use super::{Appended, Drive, DriveError, Position, Tape};
use crate::scsi::command::Command;
use crate::scsi::{Data, TransportError};

impl Drive {
    pub(super) fn write_record(&mut self, record: &[u8]) -> Result<Appended, DriveError> {
        if record.is_empty() || record.len() > self.max_record_bytes() {
            let (length, most) = (record.len(), self.max_record_bytes());
            let cause = format!("a record has {length} bytes, and this drive and its adapter take 1 to {most}");
            return Err(DriveError::Refused(cause.into()));
        }
        let length = record.len() + self.checksum_bytes();
        let appended = if length == record.len() {
            self.append(&Command::write(length), Data::Out(record), 1)
        } else {
            let mut scratch = self.take_scratch(length);
            scratch[..record.len()].copy_from_slice(record);
            scratch[record.len()..length].copy_from_slice(&checksum(record));
            let appended = self.append(&Command::write(length), Data::Out(&scratch[..length]), 1);
            self.scratch = scratch;
            appended
        }?;
        self.health.counters.written_bytes += record.len() as u64;
        Ok(appended)
    }

    pub(super) fn write_filemarks(&mut self, count: u32, flush: bool) -> Result<Appended, DriveError> {
        if count > 0xFF_FFFF {
            return Err(DriveError::Refused("too many filemarks for one command".into()));
        }
        let appended = self.append(&Command::write_filemarks(count, flush), Data::None, count.into())?;
        if flush {
            self.unflushed = false;
        }
        Ok(appended)
    }

    fn append(&mut self, command: &Command, mut data: Data<'_>, objects: u64) -> Result<Appended, DriveError> {
        let start = self.counted_position()?;
        let end = Position { block: start.block + objects, ..start };
        let (mut attempts, mut checksum_refused) = (Attempts::default(), false);
        loop {
            let torn = match self.send(command, data.reborrow()) {
                Ok(done) => {
                    let warns = |note: crate::scsi::Sense| note.end_of_medium || matches!(note.code(), (_, 0, 2 | 7));
                    self.near_end |= done.note.is_some_and(warns);
                    break;
                }
                Err(Failure::Unknown(error)) => {
                    let torn = error == TransportError::OutOfMemory;
                    self.allow_retry(command, error, &mut attempts)?;
                    torn
                }
                Err(Failure::Sense(sense)) if sense.code() == (4, 0x10, 0x01) && !checksum_refused => {
                    checksum_refused = true;
                    self.health.counters.link_checksum_errors += 1;
                    true
                }
                Err(Failure::Sense(sense)) if sense.key.0 == 0xD => {
                    self.head = Head::Unasked;
                    return Err(DriveError::EndOfTape);
                }
                Err(failure) => return Err(self.explain(command, failure)),
            };
            match self.ask_position()? {
                actual if actual == start => {}
                actual if actual != end => return Err(self.misplaced(start, actual)),
                // The block is there, but may not hold what we sent.
                _ if torn => {
                    self.move_to(start)?;
                    self.permit_overwrite()?;
                }
                // The filemarks are there, but nothing says that the flush which goes with them ended.
                _ if matches!(data, Data::None) => {
                    (self.head, self.unflushed) = (Head::At(end), true);
                    return self.write_filemarks(0, true);
                }
                _ => break,
            }
        }
        (self.head, self.unflushed) = (Head::At(end), true);
        // The programmable warning comes only once, so it is remembered until the head moves elsewhere.
        Ok(if self.near_end { Appended::NearEnd } else { Appended::Ok })
    }

    pub(super) fn permit_overwrite(&mut self) -> Result<(), DriveError> {
        let at = self.counted_position()?;
        // Sent even if we never asked for append-only mode, which outlives the program that did.
        optional(self.run(&Command::allow_overwrite(at.partition, at.block), Data::None)).map(drop)
    }
}
