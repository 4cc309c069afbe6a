//! What a web page needs: uploads from a form, and CORS.

use std::time::{Duration, SystemTime};

use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde_json::json;

use crate::harness::{ACCESS_KEY, RawRequest, SECRET_KEY, Site, data};

type Fields = Vec<(&'static str, String)>;

/// Root's permission to upload 2 to 3,000,000 bytes of an image below `in/`.
fn signed_fields(expiry: Timestamp) -> Fields {
    let now = Timestamp::now();
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(now.as_second().cast_unsigned());
    let mut fields = vec![
        ("x-amz-algorithm", "AWS4-HMAC-SHA256".to_owned()),
        ("x-amz-credential", format!("{ACCESS_KEY}/{}/us-east-1/s3/aws4_request", now.strftime("%Y%m%d"))),
        ("x-amz-date", now.strftime("%Y%m%dT%H%M%SZ").to_string()),
        ("x-amz-meta-from", "un formulaire rempli à la main".to_owned()),
        ("success_action_status", "201".to_owned()),
    ];
    let mut conditions: Vec<_> = fields.iter().map(|(name, value)| json!({ *name: value })).collect();
    conditions.extend([json!({"bucket": "vault"}), json!(["content-length-range", 2, 3_000_000])]);
    conditions.extend([json!(["starts-with", "$key", "in/"]), json!(["starts-with", "$Content-Type", "image/"])]);
    let policy = BASE64_STANDARD.encode(json!({"expiration": expiry, "conditions": conditions}).to_string());
    let signature = calculate_signature(generate_signing_key(SECRET_KEY, time, "us-east-1", "s3"), policy.as_bytes());
    fields.extend([("policy", policy), ("x-amz-signature", signature)]);
    fields.extend([("key", "in/${filename}".to_owned()), ("Content-Type", "image/png".to_owned())]);
    fields
}

fn body(fields: &Fields, file: &[u8]) -> Vec<u8> {
    let head = |name: &str| format!("--edge\r\nContent-Disposition: form-data; name=\"{name}\"");
    let fields: String = fields.iter().map(|(name, value)| format!("{}\r\n\r\n{value}\r\n", head(name))).collect();
    let (before, after) =
        (head("file") + "; filename=\"a b.png\"\r\n\r\n", head("submit") + "\r\n\r\nGo\r\n--edge--\r\n");
    [fields.as_bytes(), before.as_bytes(), file, b"\r\n", after.as_bytes()].concat()
}

fn post(site: &Site, bucket: &str, body: Vec<u8>) -> RawRequest {
    site.raw("POST", bucket).anonymous().header("content-type", "multipart/form-data; boundary=edge").body(body)
}

#[tokio::test]
async fn a_form_stores_its_file_exactly() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    for size in [2, 100_000, 2_500_000] {
        let file = data(1, size);
        let reply = post(&site, "/vault", body(&signed_fields(Timestamp::MAX), &file)).send().await;
        assert!(reply.status == 201 && reply.text().contains("<Key>in/a b.png</Key>"), "{}", reply.text());
        assert!(reply.text().contains("<PostResponse><Location>http://"));
        site.flush_and_evict().await;
        let stored = site.raw("GET", "/vault/in/a%20b.png").send().await;
        assert!(stored.body == file);
        assert_eq!(
            [stored.header("content-type"), stored.header("x-amz-meta-from")],
            [Some("image/png"), Some("un formulaire rempli à la main")]
        );
    }

    assert_eq!(site.raw("PUT", "/vault?acl").header("x-amz-acl", "public-read-write").status().await, 200);
    let fields = vec![("key", "empty".to_owned()), ("success_action_redirect", "http://localhost/done?a=1".to_owned())];
    let reply = post(&site, "/vault", body(&fields, b"")).send().await;
    let etag = "%22d41d8cd98f00b204e9800998ecf8427e%22";
    assert_eq!(
        reply.header("location").unwrap(),
        format!("http://localhost/done?a=1&bucket=vault&key=empty&etag={etag}")
    );
    site.flush_and_evict().await;
    assert_eq!(site.get("vault", "empty").await, b"");
}

