use std::io;

use tapecore::ltfs::LtfsError;

#[derive(Debug, thiserror::Error)]
pub enum LayoutError {
    /// The volume must be mounted again before it is written.
    #[error(transparent)]
    Tape(#[from] LtfsError),
    #[error("the disk space for manifests cannot be used: {0}")]
    Spool(io::Error),
    #[error("the manifest {path:?} is unreadable: {cause}")]
    Manifest { path: String, cause: super::manifest::ManifestError },
    /// The caller's records contradict each other.
    #[error("the object cannot be written: {0}")]
    Unfit(&'static str),
}

impl From<io::Error> for LayoutError {
    /// Reading a file on tape reports through `io::Error` too.
    fn from(error: io::Error) -> Self {
        error.downcast::<LtfsError>().map_or_else(Self::Spool, Self::Tape)
    }
}
