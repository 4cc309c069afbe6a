//! Takes each request from admission to its response, and accounts for it.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::SERVER;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};
use tracing::Instrument;

use super::admit::admit;
use super::request::header;
use super::server::Peer;
use super::{Authenticator, Request, RequestId, Response, S3Error, S3Result, Target, cors, metrics, ops};
use crate::config::S3Config;
use crate::objects::Store;

/// The S3 API, to hand to [`super::server::serve`].
#[derive(Clone)]
pub struct Service(Arc<Shared>);

struct Shared {
    store: Store,
    auth: Authenticator,
    domains: Vec<String>,
}

/// What handling a request found out, however far it got.
#[derive(Default)]
struct Learnt {
    request: Option<Request>,
    cors: Option<HeaderMap>,
}

impl Service {
    pub fn new(store: Store, auth: Authenticator, config: &S3Config) -> Self {
        let auth = auth.with_version_2(config.signature_v2);
        Self(Arc::new(Shared { store, auth, domains: config.domains.clone() }))
    }

    async fn handle(&self, id: RequestId, parts: Parts, body: Body, learnt: &mut Learnt) -> S3Result<Response> {
        let Shared { store, auth, domains } = &*self.0;
        store.check_catalog()?;
        let target = Target::of_request(header(&parts.headers, "host").unwrap_or_default(), parts.uri.path(), domains)?;
        let wish = cors::Wish::of(&parts.method, &parts.headers);
        // Before anything can fail, since a page must be able to read an error too.
        if let Some(wish) = &wish
            && let Ok(bucket) = store.bucket(&target.bucket).await
        {
            learnt.cors = wish.granted_by(&bucket.access.cors);
        }
        if parts.method == Method::OPTIONS {
            return cors::preflight(wish.as_ref(), learnt.cors.is_some());
        }
        let (request, payload) = admit(auth, id, target, parts, body).await?;
        ops::dispatch(store, learnt.request.insert(request), payload).await
    }

    async fn respond(self, id: RequestId, request: http::Request<Body>) -> Response {
        let started = Instant::now();
        let (parts, body) = request.map(metrics::count_received).into_parts();
        // Only the path is logged: the query of a presigned URL is a credential.
        let (method, uri) = (parts.method.clone(), parts.uri.clone());
        let peer = parts.extensions.get::<Peer>().map(|peer| tracing::field::display(peer.address));
        let mut learnt = Learnt::default();
        let outcome = AssertUnwindSafe(self.handle(id, parts, body, &mut learnt)).catch_unwind().await;
        let outcome = outcome.unwrap_or_else(|_| Err(S3Error::internal("the handler panicked")));
        let code = outcome.as_ref().err().map(|error| error.code);
        let mut response = outcome.unwrap_or_else(|error| error.into_response(id));

        let (status, elapsed) = (response.status(), started.elapsed());
        let (operation, user) = learnt.request.as_ref().map(|request| (request.operation, request.owner())).unzip();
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
        response.headers_mut().extend(learnt.cors.unwrap_or_default());
        response.headers_mut().insert(SERVER, HeaderValue::from_static("Tapewell"));
        response.map(metrics::count_sent)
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
