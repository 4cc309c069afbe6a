use std::fmt;
use std::str::FromStr;

use serde::de::IntoDeserializer;
use serde::{Deserialize, Serialize};

/// Every object goes to tape. The class decides only how it is read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum StorageClass {
    #[default]
    Standard,
    ReducedRedundancy,
    StandardIa,
    OnezoneIa,
    IntelligentTiering,
    GlacierIr,
    Glacier,
    DeepArchive,
}

impl StorageClass {
    /// Whether a GET is refused until the object has been restored.
    pub fn needs_restore(self) -> bool {
        matches!(self, Self::Glacier | Self::DeepArchive)
    }
}

/// How urgent a restore is, the most urgent first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Tier {
    Expedited,
    #[default]
    Standard,
    Bulk,
}

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct UnknownName(#[from] serde::de::value::Error);

/// Shows and parses an enum by the names that serde gives its variants.
macro_rules! named_as_serialised {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.serialize(formatter)
            }
        }

        impl FromStr for $name {
            type Err = UnknownName;

            fn from_str(text: &str) -> Result<Self, UnknownName> {
                Self::deserialize(text.into_deserializer()).map_err(UnknownName)
            }
        }
    )*};
}

named_as_serialised!(
    StorageClass,
    Tier,
    super::ChecksumAlgorithm,
    super::ChecksumKind,
    super::Versioning,
    super::Ownership,
    super::LockMode,
    super::NodeState,
    super::RepackPhase,
    super::Unread,
    super::CartridgeState
);
