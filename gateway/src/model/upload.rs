use serde::{Deserialize, Serialize};

use super::{Attributes, ChecksumAlgorithm, ChecksumKind, Id, StorageClass, Time};

/// A multipart upload that is neither completed nor aborted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Upload {
    pub id: Id,
    /// The id that S3 shows.
    pub upload_id: String,
    pub bucket_id: Id,
    pub key: String,
    pub owner: String,
    pub initiated: Time,
    pub class: StorageClass,
    /// What the object is to have.
    #[serde(default)]
    pub attributes: Attributes,
    /// The checksum that the client asked for at the start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checksum: Option<(ChecksumAlgorithm, ChecksumKind)>,
}
