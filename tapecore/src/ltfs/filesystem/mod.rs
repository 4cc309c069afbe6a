//! A volume as a file system for many callers at once, which is what a FUSE mount needs.
//!
//! Callers work on a copy of the index in memory, and never wait for the drive unless they need its data. One thread
//! owns the drive. Written data waits in memory, a queue for each file, and that thread takes long runs from one queue
//! after another, so the drive streams however the writers interleave.

mod changes;
mod drive;
mod state;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::Errno;
use unicode_normalization::UnicodeNormalization;

pub use self::changes::NewEntry;
use self::state::{CHUNK_BYTES, State};
use super::{Entry, EntryId, Kind, LtfsError, Times, Volume};
use crate::drive::Tape;

/// Entries are named by inode numbers. The root's is 1. Errors carry an `errno`.
#[derive(Clone)]
pub struct FileSystem(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// Callers wait for the drive, and the drive for callers.
    progressed: Condvar,
    requested: Condvar,
    thread: Mutex<Option<JoinHandle<Result<(), LtfsError>>>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NodeKind {
    Directory,
    File,
    Symlink,
}

#[derive(Debug, Clone, Copy)]
pub struct Stat {
    pub inode: u64,
    pub kind: NodeKind,
    pub size: u64,
    pub read_only: bool,
    pub times: Times,
}

impl FileSystem {
    /// It can be changed if the volume was mounted for writing.
    pub fn start(mut tape: Box<dyn Tape + Send>, mut volume: Volume) -> Result<Self, LtfsError> {
        let state = Mutex::new(State::new(&mut *tape, &mut volume)?);
        let (progressed, requested, thread) = Default::default();
        let shared = Arc::new(Shared { state, progressed, requested, thread });
        let for_thread = Arc::clone(&shared);
        *shared.thread.lock() = Some(std::thread::spawn(move || drive::run(&for_thread, &mut *tape, volume)));
        Ok(Self(shared))
    }

    /// Writes all that waits, and leaves the volume consistent. An error means that recent changes may be lost.
    pub fn finish(&self) -> Result<(), LtfsError> {
        self.0.state.lock().is_finishing = true;
        self.0.requested.notify_one();
        let thread = self.0.thread.lock().take();
        thread.map_or(Ok(()), |thread| thread.join().unwrap_or(Err(LtfsError::NeedsMount)))
    }

    /// The size of the data partition, and how much more can be written.
    pub fn space(&self) -> (u64, u64) {
        let state = self.0.state.lock();
        (state.capacity_bytes, state.free_bytes())
    }

    pub fn stat(&self, inode: u64) -> io::Result<Stat> {
        let (state, id) = self.at(inode)?;
        Ok(state.stat(id))
    }

    pub fn lookup(&self, directory: u64, name: &str) -> io::Result<Stat> {
        let (state, directory) = self.at(directory)?;
        Ok(state.stat(state.index.child(directory, &normal(name)).ok_or(Errno::NOENT)?))
    }

    /// With `.` and `..`. It is a snapshot, so that entries may be removed while it is read.
    pub fn list(&self, directory: u64) -> io::Result<Vec<(u64, NodeKind, Box<str>)>> {
        let (state, id) = self.at(directory)?;
        let children = state.index.children(id).iter().map(|child| (*child, &*state.index.entry(*child).name));
        let children = children.filter(|(_, name)| !matches!(*name, "." | ".."));
        let all = [(id, "."), (state.index.parent(id), "..")].into_iter().chain(children);
        Ok(all.map(|(id, name)| (id.number() + 1, state.stat(id).kind, name.into())).collect())
    }

    /// For a link's target and for extended attributes.
    pub fn inspect<T>(&self, inode: u64, look: impl FnOnce(&Entry) -> T) -> io::Result<T> {
        let (state, id) = self.at(inode)?;
        Ok(look(state.index.entry(id)))
    }

    /// Short only at the end of the file.
    pub fn read(&self, inode: u64, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let (mut state, id) = self.at(inode)?;
        let mut data = Vec::with_capacity(length);
        loop {
            self.drain(&mut state, id)?;
            let (next, size) = (offset.saturating_add(data.len() as u64), state.stat(id).size);
            if data.len() == length || next >= size {
                return Ok(data);
            }
            let (number, skip) = (next / CHUNK_BYTES, (next % CHUNK_BYTES) as usize);
            let chunk = state.reads.ask((id, number), size.div_ceil(CHUNK_BYTES));
            self.0.requested.notify_one();
            match chunk {
                Some(chunk) => {
                    let chunk = chunk.ok_or(Errno::IO)?;
                    data.extend_from_slice(&chunk[skip..chunk.len().min(skip + length - data.len())]);
                }
                None => self.wait(&mut state)?,
            }
        }
    }

    fn at(&self, inode: u64) -> io::Result<(MutexGuard<'_, State>, EntryId)> {
        let state = self.0.state.lock();
        let id = state.index.id(inode.wrapping_sub(1)).ok_or(Errno::NOENT)?;
        Ok((state, id))
    }

    fn wait(&self, state: &mut MutexGuard<'_, State>) -> io::Result<()> {
        if state.has_stopped {
            return Err(Errno::IO.into());
        }
        self.0.requested.notify_one();
        self.0.progressed.wait(state);
        Ok(())
    }

    /// Waits until the index has an extent for all that was written to a file.
    fn drain(&self, state: &mut MutexGuard<'_, State>, id: EntryId) -> io::Result<()> {
        while let Some(queue) = state.queues.get_mut(&id) {
            queue.is_urgent = true;
            self.wait(state)?;
        }
        Ok(())
    }
}

impl State {
    fn stat(&self, id: EntryId) -> Stat {
        let entry = self.index.entry(id);
        let (kind, size) = match &entry.kind {
            Kind::Directory(_) => (NodeKind::Directory, 0),
            Kind::File(file) => (NodeKind::File, file.length.max(self.queues.get(&id).map_or(0, |queue| queue.end))),
            Kind::Symlink(target) => (NodeKind::Symlink, target.len() as u64),
        };
        Stat { inode: id.number() + 1, kind, size, read_only: entry.read_only, times: entry.times }
    }
}

/// LTFS names are in normal form C, however they are spelt.
fn normal(name: &str) -> String {
    if name.is_ascii() { name.to_owned() } else { name.nfc().collect() }
}
