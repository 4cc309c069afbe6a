//! Copying a cartridge block for block.

use super::memory::{ATTRIBUTES, CHANGE_REFERENCE};
use crate::drive::{DriveError, Position, Record, Tape};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CopyError {
    #[error("block {} of partition {} cannot be read: {cause}", at.block, at.partition)]
    Read { at: Position, cause: DriveError },
    #[error("the copy cannot be written: {0}")]
    Write(#[from] DriveError),
}

/// Erases `target`, and gives it both partitions of `source` and the cartridge memory that LTFS uses. A missing
/// end-of-data mark is not reproduced. `progress` is told the length of each record.
pub fn copy(source: &mut dyn Tape, target: &mut dyn Tape, mut progress: impl FnMut(usize)) -> Result<(), CopyError> {
    let mut buffer = vec![0; source.max_record_bytes()];
    target.format_two_partitions()?;
    for partition in [0, 1] {
        let mut at = Position { partition, block: 0 };
        target.locate(at)?;
        target.allow_overwrite()?;
        let mut read = source.locate(at).and_then(|()| source.read(&mut buffer));
        loop {
            match read {
                Ok(Record::Data(length)) => target.write(&buffer[..length]).inspect(|_| progress(length))?,
                Ok(Record::Filemark) => target.write_filemark()?,
                Ok(Record::EndOfData) | Err(DriveError::MissingEndOfData) => break,
                Err(cause) => return target.flush(0).map_err(CopyError::from).and(Err(CopyError::Read { at, cause })),
            };
            at.block += 1;
            read = source.read(&mut buffer);
        }
        copy_memory(source, target, at)?;
        target.flush(0)?;
    }
    Ok(())
}

fn copy_memory(source: &mut dyn Tape, target: &mut dyn Tape, at: Position) -> Result<(), CopyError> {
    for id in ATTRIBUTES {
        let mut attribute = match source.read_attribute(at.partition, id) {
            Ok(Some(attribute)) => attribute,
            Ok(None) | Err(DriveError::Refused(_)) => continue,
            Err(cause) => return Err(CopyError::Read { at, cause }),
        };
        // Drives differ in the width of this count, and the reference LTFS reads four bytes. A drive keeps its own.
        if id == CHANGE_REFERENCE {
            attribute.value.drain(..attribute.value.len().saturating_sub(4));
        }
        match target.write_attribute(at.partition, &attribute) {
            Ok(()) | Err(DriveError::Refused(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
