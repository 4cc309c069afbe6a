//! PutObject.

use super::call::Call;
use super::draft;
use super::reply::Reply;
use crate::cache::Staged;
use crate::model::{Bucket, ChecksumAlgorithm};
use crate::objects::Store;
use crate::s3::{Code, Digests, Payload, Response, S3Result};

pub(super) const MAX_BODY_BYTES: u64 = 5 << 30;
/// What AWS gives an object whose client chose no checksum.
pub(super) const DEFAULT_CHECKSUM: ChecksumAlgorithm = ChecksumAlgorithm::Crc64nvme;

pub(super) async fn object(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    store(call, payload).await?.1.empty()
}

/// Returns the ETag, and the headers that describe the new version.
pub(super) async fn store(call: &Call<'_>, payload: Payload) -> S3Result<(String, Reply)> {
    let mut draft = draft::from_headers(call).await?;
    let (staged, digests) = receive(call.store, payload, None, Some((&call.bucket, &draft.key))).await?;
    let reply = Reply::ok().etag(&digests.etag()).checksum(digests.checksum.as_ref());
    draft.attributes.checksum.clone_from(&digests.checksum);
    let version = call.store.put(&call.bucket, draft, staged, digests.etag()).await?;
    Ok((digests.etag(), reply.new_version(&call.bucket, &version)))
}

/// Stages a body, which is verified and durable if this succeeds. Its checksum must be in `algorithm`, if one is given.
/// `object` is the bucket and key that it is all of.
pub(super) async fn receive(
    store: &Store,
    mut payload: Payload,
    algorithm: Option<ChecksumAlgorithm>,
    object: Option<(&Bucket, &str)>,
) -> S3Result<(Staged, Digests)> {
    let size = payload.most_bytes().ok_or(Code::MissingContentLength)?;
    check_size(size)?;
    payload.compute(algorithm.or(payload.checksum_algorithm()).unwrap_or(DEFAULT_CHECKSUM))?;
    let mut staging = match object.filter(|_| payload.length() == Some(size)) {
        Some((bucket, key)) => store.stage_object(bucket, key, size).await?,
        None => store.stage(size).await?,
    };
    while let Some(data) = payload.next().await? {
        staging.write(data).await?;
    }
    let digests = payload.finish().await?;
    Ok((staging.finish_short().await?, digests))
}

fn check_size(size: u64) -> S3Result<()> {
    if size > MAX_BODY_BYTES {
        let error =
            Code::EntityTooLarge.because("One request may carry 5 GiB. Use a multipart upload with smaller parts.");
        return Err(error.with_detail("ProposedSize", size).with_detail("MaxSizeAllowed", MAX_BODY_BYTES));
    }
    Ok(())
}
