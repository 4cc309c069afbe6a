//! The state of all rings of one budget. It never waits.

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytes::Bytes;

use super::{Read, Run};

/// How many of the oldest blocks are tried in the search for one that no reader wants.
const SEARCH_DEPTH: usize = 256;

pub(super) struct Pool {
    pub(super) capacity: u64,
    pub(super) used: u64,
    margin: u64,
    unkept_bytes: u64,
    rings: HashMap<u64, RingState>,
    /// The ring and offset of each kept block, the oldest first.
    droppable: BTreeMap<u64, (u64, u64)>,
    last_number: u64,
}

#[derive(Default)]
struct RingState {
    blocks: BTreeMap<u64, Block>,
    unkept: VecDeque<u64>,
    readers: HashMap<u64, Cursor>,
}

struct Block {
    data: Bytes,
    /// Its key in `droppable`, once it is kept.
    kept_as: Option<u64>,
}

struct Cursor {
    position: u64,
    /// Whether its last read was from the ring, or it has only just joined.
    following: bool,
    overtaken: bool,
}

impl Pool {
    pub(super) fn new(capacity: u64, margin: u64) -> Self {
        Self {
            capacity,
            used: 0,
            margin,
            unkept_bytes: 0,
            rings: HashMap::new(),
            droppable: BTreeMap::new(),
            last_number: 0,
        }
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub(super) fn add_ring(&mut self) -> u64 {
        let id = self.next_number();
        self.rings.insert(id, RingState::default());
        id
    }

    pub(super) fn remove_ring(&mut self, ring: u64) {
        for block in self.rings.remove(&ring).into_iter().flat_map(|ring| ring.blocks.into_values()) {
            self.used -= block.data.len() as u64;
            match block.kept_as {
                Some(number) => drop(self.droppable.remove(&number)),
                None => self.unkept_bytes -= block.data.len() as u64,
            }
        }
    }

    pub(super) fn add_reader(&mut self, ring: u64, position: u64) -> u64 {
        let id = self.next_number();
        if let Some(ring) = self.rings.get_mut(&ring) {
            ring.readers.insert(id, Cursor { position, following: true, overtaken: false });
        }
        id
    }

    pub(super) fn remove_reader(&mut self, ring: u64, reader: u64) {
        if let Some(ring) = self.rings.get_mut(&ring) {
            ring.readers.remove(&reader);
        }
    }

    pub(super) fn try_push(&mut self, ring: u64, offset: u64, data: &Bytes) -> bool {
        if self.block(ring, offset).is_none() {
            // One block always fits an empty pool, however small the budget.
            while self.used > 0 && self.used + data.len() as u64 > self.capacity {
                if !self.drop_one() {
                    return false;
                }
            }
        }
        let Some(state) = self.rings.get_mut(&ring) else { return true };
        match state.blocks.get_mut(&offset) {
            Some(Block { kept_as: None, .. }) => return true,
            Some(Block { kept_as, .. }) => drop(kept_as.take().and_then(|number| self.droppable.remove(&number))),
            None => {
                state.blocks.insert(offset, Block { data: data.clone(), kept_as: None });
                self.used += data.len() as u64;
            }
        }
        state.unkept.push_back(offset);
        self.unkept_bytes += state.blocks.get(&offset).map_or(0, |block| block.data.len() as u64);
        true
    }

    /// Drops the oldest kept block that no reader wants, or failing that the oldest.
    fn drop_one(&mut self) -> bool {
        let unwanted =
            self.droppable.iter().take(SEARCH_DEPTH).find(|(_, (ring, offset))| !self.is_wanted(*ring, *offset));
        let Some((&number, &(ring, offset))) = unwanted.or(self.droppable.first_key_value()) else { return false };
        self.droppable.remove(&number);
        if let Some(state) = self.rings.get_mut(&ring)
            && let Some(block) = state.blocks.remove(&offset)
        {
            self.used -= block.data.len() as u64;
            for cursor in state.readers.values_mut() {
                cursor.overtaken |= cursor.following && cursor.position < offset + block.data.len() as u64;
            }
        }
        true
    }

    fn is_wanted(&self, ring: u64, offset: u64) -> bool {
        let Some(state) = self.rings.get(&ring) else { return false };
        let end = offset + state.blocks.get(&offset).map_or(0, |block| block.data.len() as u64);
        let wants = |cursor: &Cursor| {
            cursor.following && !cursor.overtaken && cursor.position.saturating_sub(self.margin) < end
        };
        state.readers.values().any(wants)
    }

    pub(super) fn block(&self, ring: u64, offset: u64) -> Option<Bytes> {
        Some(self.rings.get(&ring)?.blocks.get(&offset)?.data.clone())
    }

    pub(super) fn unkept(&self, ring: u64, max_bytes: u64) -> Option<Run> {
        let state = self.rings.get(&ring)?;
        let offset = *state.unkept.front()?;
        let (mut blocks, mut bytes) = (Vec::new(), 0);
        for next in &state.unkept {
            let data = &state.blocks.get(next)?.data;
            if !blocks.is_empty() && (*next != offset + bytes || bytes + data.len() as u64 > max_bytes) {
                break;
            }
            bytes += data.len() as u64;
            blocks.push(data.clone());
        }
        let ripe = blocks.len() < state.unkept.len() || bytes >= max_bytes || self.unkept_bytes >= self.capacity / 2;
        Some(Run { offset, blocks, ripe })
    }

    pub(super) fn mark_kept(&mut self, ring: u64, count: usize) {
        for _ in 0..count {
            let number = self.next_number();
            if let Some(state) = self.rings.get_mut(&ring)
                && let Some(offset) = state.unkept.pop_front()
                && let Some(block) = state.blocks.get_mut(&offset)
            {
                block.kept_as = Some(number);
                self.unkept_bytes -= block.data.len() as u64;
                self.droppable.insert(number, (ring, offset));
            }
        }
    }

    pub(super) fn read(&mut self, ring: u64, reader: u64, position: u64) -> Read {
        let Some(state) = self.rings.get_mut(&ring) else { return Read::Absent };
        let Some(cursor) = state.readers.get_mut(&reader) else { return Read::Absent };
        let holding = state.blocks.range(..=position).next_back();
        match holding.filter(|(offset, block)| position - *offset < block.data.len() as u64) {
            Some((offset, block)) => {
                *cursor = Cursor { position: offset + block.data.len() as u64, following: true, overtaken: false };
                Read::Data(block.data.slice((position - offset) as usize..))
            }
            None => {
                cursor.position = position;
                if std::mem::take(&mut cursor.overtaken) {
                    cursor.following = false;
                    return Read::Expelled;
                }
                Read::Absent
            }
        }
    }
}
