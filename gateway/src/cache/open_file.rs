//! A cache file that is being written.

use std::fs::File;
use std::num::NonZeroU64;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::Advice;
use tokio::runtime::Handle;

use super::{CacheError, Directory};
use crate::catalog::{Catalog, CatalogError, Tx, cache_files};
use crate::model::Id;
use crate::seams::{self, Io};

const CLOSE_RETRY: Duration = Duration::from_secs(1);

/// The catalogue row of an open file. However its writing ends, dropping this closes the row, and a file that nothing
/// came to name is then removed.
pub(super) struct Reservation {
    id: Id,
    bytes: u64,
    catalog: Catalog,
    runtime: Handle,
    /// What is given back on closing.
    unused_bytes: Mutex<u64>,
}

impl Reservation {
    pub(super) fn new(id: Id, bytes: u64, catalog: Catalog) -> Self {
        Self { id, bytes, catalog, runtime: Handle::current(), unused_bytes: Mutex::new(0) }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let (id, unused_bytes) = (self.id, *self.unused_bytes.lock());
        let catalog = self.catalog.clone();
        let close = move || catalog.write(move |tx| async move { cache_files::close(&tx, id, unused_bytes).await });
        let mut closing = close();
        // An open file is never evicted or removed, so this keeps trying. At worst the next start-up closes the row.
        self.runtime.spawn(async move {
            while closing.await.is_err_and(|error| !matches!(error, CatalogError::Closed)) {
                tokio::time::sleep(seams::rest(CLOSE_RETRY)).await;
                closing = close();
            }
        });
    }
}

pub(super) struct OpenFile {
    file: File,
    path: PathBuf,
    /// After a failed fsync the kernel may have dropped the data and would let the next one succeed, so the first
    /// failure stands for good.
    failure: Mutex<Option<CacheError>>,
    reservation: Reservation,
}

impl OpenFile {
    /// Blocks.
    pub(super) fn create(directory: &Directory, reservation: Reservation) -> Result<Arc<Self>, CacheError> {
        let file = directory.create(reservation.id, reservation.bytes)?;
        Ok(Arc::new(Self { file, path: directory.path(reservation.id), failure: Mutex::new(None), reservation }))
    }

    pub(super) fn id(&self) -> Id {
        self.reservation.id
    }

    pub(super) fn capacity(&self) -> u64 {
        self.reservation.bytes
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failure.lock().is_some()
    }

    /// Blocks. Returns the offset after the data.
    pub(super) fn write(&self, mut offset: u64, data: &[Bytes]) -> Result<u64, CacheError> {
        for bytes in data {
            let end = offset + bytes.len() as u64;
            self.unless_failed(Io::Write(offset..end), || self.file.write_all_at(bytes, offset))?;
            offset = end;
        }
        Ok(offset)
    }

    /// Blocks. Fills the file, syncs it and drops it from memory, where the ring has it for those who want it now.
    pub(super) fn write_through(&self, chunks: &[Bytes]) -> Result<(), CacheError> {
        let mut offset = 0;
        for chunk in chunks {
            let end = self.write(offset, std::slice::from_ref(chunk))?;
            self.begin_writeback(offset, end - offset);
            offset = end;
        }
        self.sync()?;
        self.begin_writeback(0, offset);
        Ok(())
    }

    /// Starts writing a range to disk without waiting, so that the final sync has little left to do.
    pub(super) fn begin_writeback(&self, offset: u64, length: u64) {
        // Only a hint. Pages that are still dirty stay cached, and those that the disk has are dropped.
        rustix::fs::fadvise(&self.file, offset, NonZeroU64::new(length), Advice::DontNeed).ok();
    }

    /// Blocks.
    pub(super) fn sync(&self) -> Result<(), CacheError> {
        self.unless_failed(Io::Sync, || {
            self.file.sync_data()?;
            // A file that was removed under the server still takes data, which nobody could read.
            if self.file.metadata()?.nlink() == 0 { Err(std::io::ErrorKind::NotFound.into()) } else { Ok(()) }
        })
    }

    /// Blocks. Gives back the space after `length`, which nothing may be written to.
    pub(super) fn shorten(&self, length: u64) {
        if self.file.set_len(length).is_ok() {
            *self.reservation.unused_bytes.lock() = self.capacity() - length;
        }
    }

    /// Closes the row in the transaction that names the file's data, so that it can be evicted from then on.
    pub(super) async fn close(&self, tx: &Tx) -> Result<(), CatalogError> {
        cache_files::close(tx, self.id(), 0).await
    }

    fn unless_failed(&self, io: Io, operation: impl FnOnce() -> std::io::Result<()>) -> Result<(), CacheError> {
        if let Some(failure) = self.failure.lock().clone() {
            return Err(failure);
        }
        seams::disk(&self.path, io, operation)
            .map_err(|error| self.failure.lock().insert(CacheError::io(&self.path)(error)).clone())
    }
}
