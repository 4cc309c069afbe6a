use serde::{Deserialize, Serialize};

use super::{Attributes, Id, StorageClass, Time};

/// What S3 calls the version that a key gets while versioning is not enabled.
pub const NULL_VERSION: &str = "null";

/// One version of one key. A bucket without versioning has at most one for each key.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Version {
    /// Of a key's versions, the one with the largest id is the latest.
    pub id: Id,
    /// Raised by every change to this version. Of two records with one `id`, the larger revision holds.
    pub revision: Id,
    pub bucket: String,
    /// Tells a bucket from an earlier one of the same name.
    pub bucket_id: Id,
    pub key: String,
    /// The id that S3 shows; absent for the `null` version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version_id: Option<String>,
    /// The latest version of its key when it was made, and so an earlier write whatever the clocks said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follows: Option<Id>,
    pub modified: Time,
    /// The earliest that it can have been made, if the clock that dated it had leapt ahead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub witnessed: Option<Time>,
    /// Whether it may have been made at any time after `modified`. Two records of one revision can differ in this.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub backdated: bool,
    pub owner: String,
    /// Absent for a delete marker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object: Option<Object>,
}

impl Version {
    /// As an operator is shown it.
    pub fn url(&self) -> String {
        let version = self.version_id.as_ref().map(|id| format!("?versionId={id}")).unwrap_or_default();
        format!("s3://{}/{}{version}", self.bucket, self.key)
    }

    /// `None` for a delete marker.
    pub(crate) fn blob(&self) -> Option<Id> {
        self.object.as_ref().map(|object| object.blob)
    }

    pub fn shown_id(&self) -> &str {
        self.version_id.as_deref().unwrap_or(NULL_VERSION)
    }
}

/// What a version that is no delete marker holds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Object {
    /// The bytes. Versions of one key may share a blob.
    pub blob: Id,
    pub size: u64,
    /// Without quotes.
    pub etag: String,
    pub class: StorageClass,
    #[serde(default)]
    pub attributes: Attributes,
}
