//! ListObjectVersions.

use serde::Serialize;

use super::objects::{Listed, listed};
use super::{CommonPrefix, Parameters};
use crate::catalog::listing::Selection;
use crate::s3::ops::call::{Call, checked_version_id};
use crate::s3::{Code, Response, S3Result, xml};

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Listing<'a> {
    name: &'a str,
    prefix: String,
    key_marker: String,
    version_id_marker: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_key_marker: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_version_id_marker: Option<&'a str>,
    max_keys: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    delimiter: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding_type: Option<&'static str>,
    is_truncated: bool,
    #[serde(rename = "$value")]
    items: Vec<Item<'a>>,
    common_prefixes: Vec<CommonPrefix>,
}

/// The two kinds stand in one order.
#[derive(Serialize)]
enum Item<'a> {
    Version(Listed<'a>),
    DeleteMarker(Listed<'a>),
}

pub(in crate::s3::ops) async fn versions(call: &Call<'_>) -> S3Result<Response> {
    let query = &call.request.query;
    let parameters = Parameters::read(query, "max-keys")?;
    let after = query.get("key-marker").unwrap_or_default();
    let after_version =
        query.get("version-id-marker").filter(|id| !id.is_empty()).map(checked_version_id).transpose()?;
    if after_version.is_some() && after.is_empty() {
        return Err(Code::InvalidArgument.because("A version-id-marker needs a key-marker."));
    }
    let page =
        call.store.list_versions(&call.bucket, Selection { after, ..parameters.selection }, after_version).await?;

    let items =
        page.entries.iter().zip(listed(call, &parameters, &page.entries, true).await?).map(|(entry, mut item)| {
            (item.version_id, item.is_latest) = (Some(entry.version.shown_id()), Some(entry.latest));
            if entry.object().is_some() { Item::Version(item) } else { Item::DeleteMarker(item) }
        });
    let last = page.entries.last().filter(|last| page.next.as_ref() == Some(&last.version.key));
    let listing = Listing {
        name: &call.bucket.name,
        prefix: parameters.prefix(),
        key_marker: parameters.encode(after),
        version_id_marker: after_version.unwrap_or_default(),
        next_key_marker: page.next.as_ref().map(|next| parameters.encode(next)),
        next_version_id_marker: last.map(|last| last.version.shown_id()),
        max_keys: parameters.selection.limit,
        delimiter: parameters.delimiter(),
        encoding_type: parameters.encoding_type(),
        is_truncated: page.next.is_some(),
        items: items.collect(),
        common_prefixes: parameters.common_prefixes(&page.prefixes),
    };
    xml::response("ListVersionsResult", &listing)
}
