//! The ids that S3 shows for versions and uploads: 32 hex digits.
//!
//! The first half is our own id, so a listing can go on from a version or upload that has since been removed. The second
//! is random, so that no other site makes the same token and nobody can guess one.

use crate::model::Id;

pub(super) fn of(id: Id) -> String {
    format!("{:016x}{:016x}", id.0, rand::random::<u64>())
}

pub(crate) fn id_in(token: &str) -> Option<Id> {
    let digits = token.get(..16).filter(|_| token.len() == 32)?;
    i64::from_str_radix(digits, 16).ok().filter(|id| *id > 0).map(Id)
}
