//! CopyObject and UploadPartCopy.

use std::ops::Range;

use serde::Serialize;

use super::call::Call;
use super::copy_source::{Source, Transfer};
use super::elements::ChecksumValue;
use super::keep_alive::{self, Outcome};
use super::put::{DEFAULT_CHECKSUM, MAX_BODY_BYTES};
use super::reply::{Reply, quoted};
use super::{draft, multipart, range};
use crate::model::{Bucket, ChecksumAlgorithm, Time, Version};
use crate::objects::Draft;
use crate::s3::{Code, Request, Response, S3Result, checksum, xml};

#[derive(Serialize)]
struct Copied {
    #[serde(rename = "LastModified")]
    modified: Time,
    #[serde(rename = "ETag")]
    etag: Option<String>,
    #[serde(rename = "$value")]
    checksum: Vec<ChecksumValue>,
}

pub(super) async fn object(call: &Call<'_>) -> S3Result<Response> {
    let (request, source) = (call.request, Source::find(call).await?);
    let algorithm = request.header("x-amz-checksum-algorithm").map(checksum::algorithm_named).transpose()?;
    let mut draft = draft::from_headers(call).await?;
    let replaces_metadata = replaces(request, "x-amz-metadata-directive")?;
    if !replaces_metadata {
        let redirect = draft.attributes.headers.remove_entry(draft::REDIRECT);
        draft.attributes.headers.clone_from(&source.object.attributes.headers);
        draft.attributes.headers.remove(draft::REDIRECT);
        draft.attributes.headers.extend(redirect);
        draft.attributes.metadata.clone_from(&source.object.attributes.metadata);
    }
    if !replaces(request, "x-amz-tagging-directive")? {
        draft.attributes.tags.clone_from(&source.object.attributes.tags);
    }
    let changes = ["x-amz-storage-class", "x-amz-checksum-algorithm", "x-amz-server-side-encryption", draft::REDIRECT];
    let changes = replaces_metadata || changes.iter().any(|name| request.header(name).is_some());
    if source.same_key && !changes && !source.by_version_id {
        return Err(Code::InvalidRequest.because("A copy of an object onto itself must change its metadata or class."));
    }
    if !source.same_key {
        check_length(source.object.size)?;
    }

    let (reply, version_id, bucket) = (source.reply(), draft.version_id.clone(), call.bucket.clone());
    let copy = async move {
        let version = match source.same_key {
            true => onto_itself(&bucket, draft, source, algorithm).await?,
            false => onto_another_key(&bucket, draft, source, algorithm).await?,
        };
        let object = version.object.as_ref();
        let copied = Copied {
            modified: version.modified,
            etag: object.map(|object| quoted(&object.etag)),
            checksum: ChecksumValue::of_object(object.and_then(|object| object.attributes.checksum.as_ref())),
        };
        Ok((Reply::ok().new_version(&bucket, &version), xml::element("CopyObjectResult", &copied)?))
    };
    keep_alive::respond(call, reply, Some(version_id), copy).await
}

/// Writes no data, and reads none unless it has to work out another checksum.
async fn onto_itself(
    bucket: &Bucket,
    mut draft: Draft,
    source: Source,
    algorithm: Option<ChecksumAlgorithm>,
) -> S3Result<Version> {
    let mut object = source.store.whole(&source.entry).await?;
    (draft.attributes.parts, draft.attributes.checksum) =
        (std::mem::take(&mut object.attributes.parts), object.attributes.checksum.take());
    if let Some(algorithm) =
        algorithm.filter(|new| draft.attributes.checksum.as_ref().map(|it| it.algorithm) != Some(*new))
    {
        draft.attributes.checksum = Some(source.read(0..object.size, algorithm, None).await?.1);
        draft.attributes.parts.iter_mut().for_each(|part| part.checksum = None);
    }
    Ok(source.store.put_again(bucket, draft, object).await?)
}

/// The copy gets bytes of its own, so that on tape it is a file under its own name.
async fn onto_another_key(
    bucket: &Bucket,
    mut draft: Draft,
    source: Source,
    algorithm: Option<ChecksumAlgorithm>,
) -> S3Result<Version> {
    let algorithm = algorithm.or(source.object.attributes.checksum.as_ref().map(|it| it.algorithm));
    let Transfer { staged, etag, checksum } =
        source.stage(0..source.object.size, algorithm.unwrap_or(DEFAULT_CHECKSUM)).await?;
    draft.attributes.checksum = Some(checksum);
    Ok(source.store.put(bucket, draft, staged, etag).await?)
}

pub(super) async fn part(call: &Call<'_>) -> S3Result<Response> {
    let (number, upload) = (multipart::part_number(call.request)?, call.upload().await?);
    let source = Source::find(call).await?;
    let range: Range<u64> = match call.request.header("x-amz-copy-source-range") {
        Some(header) => range::of_copy(header, source.object.size)?,
        None => 0..source.object.size,
    };
    check_length(range.end - range.start)?;
    let algorithm = upload.checksum.map_or(DEFAULT_CHECKSUM, |(algorithm, _)| algorithm);

    let reply = source.reply();
    let copy = async move {
        let origin = source.same_key.then_some((source.object.blob, range.start));
        let Transfer { staged, etag, checksum } = source.stage(range, algorithm).await?;
        let part = source.store.put_part(upload, number, staged, etag, Some(checksum), origin).await?;
        let checksum = ChecksumValue::of_part(part.checksum_algorithm, part.checksum.as_deref());
        let copied = Copied { modified: part.modified, etag: Some(quoted(&part.etag)), checksum };
        S3Result::<Outcome>::Ok((Reply::ok(), xml::element("CopyPartResult", &copied)?))
    };
    keep_alive::respond(call, reply, None, copy).await
}

fn replaces(request: &Request, directive: &str) -> S3Result<bool> {
    match request.header(directive).unwrap_or("COPY") {
        "COPY" => Ok(false),
        "REPLACE" => Ok(true),
        _ => Err(Code::InvalidArgument.because(format!("{directive} must be COPY or REPLACE."))),
    }
}

fn check_length(length: u64) -> S3Result<()> {
    if length > MAX_BODY_BYTES {
        return Err(Code::InvalidRequest.because("One request may copy 5 GiB. Use UploadPartCopy with smaller ranges."));
    }
    Ok(())
}
