use std::time::Duration;

use super::Section;

const DAY: Duration = Duration::from_hours(24);

#[derive(Debug, Clone, PartialEq)]
pub struct UpkeepConfig {
    pub verify_after_write: bool,
    /// Zero never scrubs.
    pub scrub_every: Duration,
    /// A percentage. Zero repacks nothing for being sparse.
    pub repack_below: u8,
    pub repack_suspect: bool,
    /// Zero repacks nothing for its generation.
    pub repack_before_generation: u8,
    pub erase_after: Duration,
}

impl UpkeepConfig {
    pub(super) fn read(upkeep: &Section) -> Self {
        Self {
            verify_after_write: upkeep.get("verify_after_write").unwrap_or(false),
            scrub_every: upkeep.get("scrub_every").unwrap_or(180 * DAY),
            repack_below: upkeep.number("repack_below", 0..=90).unwrap_or(0),
            repack_suspect: upkeep.get("repack_suspect").unwrap_or(false),
            repack_before_generation: upkeep.number("repack_before_generation", 0..=20).unwrap_or(0),
            erase_after: upkeep.get("erase_after").unwrap_or(7 * DAY),
        }
    }
}
