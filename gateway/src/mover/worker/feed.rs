//! Reading a batch's data from the cache ahead of the drive, on a thread of its own.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::Scope;

use bytes::Bytes;

use super::batch::Item;
use crate::cache::{CacheError, Directory};
use crate::model::CHUNK_BYTES;

/// Each is about a chunk long.
const PARCELS_AHEAD: usize = 16;
const CHUNKS_PER_PARCEL: usize = 256;

/// Chunks, each with the number of its item. Small objects travel together.
type Parcel = VecDeque<(usize, Result<Bytes, FeedError>)>;

#[derive(Debug, thiserror::Error)]
pub(super) enum FeedError {
    #[error(transparent)]
    Cache(#[from] CacheError),
    #[error("the cache does not hold byte {0}")]
    NotCached(u64),
    #[error("reading was stopped")]
    Stopped,
}

/// Dropping it stops the thread.
pub(super) struct Feed {
    parcels: Receiver<Parcel>,
    current: Parcel,
}

impl Feed {
    pub(super) fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        directory: &'scope Directory,
        items: &'scope [Item],
    ) -> Self {
        let (sender, parcels) = sync_channel(PARCELS_AHEAD);
        scope.spawn(move || read_all(directory, items, &sender));
        Self { parcels, current: Parcel::new() }
    }

    /// The next checked chunk of an item. What is left of earlier items is passed over.
    pub(super) fn next(&mut self, item: usize) -> Result<Bytes, FeedError> {
        loop {
            match self.current.pop_front() {
                Some((number, chunk)) if number == item => return chunk,
                Some((number, _)) if number < item => {}
                Some(_) => return Err(FeedError::Stopped),
                None => self.current = self.parcels.recv().map_err(|_| FeedError::Stopped)?,
            }
        }
    }
}

fn read_all(directory: &Directory, items: &[Item], parcels: &SyncSender<Parcel>) -> Option<()> {
    let (mut parcel, mut bytes) = (Parcel::new(), 0);
    for (number, item) in items.iter().enumerate() {
        for chunk in item.pieces.iter().flat_map(|piece| piece.chunks(item.queued.done_bytes..item.queued.size)) {
            let extent = item.extents.get(item.extents.partition_point(|extent| extent.range.end <= chunk.offset));
            let read = match extent.filter(|extent| extent.range.contains(&chunk.offset)) {
                Some(extent) => directory.read(extent, chunk).map_err(FeedError::from),
                None => Err(FeedError::NotCached(chunk.offset)),
            };
            let failed = read.is_err();
            parcel.push_back((number, read));
            bytes += chunk.length;
            if bytes >= CHUNK_BYTES || parcel.len() >= CHUNKS_PER_PARCEL {
                parcels.send(std::mem::take(&mut parcel)).ok()?;
                bytes = 0;
            }
            if failed {
                break;
            }
        }
    }
    parcels.send(parcel).ok()
}
