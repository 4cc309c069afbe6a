//! The thread that owns the drive.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::Shared;
use super::state::{CHUNK_BYTES, ChunkId, QUEUE_BYTES, State};
use crate::drive::Tape;
use crate::ltfs::{Appender, EntryId, Extent, ExtentReader, Kind, LtfsError, Volume};

/// A crash loses at most the changes of this long.
const SYNC_INTERVAL: Duration = Duration::from_secs(300);
const TICK: Duration = Duration::from_secs(1);

type Guard<'a> = MutexGuard<'a, State>;

/// Wakes the callers however the thread ends.
struct Farewell<'a>(&'a Shared);

impl Drop for Farewell<'_> {
    fn drop(&mut self) {
        self.0.state.lock().has_stopped = true;
        self.0.progressed.notify_all();
    }
}

pub fn run(shared: &Shared, tape: &mut dyn Tape, mut volume: Volume) -> Result<(), LtfsError> {
    let _farewell = Farewell(shared);
    let (mut reader, mut last) = (ExtentReader::new(volume.label().block_bytes), None);
    let mut state = shared.state.lock();
    while !state.is_finishing || state.wants_sync() {
        let has_writes = state.wants_sync() || state.next_run().is_some();
        if let Some(chunk) = state.reads.next(last, !has_writes) {
            read(&mut state, tape, &mut reader, chunk);
            last = Some(chunk);
        } else if has_writes {
            let out = MutexGuard::unlocked(&mut state, || volume.appender(tape))?;
            write(shared, &mut state, out)
                .inspect_err(|error| tracing::error!(%error, "the tape cannot be written"))?;
        } else {
            idle(shared, &mut state);
        }
        shared.progressed.notify_all();
    }
    drop(state);
    volume.unmount(tape)
}

fn idle(shared: &Shared, state: &mut Guard<'_>) {
    shared.requested.wait_for(state, TICK);
    sync_if_due(state);
}

fn sync_if_due(state: &mut State) {
    if state.changed_at.is_some_and(|since| since.elapsed() >= SYNC_INTERVAL) {
        state.syncs_wanted = state.syncs_wanted.max(state.syncs_done + 1);
    }
}

fn read(state: &mut Guard<'_>, tape: &mut dyn Tape, reader: &mut ExtentReader, chunk @ (id, number): ChunkId) {
    let (offset, epoch) = (number * CHUNK_BYTES, state.reads.epoch);
    let file = state.index.entry(id).file().map(|file| file.window(offset, offset + CHUNK_BYTES)).unwrap_or_default();
    let is_settled = !state.queues.contains_key(&id);
    let data = MutexGuard::unlocked(state, || {
        let mut data = vec![0; file.length.saturating_sub(offset).min(CHUNK_BYTES) as usize];
        reader.read_file(tape, &file, offset, &mut data).map(|_| data.into())
    });
    if let Err(error) = &data {
        tracing::error!(path = ?state.index.path(id), offset, %error, "a file cannot be read");
    }
    if is_settled && epoch == state.reads.epoch {
        state.reads.keep(chunk, data.ok());
    }
}

/// Streams until a sync is done, or until someone waits for a read and no closed file is left to write.
fn write(shared: &Shared, state: &mut Guard<'_>, mut out: Appender<'_>) -> Result<(), LtfsError> {
    let (block_bytes, mut written_bytes, mut unmeasured_bytes) = (out.label().block_bytes, 0, 0);
    loop {
        let index_bytes = state.index.xml_bytes();
        state.room = (out.room(index_bytes.saturating_sub(out.index().xml_bytes())), index_bytes);
        shared.progressed.notify_all();
        sync_if_due(state);
        // Going to a read and back costs two seeks, so the writers get something for them.
        let has_had_turn = written_bytes >= 4 * QUEUE_BYTES;
        let must_yield = |state: &State| state.reads.is_waited_for() && !state.wants_sync();
        let piece = if has_had_turn && must_yield(state) { None } else { state.take_piece() };
        if let Some((id, file_offset, data)) = piece {
            let length = data.len() as u64;
            let start = MutexGuard::unlocked(state, || out.write(&data))?;
            update_file(state, id, |file| file.overlay(Extent { file_offset, start, length }, block_bytes));
            state.piece_is_written(id, length);
            (written_bytes, unmeasured_bytes) = (written_bytes + length, unmeasured_bytes + length);
            if state.room.0 < 2 * QUEUE_BYTES && unmeasured_bytes >= QUEUE_BYTES {
                MutexGuard::unlocked(state, || out.update_room())?;
                unmeasured_bytes = 0;
            }
        } else if state.wants_sync() {
            return sync(state, out);
        } else if must_yield(state) || state.is_finishing {
            return MutexGuard::unlocked(state, || out.end_run());
        } else {
            idle(shared, state);
        }
    }
}

fn sync(state: &mut Guard<'_>, mut out: Appender<'_>) -> Result<(), LtfsError> {
    let wanted = state.syncs_wanted;
    if state.changed_at.take().is_some() {
        let mut index = state.index.clone();
        for id in state.writers.keys() {
            index.update(*id, |entry| {
                if let Kind::File(file) = &mut entry.kind {
                    file.open_for_write = true
                }
            });
        }
        // The index that is about to be written takes room too.
        state.room.0 = state.room.0.saturating_sub(index.xml_bytes());
        out.replace_tree(index);
        MutexGuard::unlocked(state, || out.sync())?;
    } else {
        MutexGuard::unlocked(state, || out.end_run())?;
    }
    state.syncs_done = wanted;
    Ok(())
}

pub(super) fn update_file(state: &mut State, id: EntryId, change: impl FnOnce(&mut crate::ltfs::File)) {
    state.index.update(id, |entry| {
        if let Kind::File(file) = &mut entry.kind {
            change(file)
        }
    });
}
