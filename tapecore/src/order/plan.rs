//! Always the cheapest range next, chosen among a few neighbours so that thousands take milliseconds.

use std::collections::BTreeSet;

use super::serpentine::Place;
use super::{BlockRange, Serpentine};
use crate::drive::Position;

/// How many ranges are weighed on each side of the head, for each direction of reading.
const NEIGHBOURS: usize = 6;

/// Ranges that touch or overlap, and so are best read one after another.
pub(super) struct Chain {
    pub range: BlockRange,
    pub members: Vec<usize>,
}

/// In block order.
pub(super) fn chains(ranges: &[BlockRange]) -> Vec<Chain> {
    let mut by_block: Vec<usize> = (0..ranges.len()).collect();
    by_block.sort_by_key(|&index| ranges[index].start);
    let mut chains: Vec<Chain> = Vec::new();
    for index in by_block {
        let range = ranges[index];
        match chains.last_mut() {
            Some(Chain { range: chain, members })
                if chain.start.partition == range.start.partition
                    && range.start.block <= chain.last_block().saturating_add(1) =>
            {
                chain.blocks = chain.blocks.max((range.last_block() - chain.start.block).saturating_add(1));
                members.push(index);
            }
            _ => chains.push(Chain { range, members: vec![index] }),
        }
    }
    chains
}

/// Indexes into `ranges`, in an order that is quick to read from `head` on.
pub fn model_order(tape: &Serpentine, head: Position, ranges: &[BlockRange]) -> Vec<usize> {
    let chains = chains(ranges);
    let starts: Vec<Place> = chains.iter().map(|chain| tape.place(chain.range.start)).collect();
    // The bits of a float that is not negative sort as the float does.
    let key = |place: Place, chain: usize| (place.along.to_bits(), chain);
    let mut by_place = [BTreeSet::new(), BTreeSet::new()];
    for (chain, &start) in starts.iter().enumerate() {
        by_place[usize::from(start.runs_forward())].insert(key(start, chain));
    }
    let mut by_block: BTreeSet<usize> = (0..chains.len()).collect();

    let mut order = Vec::with_capacity(ranges.len());
    let (mut here, mut following) = (tape.place(head), chains.partition_point(|chain| chain.range.start < head));
    loop {
        let nearby = by_place.iter().flat_map(|side| {
            side.range(key(here, 0)..).take(NEIGHBOURS).chain(side.range(..key(here, 0)).rev().take(NEIGHBOURS))
        });
        // The next in block order is on the same wrap more often than not, and then needs no locate at all.
        let candidates = by_block.range(following..).take(1).copied().chain(nearby.map(|&(_, chain)| chain));
        let costed = candidates.map(|chain| (chain, tape.cost(here, starts[chain])));
        let Some((next, _)) = costed.min_by(|a, b| a.1.total_cmp(&b.1)) else { return order };
        by_place[usize::from(starts[next].runs_forward())].remove(&key(starts[next], next));
        by_block.remove(&next);
        order.extend(&chains[next].members);
        let range = chains[next].range;
        (here, following) = (tape.place(Position { block: range.last_block().saturating_add(1), ..range.start }), next);
    }
}
