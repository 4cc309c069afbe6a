//! Answering an operation that may take longer than a client waits, such as a copy from tape.
//!
//! As on AWS, a slow one sends 200 at once and then white space, and its result or its error ends the body. Clients of
//! these operations look for an error there.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use futures_util::stream;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::Instrument;

use super::call::Call;
use super::reply::Reply;
use crate::model::Versioning;
use crate::objects::token::Promised;
use crate::s3::{Response, S3Error, S3Result, xml};

/// The C++ SDK gives up after 3 s at less than a byte a second.
const PATIENCE: Duration = Duration::from_secs(2);
const PULSE: Duration = Duration::from_secs(1);
const FILLER: &str = "    ";

/// The headers that only the result can give, and the body's root element.
pub(super) type Outcome = (Reply, String);

/// `version_id` is that of the version which `work` makes, if it makes one. `work` goes on if the client leaves.
pub(super) async fn respond(
    call: &Call<'_>,
    known: Reply,
    version_id: Option<Promised>,
    work: impl Future<Output = S3Result<Outcome>> + Send + 'static,
) -> S3Result<Response> {
    let (request_id, known) = (call.request.id, known.header("content-type", "application/xml"));
    let mut work = tokio::spawn(work.in_current_span());
    if let Some(outcome) = within(PATIENCE, &mut work).await {
        let (late, element) = outcome?;
        let mut response = known.body([xml::DECLARATION, &element].concat().into())?;
        response.headers_mut().extend(late.empty()?.into_parts().0.headers);
        return Ok(response);
    }
    let body = stream::unfold((Some(work), xml::DECLARATION), move |(work, opening)| async move {
        let mut work = work?;
        let pulse = if opening.is_empty() { PULSE } else { Duration::ZERO };
        let (text, work) = match within(pulse, &mut work).await {
            None => (FILLER.to_owned(), Some(work)),
            Some(Ok((_, element))) => (element, None),
            Some(Err(error)) => {
                tracing::info!(%request_id, %error, "request failed after its headers were sent");
                (error.element(request_id), None)
            }
        };
        Some((Ok::<_, Infallible>([opening, &text].concat()), (work, "")))
    });
    let version_id = version_id.filter(|_| call.bucket.versioning == Some(Versioning::Enabled));
    known
        .optional("x-amz-version-id", version_id.as_ref().map(Promised::fix))
        .header("x-accel-buffering", "no")
        .body(Body::from_stream(body))
}

async fn within(limit: Duration, work: &mut JoinHandle<S3Result<Outcome>>) -> Option<S3Result<Outcome>> {
    Some(timeout(limit, work).await.ok()?.unwrap_or_else(|panic| Err(S3Error::internal(panic))))
}
