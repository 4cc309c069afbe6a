//! Why a cartridge is not erased.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One kind of thing on a cartridge that would be lost with it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub cause: HoldCause,
    pub count: u64,
    /// The first object or file.
    pub example: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HoldCause {
    /// The catalogue has neither the record nor its deletion.
    Unknown,
    /// The same, but the deletion may be on a cartridge from before the catalogue noted where deletions are.
    Unindexed,
    /// A rebuild found the record, and could not enter it.
    Incomplete,
    /// No other cartridge has good bytes of it.
    Needed,
    /// Its other copies are on cartridges that are suspect, or that a rebuild could not read.
    InDoubt,
    /// It is deleted, but a version on a cartridge that was never read may share its bytes.
    MayBeShared,
    ForeignFile,
}

impl Hold {
    /// Without the remedy.
    pub fn finding(&self) -> String {
        let more = if self.count > 1 { format!(" and {} more", self.count - 1) } else { String::new() };
        format!("it holds {} ({:?}{more})", self.words().0, self.example)
    }

    /// What is held, and the remedy.
    fn words(&self) -> (&'static str, &'static str) {
        match self.cause {
            HoldCause::Unknown => (
                "objects or changes that the catalogue does not know",
                "stop the server and run `tapewell rebuild --roll-forward`",
            ),
            HoldCause::Unindexed => (
                "objects whose deletion has not been found yet",
                "bring back any older cartridge that is out of the library, and the server will look there, or keep \
                 this one with `tapewell repack --retire`",
            ),
            HoldCause::Incomplete => (
                "records of objects that a rebuild could not enter, as when their bytes are on absent cartridges",
                "fetch those and run `tapewell rebuild --roll-forward`, delete the objects, or keep the \
                 cartridge with `tapewell repack --retire`",
            ),
            HoldCause::Needed => (
                "objects that no other cartridge has whole",
                "run `tapewell rebuild --roll-forward` to use its copies, or delete them",
            ),
            HoldCause::InDoubt => (
                "objects whose other copies are on missing or suspect cartridges",
                "verify or repack suspect ones. Fetch missing ones, or give them up with `tapewell repack --lost`, and \
                 run `tapewell rebuild --roll-forward`",
            ),
            HoldCause::MayBeShared => (
                "deleted versions whose bytes a version on a missing cartridge may share",
                "fetch the missing cartridges and run `tapewell rebuild --roll-forward`, or give them up with \
                 `tapewell repack --lost`",
            ),
            HoldCause::ForeignFile => (
                "files that another program added or changed",
                "save them with `tapewell ltfs extract` and remove them, or keep the cartridge with \
                 `tapewell repack --retire`",
            ),
        }
    }
}

/// Follows "since".
impl fmt::Display for Hold {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}; {}", self.finding(), self.words().1)
    }
}
