use std::io::{self, Read};

use super::{Block, CartridgeDirectory, open_regular, read_small};
use crate::drive::{Appended, Attribute, AttributeFormat, Capacity, DriveError, Position, Record, Spaced, Tape};
use crate::ltfs::label::MAX_BLOCK_BYTES;
use crate::ltfs::memory::CHANGE_REFERENCE;

const FORMATS: [AttributeFormat; 3] = [AttributeFormat::Binary, AttributeFormat::Ascii, AttributeFormat::Text];
const ATTRIBUTE_HEADER_BYTES: usize = 5;
/// How the reference counts: every block is this long, and partition 0 has a twentieth of the cartridge.
const NOMINAL_BLOCK_BYTES: u64 = 512 << 10;
const SHARES: [u64; 2] = [1, 19];

fn medium(error: io::Error) -> DriveError {
    DriveError::Medium(error.to_string().into())
}

impl CartridgeDirectory {
    fn blocks(&self, partition: u8) -> Result<&[Block], DriveError> {
        let blocks = self.partitions.get(usize::from(partition));
        blocks
            .map(Vec::as_slice)
            .ok_or_else(|| DriveError::Refused(format!("there is no partition {partition}").into()))
    }

    /// The reference tells a changed volume by this count.
    fn begin_change(&mut self) -> Result<(), DriveError> {
        if !self.is_writable {
            return Err(DriveError::WriteProtected);
        }
        if !std::mem::replace(&mut self.has_changed, true) {
            let count = self.read_attribute(0, CHANGE_REFERENCE)?.and_then(|count| count.value.try_into().ok());
            let value = count.map_or(0, u32::from_be_bytes).wrapping_add(1).to_be_bytes().to_vec();
            self.write_attribute(0, &Attribute { id: CHANGE_REFERENCE, format: AttributeFormat::Binary, value })?;
        }
        Ok(())
    }

    fn append(&mut self, block: Block, content: &[u8]) -> Result<Appended, DriveError> {
        self.begin_change()?;
        self.cut().and_then(|()| self.put(block, content)).map_err(medium)?;
        self.head.block += 1;
        self.put(Block::End, &[]).map_err(medium)?;
        Ok(if self.capacity(self.head.partition)?.remaining_bytes == 0 { Appended::NearEnd } else { Appended::Ok })
    }
}

impl Tape for CartridgeDirectory {
    fn position(&mut self) -> Result<Position, DriveError> {
        Ok(self.head)
    }

    fn locate(&mut self, target: Position) -> Result<(), DriveError> {
        match self.locate_end(target.partition) {
            Ok(_) if target > self.head => Err(DriveError::PastEndOfData),
            Err(error) if target > self.head || !matches!(error, DriveError::MissingEndOfData) => Err(error),
            _ => {
                self.head = target;
                Ok(())
            }
        }
    }

    fn locate_end(&mut self, partition: u8) -> Result<Position, DriveError> {
        let blocks = self.blocks(partition)?;
        let has_mark = blocks.last() == Some(&Block::End);
        self.head = Position { partition, block: blocks.len() as u64 - u64::from(has_mark) };
        if has_mark { Ok(self.head) } else { Err(DriveError::MissingEndOfData) }
    }

    fn space_filemarks(&mut self, count: i32) -> Result<Spaced, DriveError> {
        let (before, after) = self.blocks(self.head.partition)?.split_at(self.head.block as usize);
        let is_mark = |(_, block): &(usize, &Block)| **block == Block::Filemark;
        let skipped = (count.unsigned_abs() as usize).saturating_sub(1);
        let (block, spaced) = match count {
            0 => (before.len(), Spaced::AtFilemark),
            ..0 => match before.iter().enumerate().rev().filter(is_mark).nth(skipped) {
                Some((mark, _)) => (mark, Spaced::AtFilemark),
                None => (0, Spaced::AtBeginning),
            },
            1.. => match after.iter().enumerate().filter(is_mark).nth(skipped) {
                Some((mark, _)) => (before.len() + mark + 1, Spaced::AtFilemark),
                None => return self.locate_end(self.head.partition).map(|_| Spaced::AtEndOfData),
            },
        };
        self.head.block = block as u64;
        Ok(spaced)
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<Record, DriveError> {
        let at = self.head;
        let block = *self.blocks(at.partition)?.get(at.block as usize).ok_or(DriveError::MissingEndOfData)?;
        self.head.block += u64::from(block != Block::End);
        match block {
            Block::End => Ok(Record::EndOfData),
            Block::Filemark => Ok(Record::Filemark),
            Block::Record => {
                let (mut file, length) = open_regular(&self.block_path(at, block)).map_err(medium)?;
                let length = length as usize;
                let content = buffer.get_mut(..length).ok_or(DriveError::RecordTooLong { length })?;
                file.read_exact(content).map_err(medium)?;
                Ok(Record::Data(length))
            }
        }
    }

    fn write(&mut self, record: &[u8]) -> Result<Appended, DriveError> {
        self.append(Block::Record, record)
    }

    fn write_filemark(&mut self) -> Result<Appended, DriveError> {
        self.append(Block::Filemark, &[])
    }

    fn flush(&mut self, filemarks: u32) -> Result<Appended, DriveError> {
        let appended = (0..filemarks).try_fold(Appended::Ok, |_, _| self.write_filemark())?;
        rustix::fs::syncfs(&self.handle).map_err(|error| medium(error.into()))?;
        Ok(appended)
    }

    fn allow_overwrite(&mut self) -> Result<(), DriveError> {
        Ok(())
    }

    fn read_attribute(&mut self, partition: u8, id: u16) -> Result<Option<Attribute>, DriveError> {
        let parse = |stored: Vec<u8>| {
            let format = *FORMATS.get(usize::from(stored.get(2)? & 3))?;
            Some(Attribute { id, format, value: stored.get(ATTRIBUTE_HEADER_BYTES..)?.to_vec() })
        };
        Ok(read_small(&self.attribute_path(partition, id)).map_err(medium)?.and_then(parse))
    }

    fn write_attribute(&mut self, partition: u8, attribute: &Attribute) -> Result<(), DriveError> {
        if !self.is_writable {
            return Err(DriveError::WriteProtected);
        }
        let format = FORMATS.iter().position(|format| *format == attribute.format).unwrap_or(0) as u8;
        let length = (attribute.value.len() as u16).to_be_bytes();
        let stored = [&attribute.id.to_be_bytes()[..], &[format], &length, &attribute.value].concat();
        self.replace(&self.attribute_path(partition, attribute.id), &stored).map_err(medium)
    }

    fn partition_count(&mut self) -> Result<u8, DriveError> {
        Ok(if self.partitions[1].is_empty() { 1 } else { 2 })
    }

    fn format_two_partitions(&mut self) -> Result<(), DriveError> {
        self.begin_change()?;
        self.erase().map_err(medium)
    }

    fn capacity(&mut self, partition: u8) -> Result<Capacity, DriveError> {
        let used_bytes = self.blocks(partition)?.len() as u64 * NOMINAL_BLOCK_BYTES;
        let total_bytes = (self.capacity_mb << 20) / 20 * SHARES[usize::from(partition)];
        Ok(Capacity { total_bytes, remaining_bytes: total_bytes.saturating_sub(used_bytes) })
    }

    fn reserve_before_end(&mut self, _bytes: u64) -> Result<bool, DriveError> {
        Ok(false)
    }

    fn is_write_protected(&mut self) -> Result<bool, DriveError> {
        Ok(!self.is_writable)
    }

    fn max_record_bytes(&self) -> usize {
        MAX_BLOCK_BYTES
    }
}
