//! Requests that an SDK would refuse to make. The target goes out exactly as written.

use std::net::SocketAddr;
use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode,
    sign,
};
use aws_sigv4::sign::v4;
use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{ACCESS_KEY, DEADLINE, SECRET_KEY, Site};

pub struct RawRequest {
    address: SocketAddr,
    method: String,
    target: String,
    signed_headers: Vec<(String, String)>,
    unsigned_headers: Vec<(String, String)>,
    body: Vec<u8>,
    payload_hash: Option<String>,
    key: Option<Credentials>,
    time: SystemTime,
}

impl Site {
    /// To the S3 port, signed as root: `site.raw("PUT", "/bucket/key?tagging").body("<x").send().await`.
    pub fn raw(&self, method: &str, target: &str) -> RawRequest {
        RawRequest::new(self.address(), method, target)
    }

    /// To the admin port, signed as root.
    pub fn admin(&self, method: &str, target: &str) -> RawRequest {
        RawRequest::new(self.admin_address(), method, target)
    }
}

impl RawRequest {
    fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        let request = Self {
            address,
            method: method.to_owned(),
            target: target.to_owned(),
            signed_headers: Vec::new(),
            unsigned_headers: Vec::new(),
            body: Vec::new(),
            payload_hash: None,
            key: None,
            time: SystemTime::now(),
        };
        request.key(ACCESS_KEY, SECRET_KEY)
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.signed_headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn unsigned_header(mut self, name: &str, value: &str) -> Self {
        self.unsigned_headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn json(self, body: &serde_json::Value) -> Self {
        self.header("content-type", "application/json").body(body.to_string())
    }

    /// Declared in `x-amz-content-sha256` in place of the body's true hash.
    pub fn payload_hash(self, hash: &str) -> Self {
        Self { payload_hash: Some(hash.to_owned()), ..self }
    }

    pub fn key(self, access_key: &str, secret_key: &str) -> Self {
        Self { key: Some(Credentials::new(access_key, secret_key, None, None, "test")), ..self }
    }

    pub fn anonymous(self) -> Self {
        Self { key: None, ..self }
    }

    pub fn signed_at(self, time: SystemTime) -> Self {
        Self { time, ..self }
    }

    /// The request line and headers, for a test that writes the body itself. Host and Content-Length are added
    /// unless the test gave its own.
    pub fn head(&self) -> String {
        let given = self.signed_headers.iter().chain(&self.unsigned_headers);
        let has = |wanted: &str| given.clone().any(|(name, _)| name.eq_ignore_ascii_case(wanted));
        let mut headers = self.signed_headers.clone();
        if !has("host") {
            headers.push(("host".to_owned(), self.address.to_string()));
        }
        headers.extend(self.signature(&headers));
        headers.extend(self.unsigned_headers.clone());
        if !has("content-length") && !has("transfer-encoding") {
            headers.push(("content-length".to_owned(), self.body.len().to_string()));
        }
        let lines: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("{} {} HTTP/1.1\r\n{lines}connection: close\r\n\r\n", self.method, self.target)
    }

    fn signature(&self, headers: &[(String, String)]) -> Vec<(String, String)> {
        let Some(key) = self.key.clone() else { return Vec::new() };
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let identity = key.into();
        let parameters = v4::SigningParams::builder().identity(&identity).region("us-east-1").name("s3");
        let parameters = parameters.time(self.time).settings(settings).build().unwrap().into();
        let body = self.payload_hash.clone().map_or(SignableBody::Bytes(&self.body), SignableBody::Precomputed);
        let headers = headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let url = format!("http://{}{}", self.address, self.target);
        let signed = sign(SignableRequest::new(&self.method, url, headers, body).unwrap(), &parameters).unwrap();
        signed.output().headers().map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }

    /// Sends the request and leaves the connection to the test.
    pub async fn open(&self) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        // A server that refuses a request need not read all of it.
        let _ = stream.write_all(&[self.head().as_bytes(), &self.body].concat()).await;
        stream
    }

    pub async fn send(&self) -> Reply {
        Reply::read(self.open().await).await
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    /// As much as came, which is less than Content-Length if the response was cut short.
    pub body: Vec<u8>,
}

impl Reply {
    /// Reads until the server closes the connection, skipping any `100 Continue`.
    pub async fn read(mut stream: TcpStream) -> Self {
        let mut bytes = Vec::new();
        let _ = tokio::time::timeout(DEADLINE, stream.read_to_end(&mut bytes)).await.expect("the reply did not end");
        let mut reply = Self::parse(&bytes);
        while reply.status == 100 {
            reply = Self::parse(&reply.body);
        }
        reply
    }

    fn parse(bytes: &[u8]) -> Self {
        let (head, body) = split_at_marker(bytes, b"\r\n\r\n").expect("no whole header block came");
        let mut lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let status = String::from_utf8_lossy(lines.next().unwrap()).split(' ').nth(1).unwrap().parse().unwrap();
        let mut headers = HeaderMap::new();
        for (name, value) in lines.filter_map(|line| split_at_marker(line, b":")) {
            headers.append(HeaderName::from_bytes(name).unwrap(), HeaderValue::from_bytes(value.trim_ascii()).unwrap());
        }
        let body = if headers.contains_key("transfer-encoding") { join_chunks(body) } else { body.to_vec() };
        Self { status, headers, body }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{}: {}", self.status, self.text()))
    }

    /// The status and S3 error code, as in `(404, "NoSuchKey")`. The code is empty if there is none.
    pub fn error(&self) -> (u16, &str) {
        let code = split_at_marker(&self.body, b"<Code>").and_then(|(_, rest)| split_at_marker(rest, b"</Code>"));
        (self.status, code.map_or("", |(code, _)| str::from_utf8(code).unwrap()))
    }
}

fn split_at_marker<'a>(bytes: &'a [u8], marker: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = bytes.windows(marker.len()).position(|window| window == marker)?;
    Some((&bytes[..at], &bytes[at + marker.len()..]))
}

fn join_chunks(mut bytes: &[u8]) -> Vec<u8> {
    let mut body = Vec::new();
    while let Some((size, rest)) = split_at_marker(bytes, b"\r\n") {
        let Ok(size @ 1..) = usize::from_str_radix(&String::from_utf8_lossy(size), 16) else { break };
        body.extend_from_slice(&rest[..size.min(rest.len())]);
        bytes = rest.get(size + 2..).unwrap_or_default();
    }
    body
}
