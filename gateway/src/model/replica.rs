use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Marks a request as replication. Its value is the id that the change has at its own site, and so its time.
pub const REPLICA_HEADER: &str = "x-tapewell-replica";

/// Where a policy sends objects: `REMOTE` for a bucket of the same name there, or `REMOTE/BUCKET`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ReplicaTarget {
    pub remote: String,
    pub bucket: Option<String>,
}

impl ReplicaTarget {
    pub fn bucket_for<'a>(&'a self, own: &'a str) -> &'a str {
        self.bucket.as_deref().unwrap_or(own)
    }
}

impl FromStr for ReplicaTarget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_name = |name: &str| {
            name.len() <= 64
                && name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let (remote, bucket) = text.split_once('/').map_or((text, None), |(remote, bucket)| (remote, Some(bucket)));
        if !is_name(remote) || !bucket.is_none_or(is_name) {
            return Err(format!("{text:?} is neither REMOTE nor REMOTE/BUCKET, where REMOTE names a [[remote]]"));
        }
        Ok(Self { remote: remote.to_owned(), bucket: bucket.map(str::to_owned) })
    }
}

impl fmt::Display for ReplicaTarget {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.remote)?;
        self.bucket.iter().try_for_each(|bucket| write!(formatter, "/{bucket}"))
    }
}

impl TryFrom<String> for ReplicaTarget {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<ReplicaTarget> for String {
    fn from(target: ReplicaTarget) -> Self {
        target.to_string()
    }
}
