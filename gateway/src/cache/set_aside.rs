//! Keeping bytes that no record names. A catalogue that was lost or has gone back may have acknowledged them, so they
//! go to a folder that only the operator empties.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::directory::{Listed, sync_directory};
use super::{CacheError, Directory, blocking};
use crate::catalog::{Db, check};
use crate::model::Id;

const FILES_PER_QUERY: usize = 1000;
const READ_BYTES: u64 = 1 << 20;

/// The files that the catalogue does not know.
#[derive(Default)]
pub(crate) struct Strays {
    pub(crate) orphans: u64,
    pub(crate) orphan_bytes: u64,
    /// Some of those that the cache cannot have made, which are left alone.
    pub(crate) strangers: Vec<PathBuf>,
}

/// Finds the files that `db` does not know, or all without one.
///
/// A file's row is there before it is made and until it is gone, and no id is used twice. So a file that is seen, and
/// afterwards has no row, is nobody's.
pub(super) async fn strays(
    directory: &Directory,
    db: Option<&Db>,
    set_aside: bool,
    most_strangers: usize,
) -> Result<Strays, CacheError> {
    let (mut strays, mut next_shard) = (Strays::default(), Some(0));
    while let Some(shard) = next_shard {
        let lister = directory.clone();
        let Listed { files, strangers, next } = blocking(move || lister.list(shard, FILES_PER_QUERY)).await?;
        next_shard = next;
        strays.strangers.extend(strangers);
        strays.strangers.truncate(most_strangers);
        for page in files.chunks(FILES_PER_QUERY) {
            let known = if let Some(db) = db { check::known_files(db, page).await? } else { Vec::new() };
            let unknown: Vec<Id> = page.iter().copied().filter(|file| !known.contains(file)).collect();
            let directory = directory.clone();
            let take = move |file| match directory.length(file)? {
                Some(bytes) if set_aside => directory.move_aside(file).map(|()| Some(bytes)),
                found => Ok(found),
            };
            let lengths = blocking(move || unknown.into_iter().map(take).collect::<Result<Vec<_>, _>>()).await?;
            for bytes in lengths.into_iter().flatten() {
                strays.orphans += 1;
                strays.orphan_bytes += bytes;
            }
        }
    }
    Ok(strays)
}

impl Directory {
    pub(super) fn aside(&self) -> PathBuf {
        self.root().join("set-aside")
    }

    fn move_aside(&self, file: Id) -> Result<(), CacheError> {
        let path = self.path(file);
        // A rename is whole after a power cut, so at worst the file is found again.
        let moved = self.place_aside(file).and_then(|place| match place {
            Some(place) => fs::rename(&path, place),
            None => fs::remove_file(&path),
        });
        moved.map_err(CacheError::io(&path))
    }

    /// Sets a file aside as well, if it has any data outside the `named` runs, which are in order. Gives its length if so.
    pub(super) fn keep_unnamed(&self, file: Id, named: &[Range<u64>]) -> Result<Option<u64>, CacheError> {
        let (path, Some(length)) = (self.path(file), self.length(file)?) else { return Ok(None) };
        let keep = || {
            if !has_data_outside(&path, length, named)? {
                return Ok(None);
            }
            if let Some(place) = self.place_aside(file)? {
                fs::hard_link(&path, &place)
                    .or_else(|_| fs::copy(&path, &place).and(File::open(&place)?.sync_all()))?;
            }
            [self.aside().as_path(), self.root()].into_iter().try_for_each(sync_directory)?;
            Ok(Some(length))
        };
        keep().map_err(CacheError::io(&path))
    }

    /// A name in the folder that replaces nothing. `None` if the folder has this very file already.
    fn place_aside(&self, file: Id) -> io::Result<Option<PathBuf>> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.aside())?;
        let (own, mut place) = (fs::symlink_metadata(self.path(file))?, self.aside().join(file.to_string()));
        loop {
            match fs::symlink_metadata(&place) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Some(place)),
                Err(error) => return Err(error),
                Ok(other) if (other.dev(), other.ino()) == (own.dev(), own.ino()) => return Ok(None),
                Ok(_) => place.as_mut_os_string().push("+"),
            }
        }
    }

    /// The number and the bytes of the first `limit` files that are set aside.
    pub(super) fn measure_aside(&self, limit: usize) -> Result<(u64, u64), CacheError> {
        let entries = match fs::read_dir(self.aside()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok((0, 0)),
            entries => entries.map_err(CacheError::io(&self.aside()))?,
        };
        let lengths = entries.take(limit).filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len()));
        Ok(lengths.fold((0, 0), |(files, bytes), length| (files + 1, bytes + length)))
    }
}

/// Space that was never written reads as zeros.
fn has_data_outside(path: &Path, length: u64, named: &[Range<u64>]) -> io::Result<bool> {
    let (file, mut offset, mut buffer) = (File::open(path)?, 0, Vec::new());
    for run in named.iter().cloned().chain(std::iter::once(length..length)) {
        while offset < run.start.min(length) {
            buffer.resize((run.start.min(length) - offset).min(READ_BYTES) as usize, 0);
            file.read_exact_at(&mut buffer, offset)?;
            if buffer.iter().any(|byte| *byte != 0) {
                return Ok(true);
            }
            offset += buffer.len() as u64;
        }
        offset = offset.max(run.end);
    }
    Ok(false)
}
