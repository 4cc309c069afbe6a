//! CreateMultipartUpload, UploadPart, ListParts and AbortMultipartUpload.

use serde::Serialize;

use super::call::Call;
use super::elements::{ChecksumChoice, ChecksumValue, Owner};
use super::list::page_length;
use super::reply::{Reply, quoted};
use super::{conditions, draft, lifecycle, put};
use crate::model::{StorageClass, Time};
use crate::objects::condition::same_second;
use crate::objects::multipart::MAX_PARTS;
use crate::s3::{Code, Payload, Request, Response, S3Error, S3Result, checksum};

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Initiated<'a> {
    bucket: &'a str,
    key: &'a str,
    upload_id: &'a str,
}

pub(super) async fn create(call: &Call<'_>) -> S3Result<Response> {
    let algorithm = call.request.header("x-amz-checksum-algorithm").map(checksum::algorithm_named).transpose()?;
    let choice = match (algorithm, call.request.parsed_header("x-amz-checksum-type")?) {
        (Some(algorithm), kind) => Some((algorithm, checksum::multipart_kind(algorithm, kind)?)),
        (None, Some(_)) => {
            return Err(Code::InvalidRequest.because("x-amz-checksum-type needs x-amz-checksum-algorithm."));
        }
        (None, None) => None,
    };
    if ["if-match", "if-none-match"].iter().any(|name| call.request.header(name).is_some()) {
        return Err(Code::NotImplemented.because("A multipart upload takes its conditions when it is completed."));
    }
    let upload = call.store.create_upload(&call.bucket, draft::from_headers(call).await?, choice).await?;
    let initiated = Initiated { bucket: &call.bucket.name, key: &upload.key, upload_id: &upload.upload_id };
    lifecycle::show_abort(Reply::ok(), &call.bucket, &upload)
        .optional("x-amz-checksum-algorithm", algorithm)
        .optional("x-amz-checksum-type", choice.map(|(_, kind)| kind))
        .xml("InitiateMultipartUploadResult", &initiated)
}

pub(super) fn part_number(request: &Request) -> S3Result<u32> {
    let number = request.query.get("partNumber").and_then(|number| number.parse().ok());
    let invalid = || Code::InvalidArgument.because(format!("The part number must be from 1 to {MAX_PARTS}."));
    number.filter(|number| (1..=MAX_PARTS).contains(number)).ok_or_else(invalid)
}

pub(super) async fn upload_part(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let (number, upload) = (part_number(call.request)?, call.upload().await?);
    let (staged, digests) =
        match put::receive(call.store, payload, upload.checksum.map(|(algorithm, _)| algorithm), None).await {
            Err(error) if error.code == Code::SlowDown => {
                return Err(call.store.blame_for_full_cache(&upload).await?.map_or(error, S3Error::from));
            }
            received => received?,
        };
    let mut reply = Reply::ok().etag(&digests.etag());
    if let Some(sum) = &digests.checksum {
        reply = reply.header(checksum::header_name(sum.algorithm), &sum.value);
    }
    call.store.put_part(upload, number, staged, digests.etag(), digests.checksum, None).await?;
    reply.empty()
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct PartList<'a> {
    bucket: &'a str,
    key: &'a str,
    upload_id: &'a str,
    initiator: Owner<'a>,
    owner: Owner<'a>,
    storage_class: StorageClass,
    #[serde(rename = "$value")]
    checksum: Vec<ChecksumChoice>,
    part_number_marker: u32,
    next_part_number_marker: u32,
    max_parts: usize,
    is_truncated: bool,
    part: Vec<ListedPart>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct ListedPart {
    part_number: u32,
    last_modified: Time,
    #[serde(rename = "ETag")]
    etag: String,
    size: u64,
    #[serde(rename = "$value")]
    checksum: Vec<ChecksumValue>,
}

pub(super) async fn list_parts(call: &Call<'_>) -> S3Result<Response> {
    let (query, upload) = (&call.request.query, call.upload().await?);
    let (marker, limit) = (query.parsed("part-number-marker")?.unwrap_or(0), page_length(query.parsed("max-parts")?));
    let mut parts = call.store.uploaded_parts(&upload, marker, limit + 1).await?;
    let is_truncated = limit > 0 && parts.len() > limit;
    parts.truncate(limit);
    let listed = parts.iter().map(|part| ListedPart {
        part_number: part.number,
        last_modified: part.modified,
        etag: quoted(&part.etag),
        size: part.size,
        checksum: ChecksumValue::of_part(part.checksum_algorithm, part.checksum.as_deref()),
    });
    let list = PartList {
        bucket: &call.bucket.name,
        key: &upload.key,
        upload_id: &upload.upload_id,
        initiator: Owner::named(&upload.owner),
        owner: Owner::named(&upload.owner),
        storage_class: upload.class,
        checksum: ChecksumChoice::of(upload.checksum),
        part_number_marker: marker,
        next_part_number_marker: parts.last().map_or(marker, |last| last.number),
        max_parts: limit,
        is_truncated,
        part: listed.collect(),
    };
    lifecycle::show_abort(Reply::ok(), &call.bucket, &upload).xml("ListPartsResult", &list)
}

pub(super) async fn abort(call: &Call<'_>) -> S3Result<Response> {
    const CONDITION: &str = "x-amz-if-match-initiated-time";
    let upload = call.upload().await?;
    let expected = call.request.header(CONDITION).map(conditions::required_time).transpose()?;
    if expected.is_some_and(|expected| !same_second(expected, upload.initiated)) {
        return Err(conditions::failed(CONDITION));
    }
    call.store.abort_upload(upload).await?;
    Reply::no_content().empty()
}
