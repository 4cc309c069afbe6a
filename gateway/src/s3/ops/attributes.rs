//! GetObjectAttributes.

use serde::Serialize;

use super::call::Call;
use super::elements::ChecksumValue;
use super::list::page_length;
use super::reply::{Reply, http_date};
use crate::catalog::versions::Entry;
use crate::model::StorageClass;
use crate::s3::{Code, Response, S3Result};

#[derive(Default, Serialize)]
#[serde(rename_all = "PascalCase")]
struct Shown<'a> {
    #[serde(rename = "ETag", skip_serializing_if = "Option::is_none")]
    etag: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    checksum: Option<ShownChecksum>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object_parts: Option<Parts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    storage_class: Option<StorageClass>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object_size: Option<u64>,
}

#[derive(Serialize)]
struct ShownChecksum {
    #[serde(rename = "$value")]
    elements: Vec<ChecksumValue>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Parts {
    parts_count: u32,
    part_number_marker: u32,
    next_part_number_marker: u32,
    max_parts: usize,
    is_truncated: bool,
    part: Vec<ShownPart>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct ShownPart {
    part_number: u32,
    size: u64,
    #[serde(rename = "$value")]
    checksum: Vec<ChecksumValue>,
}

pub(super) async fn get(call: &Call<'_>) -> S3Result<Response> {
    let (entry, object) = call.object()?;
    let checksum = object.attributes.checksum.as_ref();
    let mut shown = Shown::default();
    let asked = super::draft::joined(&call.request.headers, "x-amz-object-attributes");
    for name in std::collections::BTreeSet::from_iter(asked.split(',').map(str::trim)) {
        match name {
            "ETag" => shown.etag = Some(&object.etag),
            "Checksum" => {
                shown.checksum = checksum.map(|_| ShownChecksum { elements: ChecksumValue::of_object(checksum) })
            }
            "ObjectParts" if entry.part_count == 0 => {}
            "ObjectParts" => shown.object_parts = Some(parts(call, entry).await?),
            "StorageClass" => shown.storage_class = Some(object.class),
            "ObjectSize" => shown.object_size = Some(object.size),
            _ => {
                let message =
                    "x-amz-object-attributes must list ETag, Checksum, ObjectParts, StorageClass or ObjectSize.";
                return Err(Code::InvalidArgument.because(message));
            }
        }
    }
    Reply::ok()
        .header("last-modified", http_date(entry.version.modified))
        .version(&call.bucket, &entry.version)
        .xml("GetObjectAttributesResponse", &shown)
}

async fn parts(call: &Call<'_>, entry: &Entry) -> S3Result<Parts> {
    let marker = call.request.parsed_header("x-amz-part-number-marker")?.unwrap_or(0);
    let limit = page_length(call.request.parsed_header("x-amz-max-parts")?);
    let attributes = call.store.whole(entry).await?.attributes;
    let algorithm = attributes.checksum.map(|checksum| checksum.algorithm);
    let mut rest = attributes.parts.iter().filter(|part| part.number > marker).map(|part| ShownPart {
        part_number: part.number,
        size: part.size,
        checksum: ChecksumValue::of_part(algorithm, part.checksum.as_deref()),
    });
    let page: Vec<_> = rest.by_ref().take(limit).collect();
    Ok(Parts {
        parts_count: entry.part_count,
        part_number_marker: marker,
        next_part_number_marker: page.last().map_or(marker, |last| last.part_number),
        max_parts: limit,
        is_truncated: limit > 0 && rest.next().is_some(),
        part: page,
    })
}
