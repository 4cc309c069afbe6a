//! Accepts connections and speaks HTTP/1.1 on them, for any service.

mod body;
mod hold;
mod interim;
mod socket;
#[cfg(test)]
mod tests;
mod tls;

use std::convert::Infallible;
use std::io;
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
use tower::util::Either;

use self::body::RequestBody;
pub(super) use self::body::TooSlow;
pub(super) use self::hold::HoldHeaders;
use self::hold::Holding;
use self::interim::Interim;
use self::socket::Socket;
pub use self::tls::{Tls, TlsError};
use super::{Code, RequestId};
use crate::config::{S3Config, TlsConfig};

const MAX_HEADER_BYTES: usize = 64 << 10;
/// The most that hyper reads at once. Its buffer grows to this only for a client that sends fast.
const BUFFER_BYTES: usize = 256 << 10;
/// What the kernel holds of a response beside what is in flight. Its default lets each stalled client pin megabytes.
const UNSENT_BYTES: u32 = 512 << 10;
const MAX_HEADERS: usize = 256;
/// Connections over the limit that are being told so. Any more are closed without a word.
const MAX_REFUSALS: usize = 512;
const TIME_TO_REFUSE: Duration = Duration::from_secs(10);
/// Gives other work the chance to free descriptors or memory.
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Further clients are told to slow down.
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

impl From<&S3Config> for Limits {
    fn from(config: &S3Config) -> Self {
        Self { connections: config.max_connections, idle: config.idle_timeout, ..Self::default() }
    }
}

#[derive(Clone)]
pub enum Security {
    Plain,
    Tls(Tls),
    /// This machine's own commands may still speak plain HTTP.
    TlsUnlessLocal(Tls),
}

impl Security {
    /// That of the S3 port, and that of the admin port.
    pub fn of_ports(config: Option<&TlsConfig>) -> Result<(Self, Self), TlsError> {
        let Some(config) = config else { return Ok((Self::Plain, Self::Plain)) };
        let tls = Tls::load(config)?;
        Ok((Self::Tls(tls.clone()), if config.admin { Self::TlsUnlessLocal(tls) } else { Self::Plain }))
    }
}

/// The client's end of the connection, found in the extensions of every request.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    pub address: SocketAddr,
    /// Whether the connection is TLS.
    pub secure: bool,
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
pub async fn serve(
    listener: TcpListener,
    handler: impl Handler,
    security: Security,
    limits: Limits,
    shutdown: CancellationToken,
) {
    let (places, refusals) = (Arc::new(Semaphore::new(limits.connections)), Arc::new(Semaphore::new(MAX_REFUSALS)));
    let mut connections = JoinSet::new();
    while let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((stream, address)) => {
                let (place, handler, limits) = if let Ok(place) = places.clone().try_acquire_owned() {
                    (place, Either::Left(handler.clone()), limits)
                } else if let Ok(place) = refusals.clone().try_acquire_owned() {
                    (place, Either::Right(tower::service_fn(too_busy)), Limits { idle: TIME_TO_REFUSE, ..limits })
                } else {
                    continue;
                };
                let connection = open(stream, address, handler, security.clone(), limits, shutdown.child_token());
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
    security: Security,
    limits: Limits,
    shutdown: CancellationToken,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES).ok();
    let is_local = address.ip().to_canonical().is_loopback() || address.ip() == stream.local_addr()?.ip();
    let mut socket = Socket::new(stream, limits.stalled);
    let outcome = async {
        let plain = Peer { address, secure: false };
        let (Security::Tls(tls) | Security::TlsUnlessLocal(tls)) = &security else {
            return converse(&mut socket, plain, handler, limits, &shutdown).await;
        };
        if in_time(socket.begins_with_tls(), limits, &shutdown).await? {
            let stream = in_time(tls.acceptor().await.accept(&mut socket), limits, &shutdown).await?;
            converse(stream, Peer { address, secure: true }, handler, limits, &shutdown).await
        } else if is_local && matches!(security, Security::TlsUnlessLocal(_)) {
            converse(&mut socket, plain, handler, limits, &shutdown).await
        } else {
            converse(&mut socket, plain, tower::service_fn(ask_for_tls), limits, &shutdown).await
        }
    };
    let outcome = outcome.await;
    socket.close(&shutdown).await;
    outcome
}

async fn in_time<T>(
    step: impl Future<Output = io::Result<T>>,
    limits: Limits,
    shutdown: &CancellationToken,
) -> io::Result<T> {
    shutdown.run_until_cancelled(tokio::time::timeout(limits.idle, step)).await.ok_or(io::ErrorKind::Interrupted)??
}

async fn too_busy(_: Request<Body>) -> Result<Response<Body>, Infallible> {
    let error = Code::SlowDown.because("The server has as many connections as it allows.");
    Ok(error.with_header("connection", "close").into_response(RequestId::next()))
}

async fn ask_for_tls(_: Request<Body>) -> Result<Response<Body>, Infallible> {
    Ok(Code::InvalidRequest.because("This port needs TLS. Use https:// in the URL.").into_response(RequestId::next()))
}

/// Answers the requests on one stream of plain HTTP.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    handler: impl Handler,
    limits: Limits,
    shutdown: &CancellationToken,
) -> io::Result<()> {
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
    builder.max_header_size(MAX_HEADER_BYTES).max_headers(MAX_HEADERS).max_buf_size(BUFFER_BYTES);
    // Otherwise hyper drops a handler wherever it has got to when its client leaves.
    builder.half_close(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    if let Some(outcome) = shutdown.run_until_cancelled(connection.as_mut()).await {
        return outcome.map_err(io::Error::other);
    }
    connection.as_mut().graceful_shutdown();
    connection.await.map_err(io::Error::other)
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
