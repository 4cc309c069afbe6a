//! The body of a GET.

use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::HeaderValue;
use tokio::sync::Semaphore;

use super::call::Call;
use super::errors::sentence;
use crate::cache::Loan;
use crate::model::Object;
use crate::objects::{ObjectError, ReadError};
use crate::s3::server::HoldHeaders;
use crate::s3::{Code, Response, S3Error, S3Result};

const BYTES_SENT_FREELY: u64 = 64 << 10;

/// Gives `head`, which has every header already, the bytes of a range that is not empty.
pub(super) async fn attach(
    call: &Call<'_>,
    mut head: Response,
    object: &Object,
    range: Range<u64>,
) -> S3Result<Response> {
    let is_long = range.end - range.start > BYTES_SENT_FREELY;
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
    Ok(head.map(|_| if is_long { Body::from_stream(one_at_a_time(body)) } else { Body::from_stream(body) }))
}

/// Reads on only once the socket has taken the last frame. hyper would queue several for a client that has stalled.
fn one_at_a_time<E>(frames: impl Stream<Item = Result<Bytes, E>>) -> impl Stream<Item = Result<Bytes, E>> {
    stream::unfold((Box::pin(frames), Arc::new(Semaphore::new(1))), |(mut frames, turn)| async {
        let _permit = Arc::clone(&turn).acquire_owned().await.ok()?;
        let frame = frames.next().await?.map(|data| Bytes::from_owner(Loan { data, _permit }));
        Some((frame, (frames, turn)))
    })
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
            ReadError::Cache(cause @ crate::cache::CacheError::Unmounted(_)) => {
                crate::objects::ObjectError::from(cause).into()
            }
            ReadError::Cache(cause) => Self::internal(cause),
            ReadError::Catalog(cause) => ObjectError::from(cause).into(),
        }
    }
}
