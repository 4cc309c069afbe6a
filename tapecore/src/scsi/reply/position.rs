//! Places on the tape: the head, the ends of wraps, and segments to put in order.

use super::{Fields, ParseError};
use crate::scsi::command::put;

/// The long form of READ POSITION.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct HeadReport {
    pub partition: u8,
    pub block: u64,
    /// Past the programmable or the plain early warning.
    pub near_end: bool,
}

impl HeadReport {
    /// `None` if the drive does not know where it is.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, ParseError> {
        let reply = Fields::new("READ POSITION reply", bytes);
        if reply.flag(0, 0x04)? {
            return Ok(None);
        }
        let partition = u8::try_from(reply.number(4, 4)?).map_err(|_| reply.invalid("no such partition"))?;
        let block = reply.number(8, 8)?;
        if block >> 48 != 0 {
            return Err(reply.invalid("no tape has that many blocks"));
        }
        Ok(Some(Self { partition, block, near_end: reply.flag(0, 0x41)? }))
    }
}

/// One entry of a recommended access order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Segment {
    /// The host's own name for it.
    pub name: [u8; 10],
    pub partition: u8,
    pub first: u64,
    pub last: u64,
}

pub(crate) fn parse_segments(bytes: &[u8]) -> Result<Vec<Segment>, ParseError> {
    let list = Fields::new("access order", bytes).bounded_by(4, 4)?;
    let segment = |entry: Fields<'_>| {
        let mut name = [0; 10];
        name.copy_from_slice(entry.slice(5, 10)?);
        Ok(Segment { name, partition: entry.byte(15)?, first: entry.number(16, 8)?, last: entry.number(24, 8)? })
    };
    list.from(8).entries(2, |entry| entry.size(0, 2)).map(segment).collect()
}

pub(crate) fn segment_list(segments: &[Segment]) -> Vec<u8> {
    let mut list = vec![0; 8 + 32 * segments.len()];
    put(&mut list, 4, 4, 32 * segments.len() as u64);
    for (entry, segment) in list[8..].chunks_exact_mut(32).zip(segments) {
        put(entry, 0, 2, 30);
        entry[5..15].copy_from_slice(&segment.name);
        entry[15] = segment.partition;
        put(entry, 16, 8, segment.first);
        put(entry, 24, 8, segment.last);
    }
    list
}

/// The last block of each written wrap of one partition, in wrap order.
pub(crate) fn parse_wrap_ends(bytes: &[u8], partition: u8) -> Result<Vec<u64>, ParseError> {
    let reply = Fields::new("list of wrap ends", bytes).bounded_by(0, 2)?;
    let entries = reply.from(4).chunks(12).filter(|entry| entry.word(2) == Ok(partition.into()));
    let ends = entries.map(|entry| entry.number(6, 6)).collect::<Result<Vec<_>, _>>()?;
    if ends.is_sorted() { Ok(ends) } else { Err(reply.invalid("the wraps are out of order")) }
}
