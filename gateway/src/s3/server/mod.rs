//! Accepts connections and speaks HTTP/1.1 on them, for any service.

mod body;
mod hold;
mod interim;
mod socket;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, Request, Response, Version};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use self::body::RequestBody;
pub(super) use self::body::TooSlow;
pub(super) use self::hold::HoldHeaders;
use self::hold::Holding;
use self::interim::Interim;
use self::socket::Socket;

const MAX_HEADER_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 256;
/// Gives other work the chance to free descriptors or memory.
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Further clients wait in the listen queue.
    pub connections: usize,
    /// The wait for a whole request head, and for each further KiB of a body.
    pub idle: Duration,
    /// How long a client may leave a response unread.
    pub stalled: Duration,
    /// How long requests in progress get to finish at shutdown.
    pub grace: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 4096,
            idle: Duration::from_secs(120),
            stalled: Duration::from_mins(30),
            grace: Duration::from_secs(10),
        }
    }
}

/// The client's end of the connection, found in the extensions of every request.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    pub address: SocketAddr,
}

/// What [`serve`] can serve, such as an `axum::Router`.
pub trait Handler:
    tower::Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send> + Clone + Send + 'static
{
}

impl<S> Handler for S where
    S: tower::Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static
{
}

/// Serves until `shutdown` is cancelled, and returns when every connection has closed.
pub async fn serve(listener: TcpListener, handler: impl Handler, limits: Limits, shutdown: CancellationToken) {
    let places = Arc::new(Semaphore::new(limits.connections));
    let mut connections = JoinSet::new();
    let accept = || async { (places.clone().acquire_owned().await, listener.accept().await) };
    while let Some((place, accepted)) = shutdown.run_until_cancelled(accept()).await {
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((stream, address)) => {
                let connection = open(stream, address, handler.clone(), limits, shutdown.child_token());
                connections.spawn(async move {
                    if let Err(error) = connection.await {
                        tracing::debug!(%address, ?error, "connection failed");
                    }
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
            }
        }
    }
    drop(listener);
    let all_closed = async { while connections.join_next().await.is_some() {} };
    if tokio::time::timeout(limits.grace, all_closed).await.is_err() {
        tracing::warn!(connections = connections.len(), "cutting off requests that are still in progress");
        connections.shutdown().await;
    }
}

async fn open(
    stream: TcpStream,
    address: SocketAddr,
    handler: impl Handler,
    limits: Limits,
    shutdown: CancellationToken,
) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let mut socket = Socket::new(stream, limits.stalled);
    let outcome = converse(&mut socket, Peer { address }, handler, limits, &shutdown).await;
    socket.close(&shutdown).await;
    outcome.map_err(std::io::Error::other)
}

/// Answers the requests on one stream of plain HTTP.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    handler: impl Handler,
    limits: Limits,
    shutdown: &CancellationToken,
) -> hyper::Result<()> {
    let (stream, holder) = Holding::new(stream);
    let (stream, continuer) = Interim::new(stream);
    let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
        let (handler, continuer, holder) = (handler.clone(), continuer.clone(), holder.clone());
        request.extensions_mut().insert(peer);
        async move {
            if request.body().is_end_stream() && expects_continue(&request) {
                continuer.send_continue().await;
            }
            let Ok(response) = answer(request, handler, limits.idle).await;
            if response.extensions().get::<HoldHeaders>().is_some() {
                holder.hold_next().await;
            }
            Ok::<_, Infallible>(response)
        }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(limits.idle);
    builder.max_header_size(MAX_HEADER_BYTES).max_headers(MAX_HEADERS);
    // Otherwise hyper drops a handler wherever it has got to when its client leaves.
    builder.half_close(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    if let Some(outcome) = shutdown.run_until_cancelled(connection.as_mut()).await {
        return outcome;
    }
    connection.as_mut().graceful_shutdown();
    connection.await
}

fn expects_continue(request: &Request<Incoming>) -> bool {
    let expectation = request.headers().get(EXPECT).map(HeaderValue::as_bytes);
    request.version() == Version::HTTP_11 && expectation.is_some_and(|it| it.eq_ignore_ascii_case(b"100-continue"))
}

async fn answer(
    request: Request<Incoming>,
    handler: impl Handler,
    idle: Duration,
) -> Result<Response<Body>, Infallible> {
    let (parts, incoming) = request.into_parts();
    if incoming.is_end_stream() {
        return handler.oneshot(Request::from_parts(parts, Body::empty())).await;
    }
    let (body, was_read) = RequestBody::new(incoming, idle);
    let mut response = handler.oneshot(Request::from_parts(parts, Body::new(body))).await?;
    if !was_read() {
        // The rest of the body stands between us and the next request, so the client must not pool this connection.
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response)
}
