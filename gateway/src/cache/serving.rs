//! Reading for clients, in bounded memory however many there are and however slowly they read.
//!
//! A client that has a chunk in hand keeps it for as long as it likes, so only a few chunks are lent out at once. When
//! they are all taken, a chunk is checked whole, given a sum for each small slice, and then read a slice at a time.

use std::io::IoSliceMut;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::ReadWriteFlags;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Cache, CacheError, blocking};
use crate::catalog::cache_extents::Extent;
use crate::model::{Chunk, Piece, chunk_sum};

const CHUNKS_LENT: usize = 24;
const CHUNKS_SLICED_AT_ONCE: usize = 4;
const SPARE_BUFFERS: usize = 4;
const SLICE_BYTES: u32 = 32 << 10;

pub(super) struct Loans {
    lent: Arc<Semaphore>,
    slicing: Arc<Semaphore>,
    /// Fresh memory has to be cleared, which costs as much as reading into it.
    spare_buffers: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Default for Loans {
    fn default() -> Self {
        let (lent, slicing) = (Semaphore::new(CHUNKS_LENT).into(), Semaphore::new(CHUNKS_SLICED_AT_ONCE).into());
        Self { lent, slicing, spare_buffers: Arc::default() }
    }
}

/// A reader's sums for the slices of the chunk that it is in.
#[derive(Default)]
pub(crate) struct Slices(Option<Piece>);

impl Slices {
    fn at(&self, position: u64) -> Option<Chunk> {
        self.0.as_ref()?.chunks(position..position + 1).next()
    }
}

/// Data that holds a permit for as long as anything holds it.
pub(crate) struct Loan<T> {
    pub(crate) data: T,
    pub(crate) _permit: OwnedSemaphorePermit,
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Loan<T> {
    fn as_ref(&self) -> &[u8] {
        self.data.as_ref()
    }
}

struct Buffer {
    memory: Vec<u8>,
    length: usize,
    home: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.memory[..self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spares = self.home.lock();
        if spares.len() < SPARE_BUFFERS {
            spares.push(std::mem::take(&mut self.memory));
        }
    }
}

impl Cache {
    /// Some checked bytes from `position` on, of a chunk that lies in `extent`.
    pub(crate) async fn serve(
        &self,
        extent: &Extent,
        chunk: Chunk,
        position: u64,
        slices: &mut Slices,
    ) -> Result<Bytes, CacheError> {
        let from = |read: Chunk, data: Bytes| data.slice((position - read.offset) as usize..);
        if chunk.length <= SLICE_BYTES {
            return Ok(from(chunk, self.read_short(extent, chunk).await?));
        }
        if slices.at(position).is_none() {
            self.0.priority.give_way(chunk.length.into()).await;
            if let Ok(permit) = Arc::clone(&self.0.loans.lent).try_acquire_owned() {
                return Ok(from(chunk, Bytes::from_owner(self.borrow(extent, chunk, permit).await?)));
            }
            let permit = Arc::clone(&self.0.loans.slicing).acquire_owned().await.map_err(|_| CacheError::Full)?;
            let whole = self.borrow(extent, chunk, permit).await?;
            let sums = whole.as_ref().chunks(SLICE_BYTES as usize).map(chunk_sum).collect();
            slices.0 =
                Some(Piece { offset: chunk.offset, length: chunk.length.into(), chunk_bytes: SLICE_BYTES, sums });
        }
        let slice = slices.at(position).unwrap_or(chunk);
        Ok(from(slice, self.read_short(extent, slice).await?))
    }

    /// Makes data that shares a whole chunk's memory fit to give to a client, which may leave only its start.
    pub(crate) fn lend(&self, data: Bytes) -> Bytes {
        let permit = Arc::clone(&self.0.loans.lent).try_acquire_owned().ok();
        match permit.filter(|_| data.len() > SLICE_BYTES as usize) {
            Some(permit) => Bytes::from_owner(Loan { data, _permit: permit }),
            None => Bytes::copy_from_slice(&data[..data.len().min(SLICE_BYTES as usize)]),
        }
    }

    /// Reads a short chunk that lies in `extent`, and checks it.
    pub(super) async fn read_short(&self, extent: &Extent, chunk: Chunk) -> Result<Bytes, CacheError> {
        if let Some(data) = self.read_without_waiting(extent, chunk) {
            return Ok(data);
        }
        self.read(extent.clone(), chunk).await
    }

    /// Saves the trip to another thread where the kernel has both the name and the data in memory.
    fn read_without_waiting(&self, extent: &Extent, chunk: Chunk) -> Option<Bytes> {
        let offset = self.0.directory.offset_of(extent, chunk).ok().filter(|_| chunk.length <= SLICE_BYTES)?;
        let (path, flags) = (self.0.directory.path(extent.file), OFlags::RDONLY | OFlags::CLOEXEC);
        let file = rustix::fs::openat2(CWD, &path, flags, Mode::empty(), ResolveFlags::CACHED).ok()?;
        let mut data = vec![0; chunk.length as usize];
        let length =
            rustix::io::preadv2(&file, &mut [IoSliceMut::new(&mut data)], offset, ReadWriteFlags::NOWAIT).ok()?;
        chunk.matches(&data[..length]).then(|| data.into())
    }

    async fn borrow(
        &self,
        extent: &Extent,
        chunk: Chunk,
        permit: OwnedSemaphorePermit,
    ) -> Result<Loan<Buffer>, CacheError> {
        let (directory, extent, home) =
            (self.0.directory.clone(), extent.clone(), Arc::clone(&self.0.loans.spare_buffers));
        blocking(move || {
            let (memory, length) = (home.lock().pop().unwrap_or_default(), chunk.length as usize);
            let mut data = Buffer { memory, length, home };
            data.memory.resize(length.max(data.memory.len()), 0);
            directory.read_into(&extent, chunk, &mut data.memory[..length])?;
            Ok(Loan { data, _permit: permit })
        })
        .await
    }
}
