//! The Linear Tape File System, format 2.4, over any [`Tape`](crate::drive::Tape).
//!
//! A [`Volume`] is what is known of a mounted cartridge. It holds no drive: each call borrows one, so the caller keeps
//! the drive through errors and may read elsewhere between calls. Files are written through an [`Appender`], which
//! borrows the drive until its sync so that nothing can move the head under it.

mod append;
mod copy;
mod directory;
mod error;
mod filesystem;
mod finding;
mod format;
mod index;
mod label;
mod memory;
mod name;
mod probe;
mod reader;
mod records;
mod scan;
mod survey;
mod time;
mod volume;
mod xml;

pub use append::Appender;
pub use copy::{CopyError, copy};
pub use directory::CartridgeDirectory;
pub use error::{LtfsError, ReadOnly};
pub use filesystem::{FileSystem, NewEntry, NodeKind, Stat};
pub use finding::{Finding, Repair};
pub use format::{DEFAULT_BLOCK_BYTES, Format};
pub use index::{Children, Entry, EntryId, Extent, File, Header, Index, Kind, Lock, Times, Walk, Xattrs};
pub use label::Label;
pub use memory::was_formatted_by_tapewell;
pub use name::is_legal_name;
pub use probe::{Contents, probe};
pub use reader::{ExtentReader, FileReader, Location};
pub use time::Time;
pub use volume::{Access, Volume};
pub use xml::XmlError;

const FORMAT_VERSION: &str = "2.4.0";
const CREATOR: &str = concat!("Tapewell ", env!("CARGO_PKG_VERSION"), " - Linux - tapewell");
/// The first block after the label construct.
const CONTENT_START: u64 = 4;

#[cfg(test)]
mod tests;
