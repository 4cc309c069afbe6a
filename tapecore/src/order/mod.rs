//! The order in which to read scattered ranges of one cartridge.
//!
//! Tape is written back and forth, so blocks far apart in number can lie side by side, and reading in block order
//! winds the tape from end to end again and again.

mod plan;
mod serpentine;
#[cfg(test)]
mod tests;

pub use plan::model_order;
pub use serpentine::Serpentine;

use crate::drive::{Drive, DriveError, Media, Position, Tape};
use crate::scsi::reply::Segment;

/// Blocks that are read in one go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BlockRange {
    pub start: Position,
    pub blocks: u64,
}

impl BlockRange {
    fn last_block(&self) -> u64 {
        self.start.block.saturating_add(self.blocks.saturating_sub(1))
    }
}

/// Indexes into `ranges`, in the order in which to read them: the drive's own recommendation where it gives one, or
/// else that of the serpentine model. `block_bytes` is the volume's block size. The tape does not move.
pub fn recall_order(drive: &mut Drive, ranges: &[BlockRange], block_bytes: usize) -> Result<Vec<usize>, DriveError> {
    let chains = plan::chains(ranges);
    let Some(first) = chains.first().filter(|_| chains.len() > 1) else {
        return Ok(chains.into_iter().flat_map(|chain| chain.members).collect());
    };
    if let Some(order) = recommended(drive, &chains)? {
        return Ok(order.into_iter().flat_map(|chain| chains[chain].members.iter().copied()).collect());
    }
    // Files are in the data partition, which is the last.
    let partition = chains.last().unwrap_or(first).range.start.partition;
    let tape = survey(drive, partition, block_bytes)?;
    Ok(model_order(&tape, drive.position()?, ranges))
}

fn recommended(drive: &mut Drive, chains: &[plan::Chain]) -> Result<Option<Vec<usize>>, DriveError> {
    if drive.access_order_limit()?.is_none_or(|most| chains.len() > most) {
        return Ok(None);
    }
    let segment = |(index, chain): (usize, &plan::Chain)| {
        let mut name = [0; 10];
        name.copy_from_slice(format!("{index:010}").as_bytes());
        let range = chain.range;
        Segment { name, partition: range.start.partition, first: range.start.block, last: range.last_block() }
    };
    let segments: Vec<_> = chains.iter().enumerate().map(segment).collect();
    let index_of = |segment: Segment| str::from_utf8(&segment.name).ok()?.parse().ok();
    let order = drive.recommend_order(&segments)?.and_then(|reply| reply.into_iter().map(index_of).collect());
    Ok(order.filter(|order: &Vec<usize>| is_permutation(order, chains.len())))
}

fn is_permutation(order: &[usize], length: usize) -> bool {
    let mut sorted = order.to_vec();
    sorted.sort_unstable();
    sorted.into_iter().eq(0..length)
}

fn survey(drive: &mut Drive, partition: u8, block_bytes: usize) -> Result<Serpentine, DriveError> {
    let media = drive.medium()?.media.unwrap_or(Media::Lto9);
    let capacity = match drive.capacity(partition) {
        Ok(capacity) => capacity.total_bytes,
        Err(DriveError::Refused(_)) => media.geometry().native_bytes,
        Err(error) => return Err(error),
    };
    let estimate = Serpentine::new(media, partition, capacity, block_bytes);
    Ok(estimate.with_wrap_ends(drive.wrap_ends(partition)?.unwrap_or_default()))
}
