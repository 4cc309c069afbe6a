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
    /// Holds something that this site did not write, and is left alone.
    Foreign,
}
