//! The ids that S3 shows for versions and uploads: 32 hex digits.
//!
//! The first half is our own id, so a listing can go on from a version or upload that has since been removed. The second
//! is random, so that no other site makes the same token and nobody can guess one.

use std::sync::{Arc, OnceLock};

use crate::model::{Id, Version};

/// The id of a version that is yet to be made. A slow copy has to send its response's headers first, and fixes it early.
#[derive(Debug, Clone, Default)]
pub(crate) struct Promised(Arc<OnceLock<String>>);

impl Promised {
    /// The version will have this id, even if versioning is suspended meanwhile.
    pub(crate) fn fix(&self) -> &str {
        self.0.get_or_init(|| of(Id::default()))
    }

    /// `None` for the `null` version.
    pub(super) fn settle(&self, id: Id, versioned: bool) -> Option<String> {
        if versioned { Some(self.0.get_or_init(|| of(id))) } else { self.0.get() }.cloned()
    }
}

pub(super) fn of(id: Id) -> String {
    format!("{:016x}{:016x}", id.0, rand::random::<u64>())
}

/// The version id that a rebuild gives to a `null` version. Every rebuild gives the same.
pub(super) fn given_in_rebuild(id: Id) -> String {
    format!("{:016x}{:016x}", id.0, 0)
}

/// Whether this was a `null` version until a rebuild gave it an id.
pub(super) fn was_given_in_rebuild(version: &Version) -> bool {
    version.version_id == Some(given_in_rebuild(version.id))
}

pub(crate) fn id_in(token: &str) -> Option<Id> {
    let digits = token.get(..16).filter(|_| token.len() == 32)?;
    i64::from_str_radix(digits, 16).ok().filter(|id| *id > 0).map(Id)
}
