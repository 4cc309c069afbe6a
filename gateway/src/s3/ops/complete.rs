//! CompleteMultipartUpload.

use serde::{Deserialize, Serialize};

use super::call::Call;
use super::conditions;
use super::elements::ChecksumValue;
use super::keep_alive::{self, Outcome};
use super::put::DEFAULT_CHECKSUM;
use super::reply::{Reply, quoted};
use crate::catalog::uploads::UploadedPart;
use crate::model::{Bucket, Checksum, ChecksumAlgorithm, ChecksumKind, EventKind, Object, Upload, Version};
use crate::objects::multipart::{NamedPart, multipart_etag, object_parts};
use crate::objects::{Draft, Store};
use crate::s3::{Code, Payload, Request, Response, S3Error, S3Result, checksum, uri, xml};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Completion {
    part: Vec<SentPart>,
}

#[derive(Deserialize)]
struct SentPart {
    #[serde(rename = "PartNumber")]
    number: u32,
    #[serde(rename = "ETag")]
    etag: String,
    #[serde(rename = "ChecksumCRC32")]
    crc32: Option<String>,
    #[serde(rename = "ChecksumCRC32C")]
    crc32c: Option<String>,
    #[serde(rename = "ChecksumCRC64NVME")]
    crc64nvme: Option<String>,
    #[serde(rename = "ChecksumSHA1")]
    sha1: Option<String>,
    #[serde(rename = "ChecksumSHA256")]
    sha256: Option<String>,
}

impl From<SentPart> for NamedPart {
    fn from(sent: SentPart) -> Self {
        use ChecksumAlgorithm::{Crc32, Crc32c, Crc64nvme, Sha1, Sha256};
        let values = [sent.crc32, sent.crc32c, sent.crc64nvme, sent.sha1, sent.sha256];
        let mut checksums = [Crc32, Crc32c, Crc64nvme, Sha1, Sha256].into_iter().zip(values);
        let checksum = checksums.find_map(|(algorithm, value)| Some((algorithm, value.filter(|it| !it.is_empty())?)));
        Self { number: sent.number, etag: sent.etag.trim().trim_matches('"').to_ascii_lowercase(), checksum }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Completed<'a> {
    location: String,
    bucket: &'a str,
    key: &'a str,
    #[serde(rename = "ETag")]
    etag: String,
    #[serde(rename = "$value")]
    checksum: Vec<ChecksumValue>,
}

pub(super) async fn upload(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let completion: Completion = payload.xml("CompleteMultipartUpload").await?;
    let named: Vec<NamedPart> = completion.part.into_iter().map(NamedPart::from).collect();
    let attempt = Attempt {
        store: call.store.clone(),
        bucket: call.bucket.clone(),
        key: call.request.key.clone(),
        upload_id: call.upload_id().to_owned(),
        etag: multipart_etag(named.iter().map(|part| part.etag.as_str())),
    };
    let prepared = prepare(call, &named).await;
    let version_id = prepared.as_ref().ok().map(|(_, draft, _)| draft.version_id.clone());
    let complete = async move {
        let outcome = match prepared {
            Ok((upload, draft, parts)) => {
                attempt.store.complete_upload(&attempt.bucket, upload, draft, parts).await.map_err(S3Error::from)
            }
            Err(error) => Err(error),
        };
        attempt.conclude(outcome).await
    };
    keep_alive::respond(call, Reply::ok(), version_id, complete).await
}

async fn prepare(call: &Call<'_>, named: &[NamedPart]) -> S3Result<(Upload, Draft, Vec<UploadedPart>)> {
    let upload = call.upload().await?;
    let parts = call.store.choose_parts(&upload, named).await?;
    let size: u64 = parts.iter().map(|part| part.size).sum();
    if call.request.parsed_header("x-amz-mp-object-size")?.is_some_and(|expected: u64| expected != size) {
        return Err(Code::InvalidRequest.because(format!("The parts have {size} bytes, unlike x-amz-mp-object-size.")));
    }
    let mut draft = Draft { precondition: conditions::of_write(call.request), ..Draft::of_upload(&upload) };
    draft.cause = Some((EventKind::CompleteMultipartUpload, call.request.origin()));
    draft.attributes.checksum = object_checksum(call.request, &upload, &parts).await?;
    Ok((upload, draft, parts))
}

/// What tells a request that a client repeats, because the answer was lost, from one for an upload that never ended.
struct Attempt {
    store: Store,
    bucket: Bucket,
    key: String,
    upload_id: String,
    etag: String,
}

impl Attempt {
    async fn conclude(self, outcome: S3Result<Version>) -> S3Result<Outcome> {
        let version = match outcome {
            // A retry that races with the first attempt can find the upload, and then find its parts gone.
            Err(error) if matches!(error.code, Code::NoSuchUpload | Code::InvalidPart) => {
                self.store.acknowledge(&self.bucket, self.made_before().await?.ok_or(error)?, None).await?
            }
            outcome => outcome?,
        };
        let completed = Completed {
            location: format!("/{}/{}", version.bucket, uri::encode_path(&version.key)),
            bucket: &version.bucket,
            key: &version.key,
            etag: quoted(&self.etag),
            checksum: ChecksumValue::of_object(version.object.as_ref().and_then(|it| it.attributes.checksum.as_ref())),
        };
        Ok((
            Reply::ok().new_version(&self.bucket, &version),
            xml::element("CompleteMultipartUploadResult", &completed)?,
        ))
    }

    async fn made_before(&self) -> S3Result<Option<Version>> {
        let latest = self.store.locate(&self.bucket.name, &self.key, None).await?.entry.map(|entry| entry.version);
        let is_ours = |it: &Object| it.attributes.upload_id.as_ref() == Some(&self.upload_id) && it.etag == self.etag;
        Ok(latest.filter(|version| version.object.as_ref().is_some_and(is_ours)))
    }
}

/// Works out the object's checksum from those of its parts, and holds it against any that the request gives.
async fn object_checksum(request: &Request, upload: &Upload, parts: &[UploadedPart]) -> S3Result<Option<Checksum>> {
    let claimed = checksum::from_headers(&request.headers)?;
    let claimed_kind: Option<ChecksumKind> = request.parsed_header("x-amz-checksum-type")?;
    let (algorithm, kind) = match (upload.checksum, &claimed) {
        (Some(choice), _) => choice,
        (None, Some((algorithm, value))) => {
            let looks = if value.contains('-') { ChecksumKind::Composite } else { ChecksumKind::FullObject };
            (*algorithm, checksum::multipart_kind(*algorithm, claimed_kind.or(Some(looks)))?)
        }
        (None, None) if parts.iter().all(|part| part.checksum_algorithm == Some(DEFAULT_CHECKSUM)) => {
            (DEFAULT_CHECKSUM, ChecksumKind::FullObject)
        }
        (None, None) => return Ok(None),
    };
    if claimed_kind.is_some_and(|claimed| claimed != kind) || claimed.as_ref().is_some_and(|(it, _)| *it != algorithm) {
        return Err(Code::InvalidRequest.because(format!("The upload was created with a {kind} {algorithm} checksum.")));
    }
    let parts = object_parts(parts, Some(algorithm));
    let joining = tokio::task::spawn_blocking(move || checksum::of_parts(algorithm, kind, &parts));
    let actual = joining.await.map_err(S3Error::internal)??;
    // Clients send a composite with its count of parts or without.
    if claimed.is_some_and(|(_, value)| value != actual.value && Some(&*value) != actual.value.split('-').next()) {
        return Err(Code::BadDigest.because(format!("The {algorithm} that you sent does not match the parts.")));
    }
    Ok(Some(actual))
}
