use axum::Router;
use axum::body::Bytes;
use axum::routing::{get, put};
use http::StatusCode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinHandle;

use super::*;

const DEADLINE: Duration = Duration::from_secs(60);

struct Server {
    address: SocketAddr,
    shutdown: CancellationToken,
    task: JoinHandle<()>,
}

impl Server {
    async fn start(limits: Limits) -> Self {
        let endless = || futures_util::stream::repeat(Ok::<_, Infallible>(Bytes::from(vec![0; 1 << 16])));
        let router = Router::new()
            .route("/echo", put(async |body: Bytes| body))
            .route("/refuse", put(async || StatusCode::FORBIDDEN))
            .route("/endless", get(async move || Body::from_stream(endless())));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, shutdown) = (listener.local_addr().unwrap(), CancellationToken::new());
        Self {
            address,
            task: tokio::spawn(serve(listener, router, Security::Plain, limits, shutdown.clone())),
            shutdown,
        }
    }

    async fn send(&self, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(text.as_bytes()).await.unwrap();
        stream
    }
}

async fn until_closed(mut stream: TcpStream) -> String {
    let mut text = String::new();
    tokio::time::timeout(DEADLINE, stream.read_to_string(&mut text)).await.unwrap().unwrap();
    text
}

const ECHO: &str = "PUT /echo HTTP/1.1\r\nconnection: close\r\ncontent-length: 2\r\n\r\nhi";
const CONTINUE: &str = "HTTP/1.1 100 Continue\r\n\r\n";

#[tokio::test]
async fn a_client_that_sends_a_whole_refused_body_still_reads_the_refusal() {
    let server = Server::start(Limits::default()).await;
    let mut stream = server.send(&format!("PUT /refuse HTTP/1.1\r\ncontent-length: {}\r\n\r\n", 32 << 20)).await;
    stream.write_all(&vec![0; 32 << 20]).await.unwrap();
    let response = until_closed(stream).await;
    assert!(response.starts_with("HTTP/1.1 403") && response.contains("connection: close"), "{response}");
}

#[tokio::test]
async fn continue_is_sent_for_an_empty_body_and_not_for_a_refused_one() {
    let server = Server::start(Limits::default()).await;
    let head =
        |path, length| format!("PUT {path} HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: {length}\r\n\r\n");
    let response = until_closed(server.send(&(head("/echo", 0) + &head("/refuse", 5))).await).await;
    let statuses: Vec<_> = response.lines().filter_map(|line| line.strip_prefix("HTTP/1.1 ")).collect();
    assert_eq!(statuses, ["100 Continue", "200 OK", "403 Forbidden"]);
}

#[tokio::test]
async fn a_connection_over_the_limit_is_told_to_slow_down() {
    let server = Server::start(Limits { connections: 1, ..Limits::default() }).await;
    let _occupant = server.send("").await;
    let response = until_closed(server.send(ECHO).await).await;
    assert!(response.starts_with("HTTP/1.1 503") && response.contains("SlowDown"), "{response}");
}

#[tokio::test]
async fn idle_slow_and_stalled_clients_lose_their_place() {
    let brief = Duration::from_millis(300);
    let scenario = async |text| {
        let server = Server::start(Limits { connections: 1, idle: brief, stalled: brief, ..Limits::default() }).await;
        let _occupant = server.send(text).await;
        while !until_closed(server.send(ECHO).await).await.ends_with("hi") {
            tokio::time::sleep(brief).await;
        }
    };
    let texts = ["PUT /echo HTT", "PUT /echo HTTP/1.1\r\ncontent-length: 9\r\n\r\nhi", "GET /endless HTTP/1.1\r\n\r\n"];
    tokio::time::timeout(DEADLINE, futures_util::future::join_all(texts.map(scenario))).await.unwrap();
}

#[tokio::test]
async fn oversized_heads_are_refused() {
    let server = Server::start(Limits::default()).await;
    for headers in [format!("a: {}\r\n", "b".repeat(MAX_HEADER_BYTES)), "a: b\r\n".repeat(MAX_HEADERS + 1)] {
        let response = until_closed(server.send(&format!("PUT /echo HTTP/1.1\r\n{headers}\r\n")).await).await;
        assert!(response.starts_with("HTTP/1.1 431"), "{response}");
    }
}

#[tokio::test]
async fn shutdown_lets_a_request_finish() {
    let server = Server::start(Limits { grace: DEADLINE, ..Limits::default() }).await;
    let idle = server.send("").await;
    let mut busy = server.send("PUT /echo HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n").await;
    busy.read_exact(&mut [0; CONTINUE.len()]).await.unwrap();
    server.shutdown.cancel();
    assert_eq!(until_closed(idle).await, "");
    busy.write_all(b"hi").await.unwrap();
    assert!(until_closed(busy).await.ends_with("hi"));
    server.task.await.unwrap();
}

#[tokio::test]
async fn a_connection_takes_little_memory() {
    let server = Server::start(Limits::default()).await;
    let (stream, handler) = (server.send("").await, Router::new());
    let connection = open(stream, server.address, handler, Security::Plain, Limits::default(), server.shutdown);
    assert!(size_of_val(&connection) < 16 << 10, "{} bytes", size_of_val(&connection));
}
