//! Holding the cache's files against the catalogue, while both are in use.

use std::collections::HashMap;
use std::path::PathBuf;

use super::directory::Listed;
use super::{Cache, CacheError, blocking};
use crate::catalog::cache_extents::{self, Extent};
use crate::catalog::{blobs, check};
use crate::model::{Id, Piece};

const FILES_PER_QUERY: usize = 1000;

/// The files that the catalogue does not know.
#[derive(Default)]
pub(crate) struct Strays {
    pub(crate) orphans: u64,
    pub(crate) orphan_bytes: u64,
    /// Some of those that the cache cannot have made, which are left alone.
    pub(crate) strangers: Vec<PathBuf>,
}

impl Cache {
    /// A file's row is there before it is made and until it is gone, and no id is used twice. So a file that is seen,
    /// and afterwards has no row, is nobody's.
    pub(crate) async fn find_strays(&self, remove: bool, most_strangers: usize) -> Result<Strays, CacheError> {
        let (mut strays, mut next_shard) = (Strays::default(), Some(0));
        while let Some(shard) = next_shard {
            let directory = self.0.directory.clone();
            let Listed { files, strangers, next } = blocking(move || directory.list(shard, FILES_PER_QUERY)).await?;
            next_shard = next;
            strays.strangers.extend(strangers);
            strays.strangers.truncate(most_strangers);
            for page in files.chunks(FILES_PER_QUERY) {
                let known = check::known_files(self.0.catalog.read(), page).await?;
                for &file in page.iter().filter(|file| !known.contains(file)) {
                    let directory = self.0.directory.clone();
                    let clear = move || match directory.length(file) {
                        Ok(bytes) if remove => directory.remove(&[file]).map(|()| Some(bytes)),
                        Err(error) if error.is_loss() => Ok(None),
                        found => found.map(Some),
                    };
                    if let Some(bytes) = blocking(clear).await? {
                        strays.orphans += 1;
                        strays.orphan_bytes += bytes;
                    }
                }
            }
        }
        Ok(strays)
    }

    /// The extents of these blobs that their files do not bear out, and the bytes of all. Unless it is to `read` them,
    /// it goes by the files' lengths.
    pub(crate) async fn find_damage(
        &self,
        blobs: &[Id],
        read: bool,
    ) -> Result<(Vec<(Id, Extent, CacheError)>, u64), CacheError> {
        let db = self.0.catalog.read();
        let extents = cache_extents::of_all(db, blobs).await?;
        let mut pieces: HashMap<Id, Vec<Piece>> = HashMap::new();
        for (blob, piece) in if read { blobs::pieces_of_all(db, blobs).await? } else { Vec::new() } {
            pieces.entry(blob).or_default().push(piece);
        }
        let bytes = extents.iter().map(|(_, extent)| extent.range.end - extent.range.start).sum();

        let directory = self.0.directory.clone();
        let examine = move |blob: Id, extent: &Extent| {
            if directory.length(extent.file)? < extent.file_offset + (extent.range.end - extent.range.start) {
                return Err(CacheError::Damaged(directory.path(extent.file)));
            }
            let mut chunks = pieces.get(&blob).into_iter().flatten().flat_map(|it| it.chunks(extent.range.clone()));
            chunks.try_for_each(|chunk| directory.read(extent, chunk).map(drop))
        };
        let failed = move |(blob, extent): (Id, Extent)| examine(blob, &extent).err().map(|why| (blob, extent, why));
        let mut damaged: Vec<_> = blocking(move || extents.into_iter().filter_map(failed).collect()).await;
        if !damaged.is_empty() {
            // The rest were evicted meanwhile.
            let still = cache_extents::of_all(db, blobs).await?;
            damaged.retain(|(blob, extent, _)| still.iter().any(|(its, same)| (its, same) == (blob, extent)));
        }
        Ok((damaged, bytes))
    }
}
