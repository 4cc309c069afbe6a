use std::time::Duration;

use super::*;

fn authenticator() -> Authenticator {
    Authenticator::new("ACCESS", "secret")
}

/// A request signed for `signed_path` and sent to `sent_path`.
fn request(signed_path: &str, sent_path: &str, body: &[u8], access_key: &str, secret_key: &str) -> Parts {
    let (mut parts, ()) = http::Request::put(sent_path).body(()).unwrap().into_parts();
    parts.headers = sign("PUT", &format!("http://tape:9000{signed_path}"), body, access_key, secret_key).unwrap();
    parts.headers.insert("host", "tape:9000".parse().unwrap());
    parts
}

async fn refusal(parts: &Parts, body: &[u8]) -> Option<Code> {
    authenticator().verify_whole(parts, body).await.err().map(|error| error.code)
}

#[tokio::test]
async fn what_aws_sigv4_signs_is_accepted() {
    for path in ["/", "/b/a//../%20%2B+", "/b?b=2&a=%20%2F+x&a-b=&a=0&uploads"] {
        assert_eq!(refusal(&request(path, path, b"x", "ACCESS", "secret"), b"x").await, None, "{path}");
    }
    assert_eq!(refusal(&request("/b/%28a%29", "/b/(a)", b"", "ACCESS", "secret"), b"").await, None);
}

#[tokio::test]
async fn any_change_after_signing_is_refused() {
    let good = || request("/b/k?a=1", "/b/k?a=1", b"x", "ACCESS", "secret");
    let with = |name: &'static str, value: &str| {
        let mut parts = good();
        parts.headers.insert(name, value.parse().unwrap());
        parts
    };
    let mut deleting = good();
    deleting.method = http::Method::DELETE;
    let cases = [
        (request("/b/k?a=1", "/b/K?a=1", b"x", "ACCESS", "secret"), Code::SignatureDoesNotMatch),
        (request("/b/k?a=1", "/b/k?a=2", b"x", "ACCESS", "secret"), Code::SignatureDoesNotMatch),
        (request("/b/k", "/b/k", b"x", "ACCESS", "other"), Code::SignatureDoesNotMatch),
        (request("/b/k", "/b/k", b"x", "OTHER", "secret"), Code::InvalidAccessKeyId),
        (request("/b/k", "/b/k", b"y", "ACCESS", "secret"), Code::XAmzContentSHA256Mismatch),
        (deleting, Code::SignatureDoesNotMatch),
        (with("host", "other"), Code::SignatureDoesNotMatch),
        (with("x-amz-content-sha256", UNSIGNED_PAYLOAD), Code::SignatureDoesNotMatch),
        (with("x-amz-copy-source", "/b/other"), Code::AccessDenied),
        (with("x-amz-date", "soon"), Code::AccessDenied),
        (with("x-amz-date", "20010101T000000Z"), Code::AuthorizationHeaderMalformed),
        (with("authorization", "AWS4-HMAC-SHA256 Credential=ACCESS"), Code::AuthorizationHeaderMalformed),
        (with("authorization", "Bearer token"), Code::InvalidArgument),
    ];
    for (parts, code) in cases {
        assert_eq!(refusal(&parts, b"x").await, Some(code), "{parts:?}");
    }
}

#[test]
fn the_time_may_be_an_http_date_with_any_day_of_the_week() {
    for text in ["20300707T215304Z", "Sun, 07 Jul 2030 21:53:04 GMT", "Tue, 07 Jul 2030 21:53:04 +0000"] {
        let headers = [(http::header::DATE, text.parse().unwrap())].into_iter().collect();
        assert_eq!(claim::request_time(&headers).unwrap().to_string(), "2030-07-07T21:53:04.000Z");
    }
}

#[tokio::test]
async fn clocks_may_differ_by_fifteen_minutes() {
    let parts = request("/", "/", b"", "ACCESS", "secret");
    let signed_at = claim::request_time(&parts.headers).unwrap();
    for (minutes, refusal) in [(15, None), (16, Some(Code::RequestTimeTooSkewed))] {
        let millis = Duration::from_mins(minutes).as_millis() as i64;
        for now in [Time(signed_at.0 + millis), Time(signed_at.0 - millis)] {
            let outcome = authenticator().verify(&parts, &Query::default(), None, now).await;
            assert_eq!(outcome.err().map(|error| error.code), refusal);
        }
    }
}
