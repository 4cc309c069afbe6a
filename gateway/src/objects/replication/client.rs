//! Signed requests to one remote.
//!
//! It uses hyper directly, because a client that parses URLs would resolve the `..` in a key, and write somewhere else.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use axum::body::Body;
use base64::Engine;
use futures_util::TryStreamExt;
use http::{HeaderMap, Method, StatusCode};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use md5::Md5;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::Verifier;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::config::RemoteConfig;
use crate::model::with_causes;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');
const WAIT_TO_CONNECT: Duration = Duration::from_secs(10);
/// Another Tapewell may answer only once the object is on tape.
const WAIT_FOR_ANSWER: Duration = Duration::from_mins(15);
const SLOWEST_BYTES_A_SECOND: u64 = 16 << 10;
const LONGEST_ANSWER_BYTES: usize = 1 << 20;
const LONGEST_CAUSE_CHARACTERS: usize = 300;
/// Refusals that no other request would escape.
const OF_THE_WHOLE_REMOTE: [&str; 6] = [
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "RequestTimeTooSkewed",
    "RequestTimeout",
    "AuthorizationHeaderMalformed",
    "InternalError",
];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RemoteError {
    #[error("remote {name} has no certificate in PEM format at {}: {cause}", file.display())]
    Certificates { name: String, file: PathBuf, cause: String },
    #[error("TLS cannot be set up for remote {0}; install the system's root certificates, or set its ca_file: {1}")]
    Tls(String, rustls::Error),
}

/// Why an attempt failed.
#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum Failure {
    #[error("{0}")]
    Unavailable(String),
    #[error("it answered {status} {code} {message}")]
    Refused { status: u16, code: String, message: String },
    /// The fault is on this side.
    #[error("{0}")]
    Unreadable(String),
    /// The catalogue is away, or the object has just been deleted.
    #[error("{0}")]
    Interrupted(String),
}

pub(super) fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Sums up a body, so that the remote can tell if it arrives changed.
#[derive(Default)]
pub(super) struct Digests {
    length: u64,
    md5: Md5,
    sha256: Sha256,
}

impl Digests {
    pub(super) fn update(&mut self, data: &[u8]) {
        self.length += data.len() as u64;
        self.md5.update(data);
        self.sha256.update(data);
    }
}

pub(super) struct Request {
    method: Method,
    path: String,
    headers: Vec<(String, String)>,
    digests: Digests,
    body: Body,
}

impl Request {
    /// `query` is encoded already.
    pub(super) fn new(method: Method, bucket: &str, key: &str, query: &str) -> Self {
        let mut path = format!("/{bucket}");
        if !key.is_empty() {
            path = format!("{path}/{}", utf8_percent_encode(key, RESERVED_IN_PATH));
        }
        if !query.is_empty() {
            path = format!("{path}?{query}");
        }
        Self { method, path, headers: Vec::new(), digests: Digests::default(), body: Body::empty() }
    }

    pub(super) fn headers(mut self, headers: impl IntoIterator<Item = (String, String)>) -> Self {
        self.headers.extend(headers);
        self
    }

    pub(super) fn body(self, digests: Digests, body: Body) -> Self {
        Self { digests, body, ..self }
    }

    pub(super) fn xml(self, document: String) -> Self {
        let mut digests = Digests::default();
        digests.update(document.as_bytes());
        self.headers([("content-type".to_owned(), "application/xml".to_owned())]).body(digests, document.into())
    }
}

pub(super) struct Answer {
    headers: HeaderMap,
    /// Only the start of a long one.
    pub(super) body: Vec<u8>,
}