#[tokio::test]
async fn a_form_that_breaks_its_policy_stores_nothing() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    site.create_bucket("other").await;
    let good = signed_fields(Timestamp::MAX);
    let with = |name: &'static str, value: &str| {
        let others = good.iter().filter(|(other, _)| *other != name).cloned();
        body(&others.chain([(name, value.to_owned())]).collect(), b"file")
    };
    let mut cut = body(&good, b"file");
    cut.truncate(cut.len() - 6);
    for (bucket, body, expected) in [
        ("/other", body(&good, b"file"), (403, "AccessDenied")),
        ("/vault", with("key", "out/a"), (403, "AccessDenied")),
        ("/vault", with("Content-Type", "image/png, text/html"), (403, "AccessDenied")),
        ("/vault", with("acl", "public-read"), (403, "AccessDenied")),
        ("/vault", with("x-amz-signature", "0"), (403, "SignatureDoesNotMatch")),
        ("/vault", with("x-amz-checksum-crc32", "AAAAAA=="), (400, "BadDigest")),
        ("/vault", with("KEY", "in/twice"), (400, "InvalidArgument")),
        ("/vault", body(&signed_fields(Timestamp::now()), b"file"), (403, "AccessDenied")),
        ("/vault", body(&vec![("key", "in/a".to_owned())], b"file"), (403, "AccessDenied")),
        ("/vault", body(&good, b"f"), (400, "EntityTooSmall")),
        ("/vault", body(&good, &data(2, 3_000_001)), (400, "EntityTooLarge")),
        ("/vault", cut, (400, "MalformedPOSTRequest")),
    ] {
        let reply = post(&site, bucket, body).send().await;
        assert_eq!(reply.error(), expected, "{}", reply.text());
        assert!(!site.raw("GET", bucket).send().await.text().contains("<Key>"));
    }
}

#[tokio::test]
async fn cors_rules_answer_preflights_and_mark_responses_but_give_no_access() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    let rules = |method| {
        format!(
            "<CORSConfiguration><CORSRule><AllowedOrigin>https://*.example</AllowedOrigin>\
             <AllowedMethod>{method}</AllowedMethod><AllowedHeader>X-Amz-*</AllowedHeader>\
             <ExposeHeader>ETag</ExposeHeader></CORSRule></CORSConfiguration>"
        )
    };
    assert_eq!(site.raw("PUT", "/vault?cors").body(rules("PATCH")).status().await, 400);
    assert_eq!(site.raw("PUT", "/vault?cors").body(rules("PUT")).status().await, 200);
    let stored = site.s3().get_bucket_cors().bucket("vault").send().await.unwrap();
    assert_eq!(stored.cors_rules()[0].expose_headers(), ["ETag"]);

    for (origin, method, headers, status) in [
        ("https://a.example", "PUT", "x-amz-date, X-Amz-Meta-A", 200),
        ("https://a.example.org", "PUT", "", 403),
        ("https://a.example", "DELETE", "", 403),
        ("https://a.example", "PUT", "x-amz-date, cookie", 403),
    ] {
        let request = site.raw("OPTIONS", "/vault/key").anonymous().header("origin", origin);
        let request = request.header("access-control-request-method", method);
        let reply = request.header("access-control-request-headers", headers).send().await;
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin")),
            (status, (status == 200).then_some(origin))
        );
    }
    let put = || site.raw("PUT", "/vault/key").header("origin", "https://a.example");
    for (request, status) in [(put(), 200), (put().anonymous(), 403)] {
        let reply = request.send().await;
        assert_eq!((reply.status, reply.header("access-control-expose-headers")), (status, Some("ETag")));
    }
}
