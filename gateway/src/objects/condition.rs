//! Conditions on an object's ETag.

/// Whether a list such as `"a", "b"` or `*` takes in `etag`. Clients send the quotes or leave them out.
pub(crate) fn names_etag(list: &str, etag: &str) -> bool {
    list.split(',').map(str::trim).any(|named| named == "*" || named.trim_start_matches("W/").trim_matches('"') == etag)
}
