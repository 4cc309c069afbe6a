use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::catalog::CatalogError;
use crate::config::units::format_size;

#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum CacheError {
    /// Worth trying again later.
    #[error("the cache is full of data that is not on tape yet, or that restores hold")]
    Full,
    /// Worth trying again later.
    #[error("the disk that holds the cache is full")]
    DiskFull,
    #[error("{} cannot be staged in a cache of {}; raise cache.capacity", format_size(*.size), format_size(*.capacity))]
    TooLarge { size: u64, capacity: u64 },
    #[error("{announced} bytes were announced but {received} arrived")]
    WrongLength { announced: u64, received: u64 },
    #[error("the cache file {} does not match its checksum", .0.display())]
    Damaged(PathBuf),
    #[error("the cache cannot use {}: {source}", path.display())]
    Io { path: PathBuf, source: Arc<io::Error> },
    #[error(
        "the cache at {} belongs to another catalogue or a newer release, and may hold the only copy of its data; \
         set cache.path to an empty directory, or move that one away",
        .0.display()
    )]
    NotOurs(PathBuf),
    #[error(
        "the cache at {} is empty, but should hold {} that is not on tape yet; mount its disk or correct cache.path, \
         or if it is gone for good, create an empty file named `format` in it",
        path.display(), format_size(*.staged_bytes)
    )]
    Missing { path: PathBuf, staged_bytes: u64 },
    #[error("the cache at {} lacks this site's `format` file, so its disk seems not to be mounted", .0.display())]
    Unmounted(PathBuf),
    #[error("the cache file {} is missing or cut short", .0.display())]
    Gone(PathBuf),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl CacheError {
    pub(super) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self + '_ {
        move |source| match source.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => Self::DiskFull,
            _ => Self::Io { path: path.to_owned(), source: Arc::new(source) },
        }
    }

    /// Whether the data seems gone or wrong to this node, as opposed to out of reach for the moment.
    pub(crate) fn is_loss(&self) -> bool {
        match self {
            Self::Damaged(_) | Self::Gone(_) | Self::Unmounted(_) => true,
            Self::Io { source, .. } => {
                matches!(source.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
                    || source.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
            }
            _ => false,
        }
    }
}
