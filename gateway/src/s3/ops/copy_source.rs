//! Finding and reading what `x-amz-copy-source` names.

use std::ops::Range;

use md5::{Digest, Md5};

use super::access;
use super::call::{Call, about_bucket, checked_version_id, existing};
use super::conditions::{self, Freshness};
use super::reply::Reply;
use crate::cache::{Staged, Staging};
use crate::catalog::versions::{Entry, Located};
use crate::model::{Checksum, ChecksumAlgorithm, Object};
use crate::objects::Store;
use crate::objects::archive_class::check_readable;
use crate::s3::checksum::Hasher;
use crate::s3::{Code, S3Error, S3Result, Target, uri};

/// A version that the request may copy now.
pub(super) struct Source {
    pub(super) store: Store,
    pub(super) entry: Entry,
    pub(super) object: Object,
    /// Whether the copy goes to the key that it comes from.
    pub(super) same_key: bool,
    pub(super) by_version_id: bool,
    has_versioning: bool,
}

pub(super) struct Transfer {
    pub(super) staged: Staged,
    pub(super) etag: String,
    pub(super) checksum: Checksum,
}

impl Source {
    pub(super) async fn find(call: &Call<'_>) -> S3Result<Self> {
        let (target, version_id) = parse(call.request.header("x-amz-copy-source").unwrap_or_default())?;
        let version_id = version_id.as_deref().map(checked_version_id).transpose()?;
        let found = call.store.locate(&target.bucket, &target.key, version_id).await;
        let Located { bucket, entry } = found.map_err(|error| about_bucket(error, &target.bucket))?;
        access::authorize_source(call.request, &bucket, access::subject(&target.key, version_id, entry.as_ref()))?;
        let (entry, object) = existing(entry.as_ref(), &target.key, version_id).map_err(|error| match error.code {
            Code::MethodNotAllowed => Code::InvalidRequest.because("The source of a copy cannot be a delete marker."),
            _ => error,
        })?;
        let freshness = conditions::check(call.request, "x-amz-copy-source-", &object.etag, entry.version.modified)?;
        if freshness == Freshness::NotModified {
            return Err(conditions::failed("x-amz-copy-source-If-None-Match or x-amz-copy-source-If-Modified-Since"));
        }
        check_readable(object.class, call.store.restore_state(entry).await?)?;
        Ok(Self {
            store: call.store.clone(),
            entry: entry.clone(),
            object: object.clone(),
            same_key: bucket.id == call.bucket.id && target.key == call.request.key,
            by_version_id: version_id.is_some(),
            has_versioning: bucket.versioning.is_some(),
        })
    }

    /// What the response says of the source.
    pub(super) fn reply(&self) -> Reply {
        Reply::ok().optional("x-amz-copy-source-version-id", self.has_versioning.then(|| self.entry.version.shown_id()))
    }

    /// Copies a range to the cache, from tape if need be.
    pub(super) async fn stage(&self, range: Range<u64>, algorithm: ChecksumAlgorithm) -> S3Result<Transfer> {
        let mut staging = self.store.stage(range.end - range.start).await?;
        let (etag, checksum) = self.read(range, algorithm, Some(&mut staging)).await?;
        Ok(Transfer { staged: staging.finish().await?, etag, checksum })
    }

    /// The ETag and checksum of a range, whose bytes go to `staging` if there is one.
    pub(super) async fn read(
        &self,
        range: Range<u64>,
        algorithm: ChecksumAlgorithm,
        mut staging: Option<&mut Staging>,
    ) -> S3Result<(String, Checksum)> {
        let mut hashers = (Md5::new(), Hasher::new(algorithm));
        if !range.is_empty() {
            let mut reader = self.store.read(&self.object, range).await?;
            while let Some(chunk) = reader.next().await? {
                let hashed = chunk.clone();
                let hashing = tokio::task::spawn_blocking(move || {
                    hashers.0.update(&hashed);
                    hashers.1.update(&hashed);
                    hashers
                });
                if let Some(staging) = &mut staging {
                    staging.write(chunk).await?;
                }
                hashers = hashing.await.map_err(S3Error::internal)?;
            }
        }
        Ok((hex::encode(hashers.0.finalize()), hashers.1.finish()))
    }
}

/// Reads a percent-encoded `bucket/key`, with or without a leading slash and `?versionId=`.
fn parse(header: &str) -> S3Result<(Target, Option<String>)> {
    let (path, version_id) = header.split_once("?versionId=").map_or((header, None), |(path, id)| (path, Some(id)));
    let invalid = || Code::InvalidArgument.because("x-amz-copy-source must be a percent-encoded bucket/key.");
    // Some clients encode the slashes too.
    let path = uri::encode_path(&uri::decode(path).map_err(|_| invalid())?);
    let target = Target::parse(&path).ok().filter(|target| !target.key.is_empty()).ok_or_else(invalid)?;
    Ok((target, version_id.map(uri::decode).transpose()?))
}
