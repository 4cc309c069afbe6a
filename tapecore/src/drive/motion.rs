//! Moving the head, and proving where it is.

use super::error::optional;
use super::reaction::{Attempts, Failure, Head};
use super::{Drive, DriveError, Position, Spaced};
use crate::scsi::command::Command;
use crate::scsi::reply::{Fields, HeadReport, Segment, parse_segments, parse_wrap_ends, segment_list};
use crate::scsi::{Data, Sense, SenseKey};

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "block {} of partition {}", self.block, self.partition)
    }
}

/// tgt leaves the code out.
pub(super) fn is_end_of_data(sense: Sense) -> bool {
    sense.key == SenseKey::BLANK_CHECK && sense.asc == 0
}

fn is_missing_end(sense: Sense) -> bool {
    matches!(sense.code(), (3 | 8, 0x14, 0x03))
}

impl Drive {
    /// The drive's word, which changes nothing in our own count.
    pub(super) fn ask_position(&mut self) -> Result<Position, DriveError> {
        let Some(report) = HeadReport::parse(&self.query(&Command::read_position(), 32)?)? else {
            return Err(self.lose(DriveError::PositionLost("the drive does not know where it is".into())));
        };
        self.near_end |= report.near_end;
        Ok(Position { partition: report.partition, block: report.block })
    }

    /// Fails if the drive disagrees with our count, as it does when the kernel has sent a write twice.
    pub(super) fn confirm_position(&mut self) -> Result<Position, DriveError> {
        let actual = self.ask_position()?;
        match self.head {
            Head::At(counted) if counted != actual => return Err(self.misplaced(counted, actual)),
            Head::Unloaded | Head::Unasked => self.head = Head::At(actual),
            Head::At(_) | Head::Lost => {}
        }
        Ok(actual)
    }

    pub(super) fn misplaced(&mut self, expected: Position, actual: Position) -> DriveError {
        self.lose(DriveError::PositionLost(format!("the drive is at {actual} and should be at {expected}").into()))
    }

    /// Where the head is by our count, for a command that acts relative to it.
    pub(super) fn counted_position(&mut self) -> Result<Position, DriveError> {
        match self.head {
            Head::At(position) => Ok(position),
            Head::Unloaded | Head::Unasked => self.confirm_position(),
            Head::Lost => Err(self.unreported.take().unwrap_or_else(|| {
                DriveError::PositionLost("no locate has proved the position since an earlier error".into())
            })),
        }
    }

    /// After a move, which also emptied the drive's buffer.
    fn arrived(&mut self) -> Result<Position, DriveError> {
        (self.head, self.unflushed, self.near_end) = (Head::Lost, false, false);
        let position = self.ask_position()?;
        self.head = Head::At(position);
        Ok(position)
    }

    pub(super) fn move_to(&mut self, target: Position) -> Result<(), DriveError> {
        let command = Command::locate(target.partition, target.block);
        let mut answer = self.send_repeatable(&command, Data::None);
        if matches!(&answer, Err(Failure::Sense(sense)) if matches!(sense.code(), (3, 0x11, _) | (3, 0x14, 0..=2)))
            && !self.unflushed
        {
            answer = self.send_repeatable(&command, Data::None);
        }
        let short_stop = match answer {
            Ok(_) => None,
            Err(Failure::Sense(sense)) if is_end_of_data(sense) => Some(DriveError::PastEndOfData),
            Err(Failure::Sense(sense)) if is_missing_end(sense) => Some(DriveError::MissingEndOfData),
            Err(failure) => return Err(self.explain(&command, failure)),
        };
        let actual = self.arrived()?;
        match short_stop {
            _ if actual == target => Ok(()),
            Some(error) if actual.partition == target.partition => Err(error),
            // Some drives stop at the end of data without a word.
            None if actual.partition == target.partition && target.block == u64::MAX => Err(DriveError::PastEndOfData),
            _ => Err(self.misplaced(target, actual)),
        }
    }

    pub(super) fn move_to_end(&mut self, partition: u8) -> Result<Position, DriveError> {
        // Vendors disagree about LOCATE's own way to name the end of data, and agree about this.
        match self.move_to(Position { partition, block: u64::MAX }) {
            Ok(()) | Err(DriveError::PastEndOfData) => self.counted_position(),
            Err(error) => Err(error),
        }
    }

    /// Goes to the beginning of the current partition.
    pub fn rewind(&mut self) -> Result<(), DriveError> {
        self.run(&Command::rewind(), Data::None)?;
        self.arrived().map(drop)
    }

    pub(super) fn pass_filemarks(&mut self, count: i32) -> Result<Spaced, DriveError> {
        let start = self.counted_position()?;
        let command = Command::space_filemarks(count);
        let mut attempts = Attempts::default();
        let spaced = loop {
            match self.send(&command, Data::None) {
                Ok(done) if done.note.is_some_and(|note| (note.asc, note.ascq) == (0, 4)) => {
                    break Ok(Spaced::AtBeginning);
                }
                Ok(_) => break Ok(Spaced::AtFilemark),
                Err(Failure::Sense(sense)) if is_end_of_data(sense) => break Ok(Spaced::AtEndOfData),
                Err(Failure::Sense(sense)) if is_missing_end(sense) => break Err(DriveError::MissingEndOfData),
                // The command is relative, so it may only go again from where it began.
                Err(Failure::Unknown(error)) => {
                    self.allow_retry(&command, error, &mut attempts)?;
                    self.move_to(start)?;
                }
                Err(failure) => return Err(self.explain(&command, failure)),
            }
        };
        self.arrived()?;
        spaced
    }

    /// The most segments that the drive can put in order at once, if it can do that at all.
    pub fn access_order_limit(&mut self) -> Result<Option<usize>, DriveError> {
        let Some(reply) = optional(self.query(&Command::access_order_limits(), 4))? else {
            return Ok(None);
        };
        let most = Fields::new("access order limits", &reply).size(0, 2).unwrap_or(0);
        Ok(Some(most.min(self.transport.max_transfer_bytes().saturating_sub(8) / 32)).filter(|&most| most > 0))
    }

    /// The drive's recommended order, as it came. `None` if it declines.
    pub(crate) fn recommend_order(&mut self, segments: &[Segment]) -> Result<Option<Vec<Segment>>, DriveError> {
        let list = segment_list(segments);
        let command = Command::generate_access_order(list.len());
        match self.send_repeatable(&command, Data::Out(&list)) {
            Ok(_) => {}
            Err(Failure::Sense(sense)) if is_end_of_data(sense) => return Ok(None),
            Err(failure) => return optional(Err(self.explain(&command, failure))),
        }
        let reply = optional(self.query(&Command::receive_access_order(list.len()), list.len()))?;
        Ok(reply.and_then(|reply| parse_segments(&reply).ok()))
    }

    /// The last block of each written wrap of a partition, if the drive tells.
    pub fn wrap_ends(&mut self, partition: u8) -> Result<Option<Vec<u64>>, DriveError> {
        let reply = optional(self.query(&Command::read_wrap_ends(8192), 8192))?;
        Ok(reply.and_then(|reply| parse_wrap_ends(&reply, partition).ok()))
    }
}
