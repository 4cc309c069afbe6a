//! The cache's directory: a `format` file, and `<id mod 251>/<id>` for each cache file. No key is ever part of a path.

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

const FORMAT: &str = "tapewell-cache 1";
/// A prime, because ids are mostly round numbers.
const SHARDS: i64 = 251;

/// Every method blocks.
#[derive(Debug, Clone)]
pub(crate) struct Directory(Arc<Path>);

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
            let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
            match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, bytes) {
                Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS) => {}
                Err(errno) => return Err(errno.into()),
            }
            File::open(shard(&self.0, id.0))?.sync_all()?;
            Ok(file)
        };
        create().map_err(CacheError::io(&path))
    }

    pub(super) fn remove(&self, file: Id) -> Result<(), CacheError> {
        let path = self.path(file);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(CacheError::io(&path)(error)),
            _ => Ok(()),
        }
    }

    /// Reads a chunk that lies in `extent`, and checks it.
    pub(crate) fn read(&self, extent: &Extent, chunk: Chunk) -> Result<Bytes, CacheError> {
        let path = self.path(extent.file);
        if chunk.offset < extent.range.start || chunk.end() > extent.range.end {
            return Err(CacheError::Damaged(path));
        }
        let mut data = vec![0; chunk.length as usize];
        let offset = extent.file_offset + (chunk.offset - extent.range.start);
        File::open(&path).and_then(|file| file.read_exact_at(&mut data, offset)).map_err(CacheError::io(&path))?;
        if chunk.matches(&data) { Ok(data.into()) } else { Err(CacheError::Damaged(path)) }
    }
}

fn shard(root: &Path, number: i64) -> PathBuf {
    root.join(format!("{:03}", number.rem_euclid(SHARDS)))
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
