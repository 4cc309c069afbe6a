//! Building a response's status and headers.

use std::time::{Duration, SystemTime};

use axum::body::Body;
use http::StatusCode;
use http::response::Builder;
use serde::Serialize;

use crate::model::{Bucket, Checksum, Time, Version};
use crate::s3::{Response, S3Result, checksum, xml};

#[must_use]
pub(super) struct Reply(Builder);

impl Reply {
    pub(super) fn ok() -> Self {
        Self(Builder::new())
    }

    pub(super) fn no_content() -> Self {
        Self::ok().status(StatusCode::NO_CONTENT)
    }

    pub(super) fn status(self, status: StatusCode) -> Self {
        Self(self.0.status(status))
    }

    pub(super) fn header(self, name: &str, value: impl ToString) -> Self {
        // As bytes, since a value that is given as text may only be ASCII.
        Self(self.0.header(name, value.to_string().into_bytes()))
    }

    pub(super) fn optional(self, name: &str, value: Option<impl ToString>) -> Self {
        value.into_iter().fold(self, |reply, value| reply.header(name, value))
    }

    pub(super) fn etag(self, etag: &str) -> Self {
        self.header("etag", quoted(etag))
    }

    /// A bucket that never had versioning shows no version ids.
    pub(super) fn version(self, bucket: &Bucket, version: &Version) -> Self {
        self.optional("x-amz-version-id", bucket.versioning.map(|_| version.shown_id()))
    }

    /// As on AWS, a write shows no `null` id.
    pub(super) fn new_version(self, bucket: &Bucket, version: &Version) -> Self {
        self.optional("x-amz-version-id", version.version_id.as_ref())
            .optional("x-amz-expiration", super::lifecycle::expiration(bucket, version))
    }

    pub(super) fn checksum(self, checksum: Option<&Checksum>) -> Self {
        let Some(Checksum { algorithm, kind, value }) = checksum else { return self };
        self.header(checksum::header_name(*algorithm), value).header("x-amz-checksum-type", kind)
    }

    pub(super) fn body(self, body: Body) -> S3Result<Response> {
        Ok(self.0.body(body)?)
    }

    pub(super) fn empty(self) -> S3Result<Response> {
        self.body(Body::empty())
    }

    pub(super) fn xml(self, root: &str, value: &impl Serialize) -> S3Result<Response> {
        let body = xml::response(root, value)?.into_body();
        self.header("content-type", "application/xml").body(body)
    }
}

pub(super) fn quoted(etag: &str) -> String {
    format!("\"{etag}\"")
}

/// Clamped to the years that HTTP can show, since a time may come from another program's tape.
pub(super) fn http_date(time: Time) -> String {
    const END_OF_9999: i64 = 253_402_300_799_000;
    httpdate::fmt_http_date(
        SystemTime::UNIX_EPOCH + Duration::from_millis(time.0.clamp(0, END_OF_9999).cast_unsigned()),
    )
}