impl Answer {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Absent if the bucket keeps no versions.
    pub(super) fn version_id(&self) -> Option<String> {
        self.header("x-amz-version-id").filter(|id| !matches!(*id, "" | "null")).map(str::to_owned)
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ErrorDocument {
    code: String,
    message: String,
}

/// Follows no redirect and uses no proxy, so data goes only to the endpoint that the operator named.
pub(super) struct Client {
    pub(super) config: RemoteConfig,
    http: hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Body>,
}

impl Client {
    pub(super) fn new(config: &RemoteConfig) -> Result<Self, RemoteError> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(WAIT_TO_CONNECT));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls(config)?).https_or_http();
        let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(Duration::from_secs(4))
            .build(connector.enable_http1().wrap_connector(tcp));
        Ok(Self { config: config.clone(), http })
    }

    pub(super) async fn send(&self, request: Request) -> Result<Answer, Failure> {
        let limit = WAIT_FOR_ANSWER + Duration::from_secs(request.digests.length / SLOWEST_BYTES_A_SECOND);
        let request = self.sign(request).map_err(|error| Failure::Unreadable(format!("it cannot be sent: {error}")))?;
        let unavailable = |error: &dyn std::error::Error| Failure::Unavailable(with_causes(error));
        let exchange = async {
            let (head, body) = self.http.request(request).await.map_err(|error| unavailable(&error))?.into_parts();
            let (mut data, mut body) = (Body::new(body).into_data_stream(), Vec::new());
            while body.len() < LONGEST_ANSWER_BYTES
                && let Some(more) = data.try_next().await.map_err(|error| unavailable(&error))?
            {
                body.extend_from_slice(&more);
            }
            judge(head.status, Answer { headers: head.headers, body })
        };
        let silent = || Err(Failure::Unavailable(format!("it did not answer in {} s", limit.as_secs())));
        tokio::time::timeout(limit, exchange).await.unwrap_or_else(|_| silent())
    }

    fn sign(&self, request: Request) -> Result<http::Request<Body>, Box<dyn std::error::Error + Send + Sync>> {
        let Request { method, path, mut headers, digests: Digests { length, md5, sha256 }, body } = request;
        let RemoteConfig { endpoint, region, access_key, secret_key, .. } = &self.config;
        if matches!(method, Method::PUT | Method::POST) {
            headers.push(("content-length".to_owned(), length.to_string()));
        }
        if method == Method::PUT {
            headers.push(("content-md5".to_owned(), base64::engine::general_purpose::STANDARD.encode(md5.finalize())));
        }
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let identity = Credentials::new(access_key, secret_key, None, None, "tapewell").into();
        let parameters = SigningParams::builder().identity(&identity).region(region).name("s3");
        let parameters = parameters.time(SystemTime::now()).settings(settings).build()?.into();

        let (url, hash) = (format!("{endpoint}{path}"), SignableBody::Precomputed(hex::encode(sha256.finalize())));
        let own = || headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let signable = SignableRequest::new(method.as_str(), &url, own(), hash)?;
        let (added, _) = aws_sigv4::http_request::sign(signable, &parameters)?.into_parts().0.into_parts();
        let mut builder = http::Request::builder().method(&method).uri(&url);
        for (name, value) in own().chain(added.iter().map(|header| (header.name(), header.value()))) {
            builder = builder.header(name, value.as_bytes());
        }
        Ok(builder.body(body)?)
    }
}

/// An answer that began with 200 may still end in an error.
fn judge(status: StatusCode, answer: Answer) -> Result<Answer, Failure> {
    let ErrorDocument { code, message } = quick_xml::de::from_reader(&answer.body[..]).unwrap_or_default();
    if status.is_success() && code.is_empty() {
        return Ok(answer);
    }
    let short = |text: String| text.chars().filter(|c| !c.is_control()).take(LONGEST_CAUSE_CHARACTERS).collect();
    let is_passing =
        !status.is_client_error() && status != StatusCode::NOT_IMPLEMENTED || matches!(status.as_u16(), 408 | 429);
    let of_all = is_passing && !status.is_success() || OF_THE_WHOLE_REMOTE.contains(&code.as_str());
    let refusal = Failure::Refused { status: status.as_u16(), code: short(code), message: short(message) };
    Err(if of_all { Failure::Unavailable(refusal.to_string()) } else { refusal })
}

fn tls(config: &RemoteConfig) -> Result<ClientConfig, RemoteError> {
    let failed = |error| RemoteError::Tls(config.name.clone(), error);
    let provider = CryptoProvider::get_default().ok_or_else(|| failed(rustls::Error::General("no provider".into())))?;
    let builder = ClientConfig::builder_with_provider(Arc::clone(provider)).with_safe_default_protocol_versions();
    let (builder, mut roots) = (builder.map_err(failed)?, RootCertStore::empty());
    if let Some(file) = &config.ca_file {
        let unusable =
            |cause: String| RemoteError::Certificates { name: config.name.clone(), file: file.clone(), cause };
        let found = CertificateDer::pem_file_iter(file).map_err(|error| unusable(error.to_string()))?;
        if roots.add_parsable_certificates(found.map_while(Result::ok)).0 == 0 {
            return Err(unusable("none in it can be used".to_owned()));
        }
    } else if config.endpoint.starts_with("https:") {
        let system = Verifier::new(Arc::clone(provider)).map_err(failed)?;
        return Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(system)).with_no_client_auth());
    }
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
