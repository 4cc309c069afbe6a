//! Reading one record.

use super::motion::is_end_of_data;
use super::reaction::{Attempts, Done, Failure, Head};
use super::{Drive, DriveError, Position, Record, Tape};
use crate::scsi::Data;
use crate::scsi::command::Command;

/// A second try is allowed once for each of these.
#[derive(Default)]
struct Tried {
    unreadable: bool,
    checksum: bool,
    key: bool,
}

fn first_time(tried: &mut bool) -> bool {
    !std::mem::replace(tried, true)
}

impl Drive {
    pub(super) fn read_record(&mut self, buffer: &mut [u8]) -> Result<Record, DriveError> {
        let at = self.counted_position()?;
        let room = buffer.len().min(self.max_record_bytes());
        if room == 0 {
            return Err(DriveError::Refused("the read buffer is empty".into()));
        }
        if self.checksum_bytes() == 0 {
            return self.read_at(at, &mut buffer[..room]);
        }
        let mut scratch = self.take_scratch(room + self.checksum_bytes());
        let record = self.read_at(at, &mut scratch[..room + self.checksum_bytes()]);
        if let Ok(Record::Data(length)) = record {
            buffer[..length].copy_from_slice(&scratch[..length]);
        }
        self.scratch = scratch;
        record
    }

    pub(super) fn take_scratch(&mut self, length: usize) -> Vec<u8> {
        let scratch = std::mem::take(&mut self.scratch);
        if scratch.len() < length { vec![0; length] } else { scratch }
    }

    fn read_at(&mut self, at: Position, buffer: &mut [u8]) -> Result<Record, DriveError> {
        let command = Command::read(buffer.len());
        let (mut attempts, mut tried) = (Attempts::default(), Tried::default());
        loop {
            match self.send(&command, Data::In(buffer)) {
                Ok(done) => {
                    (self.head, self.unflushed) = (Head::At(Position { block: at.block + 1, ..at }), false);
                    match self.check_record(&done, buffer)? {
                        Some(record) => return Ok(record),
                        None if first_time(&mut tried.checksum) => self.health.counters.link_checksum_errors += 1,
                        None => {
                            let cause = format!("{at} arrived twice with a wrong checksum; check cable and adapter");
                            return Err(self.lose(DriveError::Hardware(cause.into())));
                        }
                    }
                }
                Err(Failure::Sense(sense)) => match sense.code() {
                    _ if is_end_of_data(sense) => return Ok(Record::EndOfData),
                    (3 | 8, 0x14, 0x03) => {
                        self.head = Head::Unasked;
                        return Err(DriveError::MissingEndOfData);
                    }
                    (3, 0x11 | 0x14, _) if !self.unflushed && first_time(&mut tried.unreadable) => {}
                    (4, 0x10, 0x01) if first_time(&mut tried.checksum) => {}
                    (7, 0x74, _) => {
                        self.move_to(at)?;
                        self.load_key_of_next_block(first_time(&mut tried.key))?;
                        continue;
                    }
                    _ => return Err(self.explain(&command, Failure::Sense(sense))),
                },
                Err(Failure::Unknown(error)) => self.allow_retry(&command, error, &mut attempts)?,
                Err(Failure::Fatal(error)) => return Err(error),
            }
            self.move_to(at)?;
        }
    }

    /// `None` if the record's checksum is wrong.
    fn check_record(&mut self, done: &Done, buffer: &[u8]) -> Result<Option<Record>, DriveError> {
        // The sense data gives the length, since some adapters miscount what they carried.
        let shortfall = match done.note {
            Some(note) if note.filemark => return Ok(Some(Record::Filemark)),
            Some(note) if note.wrong_length => note.information,
            _ => Some(0),
        };
        let length = shortfall
            .and_then(|shortfall| (buffer.len() as i64).checked_sub(shortfall))
            .and_then(|length| usize::try_from(length).ok()?.checked_sub(self.checksum_bytes()));
        let Some(length) = length else {
            return Err(self.lose(DriveError::Hardware("READ gave an impossible record length".into())));
        };
        if length + self.checksum_bytes() > buffer.len() {
            return Err(DriveError::RecordTooLong { length });
        }
        if self.checksum_bytes() > 0 && buffer[length..length + 4] != checksum(&buffer[..length]) {
            return Ok(None);
        }
        self.health.counters.read_bytes += length as u64;
        Ok(Some(Record::Data(length)))
    }
}

/// CRC32C as block protection carries it, low byte first.
pub(super) fn checksum(record: &[u8]) -> [u8; 4] {
    crc_fast::crc32_iscsi(record).to_le_bytes()
}
