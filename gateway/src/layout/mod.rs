//! Objects as files on an LTFS volume. `docs/tape-format.md` is the specification, and what it says never changes.
//!
//! Everything here blocks, and runs on the thread that owns the drive.

mod ahead;
mod batch;
mod closing;
mod contents;
mod error;
pub(crate) mod manifest;
mod names;
mod pack;
mod packed_names;
mod site;
mod spool;
#[cfg(test)]
mod tests;

pub(crate) use ahead::{WrittenAhead, write_ahead};
pub(crate) use batch::{Added, Batch, OnTape, Source};
pub(crate) use closing::close;
pub(crate) use error::LayoutError;
pub(crate) use manifest::{Peer, Stamp};
pub(crate) use names::LocalNames;
pub(crate) use site::{ManifestFile, Site};

/// A batch with fewer small objects than this writes them as files.
pub(crate) const LEAST_PACKED_OBJECTS: usize = 100;
