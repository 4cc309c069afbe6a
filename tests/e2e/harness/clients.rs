//! The AWS SDK and the metrics, as a test sees a site.

use aws_sdk_s3::config::http::HttpResponse;
use aws_sdk_s3::config::retry::RetryConfig;
use aws_sdk_s3::config::timeout::TimeoutConfig;
use aws_sdk_s3::config::{Credentials, Region, StalledStreamProtectionConfig};
use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_s3::{Client, Config};
use aws_smithy_http_client::tls::Provider;
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use aws_smithy_http_client::tls::{TlsContext, TrustStore};

use super::{ACCESS_KEY, DEADLINE, SECRET_KEY, Site};

pub fn http_client() -> reqwest::Client {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only a C compiler")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    builder.tls_certs_only([]).timeout(DEADLINE).build().unwrap()
}

/// The S3 error code of a call that must have failed.
#[track_caller]
pub fn error_code<T, E: ProvideErrorMetadata + std::fmt::Debug>(
    result: Result<T, SdkError<E, HttpResponse>>,
) -> String {
    let error = result.err().expect("the request succeeded");
    error.code().unwrap_or_else(|| panic!("no S3 error code in {error:?}")).to_owned()
}

/// The HTTP status of a call that must have failed, for HEAD, which has no error code.
#[track_caller]
pub fn status_of<T, E>(result: Result<T, SdkError<E, HttpResponse>>) -> u16 {
    result.err().expect("the request succeeded").raw_response().expect("no response came").status().as_u16()
}

impl Site {
    /// Signs as root. It never retries, so that no fault is hidden, and stays good across restarts.
    pub fn s3(&self) -> Client {
        Client::from_conf(self.s3_config(ACCESS_KEY, SECRET_KEY).build())
    }

    pub fn s3_config(&self, access_key: &str, secret_key: &str) -> aws_sdk_s3::config::Builder {
        let no_roots = TlsContext::builder().with_trust_store(TrustStore::empty()).build().unwrap();
        let http = aws_smithy_http_client::Builder::new().pool_max_idle_per_host(0);
        Config::builder()
            .http_client(http.tls_provider(Provider::Rustls(CryptoMode::Ring)).tls_context(no_roots).build_https())
            .endpoint_url(self.endpoint())
            .force_path_style(true)
            .region(Region::new("us-east-1"))
            .credentials_provider(Credentials::new(access_key, secret_key, None, None, "test"))
            .retry_config(RetryConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            .timeout_config(TimeoutConfig::builder().connect_timeout(DEADLINE).operation_timeout(DEADLINE).build())
    }

    /// A running site with the default configuration and one bucket.
    pub async fn with_bucket(bucket: &str) -> Self {
        let site = Self::running("").await;
        site.create_bucket(bucket).await;
        site
    }

    /// Every key that a listing shows.
    pub async fn keys(&self, bucket: &str) -> Vec<String> {
        let pages = self.s3().list_objects_v2().bucket(bucket).into_paginator().send().try_collect().await.unwrap();
        pages.into_iter().flat_map(|page| page.contents).flatten().map(|object| object.key.unwrap()).collect()
    }

    pub async fn create_bucket(&self, bucket: &str) {
        self.s3().create_bucket().bucket(bucket).send().await.unwrap();
    }

    pub async fn put(&self, bucket: &str, key: &str, body: &[u8]) {
        let reply = self.raw("PUT", &object_path(bucket, key)).body(body).send().await;
        assert_eq!(reply.status, 200, "{}", reply.text());
    }

    pub async fn get(&self, bucket: &str, key: &str) -> Vec<u8> {
        let object = self.s3().get_object().bucket(bucket).key(key).send().await.unwrap();
        tokio::time::timeout(DEADLINE, object.body.collect()).await.expect("the body did not end").unwrap().to_vec()
    }

    pub async fn metrics(&self) -> String {
        let response = http_client().get(format!("{}/metrics", self.admin_endpoint())).send().await.unwrap();
        response.error_for_status().unwrap().text().await.unwrap()
    }

    /// The sum over all labels of a metric that must exist.
    pub async fn metric(&self, name: &str) -> f64 {
        let metrics = self.metrics().await;
        let series = metrics.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("there is no metric {name}"))
    }
}

fn object_path(bucket: &str, key: &str) -> String {
    let encode = |byte: u8| match byte {
        b'/' | b'-' | b'_' | b'.' | b'~' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    format!("/{bucket}/{}", key.bytes().map(encode).collect::<String>())
}
