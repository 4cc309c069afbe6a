//! Conditions on the object that a request finds.

use super::ObjectError;
use crate::catalog::versions::Entry;
use crate::model::Time;

/// What a write asks of the version that it replaces or deletes. It is checked inside the write's transaction.
#[derive(Debug, Clone, Default)]
pub(crate) struct Precondition {
    /// A list of ETags.
    pub(crate) if_match: Option<String>,
    pub(crate) if_none_match: Option<String>,
    pub(crate) size: Option<u64>,
    pub(crate) modified: Option<Time>,
}

impl Precondition {
    pub(crate) fn check(&self, entry: Option<&Entry>) -> Result<(), ObjectError> {
        let Some((entry, object)) = entry.zip(entry.and_then(Entry::object)) else {
            return if self.if_match.is_some() { Err(ObjectError::NoSuchKey) } else { Ok(()) };
        };
        let broken = if self.if_match.as_ref().is_some_and(|list| !names_etag(list, &object.etag)) {
            "If-Match"
        } else if self.if_none_match.as_ref().is_some_and(|list| names_etag(list, &object.etag)) {
            "If-None-Match"
        } else if self.size.is_some_and(|size| size != object.size) {
            "x-amz-if-match-size"
        } else if self.modified.is_some_and(|modified| !same_second(modified, entry.version.modified)) {
            "x-amz-if-match-last-modified-time"
        } else {
            return Ok(());
        };
        Err(ObjectError::PreconditionFailed(broken))
    }
}

/// Whether a list such as `"a", "b"` or `*` takes in `etag`. Clients send the quotes or leave them out.
pub(crate) fn names_etag(list: &str, etag: &str) -> bool {
    list.split(',').map(str::trim).any(|named| named == "*" || named.trim_start_matches("W/").trim_matches('"') == etag)
}

/// HTTP shows whole seconds only.
pub(crate) fn same_second(one: Time, other: Time) -> bool {
    one.0.div_euclid(1000) == other.0.div_euclid(1000)
}
