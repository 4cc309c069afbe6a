//! Takes each request from admission to its response, and accounts for it.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::HeaderValue;
use http::header::SERVER;
use tracing::Instrument;

use super::admit::admit;
use super::server::Peer;
use super::{Authenticator, RequestId, Response, S3Error, metrics, ops};
use crate::objects::Store;

/// The S3 API, to hand to [`super::server::serve`].
#[derive(Clone)]
pub struct Service(Arc<Shared>);

struct Shared {
    store: Store,
    auth: Authenticator,
}

impl Service {
    pub fn new(store: Store, auth: Authenticator) -> Self {
        Self(Arc::new(Shared { store, auth }))
    }

    async fn respond(self, id: RequestId, request: http::Request<Body>) -> Response {
        let started = Instant::now();
        let (parts, body) = request.into_parts();
        // Only the path is logged: the query of a presigned URL is a credential.
        let (method, uri) = (parts.method.clone(), parts.uri.clone());
        let peer = parts.extensions.get::<Peer>().map(|peer| tracing::field::display(peer.address));
        let mut admitted = None;
        let handling = async {
            let (request, payload) = admit(&self.0.auth, id, parts, body).await?;
            ops::dispatch(&self.0.store, admitted.insert(request), payload).await
        };
        let outcome = AssertUnwindSafe(handling).catch_unwind().await;
        let outcome = outcome.unwrap_or_else(|_| Err(S3Error::internal("the handler panicked")));
        let code = outcome.as_ref().err().map(|error| error.code);
        let mut response = outcome.unwrap_or_else(|error| error.into_response(id));

        let (status, elapsed) = (response.status(), started.elapsed());
        let (operation, user) = admitted.as_ref().map(|request| (request.operation, request.owner())).unzip();
        let (path, error) = (uri.path(), code.map(|code| code.name()));
        metrics::record(operation, status, code, elapsed);
        // Asking for what is not there is how clients look before they write.
        if code.is_some() && status != http::StatusCode::NOT_FOUND {
            tracing::info!(%method, ?path, status = status.as_u16(), error, user, peer, "request refused");
        } else {
            tracing::debug!(%method, ?path, status = status.as_u16(), error, user, peer, ?elapsed, "request answered");
        }
        response
            .headers_mut()
            .extend(id.to_string().parse().map(|id| (http::HeaderName::from_static("x-amz-request-id"), id)));
        response.headers_mut().insert(SERVER, HeaderValue::from_static("Tapewell"));
        response
    }
}

impl tower::Service<http::Request<Body>> for Service {
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let id = RequestId::next();
        self.clone().respond(id, request).map(Ok).instrument(tracing::error_span!("s3", request_id = %id)).boxed()
    }
}
