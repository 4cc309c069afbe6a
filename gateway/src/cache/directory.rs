//! The cache's directory: a `format` file, and `<id mod 251>/<id>` for each cache file. No key is ever part of a path.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use uuid::Uuid;

use super::CacheError;
use crate::catalog::cache_extents::Extent;
use crate::model::{Chunk, Id};
use crate::seams::{self, Io};

const FORMAT: &str = "tapewell-cache 1";
/// A prime, because ids are mostly round numbers.
const SHARDS: i64 = 251;
const RESERVE_BYTES: u64 = 256 << 20;

/// Every method blocks.
#[derive(Debug, Clone)]
pub(crate) struct Directory(Arc<Path>);

#[derive(Default)]
pub(super) struct Listed {
    pub(super) files: Vec<Id>,
    /// Entries with names that the cache never gives.
    pub(super) strangers: Vec<PathBuf>,
    /// The shard to go on from.
    pub(super) next: Option<i64>,
}

impl Directory {
    /// Opens or creates the cache of `site`, which the catalogue says holds `staged_bytes` that tape lacks.
    pub(super) fn open(root: &Path, site: Uuid, staged_bytes: u64) -> Result<Self, CacheError> {
        let marker = root.join("format");
        let expected = format!("{FORMAT}\n{site}\n");
        match fs::read(&marker) {
            Ok(found) if found == expected.as_bytes() => return Ok(Self(root.into())),
            Ok(found) if found.is_empty() => {}
            Ok(_) => return Err(CacheError::NotOurs(root.to_owned())),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(CacheError::io(&marker)(error)),
            Err(_) if staged_bytes > 0 => return Err(CacheError::Missing { path: root.to_owned(), staged_bytes }),
            Err(_) => {}
        }
        create(root, &marker, &expected).map_err(CacheError::io(root))?;
        Ok(Self(root.into()))
    }

    pub(super) fn path(&self, file: Id) -> PathBuf {
        shard(&self.0, file.0).join(file.to_string())
    }

    /// Creates a file whose name is durable and whose space is allocated, so that a full disk shows before any data is taken.
    pub(super) fn create(&self, id: Id, bytes: u64) -> Result<File, CacheError> {
        let path = self.path(id);
        let create = || -> io::Result<File> {
            if !leaves_reserve(&self.0, bytes) {
                return Err(Errno::NOSPC.into());
            }
            let open = || File::options().write(true).create_new(true).mode(0o600).open(&path);
            let file = seams::disk(&path, Io::Create, open)?;
            match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, bytes) {
                Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS) => {}
                Err(errno) => return Err(errno.into()),
            }
            sync_directory(&shard(&self.0, id.0))?;
            Ok(file)
        };
        create().map_err(CacheError::io(&path))
    }

    /// Returns once the files would not come back after a power cut, by when their rows may be gone.
    pub(super) fn remove(&self, files: &[Id]) -> Result<(), CacheError> {
        for path in files.iter().map(|file| self.path(*file)) {
            match seams::disk(&path, Io::Remove, || fs::remove_file(&path)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(CacheError::io(&path)(error)),
                _ => {}
            }
        }
        let shards: BTreeSet<PathBuf> = files.iter().map(|file| shard(&self.0, file.0)).collect();
        shards.iter().try_for_each(|shard| sync_directory(shard).map_err(CacheError::io(shard)))
    }

    pub(super) fn length(&self, file: Id) -> Result<u64, CacheError> {
        let path = self.path(file);
        Ok(fs::metadata(&path).map_err(CacheError::io(&path))?.len())
    }

    /// Lists whole shards from `first` on, until it has `enough` entries.
    pub(super) fn list(&self, first: i64, enough: usize) -> Result<Listed, CacheError> {
        let mut listed = Listed::default();
        for number in first..SHARDS {
            if listed.files.len() + listed.strangers.len() >= enough {
                return Ok(Listed { next: Some(number), ..listed });
            }
            let shard = shard(&self.0, number);
            for entry in fs::read_dir(&shard).map_err(CacheError::io(&shard))? {
                let entry = entry.map_err(CacheError::io(&shard))?;
                let id = entry.file_name().to_str().and_then(|name| name.parse().ok()).map(Id);
                let is_directory = entry.file_type().is_ok_and(|kind| kind.is_dir());
                match id.filter(|id| !is_directory && self.path(*id) == entry.path()) {
                    Some(id) => listed.files.push(id),
                    None => listed.strangers.push(entry.path()),
                }
            }
        }
        Ok(listed)
    }

    /// Reads a chunk that lies in `extent`, and checks it.
    pub(crate) fn read(&self, extent: &Extent, chunk: Chunk) -> Result<Bytes, CacheError> {
        let mut data = vec![0; chunk.length as usize];
        self.read_into(extent, chunk, &mut data)?;
        Ok(data.into())
    }

    /// The same, into a buffer of the chunk's length.
    pub(super) fn read_into(&self, extent: &Extent, chunk: Chunk, data: &mut [u8]) -> Result<(), CacheError> {
        let (path, offset) = (self.path(extent.file), self.offset_of(extent, chunk)?);
        File::open(&path).and_then(|file| file.read_exact_at(data, offset)).map_err(CacheError::io(&path))?;
        if chunk.matches(data) { Ok(()) } else { Err(CacheError::Damaged(path)) }
    }

    /// Where a chunk starts in its extent's file.
    pub(super) fn offset_of(&self, extent: &Extent, chunk: Chunk) -> Result<u64, CacheError> {
        if chunk.offset < extent.range.start || chunk.end() > extent.range.end {
            return Err(CacheError::Damaged(self.path(extent.file)));
        }
        Ok(extent.file_offset + (chunk.offset - extent.range.start))
    }
}

fn shard(root: &Path, number: i64) -> PathBuf {
    root.join(format!("{:03}", number.rem_euclid(SHARDS)))
}

/// Evicting takes a commit, so a cache that filled the catalogue's disk could never make room on it again.
fn leaves_reserve(root: &Path, bytes: u64) -> bool {
    let Ok(disk) = rustix::fs::statvfs(root) else { return true };
    let [total, free] = [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
    total == 0 || free >= bytes.saturating_add(RESERVE_BYTES.min(total / 8))
}

fn sync_directory(path: &Path) -> io::Result<()> {
    seams::disk(path, Io::SyncDirectory, || File::open(path)?.sync_all())
}

fn create(root: &Path, marker: &Path, text: &str) -> io::Result<()> {
    for number in 0..SHARDS {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(shard(root, number))?;
    }
    // The marker comes last, so that it vouches for everything else.
    File::open(root)?.sync_all()?;
    let mut file = File::create(marker)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    root.ancestors().take(2).try_for_each(|directory| File::open(directory)?.sync_all())
}
