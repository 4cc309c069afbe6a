//! What the callers and the drive's thread share.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;

use crate::drive::Tape;
use crate::ltfs::append::RESERVED_INDEXES;
use crate::ltfs::{EntryId, Index, LtfsError, Volume};

/// Written data that may wait for the drive.
pub const QUEUE_BYTES: u64 = 256 << 20;
/// Each change of file costs an extent in the index, so a queue is started on only when it has this much.
const LEAST_RUN_BYTES: u64 = 8 << 20;
/// After this much, the other files get their turn.
const MOST_RUN_BYTES: u64 = 64 << 20;
pub const CHUNK_BYTES: u64 = 1 << 20;
const MOST_CHUNKS_AHEAD: u64 = 32;
const CHUNKS_KEPT: usize = 160;

/// A file, and the number of a chunk in it.
pub type ChunkId = (EntryId, u64);

pub struct State {
    pub index: Index,
    pub is_writable: bool,
    pub capacity_bytes: u64,
    pub index_room_bytes: u64,
    /// The room on tape when the index was of this size.
    pub room: (u64, u64),
    pub queues: BTreeMap<EntryId, Queue>,
    pub queued_bytes: u64,
    /// The file that is being written, and how much of it in a row.
    run: Option<(EntryId, u64)>,
    /// How often each file is open for writing.
    pub writers: HashMap<EntryId, u32>,
    pub reads: Reads,
    /// Since when the index on tape has been out of date.
    pub changed_at: Option<Instant>,
    pub syncs_wanted: u64,
    pub syncs_done: u64,
    pub is_finishing: bool,
    pub has_stopped: bool,
}

/// A file's data that has no extent yet. It exists until the last of it has one.
#[derive(Default)]
pub struct Queue {
    pub pieces: VecDeque<(u64, Vec<u8>)>,
    pub bytes: u64,
    /// The largest offset that was written.
    pub end: u64,
    /// The file is closed, or someone waits for it.
    pub is_urgent: bool,
}

#[derive(Default)]
pub struct Reads {
    /// `None` for a chunk that could not be read.
    chunks: HashMap<ChunkId, Option<Bytes>>,
    oldest_first: VecDeque<ChunkId>,
    waited_for: VecDeque<ChunkId>,
    ahead: VecDeque<ChunkId>,
    /// Counts changes to data, so that a chunk that was read during one is not kept.
    pub epoch: u64,
}

impl State {
    pub fn new(tape: &mut dyn Tape, volume: &mut Volume) -> Result<Self, LtfsError> {
        let is_writable = volume.read_only().is_none();
        let room = if is_writable { volume.appender(tape)?.room(0) } else { 0 };
        Ok(Self {
            index: volume.index().clone(),
            is_writable,
            capacity_bytes: tape.capacity(volume.label().data_partition())?.total_bytes,
            index_room_bytes: volume.index_room_bytes,
            room: (room, volume.index().xml_bytes()),
            queues: BTreeMap::new(),
            queued_bytes: 0,
            run: None,
            writers: HashMap::new(),
            reads: Reads::default(),
            changed_at: None,
            syncs_wanted: 0,
            syncs_done: 0,
            is_finishing: false,
            has_stopped: false,
        })
    }

    pub fn free_bytes(&self) -> u64 {
        let growth = self.index.xml_bytes().saturating_sub(self.room.1);
        self.room.0.saturating_sub(self.queued_bytes + RESERVED_INDEXES * growth)
    }

    /// A sync takes everything that was written before it, so writers wait meanwhile.
    pub fn wants_sync(&self) -> bool {
        self.syncs_wanted > self.syncs_done || (self.is_finishing && self.changed_at.is_some())
    }

