//! ListMultipartUploads.

use serde::Serialize;

use super::{CommonPrefix, Parameters};
use crate::catalog::listing::Selection;
use crate::model::{StorageClass, Time};
use crate::objects::token;
use crate::s3::ops::call::Call;
use crate::s3::ops::elements::{ChecksumChoice, Owner};
use crate::s3::{Code, Response, S3Result, xml};

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Listing<'a> {
    bucket: &'a str,
    key_marker: String,
    upload_id_marker: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_key_marker: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_upload_id_marker: Option<&'a str>,
    prefix: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    delimiter: Option<String>,
    max_uploads: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding_type: Option<&'static str>,
    is_truncated: bool,
    upload: Vec<Listed<'a>>,
    common_prefixes: Vec<CommonPrefix>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Listed<'a> {
    key: String,
    upload_id: &'a str,
    initiator: Owner<'a>,
    owner: Owner<'a>,
    storage_class: StorageClass,
    initiated: Time,
    #[serde(rename = "$value")]
    checksum: Vec<ChecksumChoice>,
}

pub(in crate::s3::ops) async fn uploads(call: &Call<'_>) -> S3Result<Response> {
    let query = &call.request.query;
    let parameters = Parameters::read(query, "max-uploads")?;
    let [after, upload_id_marker] = ["key-marker", "upload-id-marker"].map(|name| query.get(name).unwrap_or_default());
    let after_id = token::id_in(upload_id_marker);
    if after_id.is_none() && !upload_id_marker.is_empty() && !after.is_empty() {
        return Err(Code::InvalidArgument.because("The upload-id-marker is not an upload's id."));
    }
    let page = call.store.list_uploads(&call.bucket, Selection { after, after_id, ..parameters.selection }).await?;

    let last = page.entries.last().filter(|last| page.next.as_ref() == Some(&last.key));
    let listed = page.entries.iter().map(|upload| Listed {
        key: parameters.encode(&upload.key),
        upload_id: &upload.upload_id,
        initiator: Owner::named(&upload.owner),
        owner: Owner::named(&upload.owner),
        storage_class: upload.class,
        initiated: upload.initiated,
        checksum: ChecksumChoice::of(upload.checksum),
    });
    let listing = Listing {
        bucket: &call.bucket.name,
        key_marker: parameters.encode(after),
        upload_id_marker,
        next_key_marker: page.next.as_ref().map(|next| parameters.encode(next)),
        next_upload_id_marker: last.map(|last| last.upload_id.as_str()),
        prefix: parameters.prefix(),
        delimiter: parameters.delimiter(),
        max_uploads: parameters.selection.limit,
        encoding_type: parameters.encoding_type(),
        is_truncated: page.next.is_some(),
        upload: listed.collect(),
        common_prefixes: parameters.common_prefixes(&page.prefixes),
    };
    xml::response("ListMultipartUploadsResult", &listing)
}
