//! What a mount noticed, and what it did about it.

use std::fmt;

use crate::drive::Position;

/// A way in which a volume differs from one that was cleanly unmounted.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Finding {
    LabelUnreadable {
        partition: u8,
        cause: String,
    },
    MissingEndOfData {
        partition: u8,
    },
    /// Blocks after the last whole index of the data partition. No file refers to them.
    Unindexed {
        from: Position,
        blocks: u64,
    },
    TornIndex {
        at: Position,
    },
    DamagedIndex {
        at: Position,
        generation: Option<u64>,
        cause: String,
    },
    MissingFilemark {
        index: Position,
    },
    /// Changes in a format 2.5 incremental index, which are not applied.
    IncrementalIndex {
        at: Position,
        generation: u64,
    },
    /// The index partition does not end in an index that matches the data partition.
    IndexPartitionStale {
        generation: Option<u64>,
    },
    /// The index partition or the cartridge memory names an index that the data partition lacks.
    IndexLost {
        at: Position,
        generation: u64,
    },
    CopiesDiffer {
        generation: u64,
    },
    /// The other files are not affected.
    ExtentsPastEnd {
        files: u64,
        first_path: String,
    },
}

/// A write by which a mount made the volume consistent. None erases file data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repair {
    FilemarkAdded,
    IndexAppended { generation: u64 },
    IndexPartitionRewritten { generation: u64 },
}

struct At<'a>(&'a Position);

impl fmt::Display for At<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "block {} of partition {}", self.0.block, self.0.partition)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LabelUnreadable { partition, cause } => write!(out, "partition {partition} has no label: {cause}"),
            Self::MissingEndOfData { partition } => write!(out, "partition {partition} has no end-of-data mark"),
            Self::Unindexed { from, blocks } => write!(out, "{blocks} blocks from {} follow the last index", At(from)),
            Self::TornIndex { at } => write!(out, "the index at {} was never finished", At(at)),
            Self::DamagedIndex { at, cause, .. } => write!(out, "the index at {} is damaged: {cause}", At(at)),
            Self::MissingFilemark { index } => write!(out, "the index at {} lacks its closing filemark", At(index)),
            Self::IncrementalIndex { at, generation } => {
                write!(out, "the incremental index of generation {generation} at {} is not applied", At(at))
            }
            Self::IndexPartitionStale { generation: Some(generation) } => {
                write!(out, "the index partition is out of date, at generation {generation}")
            }
            Self::IndexPartitionStale { generation: None } => write!(out, "the index partition has no whole index"),
            Self::IndexLost { at, generation } => {
                write!(out, "the index of generation {generation} is no longer at {}", At(at))
            }
            Self::ExtentsPastEnd { files, first_path } => {
                write!(out, "{files} files have extents past the end of the data, the first being {first_path:?}")
            }
            Self::CopiesDiffer { generation } => {
                write!(out, "the two partitions list different files for generation {generation}")
            }
        }
    }
}

impl fmt::Display for Repair {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FilemarkAdded => write!(out, "closed the last index with a filemark"),
            Self::IndexAppended { generation } => write!(out, "appended an index of generation {generation}"),
            Self::IndexPartitionRewritten { generation } => {
                write!(out, "rewrote the index partition at generation {generation}")
            }
        }
    }
}
