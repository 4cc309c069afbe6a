use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Id, Time};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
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
    /// Each further setting by name. They are written to tape, so none may hold a secret.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub settings: BTreeMap<String, serde_json::Value>,
}

impl Bucket {
    /// With no settings, and no id until it is stored.
    pub fn new(name: &str, owner: &str, created: Time) -> Self {
        let (id, name, owner) = (Id::default(), name.to_owned(), owner.to_owned());
        Self { id, revision: id, name, owner, created, region: None, versioning: None, settings: BTreeMap::new() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    Enabled,
    Suspended,
}
