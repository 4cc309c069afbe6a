//! A request together with the bucket and version that it names, which one statement finds.

use crate::catalog::versions::{Entry, Located};
use crate::model::{Bucket, Object, Upload};
use crate::objects::{ObjectError, Store};
use crate::s3::{Code, Operation, Request, S3Error, S3Result};

pub(super) struct Call<'a> {
    pub(super) store: &'a Store,
    pub(super) request: &'a Request,
    pub(super) bucket: Bucket,
    /// The version that `versionId` names, or else the key's latest. An upload that cannot depend on it has none.
    pub(super) entry: Option<Entry>,
}

impl<'a> Call<'a> {
    pub(super) async fn open(store: &'a Store, request: &'a Request) -> S3Result<Self> {
        let version_id = request.query.get("versionId").map(checked_version_id).transpose()?;
        if version_id.is_none() && is_plain_upload(request) {
            let bucket = store.bucket(&request.bucket).await.map_err(|error| about_bucket(error, &request.bucket))?;
            // Only a policy could ask about the version that is overwritten.
            if bucket.access.policy.is_none() {
                return Ok(Self { store, request, bucket, entry: None });
            }
        }
        let found = match request.key.as_str() {
            "" => store.bucket(&request.bucket).await.map(|bucket| Located { bucket, entry: None }),
            key => store.locate(&request.bucket, key, version_id).await,
        };
        let Located { bucket, entry } = found.map_err(|error| about_bucket(error, &request.bucket))?;
        Ok(Self { store, request, bucket, entry })
    }

    pub(super) fn version_id(&self) -> Option<&'a str> {
        self.request.query.get("versionId")
    }

    /// The version, which must exist and be no delete marker.
    pub(super) fn object(&self) -> S3Result<(&Entry, &Object)> {
        existing(self.entry.as_ref(), &self.request.key, self.version_id())
    }

    /// Changes the bucket's settings.
    pub(super) async fn set(&self, change: impl FnOnce(&mut Bucket) + Send + 'static) -> S3Result<()> {
        let change = |bucket: &mut Bucket| {
            change(bucket);
            Ok(())
        };
        self.store.change_bucket(&self.bucket, change).await
    }

    /// The upload that `uploadId` names.
    pub(super) async fn upload(&self) -> S3Result<Upload> {
        Ok(self.store.upload(&self.bucket, &self.request.key, self.upload_id()).await?)
    }

    pub(super) fn upload_id(&self) -> &'a str {
        self.request.query.get("uploadId").unwrap_or_default()
    }
}

fn is_plain_upload(request: &Request) -> bool {
    matches!(request.operation, Operation::PutObject | Operation::UploadPart)
        && ["if-match", "if-none-match"].iter().all(|name| !request.headers.contains_key(*name))
}

pub(super) fn about_bucket(error: ObjectError, name: &str) -> S3Error {
    S3Error::from(error).with_detail("BucketName", name)
}

pub(super) fn checked_version_id(id: &str) -> S3Result<&str> {
    if id.is_empty() || !id.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Code::InvalidArgument.because("The version id is not valid.").with_detail("ArgumentValue", id));
    }
    Ok(id)
}

pub(super) fn existing<'e>(
    entry: Option<&'e Entry>,
    key: &str,
    version_id: Option<&str>,
) -> S3Result<(&'e Entry, &'e Object)> {
    if let Some(found) = entry.zip(entry.and_then(Entry::object)) {
        return Ok(found);
    }
    let error = match (entry, version_id) {
        (_, None) => S3Error::from(Code::NoSuchKey),
        (None, Some(id)) => S3Error::from(Code::NoSuchVersion).with_detail("VersionId", id),
        (Some(marker), Some(_)) => Code::MethodNotAllowed
            .because("The version is a delete marker, which can only be deleted.")
            .with_header("allow", "DELETE")
            .with_header("last-modified", super::reply::http_date(marker.version.modified)),
    };
    let error = error.with_detail("Key", key).with_header("x-amz-delete-marker", entry.is_some());
    Err(match entry {
        Some(marker) => error.with_header("x-amz-version-id", marker.version.shown_id()),
        None => error,
    })
}
