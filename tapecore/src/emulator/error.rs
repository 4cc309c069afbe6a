use std::io;
use std::path::{Path, PathBuf};

use crate::drive::DriveError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EmulatorError {
    #[error("the virtual library's settings are invalid: {0}")]
    Config(String),
    #[error("{}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("{} cannot be used: {why}", path.display())]
    Invalid { path: PathBuf, why: String },
    #[error("{} is in use by another program, such as a running server", path.display())]
    InUse { path: PathBuf },
    #[error(transparent)]
    Drive(#[from] DriveError),
}

impl EmulatorError {
    /// For `map_err`.
    pub(super) fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| match error.kind() {
            io::ErrorKind::InvalidData => Self::Invalid { path: path.to_owned(), why: error.to_string() },
            io::ErrorKind::WouldBlock => Self::InUse { path: path.to_owned() },
            _ => Self::Io { path: path.to_owned(), error },
        }
    }
}
