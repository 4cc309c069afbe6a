//! The tape drive: what its users may ask of it, and the SSC driver that answers.

mod driver;
mod encryption;
mod error;
mod keys;
mod media;
mod medium;
mod motion;
mod reaction;
mod reading;
mod reservation;
mod settings;
mod statistics;
mod tape;
#[cfg(test)]
mod tests;
mod timeouts;
mod writing;

pub use driver::{Drive, DriveStatus};
pub use error::{Cause, DriveError};
pub use keys::{Key, KeyId};
pub use media::{CartridgeKind, Compatibility, Geometry, Media};
pub use medium::Medium;
pub use statistics::{Advice, Alert, Counters, Statistics};
pub use tape::{Appended, Attribute, AttributeFormat, Capacity, Position, Record, Spaced, Tape};
