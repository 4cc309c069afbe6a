//! What a request's headers say that a new object is to have.

use std::collections::BTreeMap;

use http::HeaderMap;

use super::call::Call;
use super::{conditions, lock, tagging};
use crate::model::{Attributes, EventKind, StorageClass};
use crate::objects::Draft;
use crate::s3::access::acl;
use crate::s3::{Code, Operation, Request, S3Error, S3Result};

pub(super) const METADATA_PREFIX: &str = "x-amz-meta-";
pub(super) const REDIRECT: &str = "x-amz-website-redirect-location";
const MAX_METADATA_BYTES: usize = 2048;
const MAX_STORED_HEADER_BYTES: usize = 8192;

const STORED_HEADERS: [&str; 7] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
    REDIRECT,
];

pub(super) async fn from_headers(call: &Call<'_>) -> S3Result<Draft> {
    let Request { key, headers, .. } = call.request;
    let (mut stored, mut metadata) = (BTreeMap::new(), BTreeMap::new());
    for name in headers.keys().map(http::HeaderName::as_str) {
        if let Some(suffix) = name.strip_prefix(METADATA_PREFIX) {
            metadata.insert(suffix.to_owned(), joined(headers, name));
        } else if STORED_HEADERS.contains(&name) {
            stored.insert(name.to_owned(), joined(headers, name));
        }
    }
    stored.retain(|_, value| !value.is_empty());
    check_size("User metadata", &metadata, MAX_METADATA_BYTES)?;
    check_size("Content-Type and the other stored headers", &stored, MAX_STORED_HEADER_BYTES)?;
    let (tags, (retention, legal_hold)) = (tagging::from_header(call.request)?, lock::from_headers(call)?);
    let precondition = conditions::of_write(call.request);
    // The write checks again. This check saves the client from sending a body in vain.
    precondition.check(call.entry.as_ref())?;
    let (owner, acl) = acl::of_new_object(call.store, call.request, &call.bucket).await?;
    let replica = super::replica::stamp(call, key)?;
    let kind = match call.request.operation {
        Operation::PostObject => EventKind::Post,
        Operation::CopyObject => EventKind::Copy,
        _ => EventKind::Put,
    };
    Ok(Draft {
        key: key.clone(),
        owner,
        cause: Some((kind, call.request.origin())),
        class: class(call.request)?,
        attributes: Attributes {
            headers: stored,
            metadata,
            tags,
            retention,
            legal_hold,
            acl,
            replica,
            ..Attributes::default()
        },
        precondition,
        ..Draft::default()
    })
}

fn class(request: &Request) -> S3Result<StorageClass> {
    let Some(name) = request.header("x-amz-storage-class").filter(|name| !name.is_empty()) else {
        return Ok(StorageClass::default());
    };
    name.parse().map_err(|_| S3Error::from(Code::InvalidStorageClass).with_detail("StorageClassRequested", name))
}

/// A header that is sent several times means the list of its values.
pub(super) fn joined(headers: &HeaderMap, name: &str) -> String {
    let values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    values.collect::<Vec<_>>().join(",")
}

fn check_size(what: &str, pairs: &BTreeMap<String, String>, limit: usize) -> S3Result<()> {
    let size: usize = pairs.iter().map(|(name, value)| name.len() + value.len()).sum();
    if size > limit {
        return Err(Code::MetadataTooLarge.because(format!("{what} may have {limit} bytes in all, not {size}.")));
    }
    Ok(())
}
