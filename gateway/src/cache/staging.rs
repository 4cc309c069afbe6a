//! Taking in data: it is made durable in the cache first, and named in the catalogue afterwards.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use tokio::task::JoinHandle;

use super::inflow::{Inflow, Source};
use super::log::Slot;
use super::open_file::OpenFile;
use super::space::Purpose;
use super::{Cache, CacheError, blocking, joined};
use crate::catalog::cache_extents::{self, Extent};
use crate::catalog::{CatalogError, Tx, blobs};
use crate::model::{CHUNK_BYTES, Id, Piece};

/// How much is gathered before it goes to a blocking thread.
const WRITE_BYTES: usize = 1 << 20;
const WRITEBACK_BYTES: u64 = 8 << 20;
/// Copying that much to the kernel takes longer than this only if it is short of pages, or a host has to supply them.
const SLOW_COPY: Duration = Duration::from_millis(12);
/// After this many slow copies in a row, an upload gives back its pages as they reach the disk, to have them again.
const SLOW_COPIES_TO_RECYCLE: u32 = 4;
/// A frame may keep a much larger network buffer alive, so short ones are copied.
const COPY_BELOW: usize = 16 << 10;

/// A body on its way in. Dropping it stores nothing.
pub(crate) struct Staging {
    cache: Cache,
    announced: u64,
    received: u64,
    /// Absent for an empty body.
    slot: Option<Slot>,
    gathered: Gathered,
    /// The write that runs while more is gathered.
    writing: Option<JoinHandle<Result<Written, CacheError>>>,
    inflow: Option<Source>,
}

/// Durable data that the catalogue does not name yet. Dropping it stores nothing.
pub(crate) struct Staged {
    piece: Piece,
    place: Option<Place>,
    /// To be told what becomes of it.
    pub(crate) inflow: Option<Source>,
}

/// Where durable data lies.
struct Place {
    slot: Slot,
    own_file: bool,
}

impl Cache {
    /// Finds room for `size` bytes, before any of them is read.
    pub(crate) async fn stage(&self, size: u64) -> Result<Staging, CacheError> {
        let slot = if size == 0 { None } else { Some(self.staging_slot(size).await?) };
        Ok(Staging {
            cache: self.clone(),
            announced: size,
            received: 0,
            slot,
            gathered: Gathered::default(),
            writing: None,
            inflow: None,
        })
    }

    /// Keeps adjacent chunks that were read from tape, starting at `offset` of `blob`.
    pub(crate) async fn keep_recalled(&self, blob: Id, offset: u64, chunks: Vec<Bytes>) -> Result<(), CacheError> {
        let length: u64 = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        let slot = self.slot(Purpose::Recall, length).await?;
        let place = if self.is_small(length) {
            self.write_small(Purpose::Recall, slot, chunks).await?
        } else {
            let file = Arc::clone(&slot.file);
            blocking(move || file.write_through(&chunks)).await?;
            Place { slot, own_file: true }
        };
        let recorded = self.0.catalog.write(move |tx| async move {
            cache_extents::add_recalled(&tx, blob, &place.extent(offset, length)).await?;
            place.close(&tx).await
        });
        Ok(recorded.await?)
    }

    async fn write_small(&self, purpose: Purpose, slot: Slot, data: Vec<Bytes>) -> Result<Place, CacheError> {
        let slot = self.log(purpose).write(vec![(slot, data)]).await?.pop().ok_or(CatalogError::Closed)?;
        Ok(Place { slot, own_file: false })
    }
}

impl Staging {
    /// Lets others read the body while it arrives, if it has a file of its own.
    pub(crate) fn share(&mut self) -> Option<Arc<Inflow>> {
        let slot = self.slot.as_ref().filter(|_| !self.cache.is_small(self.announced))?;
        let extent = Extent { range: 0..self.announced, file: slot.file.id(), file_offset: 0 };
        Some(Arc::clone(&self.inflow.insert(Source::new(extent)).0))
    }

    pub(crate) async fn write(&mut self, data: Bytes) -> Result<(), CacheError> {
        self.received += data.len() as u64;
        if self.received > self.announced {
            return Err(self.wrong_length());
        }
        self.gathered.push(data);
        if let Some(slot) = &self.slot
            && self.gathered.bytes >= WRITE_BYTES
        {
            let file = Arc::clone(&slot.file);
            self.give_way().await;
            let (written, data) = (self.finish_writing().await?, self.gathered.take());
            let shared = self.inflow.as_ref().map(|source| (Arc::clone(&source.0), self.cache.clone()));
            self.writing = Some(tokio::task::spawn_blocking(move || {
                let written = written.append(&file, &data)?;
                if let Some((inflow, cache)) = shared {
                    let before_last = (inflow.size() - 1) / u64::from(CHUNK_BYTES);
                    if inflow.publish(&written.sums[..written.sums.len().min(before_last as usize)]) {
                        cache.0.pressure.notify_one();
                    }
                }
                Ok(written)
            }));
        }
        Ok(())
    }

    /// Returns once the data would survive power loss.
    pub(crate) async fn finish(self) -> Result<Staged, CacheError> {
        if self.received != self.announced {
            return Err(self.wrong_length());
        }
        self.finish_short().await
    }

