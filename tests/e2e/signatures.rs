//! Only a request signed with a known key, now and in full, is served.

use std::time::{Duration, SystemTime};

use aws_sdk_s3::config::Region;
use aws_sdk_s3::presigning::PresigningConfig;
use tokio::io::AsyncWriteExt;

use crate::harness::{ACCESS_KEY, Reply, SECRET_KEY, Site, http_client, wait_until};

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn a_bad_signature_changes_nothing() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    site.put("vault", "key", b"kept").await;
    for method in ["PUT", "DELETE", "GET"] {
        let request = || site.raw(method, "/vault/key");
        for (request, code) in [
            (request().anonymous(), "AccessDenied"),
            (request().key(ACCESS_KEY, "another secret"), "SignatureDoesNotMatch"),
            (request().key("ANOTHERKEY", SECRET_KEY), "InvalidAccessKeyId"),
            (request().signed_at(SystemTime::now() - HOUR), "RequestTimeTooSkewed"),
            (request().signed_at(SystemTime::now() + HOUR), "RequestTimeTooSkewed"),
            (request().unsigned_header("x-amz-meta-added", "later"), "AccessDenied"),
        ] {
            assert_eq!(request.send().await.error(), (403, code));
        }
    }
    assert_eq!(site.get("vault", "key").await, b"kept");
}

#[tokio::test]
async fn a_presigned_url_does_one_thing_for_a_while() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    let config = site.s3_config(ACCESS_KEY, SECRET_KEY).region(Region::new("any-region"));
    let (s3, http, key) = (aws_sdk_s3::Client::from_conf(config.build()), http_client(), "a b+c%/é?&=");
    let from = |start| PresigningConfig::builder().start_time(start).expires_in(HOUR).build().unwrap();
    let put_url =
        async |start| s3.put_object().bucket("vault").key(key).presigned(from(start)).await.unwrap().uri().to_owned();

    let url = put_url(SystemTime::now() - HOUR / 2).await;
    assert_eq!(http.put(&url).body("kept").send().await.unwrap().status(), 200);
    for (request, expected) in [
        (http.put(put_url(SystemTime::now() - 2 * HOUR).await), "Request has expired"),
        (http.put(put_url(SystemTime::now() + HOUR).await), "not valid yet"),
        (http.put(url.replace("Expires=3600", "Expires=7200")), "SignatureDoesNotMatch"),
        (http.put(url.replace("Expires=3600", "Expires=604801")), "AuthorizationQueryParametersError"),
        (http.put(format!("{url}&x-amz-storage-class=GLACIER")), "SignatureDoesNotMatch"),
        (http.put(&url).header("x-amz-copy-source", "vault/secret"), "HeadersNotSigned"),
        (http.delete(&url), "SignatureDoesNotMatch"),
    ] {
        let text = request.send().await.unwrap().text().await.unwrap();
        assert!(text.contains(expected), "{expected}: {text}");
    }
    let get = s3.get_object().bucket("vault").key(key).presigned(from(SystemTime::now())).await.unwrap();
    assert_eq!(http.get(get.uri()).send().await.unwrap().text().await.unwrap(), "kept");
}

#[tokio::test]
async fn a_refusal_can_be_traced_and_is_counted() {
    let site = Site::running("").await;
    let reply = site.raw("GET", "/vault/key?X-Amz-Signature=not-for-the-log").anonymous().send().await;
    let id = reply.header("x-amz-request-id").unwrap();
    assert!(reply.text().contains(&format!("<RequestId>{id}</RequestId>")));
    wait_until("the log line", async || site.log().contains(id)).await;
    assert!(!site.log().contains("not-for-the-log"));
    assert_eq!(site.metric("tapewell_s3_errors_total").await, 1.0);
    assert_eq!(site.metric("tapewell_s3_requests_total").await, 1.0);
}

#[tokio::test]
async fn text_beyond_ascii_arrives_from_a_parameter_or_an_old_header() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    assert_eq!(site.raw("PUT", "/vault/new?x-amz-meta-name=%C3%A9").status().await, 200);
    assert_eq!(site.raw("HEAD", "/vault/new").send().await.header("x-amz-meta-name"), Some("é"));

    let head = site.raw("PUT", "/vault/old").unsigned_header("content-disposition", "é").head();
    let latin_1: Vec<u8> = head.chars().map(|character| u8::try_from(character).unwrap()).collect();
    let mut stream = tokio::net::TcpStream::connect(site.address()).await.unwrap();
    stream.write_all(&latin_1).await.unwrap();
    assert_eq!(Reply::read(stream).await.status, 200);
    assert_eq!(site.raw("HEAD", "/vault/old").send().await.header("content-disposition"), Some("é"));
}
