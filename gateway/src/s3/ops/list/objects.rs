//! ListObjects and ListObjectsV2.

use std::collections::HashMap;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Serialize;

use super::{CommonPrefix, Parameters};
use crate::catalog::listing::Selection;
use crate::catalog::restores::RestoreState;
use crate::catalog::versions::Entry;
use crate::model::{Id, StorageClass, Time};
use crate::s3::ops::call::Call;
use crate::s3::ops::elements::{ChecksumChoice, Owner};
use crate::s3::ops::reply::quoted;
use crate::s3::ops::restore::RestoreStatus;
use crate::s3::{Code, Operation, Response, S3Result, xml};

#[derive(Default, Serialize)]
#[serde(rename_all = "PascalCase")]
struct Listing<'a> {
    name: &'a str,
    prefix: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    marker: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_marker: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    start_after: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    continuation_token: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_continuation_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_count: Option<usize>,
    max_keys: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    delimiter: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding_type: Option<&'static str>,
    is_truncated: bool,
    contents: Vec<Listed<'a>>,
    common_prefixes: Vec<CommonPrefix>,
}

/// An object, a version or a delete marker.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Listed<'a> {
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) version_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) is_latest: Option<bool>,
    last_modified: Time,
    #[serde(rename = "ETag", skip_serializing_if = "Option::is_none")]
    etag: Option<String>,
    #[serde(rename = "$value")]
    checksum: Vec<ChecksumChoice>,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    owner: Option<Owner<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    storage_class: Option<StorageClass>,
    #[serde(skip_serializing_if = "Option::is_none")]
    restore_status: Option<RestoreStatus>,
}

pub(in crate::s3::ops) async fn objects(call: &Call<'_>) -> S3Result<Response> {
    let query = &call.request.query;
    let parameters = Parameters::read(query, "max-keys")?;
    let is_v2 = call.request.operation == Operation::ListObjectsV2;
    if is_v2 && query.get("list-type") != Some("2") {
        return Err(Code::InvalidArgument.because("The only list-type is 2."));
    }
    let (start_after, continuation_token) = (query.get("start-after"), query.get("continuation-token"));
    let after = match continuation_token.filter(|token| !token.is_empty()) {
        Some(token) => decode_token(token)?,
        None => start_after.or(query.get("marker")).unwrap_or_default().to_owned(),
    };
    let page = call.store.list_objects(&call.bucket, Selection { after: &after, ..parameters.selection }).await?;

    let shows_owners = !is_v2 || query.get("fetch-owner").is_some_and(|fetch| fetch.eq_ignore_ascii_case("true"));
    let mut listing = Listing {
        name: &call.bucket.name,
        prefix: parameters.prefix(),
        max_keys: parameters.selection.limit,
        delimiter: parameters.delimiter(),
        encoding_type: parameters.encoding_type(),
        is_truncated: page.next.is_some(),
        contents: listed(call, &parameters, &page.entries, shows_owners).await?,
        common_prefixes: parameters.common_prefixes(&page.prefixes),
        ..Listing::default()
    };
    if is_v2 {
        listing.start_after = start_after.map(|key| parameters.encode(key));
        listing.continuation_token = continuation_token;
        listing.next_continuation_token = page.next.as_ref().map(|next| BASE64_URL_SAFE_NO_PAD.encode(next));
        listing.key_count = Some(page.entries.len() + page.prefixes.len());
    } else {
        listing.marker = Some(parameters.encode(&after));
        listing.next_marker = page.next.as_ref().map(|next| parameters.encode(next));
    }
    xml::response("ListBucketResult", &listing)
}

fn decode_token(token: &str) -> S3Result<String> {
    let key = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    key.ok_or_else(|| Code::InvalidArgument.because("The continuation token is not one that a listing gave."))
}

pub(super) async fn listed<'a>(
    call: &Call<'_>,
    parameters: &Parameters<'_>,
    entries: &'a [Entry],
    shows_owners: bool,
) -> S3Result<Vec<Listed<'a>>> {
    let restores: HashMap<Id, RestoreState> = match call.request.header("x-amz-optional-object-attributes") {
        Some("RestoreStatus") => call.store.restore_states(entries).await?,
        None | Some("") => HashMap::new(),
        Some(_) => return Err(Code::InvalidArgument.because("The only optional object attribute is RestoreStatus.")),
    };
    let describe = |entry: &'a Entry| {
        let (version, object) = (&entry.version, entry.object());
        let checksum = object.and_then(|object| object.attributes.checksum.as_ref());
        Listed {
            key: parameters.encode(&version.key),
            version_id: None,
            is_latest: None,
            last_modified: version.modified,
            etag: object.map(|object| quoted(&object.etag)),
            checksum: ChecksumChoice::of(checksum.map(|checksum| (checksum.algorithm, checksum.kind))),
            size: object.map(|object| object.size),
            owner: shows_owners.then(|| Owner::named(&version.owner)),
            storage_class: object.map(|object| object.class),
            restore_status: restores.get(&version.id).copied().map(RestoreStatus::from),
        }
    };
    Ok(entries.iter().map(describe).collect())
}
