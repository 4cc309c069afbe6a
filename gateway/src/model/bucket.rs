use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::lifecycle::Lifecycle;
use super::{BucketAccess, Id, ObjectLock, PolicyRule, Subscription, Time};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    pub id: Id,
    /// Raised by every change. Of two records with one `id`, the larger revision holds.
    pub revision: Id,
    pub name: String,
    pub owner: String,
    pub created: Time,
    /// The region that its creator named, which only tells clients what to sign for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// Absent until versioning is first switched on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub versioning: Option<Versioning>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object_lock: Option<ObjectLock>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lifecycle: Option<Lifecycle>,
    /// The revision that last set or removed the rules, so that another change on an old catalogue brings none back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lifecycle_revision: Option<Id>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tags: BTreeMap<String, String>,
    /// How its objects are kept, by prefix.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub policies: BTreeMap<String, PolicyRule>,
    #[serde(default, skip_serializing_if = "BucketAccess::is_default")]
    pub access: Box<BucketAccess>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notifications: Vec<Subscription>,
    /// The prefixes that show imported LTFS volumes, under which nothing can be changed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub read_only: Vec<String>,
    /// Earlier buckets of this name whose objects a rebuild has put into this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub absorbed: Vec<Id>,
    /// Each further setting by name. They are written to tape, so none may hold a secret.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub settings: BTreeMap<String, serde_json::Value>,
}

impl Bucket {
    pub fn is_read_only(&self, key: &str) -> bool {
        self.read_only.iter().any(|prefix| key.starts_with(prefix))
    }

    /// With no settings, and no id until it is stored.
    pub fn new(name: &str, owner: &str, created: Time) -> Self {
        Self { name: name.to_owned(), owner: owner.to_owned(), created, ..Self::default() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    Enabled,
    Suspended,
}
