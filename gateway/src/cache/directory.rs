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
pub(super) const MARKER: &str = "format";
const TALLY: &str = "tally";
/// A prime, because ids are mostly round numbers.
const SHARDS: i64 = crate::seams::fewer(251, 7) as i64;
const RESERVE_BYTES: u64 = 256 << 20;

/// Every method blocks.
#[derive(Debug, Clone)]
pub(crate) struct Directory {
    root: Arc<Path>,
    marker: Arc<str>,
}

/// What the `format` file says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Marker {
    Ours,
    /// The operator's word that the cache is lost.
    Empty,
    Absent,
    OtherSite,
    OtherFormat,
}

#[derive(Default)]
pub(super) struct Listed {
    pub(super) files: Vec<Id>,
    /// Entries with names that the cache never gives.
    pub(super) strangers: Vec<PathBuf>,
    /// The shard to go on from.
    pub(super) next: Option<i64>,
}

impl Directory {
    pub(super) fn new(root: &Path, site: Uuid) -> Self {
        Self { root: root.into(), marker: format!("{FORMAT}\n{site}\n").into() }
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    pub(super) fn marker(&self) -> Result<Marker, CacheError> {
        let path = self.root.join(MARKER);
        match fs::read(&path) {
            Ok(found) if found == self.marker.as_bytes() => Ok(Marker::Ours),
            Ok(found) if found.is_empty() => Ok(Marker::Empty),
            Ok(found) if found.starts_with(format!("{FORMAT}\n").as_bytes()) => Ok(Marker::OtherSite),
            Ok(_) => Ok(Marker::OtherFormat),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Marker::Absent),
            Err(error) => Err(CacheError::io(&path)(error)),
        }
    }

    /// Fails unless this node sees the site's cache, and not a bare mount point or another disk.
    pub(super) fn require_mounted(&self) -> Result<(), CacheError> {
        if self.marker()? == Marker::Ours { Ok(()) } else { Err(CacheError::Unmounted(self.root.to_path_buf())) }
    }

    pub(super) fn make_shards(&self) -> Result<(), CacheError> {
        let make = |number| fs::DirBuilder::new().recursive(true).mode(0o700).create(shard(&self.root, number));
        let made = (0..SHARDS).try_for_each(make).and_then(|()| File::open(&self.root)?.sync_all());
        made.map_err(CacheError::io(&self.root))
    }

    /// The marker comes last, so that it vouches for everything else.
    pub(super) fn write_marker(&self) -> Result<(), CacheError> {
        let write = || {
            // Other nodes may be looking, and must never see it empty.
            let draft = self.root.join(format!("{MARKER}.{}", Uuid::new_v4().simple()));
            let mut file = File::create(&draft)?;
            file.write_all(self.marker.as_bytes())?;
            file.sync_all()?;
            fs::rename(draft, self.root.join(MARKER))?;
            self.root.ancestors().take(2).try_for_each(|directory| File::open(directory)?.sync_all())
        };
        write().map_err(CacheError::io(&self.root))
    }

    /// How many bodies the catalogue was last seen to have stored. 0 if that is not known.
    pub(super) fn tally(&self) -> u64 {
        fs::read_to_string(self.root.join(TALLY)).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
    }

    /// It is not synced, since a tally that lags claims nothing false.
    pub(super) fn write_tally(&self, bodies: u64) -> Result<(), CacheError> {
        let path = self.root.join(TALLY);
        let file = File::options().write(true).create(true).truncate(false).open(&path);
        file.and_then(|file| file.write_all_at(format!("{bodies:020}\n").as_bytes(), 0)).map_err(CacheError::io(&path))
    }

    pub(super) fn path(&self, file: Id) -> PathBuf {
        shard(&self.root, file.0).join(file.to_string())
    }

    /// Creates a file whose name is durable and whose space is allocated, so that a full disk shows before any data is taken.
    pub(super) fn create(&self, id: Id, bytes: u64) -> Result<File, CacheError> {
        self.require_mounted()?;
        let path = self.path(id);
        let create = || -> io::Result<File> {
            if !leaves_reserve(&self.root, bytes) {
                return Err(Errno::NOSPC.into());
            }
            let open = || File::options().write(true).create_new(true).mode(0o600).open(&path);
            let file = seams::disk(&path, Io::Create, open)?;
            match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, bytes) {
                Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS) => {}
                Err(errno) => return Err(errno.into()),
            }
            sync_directory(&shard(&self.root, id.0))?;
            Ok(file)
        };
        create().map_err(CacheError::io(&path))
    }

    /// Returns once the files would not come back after a power cut, by when their rows may be gone.
    pub(super) fn remove(&self, files: &[Id]) -> Result<(), CacheError> {
        self.require_mounted()?;
        for path in files.iter().map(|file| self.path(*file)) {
            match seams::disk(&path, Io::Remove, || fs::remove_file(&path)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(CacheError::io(&path)(error)),
                _ => {}
            }
        }
        let shards: BTreeSet<PathBuf> = files.iter().map(|file| shard(&self.root, file.0)).collect();
        shards.iter().try_for_each(|shard| sync_directory(shard).map_err(CacheError::io(shard)))?;
        // Or else the files were not found only because the mount had just gone.
        self.require_mounted()
    }

    /// `None` if there is no such file.
    pub(super) fn length(&self, file: Id) -> Result<Option<u64>, CacheError> {
        let path = self.path(file);
        match fs::metadata(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => Ok(Some(found.map_err(CacheError::io(&path))?.len())),
        }
    }

    /// Lists whole shards from `first` on, until it has `enough` entries.
    pub(super) fn list(&self, first: i64, enough: usize) -> Result<Listed, CacheError> {
        let mut listed = Listed::default();
        for number in first..SHARDS {
            if listed.files.len() + listed.strangers.len() >= enough {
                return Ok(Listed { next: Some(number), ..listed });
            }
            let shard = shard(&self.root, number);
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

pub(super) fn sync_directory(path: &Path) -> io::Result<()> {
    seams::disk(path, Io::SyncDirectory, || File::open(path)?.sync_all())
}
