//! The ways to reach the S3 port: TLS, a bucket's own host name, and the older signature.

use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore};

use crate::harness::{ACCESS_KEY, SECRET_KEY, Site, data, wait_until};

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
async fn an_upload_that_stalls_is_timed_out_and_stores_nothing() {
    let site = Site::running("[s3]\nidle_timeout = '3s'").await;
    site.create_bucket("vault").await;
    let stalled =
        site.raw("PUT", "/vault/key").payload_hash("UNSIGNED-PAYLOAD").header("content-length", "9").body("half");
    assert_eq!(stalled.send().await.error(), (400, "RequestTimeout"));
    assert_eq!(site.raw("GET", "/vault/key").send().await.status, 404);
}
