use std::fmt;

use serde::{Deserialize, Serialize};

/// A number that the site hands out once. Later ids are larger, so they also order changes.
///
/// An id is never below the clock in microseconds, so a catalogue rebuilt without some cartridges does not reuse theirs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Id(pub i64);

impl Id {
    /// About when it was handed out.
    pub(crate) fn time(self) -> super::Time {
        super::Time(self.0 / 1000)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
