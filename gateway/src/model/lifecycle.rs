//! A bucket's lifecycle rules.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{StorageClass, Time};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lifecycle {
    pub rules: Vec<Rule>,
    /// Whether objects under 128 KiB move to the archive classes even without a filter by size.
    pub archives_small_objects: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rule {
    pub id: String,
    pub enabled: bool,
    pub filter: Filter,
    /// Whether the rule came in S3's first form, with a prefix and no filter. It is shown as it came.
    pub first_form: bool,
    pub expiration: Option<Due>,
    /// Whether a delete marker goes once no older version is left beneath it.
    pub removes_lone_markers: bool,
    pub transitions: Vec<(Due, StorageClass)>,
    pub noncurrent_expiration: Option<NoncurrentDue>,
    pub noncurrent_transitions: Vec<(NoncurrentDue, StorageClass)>,
    pub abort_uploads_after_days: Option<u32>,
}

/// An object must meet every condition.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Filter {
    pub prefix: String,
    pub tags: BTreeMap<String, String>,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Due {
    /// Counted from the version's creation.
    Days(u32),
    Date(Time),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoncurrentDue {
    /// Counted from the creation of the next newer version.
    pub days: u32,
    /// This many of the newest noncurrent versions are spared, however old.
    pub spared: u32,
}

impl Due {
    pub fn for_version_from(self, created: Time) -> Time {
        match self {
            Self::Days(days) => created.midnight_after_days(days),
            Self::Date(date) => date,
        }
    }
}