    /// The file to write from, and how much of it has been written in a row.
    pub fn next_run(&self) -> Option<(EntryId, u64)> {
        let going_on = self.run.filter(|(id, bytes)| *bytes < MOST_RUN_BYTES && self.queues.contains_key(id));
        going_on.or_else(|| {
            let is_pressed = self.wants_sync() || self.queued_bytes >= QUEUE_BYTES / 2;
            let longest = || self.queues.iter().max_by_key(|(_, queue)| queue.bytes);
            let worthwhile = || longest().filter(|(_, queue)| is_pressed || queue.bytes >= LEAST_RUN_BYTES);
            Some((*self.queues.iter().find(|(_, queue)| queue.is_urgent).or_else(worthwhile)?.0, 0))
        })
    }

    /// The next piece for the drive, with its file and offset.
    pub fn take_piece(&mut self) -> Option<(EntryId, u64, Vec<u8>)> {
        let (id, run_bytes) = self.next_run()?;
        let (offset, data) = self.queues.get_mut(&id)?.pieces.pop_front()?;
        self.run = Some((id, run_bytes + data.len() as u64));
        Some((id, offset, data))
    }

    pub fn piece_is_written(&mut self, id: EntryId, bytes: u64) {
        self.queued_bytes -= bytes;
        if let Some(queue) = self.queues.get_mut(&id) {
            queue.bytes -= bytes;
            if queue.bytes == 0 {
                self.queues.remove(&id);
                self.run = None;
            }
        }
    }
}

impl Reads {
    /// The chunk, if it has been read. A file that is read in order is read further and further ahead.
    pub fn ask(&mut self, chunk @ (id, number): ChunkId, chunk_count: u64) -> Option<Option<Bytes>> {
        let before =
            (1..=MOST_CHUNKS_AHEAD.min(number)).take_while(|back| self.chunks.contains_key(&(id, number - back)));
        let depth = MOST_CHUNKS_AHEAD.min(4 * before.count() as u64 + u64::from(number == 0));
        self.ahead.retain(|(other, _)| *other != id);
        let following = (number + 1..chunk_count.min(number + 1 + depth)).map(|next| (id, next));
        self.ahead.extend(following.filter(|next| !self.chunks.contains_key(next)));
        match self.chunks.get(&chunk) {
            // The failure is told once, so that the next read tries again.
            Some(None) => self.chunks.remove(&chunk),
            Some(data) => Some(data.clone()),
            None => {
                self.waited_for.push_back(chunk);
                None
            }
        }
    }

    /// What is read ahead of the last chunk comes first, since turning to another file costs a seek.
    pub fn next(&mut self, last: Option<ChunkId>, reads_ahead: bool) -> Option<ChunkId> {
        self.waited_for.retain(|chunk| !self.chunks.contains_key(chunk));
        self.ahead.retain(|chunk| !self.chunks.contains_key(chunk));
        let successor = last.map(|(id, number)| (id, number + 1));
        let is_turn_over = successor.is_some_and(|(_, number)| number % MOST_CHUNKS_AHEAD == 0);
        let streaming = successor.filter(|next| reads_ahead && !is_turn_over && self.ahead.contains(next));
        let next =
            streaming.or(self.waited_for.front().copied()).or(self.ahead.front().copied().filter(|_| reads_ahead))?;
        self.waited_for.retain(|chunk| *chunk != next);
        self.ahead.retain(|chunk| *chunk != next);
        Some(next)
    }

    pub fn is_waited_for(&self) -> bool {
        self.waited_for.iter().any(|chunk| !self.chunks.contains_key(chunk))
    }

    pub fn keep(&mut self, chunk: ChunkId, data: Option<Bytes>) {
        self.chunks.insert(chunk, data);
        self.oldest_first.push_back(chunk);
        if self.oldest_first.len() > CHUNKS_KEPT {
            self.oldest_first.pop_front().and_then(|oldest| self.chunks.remove(&oldest));
        }
    }

    pub fn forget(&mut self, id: EntryId) {
        self.epoch += 1;
        self.chunks.retain(|chunk, _| chunk.0 != id);
        self.oldest_first.retain(|chunk| chunk.0 != id);
        self.ahead.retain(|chunk| chunk.0 != id);
    }
}
