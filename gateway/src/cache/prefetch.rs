//! Reading for a drive, which wants many chunks in a known order and each only once.
//!
//! Asking for them all before waiting for any keeps the disk's queue full, however they are scattered. What was not in
//! memory before is dropped from it afterwards, so that a migration does not push out the catalogue and the hot objects.

use std::fs::File;
use std::io::IoSliceMut;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

use super::{CacheError, Directory};
use crate::catalog::cache_extents::Extent;
use crate::model::{Chunk, Id};

/// Every method blocks.
pub(crate) struct Prefetcher<'a> {
    directory: &'a Directory,
    last_file: Option<(Id, Arc<Opened>)>,
}

struct Opened {
    file: File,
    path: PathBuf,
}

/// A chunk that is on its way from the disk.
pub(crate) struct Prefetched {
    source: Arc<Opened>,
    offset: u64,
    chunk: Chunk,
    data: Vec<u8>,
    filled: usize,
    was_cold: bool,
}

impl<'a> Prefetcher<'a> {
    pub(crate) fn new(directory: &'a Directory) -> Self {
        Self { directory, last_file: None }
    }

    /// Asks for a chunk that lies in `extent`.
    pub(crate) fn begin(&mut self, extent: &Extent, chunk: Chunk) -> Result<Prefetched, CacheError> {
        let (offset, source) = (self.directory.offset_of(extent, chunk)?, self.open(extent.file)?);
        let mut data = vec![0; chunk.length as usize];
        let in_memory = preadv2(&source.file, &mut [IoSliceMut::new(&mut data)], offset, ReadWriteFlags::NOWAIT);
        // Some file systems cannot tell.
        let was_cold = in_memory.map_or_else(|errno| errno == Errno::AGAIN, |length| length < data.len());
        let prefetched = Prefetched { source, offset, chunk, data, filled: in_memory.unwrap_or(0), was_cold };
        if prefetched.filled < prefetched.data.len() {
            prefetched.advise(Advice::WillNeed);
        }
        Ok(prefetched)
    }

    fn open(&mut self, id: Id) -> Result<Arc<Opened>, CacheError> {
        if let Some((_, opened)) = self.last_file.as_ref().filter(|(last, _)| *last == id) {
            return Ok(Arc::clone(opened));
        }
        let path = self.directory.path(id);
        let file = File::open(&path).map_err(CacheError::io(&path))?;
        // The kernel's own guesses would read what this batch does not want.
        fadvise(&file, 0, None, Advice::Random).ok();
        Ok(Arc::clone(&self.last_file.insert((id, Arc::new(Opened { file, path }))).1))
    }
}

impl Prefetched {
    pub(crate) fn length(&self) -> u64 {
        self.chunk.length.into()
    }

    /// Waits for the chunk, and checks it.
    pub(crate) fn finish(mut self) -> Result<Bytes, CacheError> {
        let Opened { file, path } = &*self.source;
        file.read_exact_at(&mut self.data[self.filled..], self.offset + self.filled as u64)
            .map_err(CacheError::io(path))?;
        if self.was_cold {
            self.advise(Advice::DontNeed);
        }
        if self.chunk.matches(&self.data) { Ok(self.data.into()) } else { Err(CacheError::Damaged(path.clone())) }
    }

    fn advise(&self, advice: Advice) {
        // Only a hint.
        fadvise(&self.source.file, self.offset, NonZeroU64::new(self.length()), advice).ok();
    }
}
