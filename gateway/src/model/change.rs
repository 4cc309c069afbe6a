use serde::{Deserialize, Serialize};

use super::{Adopted, Bucket, Id, Version};

/// A change that carries no data. Each states a whole outcome, so they can be replayed in any order.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Change {
    /// A bucket was created, or its settings changed.
    Bucket(Box<Bucket>),
    BucketRemoved {
        id: Id,
        name: String,
    },
    /// A version that has no new data was created, or one that exists was changed.
    Version(Box<Version>),
    /// A version was imported. Its data is on cartridges that this site did not write.
    Adopted(Box<Adopted>),
    VersionRemoved {
        id: Id,
        bucket: String,
        key: String,
        /// The version that overwrote it. Should that one never reach tape, this one is the best that is left.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        replaced_by: Option<Id>,
        /// An id from the moment of the removal.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        revision: Option<Id>,
    },
}

impl Change {
    /// Whether it takes something away, for which an earlier write may be the substitute, as in a move.
    pub fn is_deletion(&self) -> bool {
        match self {
            Self::BucketRemoved { .. } | Self::VersionRemoved { .. } => true,
            Self::Version(version) => version.object.is_none(),
            Self::Bucket(_) | Self::Adopted(_) => false,
        }
    }
}