    /// Like [`Self::finish`], where the announced size was only an upper bound.
    pub(crate) async fn finish_short(mut self) -> Result<Staged, CacheError> {
        self.give_way().await;
        let (mut written, data) = (self.finish_writing().await?, self.gathered.take());
        let place = match self.slot.filter(|_| self.received > 0) {
            None => None,
            Some(slot) if self.cache.is_small(self.announced) => {
                written.sum(&data);
                Some(self.cache.write_small(Purpose::Staging, slot, data).await?)
            }
            Some(slot) => {
                let file = Arc::clone(&slot.file);
                self.inflow.take_if(|_| self.received != self.announced);
                let inflow = self.inflow.as_ref().map(|source| Arc::clone(&source.0));
                let finish = move || {
                    let written = written.append(&file, &data)?;
                    inflow.inspect(|inflow| _ = inflow.publish(&written.all_sums()));
                    file.sync().map(|()| written)
                };
                written = blocking(finish).await?;
                Some(Place { slot, own_file: true })
            }
        };
        Ok(Staged { piece: written.into_piece(), place, inflow: self.inflow })
    }

    async fn give_way(&self) {
        self.cache.0.priority.give_way(self.gathered.bytes as u64).await;
    }

    async fn finish_writing(&mut self) -> Result<Written, CacheError> {
        match self.writing.take() {
            Some(writing) => joined(writing).await,
            None => Ok(Written::new()),
        }
    }

    fn wrong_length(&self) -> CacheError {
        CacheError::WrongLength { announced: self.announced, received: self.received }
    }
}

impl Staged {
    pub(crate) fn size(&self) -> u64 {
        self.piece.length
    }

    /// Makes a blob of the data, with one reference.
    pub(crate) async fn record(self, tx: &Tx) -> Result<Id, CatalogError> {
        let blob = blobs::create(tx, self.piece.length).await?;
        if let Some(place) = &self.place {
            blobs::add_piece(tx, blob, &self.piece).await?;
            cache_extents::add(tx, blob, &place.extent(0, self.piece.length)).await?;
            place.close(tx).await?;
        }
        Ok(blob)
    }
}

impl Place {
    fn extent(&self, offset: u64, length: u64) -> Extent {
        Extent { range: offset..offset + length, file: self.slot.file.id(), file_offset: self.slot.offset }
    }

    async fn close(&self, tx: &Tx) -> Result<(), CatalogError> {
        if self.own_file { self.slot.file.close(tx).await } else { Ok(()) }
    }
}

#[derive(Default)]
struct Gathered {
    frames: Vec<Bytes>,
    copied: Vec<u8>,
    bytes: usize,
}

impl Gathered {
    fn push(&mut self, data: Bytes) {
        self.bytes += data.len();
        if data.len() < COPY_BELOW {
            self.copied.extend_from_slice(&data);
        } else {
            self.end_copied();
            self.frames.push(data);
        }
    }

    fn take(&mut self) -> Vec<Bytes> {
        self.end_copied();
        std::mem::take(self).frames
    }

    fn end_copied(&mut self) {
        if !self.copied.is_empty() {
            self.frames.push(std::mem::take(&mut self.copied).into());
        }
    }
}

/// The length and chunk sums of what has been written so far.
struct Written {
    length: u64,
    sums: Vec<u64>,
    open_chunk: Digest,
    writeback_from: u64,
    /// The time that writing has taken since then.
    copying: Duration,
    slow_copies: u32,
}

impl Written {
    fn new() -> Self {
        let (length, sums, writeback_from, copying, slow_copies) = Default::default();
        Self { length, sums, open_chunk: Digest::new(CrcAlgorithm::Crc64Nvme), writeback_from, copying, slow_copies }
    }

    fn append(mut self, file: &OpenFile, data: &[Bytes]) -> Result<Self, CacheError> {
        let began = Instant::now();
        file.write(self.length, data)?;
        self.copying += began.elapsed();
        self.sum(data);
        if self.length - self.writeback_from >= WRITEBACK_BYTES {
            self.write_back(file);
        }
        Ok(self)
    }

    fn write_back(&mut self, file: &OpenFile) {
        let (mut start, was_slow) = (self.writeback_from, std::mem::take(&mut self.copying) > SLOW_COPY);
        if self.slow_copies >= SLOW_COPIES_TO_RECYCLE {
            start = start.saturating_sub(3 * WRITEBACK_BYTES);
        } else {
            self.slow_copies = if was_slow { self.slow_copies + 1 } else { 0 };
        }
        file.begin_writeback(start, self.length - start);
        self.writeback_from = self.length;
    }

    fn sum(&mut self, data: &[Bytes]) {
        for mut rest in data.iter().map(|bytes| &bytes[..]) {
            while !rest.is_empty() {
                let room = (u64::from(CHUNK_BYTES) - self.length % u64::from(CHUNK_BYTES)) as usize;
                let (part, after) = rest.split_at(room.min(rest.len()));
                self.open_chunk.update(part);
                self.length += part.len() as u64;
                if part.len() == room {
                    self.sums.push(self.open_chunk.finalize_reset());
                }
                rest = after;
            }
        }
    }

    fn all_sums(&self) -> Vec<u64> {
        let last = (!self.length.is_multiple_of(u64::from(CHUNK_BYTES))).then(|| self.open_chunk.finalize());
        self.sums.iter().copied().chain(last).collect()
    }

    fn into_piece(self) -> Piece {
        Piece { offset: 0, length: self.length, chunk_bytes: CHUNK_BYTES, sums: self.all_sums() }
    }
}
