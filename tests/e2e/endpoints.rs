//! The ways to reach the S3 port: TLS, a bucket's own host name, and the older signature.

use aws_sdk_s3::config::interceptors::BeforeDeserializationInterceptorContextRef;
use aws_sdk_s3::config::{ConfigBag, Intercept, RuntimeComponents};
use aws_sdk_s3::error::BoxError;
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore};
use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};

use crate::harness::{ACCESS_KEY, SECRET_KEY, Site, data, run, wait_until};

const TLS: &str = "[tls]\ncertificate = 'certificate.pem'\nkey = 'key.pem'\nadmin = true";

/// Writes a new certificate and returns its key, with a client that trusts it alone.
fn issue_certificate(site: &Site) -> (String, aws_sdk_s3::Client) {
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    std::fs::write(site.path().join("certificate.pem"), issued.cert.pem()).unwrap();
    let trust = TlsContext::builder().with_trust_store(TrustStore::empty().with_pem_certificate(issued.cert.pem()));
    let http = aws_smithy_http_client::Builder::new().pool_max_idle_per_host(0);
    let http = http.tls_provider(Provider::Rustls(CryptoMode::Ring)).tls_context(trust.build().unwrap()).build_https();
    let config =
        site.s3_config(ACCESS_KEY, SECRET_KEY).http_client(http).endpoint_url(format!("https://{}", site.address()));
    (issued.signing_key.serialize_pem(), aws_sdk_s3::Client::from_conf(config.build()))
}

#[tokio::test]
async fn tls_is_served_and_a_renewed_certificate_is_taken_up() {
    let mut site = Site::stopped(TLS);
    let (key, old) = issue_certificate(&site);
    assert!(site.cli(&["serve"]).await.failure().contains("key.pem"));
    std::fs::write(site.path().join("key.pem"), key).unwrap();
    site.start().await;
    let body = data(1, 300_000);
    old.create_bucket().bucket("vault").send().await.unwrap();
    old.put_object().bucket("vault").key("key").body(body.clone().into()).send().await.unwrap();
    assert!(site.raw("GET", "/vault/key").send().await.text().contains("needs TLS"));
    site.cli(&["status"]).await.success();
    let mut remote = site.command(&["status", "--server", &format!("https://{}", site.admin_address())]);
    assert!(run(&mut remote).await.failure().contains("certificate"));
    run(remote.env("SSL_CERT_FILE", "certificate.pem")).await.success();

    let (key, new) = issue_certificate(&site);
    wait_until("the unfit pair to be noticed", async || {
        old.list_buckets().send().await.unwrap();
        site.log().contains("keeping the previous TLS certificate")
    })
    .await;
    std::fs::write(site.path().join("key.pem"), key).unwrap();
    wait_until("the new certificate", async || new.list_buckets().send().await.is_ok()).await;
    assert!(old.list_buckets().send().await.is_err());
    let object = new.get_object().bucket("vault").key("key").send().await.unwrap();
    assert!(object.body.collect().await.unwrap().to_vec() == body);
}

#[tokio::test]
async fn a_host_below_a_domain_names_the_bucket() {
    let site = Site::running("[s3]\ndomains = ['s3.example']").await;
    let hosted = |method, path| site.raw(method, path).header("host", "vault.s3.example:9000");
    assert_eq!(hosted("PUT", "/").status().await, 200);
    assert_eq!(hosted("PUT", "//a/b").body("hello").status().await, 200);
    assert_eq!(site.get("vault", "/a/b").await, b"hello");
    assert!(site.raw("GET", "/vault").header("host", "s3.example").send().await.text().contains("<Key>/a/b</Key>"));
}

#[tokio::test]
async fn signature_version_2_works_only_when_switched_on() {
    let mut site = Site::running("").await;
    site.create_bucket("vault").await;
    let sign = |text: String| {
        let mac = Hmac::<sha1::Sha1>::new_from_slice(SECRET_KEY.as_bytes()).unwrap().chain_update(text);
        BASE64_STANDARD.encode(mac.finalize().into_bytes())
    };
    let put = |site: &Site, target: &str, meta: &str| {
        let date = jiff::Timestamp::now().strftime("%a, %d %b %Y %T GMT").to_string();
        let signature = sign(format!("PUT\n\ntext/plain\n{date}\nx-amz-meta-a:1\n/vault/key"));
        let request = site.raw("PUT", target).anonymous().header("date", &date).header("content-type", "text/plain");
        request
            .header("x-amz-meta-a", meta)
            .header("authorization", &format!("AWS {ACCESS_KEY}:{signature}"))
            .body("hi")
    };
    let get = |site: &Site, expires: u64| {
        let signature = sign(format!("GET\n\n\n{expires}\n/vault/key")).replace('+', "%2B");
        site.raw("GET", &format!("/vault/key?AWSAccessKeyId={ACCESS_KEY}&Expires={expires}&Signature={signature}"))
            .anonymous()
    };
    assert_eq!(put(&site, "/vault/key", "1").send().await.error(), (400, "InvalidRequest"));
    assert_eq!(get(&site, 9_000_000_000).send().await.error(), (400, "InvalidRequest"));

    site.configure("[s3]\nsignature_v2 = true");
    site.restart().await;
    assert_eq!(put(&site, "/vault/key", "1").status().await, 200);
    assert_eq!(get(&site, 9_000_000_000).send().await.text(), "hi");
    assert_eq!(get(&site, 1).send().await.error(), (403, "AccessDenied"));
    for (target, meta) in
        [("/vault/key", "2"), ("/vault/key?legal-hold", "1"), ("/vault/key?x-amz-acl=public-read", "1")]
    {
        assert_eq!(put(&site, target, meta).send().await.error(), (403, "SignatureDoesNotMatch"));
    }
}

#[tokio::test]
async fn an_upload_that_stalls_is_timed_out_and_stores_nothing() {
    let site = Site::running("[s3]\nidle_timeout = '3s'").await;
    site.create_bucket("vault").await;
    let stalled =
        site.raw("PUT", "/vault/key").payload_hash("UNSIGNED-PAYLOAD").header("content-length", "9").body("half");
    assert_eq!(stalled.send().await.error(), (400, "RequestTimeout"));
    assert_eq!(site.raw("GET", "/vault/key").status().await, 404);
}

#[tokio::test]
async fn headers_are_held_over_tls_too() {
    let object = data(1, 300_000);
    let mut site = crate::waiting::cold_site(&object, "").await;
    let (key, client) = issue_certificate(&site);
    std::fs::write(site.path().join("key.pem"), key).unwrap();
    site.configure(&format!("{TLS}\n[[library]]\nmount_time = '6s'"));
    site.restart().await;

    let padding = std::sync::Arc::new(std::sync::OnceLock::new());
    let get = client.get_object().bucket("vault").key("cold").range("bytes=100000-").customize();
    let held = get.interceptor(NotePadding(padding.clone())).send().await.unwrap();
    assert!(held.body.collect().await.unwrap().to_vec() == object[100_000..]);
    assert!(padding.get().is_some_and(|padding| padding.starts_with("..")), "{padding:?}");
}

#[derive(Debug)]
struct NotePadding(std::sync::Arc<std::sync::OnceLock<String>>);

impl Intercept for NotePadding {
    fn name(&self) -> &'static str {
        "NotePadding"
    }

    fn read_after_transmit(
        &self,
        context: &BeforeDeserializationInterceptorContextRef<'_>,
        _: &RuntimeComponents,
        _: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        self.0.get_or_init(|| context.response().headers().get("x-tapewell-wait").unwrap_or_default().to_owned());
        Ok(())
    }
}
