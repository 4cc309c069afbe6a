use serde::{Deserialize, Serialize};

/// What may be done with a cartridge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CartridgeState {
    /// Not used yet. It is examined when first loaded, and formatted only if it holds nothing.
    Blank,
    /// Chosen for a new volume, whose format has not been seen to finish.
    Formatting,
    /// Holds one of our volumes, and takes more.
    Open,
    /// Holds one of our volumes, and takes no more.
    Full,
    /// Gave an error. Never written again, and read only where no other copy is at hand.
    Suspect,
    /// Repacked. It keeps what it held for a grace period, and is then erased.
    Emptied,
    /// Repacked, and never erased or used again.
    Retired,
    /// Holds something that this site did not write, and is left alone.
    Foreign,
}

/// How far a repack has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RepackPhase {
    /// Its manifests are being read, for the deletions and other records that must outlive it.
    Records,
    Queueing,
    Moving,
    /// All that is left on it is damaged.
    Stalled,
    /// It is empty, and waits to be erased.
    Released,
}

/// Why a cartridge may hold what the catalogue lacks. Only a rebuild that reads it ends this.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unread {
    /// The last rebuild did not have it, or could not read it.
    Missing,
    /// It was seen to, so the catalogue has gone back in time.
    Ahead,
}

/// What a manifest says has become of another volume. Of two, the later in this order holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Full,
    Suspect,
    Emptied,
    Retired,
    Erased,
    /// Says only that the volume exists, as does any word of a later release.
    #[default]
    #[serde(other)]
    Missing,
}

impl Standing {
    /// Adds what another manifest says.
    pub fn and(self, other: Self) -> Self {
        [self, other].into_iter().filter(|it| *it != Self::Missing).max().unwrap_or(Self::Missing)
    }

    /// Whether all that it held was moved to other cartridges.
    pub fn is_spent(self) -> bool {
        matches!(self, Self::Emptied | Self::Retired | Self::Erased)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mention {
    pub barcode: String,
    pub volume: uuid::Uuid,
    pub state: Standing,
}
