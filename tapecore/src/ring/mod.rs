//! Ring buffers with one producer and many readers, all drawing on one memory budget.
//!
//! A ring holds blocks of one object by their offset. Readers share them without copying, and may join or seek at any
//! time. One special reader, the *keeper*, takes every block in the order it was pushed and stores it somewhere lasting.
//! A block can be dropped only after that, so the keeper is never expelled and is the only one that can hold up the
//! producer. Any other reader that is in the way is expelled, and finds its data where the keeper put it.

mod pool;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use pool::Pool;

/// The memory that a set of rings may use between them.
#[derive(Clone)]
pub struct Budget(Arc<Shared>);

struct Shared {
    pool: Mutex<Pool>,
    room: Condvar,
}

impl Budget {
    /// Rings avoid dropping the `margin_bytes` behind each reader, so that it can step back without a miss.
    pub fn new(bytes: u64, margin_bytes: u64) -> Self {
        Self(Arc::new(Shared { pool: Mutex::new(Pool::new(bytes, margin_bytes)), room: Condvar::new() }))
    }

    pub fn ring(&self) -> Ring {
        Ring { budget: self.clone(), id: self.0.pool.lock().add_ring() }
    }

    pub fn capacity_bytes(&self) -> u64 {
        self.0.pool.lock().capacity
    }

    pub fn used_bytes(&self) -> u64 {
        self.0.pool.lock().used
    }
}

/// Dropping it frees its blocks.
pub struct Ring {
    budget: Budget,
    id: u64,
}

/// Adjacent blocks that the keeper has yet to store.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Run {
    pub offset: u64,
    pub blocks: Vec<Bytes>,
    /// Whether waiting for more would be pointless or would starve a producer.
    pub ripe: bool,
}

impl Ring {
    /// Adds a block, waiting while the budget is spent on blocks that keepers have not stored. Blocks never overlap,
    /// except that one may be pushed again.
    pub fn push(&self, offset: u64, block: Bytes) {
        let mut pool = self.budget.0.pool.lock();
        while !pool.try_push(self.id, offset, &block) {
            self.budget.0.room.wait(&mut pool);
        }
    }

    /// Like [`Self::push`], but answers false where that would wait.
    pub fn try_push(&self, offset: u64, block: &Bytes) -> bool {
        self.budget.0.pool.lock().try_push(self.id, offset, block)
    }

    /// The whole block that starts at `offset`.
    pub fn block(&self, offset: u64) -> Option<Bytes> {
        self.budget.0.pool.lock().block(self.id, offset)
    }

    /// The keeper's next work: at least one block, and more up to `max_bytes`.
    pub fn unkept(&self, max_bytes: u64) -> Option<Run> {
        self.budget.0.pool.lock().unkept(self.id, max_bytes)
    }

    /// Lets go of the run that [`Self::unkept`] gave.
    pub fn mark_kept(&self, run: &Run) {
        self.budget.0.pool.lock().mark_kept(self.id, run.blocks.len());
        self.budget.0.room.notify_all();
    }

    pub fn reader(&self, offset: u64) -> Reader {
        Reader { budget: self.budget.clone(), ring: self.id, id: self.budget.0.pool.lock().add_reader(self.id, offset) }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.budget.0.pool.lock().remove_ring(self.id);
        self.budget.0.room.notify_all();
    }
}

pub struct Reader {
    budget: Budget,
    ring: u64,
    id: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Read {
    /// From the offset asked for to the end of its block.
    Data(Bytes),
    /// Not pushed yet, or long gone.
    Absent,
    /// Absent because the reader was following the ring and fell too far behind. Said once; it may catch up again.
    Expelled,
}

impl Reader {
    /// Moves the reader to `offset`, forwards or back, and reads there.
    pub fn read(&mut self, offset: u64) -> Read {
        self.budget.0.pool.lock().read(self.ring, self.id, offset)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.budget.0.pool.lock().remove_reader(self.ring, self.id);
    }
}
