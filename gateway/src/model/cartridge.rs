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
