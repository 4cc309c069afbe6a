//! Reading a batch's data from the cache ahead of the drive, on a thread of its own.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::thread::Scope;

use bytes::Bytes;

use super::batch::Item;
use crate::cache::{Cache, CacheError, Prefetched, Prefetcher, Stream};
use crate::model::CHUNK_BYTES;

/// Each is about a chunk long.
const PARCELS_AHEAD: usize = 16;
const CHUNKS_PER_PARCEL: usize = 256;

/// Chunks, each with the number of its item. Small objects travel together.
type Parcel<T = Bytes> = VecDeque<(usize, Result<T, FeedError>)>;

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
    pub(super) fn start<'scope>(scope: &'scope Scope<'scope, '_>, cache: &'scope Cache, items: &'scope [Item]) -> Self {
        let (sender, parcels) = sync_channel(PARCELS_AHEAD);
        scope.spawn(move || read_all(cache, items, &sender));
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

fn read_all(cache: &Cache, items: &[Item], parcels: &SyncSender<Parcel>) -> Option<()> {
    let (mut prefetcher, stream) = (Prefetcher::new(cache.directory()), cache.stream());
    let mut asked = items.iter().enumerate().flat_map(|(number, item)| {
        let chunks = item.pieces.iter().flat_map(|piece| piece.chunks(item.queued.done_bytes..item.queued.size));
        chunks.map(move |chunk| (number, item, chunk))
    });
    let mut ask = || {
        let (mut parcel, mut bytes) = (Parcel::new(), 0);
        while bytes < CHUNK_BYTES
            && parcel.len() < CHUNKS_PER_PARCEL
            && let Some((number, item, chunk)) = asked.next()
        {
            let extent = item.extents.get(item.extents.partition_point(|extent| extent.range.end <= chunk.offset));
            let begun = match extent.filter(|extent| extent.range.contains(&chunk.offset)) {
                Some(extent) => prefetcher.begin(extent, chunk).map_err(FeedError::from),
                None => Err(FeedError::NotCached(chunk.offset)),
            };
            parcel.push_back((number, begun));
            bytes += chunk.length;
        }
        parcel
    };
    // The disk works on one parcel while the one before it is checked.
    let mut next = ask();
    while !next.is_empty() {
        while let Some(wait) = stream.turn() {
            std::thread::sleep(wait);
        }
        deliver(std::mem::replace(&mut next, ask()), &stream, parcels)?;
    }
    Some(())
}

fn deliver(asked: Parcel<Prefetched>, stream: &Stream, parcels: &SyncSender<Parcel>) -> Option<()> {
    stream.begin(asked.iter().flat_map(|(_, chunk)| chunk).map(Prefetched::length).sum());
    let parcel: Parcel =
        asked.into_iter().map(|(number, chunk)| (number, chunk.and_then(|chunk| Ok(chunk.finish()?)))).collect();
    match parcels.try_send(parcel) {
        Err(TrySendError::Full(parcel)) => {
            stream.rest();
            parcels.send(parcel).ok()
        }
        sent => sent.ok(),
    }
}
