//! Finding cached data that cannot be read, and the one rule for giving it up.

use std::collections::HashMap;
use std::ops::Range;

use super::{Cache, CacheError, Directory, blocking};
use crate::catalog::cache_extents::{self, Extent};
use crate::catalog::{CatalogError, Tx, blobs, damage};
use crate::model::{Chunk, Id, Piece};

/// Adjacent chunks that could not be read.
#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub(crate) blob: Id,
    pub(crate) run: Extent,
    /// [`CacheError::Unmounted`], unless the marker was seen both before and after the attempt.
    pub(crate) error: CacheError,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Finder {
    /// A read or a batch, whose node may be the only one that cannot see the file.
    Node,
    /// `tapewell check`.
    Operator,
}

impl Cache {
    /// The faults of these blobs, and the bytes that the cache has of them. Unless it is to `read` them, it goes by the
    /// files' lengths.
    pub(crate) async fn find_faults(&self, blobs: &[Id], read: bool) -> Result<(Vec<Fault>, u64), CatalogError> {
        let db = self.0.catalog.read();
        let extents = cache_extents::of_all(db, blobs).await?;
        let mut pieces: HashMap<Id, Vec<Piece>> = HashMap::new();
        for (blob, piece) in if read { blobs::pieces_of_all(db, blobs).await? } else { Vec::new() } {
            pieces.entry(blob).or_default().push(piece);
        }
        let bytes = extents.iter().map(|(_, extent)| extent.range.end - extent.range.start).sum();

        let directory = self.0.directory.clone();
        let is_suspect = move |(blob, extent): &(Id, Extent)| {
            let mut chunks = pieces.get(blob).into_iter().flatten().flat_map(|it| it.chunks(extent.range.clone()));
            !directory.length(extent.file).is_ok_and(|length| length >= Some(extent.in_file().end))
                || chunks.any(|chunk| directory.read(extent, chunk).is_err())
        };
        let suspects: Vec<_> = blocking(move || extents.into_iter().filter(is_suspect).collect()).await;
        let mut faults = Vec::new();
        for (blob, extent) in suspects {
            let found = self.examine(blob, &extent, if read { extent.range.clone() } else { 0..0 }).await?;
            // Or else it was evicted meanwhile.
            if cache_extents::after(db, blob, extent.range.start, 1).await?.first() == Some(&extent) {
                faults.extend(found);
            }
        }
        Ok((faults, bytes))
    }

    /// Takes a second look at an extent: at its file's length, and at the data of the chunks that start within `read`.
    pub(crate) async fn examine(
        &self,
        blob: Id,
        extent: &Extent,
        read: Range<u64>,
    ) -> Result<Vec<Fault>, CatalogError> {
        let (mut faults, mut rest) = (Vec::<Fault>::new(), extent.range.clone());
        loop {
            let chunks = blobs::next_chunks(self.0.catalog.read(), blob, rest.clone()).await?;
            let Some(last) = chunks.last() else { return Ok(faults) };
            rest.start = last.end();
            let (directory, whole, read) = (self.0.directory.clone(), extent.clone(), read.clone());
            for (chunk, error) in blocking(move || directory.failing(&whole, &chunks, &read)).await {
                let run = extent.part(chunk.offset..chunk.end());
                match faults.last_mut() {
                    Some(last)
                        if last.run.range.end == run.range.start && last.error.to_string() == error.to_string() =>
                    {
                        last.run.range.end = run.range.end;
                    }
                    _ => faults.push(Fault { blob, run, error }),
                }
            }
        }
    }

    /// Forgets as much of a fault as its evidence allows, so that tape replaces it or its loss is known. Whether any went.
    pub(crate) async fn give_up(&self, fault: &Fault, finder: Finder) -> Result<bool, CatalogError> {
        let fault = fault.clone();
        let forget = async move |tx: Tx| {
            let Fault { blob, run, error } = fault;
            let may_go = match error {
                CacheError::Damaged(_) => vec![run.range.clone()],
                CacheError::Gone(_) if finder == Finder::Operator => vec![run.range.clone()],
                // The data is probably sound, so it goes only where an eviction might as well have taken it.
                CacheError::Unmounted(_) => {
                    Vec::from_iter(cache_extents::is_evictable(&tx, blob, &run.range).await?.then(|| run.range.clone()))
                }
                _ if error.is_loss() => damage::chunks_on_tape(&tx, blob, run.range.clone()).await?,
                _ => Vec::new(),
            };
            let mut went = false;
            for range in may_go {
                went |= cache_extents::discard(&tx, blob, &run.part(range)).await?;
            }
            if went {
                cache_extents::make_up_for(&tx, &[blob]).await?;
            }
            Ok(went)
        };
        self.0.catalog.write(forget).await
    }
}

impl Directory {
    fn failing(&self, extent: &Extent, chunks: &[Chunk], read: &Range<u64>) -> Vec<(Chunk, CacheError)> {
        let (before, length) = (self.require_mounted(), self.length(extent.file));
        let attempt = |chunk: Chunk| {
            if length.clone()? < Some(extent.part(chunk.offset..chunk.end()).in_file().end) {
                return Err(CacheError::Gone(self.path(extent.file)));
            }
            if read.contains(&chunk.offset) { self.read(extent, chunk).map(drop) } else { Ok(()) }
        };
        let mut failing: Vec<_> = chunks.iter().filter_map(|chunk| Some((*chunk, attempt(*chunk).err()?))).collect();
        if before.and_then(|()| self.require_mounted()).is_err() {
            failing.iter_mut().for_each(|(_, error)| *error = CacheError::Unmounted(self.root().to_owned()));
        }
        failing
    }
}
