//! Logs of segments, for data too small to deserve a file. Concurrent writers share one fsync.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{Mutex, mpsc, oneshot};

use super::open_file::OpenFile;
use super::space::Purpose;
use super::{Cache, CacheError, blocking};
use crate::catalog::CatalogError;

const WRITES_PER_SYNC: usize = 1024;
/// For a disk that has no room for a whole segment.
const SHORT_SEGMENT_BYTES: u64 = 512 << 10;

/// Space for one writer in a cache file, which stays open for as long as this lives.
pub(super) struct Slot {
    pub(super) file: Arc<OpenFile>,
    pub(super) offset: u64,
}

pub(super) struct Log {
    purpose: Purpose,
    /// The open segment, and how much of it is handed out.
    segment: Mutex<Option<(Arc<OpenFile>, u64)>>,
    writes: mpsc::Sender<Append>,
}

struct Append {
    items: Vec<(Slot, Vec<Bytes>)>,
    done: oneshot::Sender<Result<Vec<Slot>, CacheError>>,
}

impl Log {
    pub(super) fn new(purpose: Purpose) -> Self {
        let (writes, queue) = mpsc::channel(WRITES_PER_SYNC);
        tokio::spawn(write_in_groups(queue));
        Self { purpose, segment: Mutex::new(None), writes }
    }

    /// Hands out `length` bytes, from a new segment if the open one lacks them. Never evicts or waits for room.
    pub(super) async fn slot(&self, cache: &Cache, length: u64) -> Result<Slot, CacheError> {
        let mut segment = self.segment.lock().await;
        if segment.as_ref().is_some_and(|(file, used)| used + length > file.capacity() || file.has_failed()) {
            shorten(segment.take()).await;
        }
        let (file, used) = match &mut *segment {
            Some(open) => open,
            None => segment.insert((self.new_segment(cache, length).await?, 0)),
        };
        let slot = Slot { file: Arc::clone(file), offset: *used };
        *used += length;
        Ok(slot)
    }

    async fn new_segment(&self, cache: &Cache, length: u64) -> Result<Arc<OpenFile>, CacheError> {
        let (usual, short) = (cache.segment_bytes().max(length), SHORT_SEGMENT_BYTES.max(length));
        match cache.create(self.purpose, usual).await {
            Err(CacheError::DiskFull) if short < usual => cache.create(self.purpose, short).await,
            created => created,
        }
    }

    /// Fills slots, and gives them back once their data is durable.
    pub(super) async fn write(&self, items: Vec<(Slot, Vec<Bytes>)>) -> Result<Vec<Slot>, CacheError> {
        let (done, written) = oneshot::channel();
        self.writes.send(Append { items, done }).await.ok();
        written.await.unwrap_or(Err(CatalogError::Closed.into()))
    }

    /// Ends the open segment, so that it can be evicted once its writers are done.
    pub(super) async fn seal(&self) {
        let segment = self.segment.lock().await.take();
        shorten(segment).await;
    }
}

async fn shorten(segment: Option<(Arc<OpenFile>, u64)>) {
    if let Some((file, used)) = segment {
        blocking(move || file.shorten(used)).await;
    }
}

async fn write_in_groups(mut queue: mpsc::Receiver<Append>) {
    let mut group = Vec::new();
    while queue.recv_many(&mut group, WRITES_PER_SYNC).await > 0 {
        let mut group = std::mem::take(&mut group);
        queue = blocking(move || {
            while !group.is_empty() {
                write_group(group);
                group = std::iter::from_fn(|| queue.try_recv().ok()).take(WRITES_PER_SYNC).collect();
            }
            queue
        })
        .await;
    }
}

fn write_group(group: Vec<Append>) {
    let mut files: Vec<(Arc<OpenFile>, Result<(), CacheError>)> = Vec::new();
    for (slot, data) in group.iter().flat_map(|append| &append.items) {
        // A failure sticks to the file, so the sync below reports it.
        slot.file.write(slot.offset, data).ok();
        if !files.iter().any(|(file, _)| file.id() == slot.file.id()) {
            files.push((Arc::clone(&slot.file), Ok(())));
        }
    }
    for (file, synced) in &mut files {
        *synced = file.sync();
    }
    let failures: Vec<_> = files.into_iter().filter_map(|(file, synced)| Some((file.id(), synced.err()?))).collect();
    for Append { items, done } in group {
        let slots: Vec<Slot> = items.into_iter().map(|(slot, _)| slot).collect();
        let failure = failures.iter().find(|(file, _)| slots.iter().any(|slot| slot.file.id() == *file));
        done.send(failure.map_or(Ok(slots), |(_, error)| Err(error.clone()))).ok();
    }
}
