use std::io;
use std::path::Path;

use super::{Block, CartridgeDirectory};
use crate::drive::{DriveError, Position, Record, Tape};
use crate::ltfs::memory::{ATTRIBUTES, CHANGE_REFERENCE};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExportError {
    #[error("block {} of partition {} cannot be read: {cause}", at.block, at.partition)]
    Read { at: Position, cause: DriveError },
    #[error("the copy cannot be written: {0}")]
    Write(#[from] io::Error),
}

impl CartridgeDirectory {
    /// Copies both partitions block for block, and the cartridge memory that LTFS uses, into a new directory.
    /// `progress` is told the length of each record.
    pub fn export(tape: &mut dyn Tape, path: &Path, mut progress: impl FnMut(usize)) -> Result<Self, ExportError> {
        let mut copy = Self::create(path)?;
        let mut buffer = vec![0; tape.max_record_bytes()];
        for partition in [0, 1] {
            copy.head = Position { partition, block: 0 };
            copy.cut()?;
            let start = copy.head;
            let unreadable = |cause| ExportError::Read { at: start, cause };
            match tape.locate(start) {
                Ok(()) | Err(DriveError::MissingEndOfData) => copy.copy_blocks(tape, &mut buffer, &mut progress)?,
                Err(cause) => return Err(unreadable(cause)),
            }
            for id in ATTRIBUTES {
                let mut attribute = match tape.read_attribute(partition, id) {
                    Ok(Some(attribute)) => attribute,
                    Ok(None) | Err(DriveError::Refused(_)) => continue,
                    Err(cause) => return Err(unreadable(cause)),
                };
                // Drives differ in the width of this count, and the reference reads four bytes.
                if id == CHANGE_REFERENCE {
                    attribute.value.drain(..attribute.value.len().saturating_sub(4));
                }
                copy.write_attribute(partition, &attribute).map_err(io::Error::other)?;
            }
        }
        copy.head = Position { partition: 0, block: 0 };
        copy.flush(0).map_err(io::Error::other)?;
        Ok(copy)
    }

    fn copy_blocks(
        &mut self,
        tape: &mut dyn Tape,
        buffer: &mut [u8],
        progress: &mut impl FnMut(usize),
    ) -> Result<(), ExportError> {
        loop {
            match tape.read(buffer) {
                Ok(Record::Data(length)) => {
                    self.put(Block::Record, &buffer[..length])?;
                    progress(length);
                }
                Ok(Record::Filemark) => self.put(Block::Filemark, &[])?,
                Ok(Record::EndOfData) => return Ok(self.put(Block::End, &[])?),
                Err(DriveError::MissingEndOfData) => return Ok(()),
                Err(cause) => return Err(ExportError::Read { at: self.head, cause }),
            }
            self.head.block += 1;
        }
    }
}
