use crate::drive::{DriveError, Position};

#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum LtfsError {
    #[error(transparent)]
    Drive(#[from] DriveError),
    #[error("the cartridge is not an LTFS volume: {0}")]
    NotLtfs(String),
    #[error("the cartridge holds {0}, which formatting would erase")]
    NotBlank(String),
    #[error("the volume has no whole index")]
    NoIndex,
    /// Mounting an older index would hide files, so that takes an explicit request.
    #[error("the newest index, at block {} of partition {}, cannot be used: {cause}", at.block, at.partition)]
    DamagedIndex { at: Position, cause: String },
    #[error("the volume has no full index of generation {0}")]
    NoSuchGeneration(u64),
    #[error("the volume cannot be written: {0}")]
    ReadOnly(ReadOnly),
    #[error("the cartridge in the drive is not the volume that was mounted")]
    WrongCartridge,
    #[error(
        "the drive is at block {} of partition {}, not at block {} of partition {}",
        actual.block, actual.partition, expected.block, expected.partition
    )]
    Misplaced { expected: Position, actual: Position },
    #[error("an earlier write failed, so the volume must be mounted again")]
    NeedsMount,
    #[error("file data is missing at block {} of partition {}: {found}", at.block, at.partition)]
    MissingData { at: Position, found: &'static str },
    #[error("{path:?} {reason}")]
    BadPath { path: String, reason: &'static str },
    #[error("a block size of {bytes} bytes is outside the range from 4096 to {most} that the drive can use")]
    BlockSize { bytes: u64, most: usize },
}

/// Why a volume cannot be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadOnly {
    #[error("it was mounted read-only")]
    Mounted,
    #[error("the cartridge is write-protected")]
    Protected,
    #[error("it is locked")]
    Locked,
    #[error("its cartridge memory records a permanent write error")]
    WriteError,
    #[error("one of its labels is unreadable")]
    LabelLost,
    #[error("an index that was once synced is no longer on the data partition")]
    IndexLost,
    #[error("its index names blocks past the end of its data")]
    DataLost,
}

impl LtfsError {
    pub(super) fn bad_path(path: &str, reason: &'static str) -> Self {
        Self::BadPath { path: path.to_owned(), reason }
    }
}
