//! The tape drive: what its users may ask of it, and the SSC driver that answers.

mod error;
mod tape;

pub use error::DriveError;
pub use tape::{Appended, Attribute, AttributeFormat, Capacity, Position, Record, Spaced, Tape};
