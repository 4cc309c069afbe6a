//! The body of a GET.

use std::ops::Range;

use axum::body::Body;
use futures_util::TryStreamExt;
use http::HeaderValue;

use super::call::Call;
use super::errors::sentence;
use crate::model::Object;
use crate::objects::{ObjectError, ReadError};
use crate::s3::server::HoldHeaders;
use crate::s3::{Code, Response, S3Error, S3Result};

/// Gives `head`, which has every header already, the bytes of a range that is not empty.
pub(super) async fn attach(
    call: &Call<'_>,
    mut head: Response,
    object: &Object,
    range: Range<u64>,
) -> S3Result<Response> {
    let download = call.store.download(object, range).await?;
    // nginx would otherwise buffer a trickle, and its client would see silence.
    head.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    if download.is_held() {
        head.extensions_mut().insert(HoldHeaders);
    }
    let (request, key) = (call.request.id.to_string(), call.request.key.clone());
    let body = download
        .into_stream()
        .inspect_err(move |error| tracing::warn!(request, ?key, %error, "a download was cut short"));
    Ok(head.map(|_| Body::from_stream(body)))
}

impl From<ReadError> for S3Error {
    fn from(error: ReadError) -> Self {
        match error {
            // On a retry the client finds what replaced it, or that nothing did.
            ReadError::Gone | ReadError::Unavailable { .. } | ReadError::TimedOut(_) | ReadError::ShuttingDown => {
                Code::ServiceUnavailable.because(sentence(&error))
            }
            ReadError::Damaged(_) => {
                tracing::error!(%error, "an object cannot be read");
                Code::InternalError.because(sentence(&error))
            }
            ReadError::Cache(crate::cache::CacheError::Catalog(cause)) => cause.into(),
            ReadError::Cache(cause) => Self::internal(cause),
            ReadError::Catalog(cause) => ObjectError::from(cause).into(),
        }
    }
}
