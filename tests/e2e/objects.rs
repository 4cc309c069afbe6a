//! Putting, getting and deleting objects.

use aws_sdk_s3::types::{ChecksumMode, Delete, ObjectIdentifier};
use md5::{Digest, Md5};

use crate::harness::{Site, data, error_code};

#[tokio::test]
async fn an_object_comes_back_with_its_headers_after_a_restart() {
    let mut site = Site::with_bucket("vault").await;
    let body = data(1, 3_000_000);
    let put = site.s3().put_object().bucket("vault").key("film").body(body.clone().into());
    let put = put.content_type("video/mp4").cache_control("no-cache").content_encoding("gzip").metadata("Reel", "a  b");
    let stored = put.storage_class("STANDARD_IA".into()).send().await.unwrap();
    assert_eq!(stored.e_tag().unwrap(), format!("\"{}\"", hex::encode(Md5::digest(&body))));
    site.put("vault", "empty", b"").await;
    site.restart().await;

    let get = site.s3().get_object().bucket("vault").key("film").checksum_mode(ChecksumMode::Enabled);
    let got = get.response_content_language("de").send().await.unwrap();
    assert_eq!((got.e_tag(), got.checksum_crc32()), (stored.e_tag(), stored.checksum_crc32()));
    let headers = [got.content_type(), got.cache_control(), got.content_encoding(), got.content_language()];
    assert_eq!(headers.map(Option::unwrap), ["video/mp4", "no-cache", "gzip", "de"]);
    assert_eq!(got.metadata().unwrap()["reel"], "a  b");
    assert_eq!(got.storage_class().unwrap().as_str(), "STANDARD_IA");
    assert!(got.body.collect().await.unwrap().to_vec() == body);

    let empty = site.raw("GET", "/vault/empty").send().await;
    assert_eq!((empty.status, empty.header("content-length")), (200, Some("0")));
    assert_eq!(
        (empty.header("content-type"), empty.header("x-amz-storage-class")),
        (Some("binary/octet-stream"), None)
    );
}

#[tokio::test]
async fn a_range_gets_its_bytes_and_never_the_checksum_of_the_whole() {
    let site = Site::with_bucket("vault").await;
    let body = data(2, 5_000_000);
    site.put("vault", "key", &body).await;
    let get = |range| site.raw("GET", "/vault/key").header("range", range).header("x-amz-checksum-mode", "ENABLED");
    for (range, wanted) in
        [("bytes=0-0", 0..1), ("bytes=2097000-4200000", 2_097_000..4_200_001), ("bytes=-7", 4_999_993..5_000_000)]
    {
        let reply = get(range).send().await;
        let content_range = format!("bytes {}-{}/5000000", wanted.start, wanted.end - 1);
        assert_eq!((reply.status, reply.header("content-range")), (206, Some(&*content_range)));
        assert_eq!(reply.header("x-amz-checksum-crc64nvme"), None);
        assert!(reply.body == body[wanted]);
    }
    assert_eq!(get("bytes=5000000-").send().await.error(), (416, "InvalidRange"));
    let of_another_object = get("bytes=0-0").header("if-range", "\"other\"").send().await;
    assert_eq!((of_another_object.status, of_another_object.body.len()), (200, body.len()));
    assert!(of_another_object.header("x-amz-checksum-crc64nvme").is_some());
}

#[tokio::test]
async fn reads_follow_their_conditions() {
    const PAST: &str = "Sat, 29 Oct 1994 19:43:31 GMT";
    let site = Site::with_bucket("vault").await;
    site.put("vault", "key", b"data").await;
    let head = site.raw("HEAD", "/vault/key").send().await;
    let (etag, modified) = (head.header("etag").unwrap(), head.header("last-modified").unwrap());
    let list = format!("\"other\", {etag}");
    for (headers, status) in [
        (&[("if-match", list.as_str())][..], 200),
        (&[("if-match", "\"other\"")], 412),
        (&[("if-none-match", etag)], 304),
        (&[("if-none-match", "*")], 304),
        (&[("if-modified-since", modified)], 304),
        (&[("if-modified-since", PAST)], 200),
        (&[("if-modified-since", "no date")], 200),
        (&[("if-unmodified-since", modified)], 200),
        (&[("if-unmodified-since", PAST)], 412),
        (&[("if-match", etag), ("if-unmodified-since", PAST)], 200),
        (&[("if-none-match", etag), ("if-modified-since", PAST)], 304),
    ] {
        for method in ["GET", "HEAD"] {
            let request =
                headers.iter().fold(site.raw(method, "/vault/key"), |it, (name, value)| it.header(name, value));
            assert_eq!(request.send().await.status, status, "{method} {headers:?}");
        }
    }
}

#[tokio::test]
async fn a_refused_put_leaves_the_previous_object() {
    let site = Site::with_bucket("vault").await;
    site.put("vault", "key", b"previous").await;
    let (over_5_gib, over_2_kib) = (((5u64 << 30) + 1).to_string(), "m".repeat(2048));
    for (name, value, error) in [
        ("content-length", over_5_gib.as_str(), (400, "EntityTooLarge")),
        ("x-amz-meta-note", &over_2_kib, (400, "MetadataTooLarge")),
        ("x-amz-storage-class", "PAPER", (400, "InvalidStorageClass")),
        ("content-md5", "AAAAAAAAAAAAAAAAAAAAAA==", (400, "BadDigest")),
    ] {
        assert_eq!(
            site.raw("PUT", "/vault/key").header(name, value).body("next").send().await.error(),
            error,
            "{name}"
        );
    }
    let without_length =
        site.raw("PUT", "/vault/key").unsigned_header("transfer-encoding", "chunked").body("0\r\n\r\n");
    assert_eq!(without_length.send().await.error(), (411, "MissingContentLength"));
    let long_key = format!("/vault/{}", "k".repeat(1025));
    assert_eq!(site.raw("PUT", &long_key).send().await.error(), (400, "KeyTooLongError"));
    assert_eq!(site.get("vault", "key").await, b"previous");
}

#[tokio::test]
async fn concurrent_overwrites_leave_one_whole_object() {
    let site = Site::with_bucket("vault").await;
    let bodies: Vec<_> = (0..16).map(|seed| data(seed, 50_000)).collect();
    futures_util::future::join_all(bodies.iter().map(|body| site.put("vault", "key", body))).await;
    assert!(bodies.contains(&site.get("vault", "key").await));
    assert_eq!(site.keys("vault").await, ["key"]);
}

#[tokio::test]
async fn many_keys_are_deleted_at_once_each_with_its_own_outcome() {
    let site = Site::with_bucket("vault").await;
    let s3 = site.s3();
    for key in ["a", " a", "a\r\n", "b&<c>"] {
        site.put("vault", key, b"data").await;
    }
    let delete = async |keys: Vec<String>, quiet| {
        let named = keys.into_iter().map(|key| ObjectIdentifier::builder().key(key).build().unwrap());
        let delete = Delete::builder().set_objects(Some(named.collect())).quiet(quiet).build().unwrap();
        s3.delete_objects().bucket("vault").delete(delete).send().await
    };
    assert_eq!(error_code(delete(vec!["a".to_owned(); 1001], false).await), "MalformedXML");

    let keys = [" a", "a\r\n", "absent", &"k".repeat(1025)].map(str::to_owned);
    let outcome = delete(keys.to_vec(), false).await.unwrap();
    assert_eq!(outcome.deleted().iter().map(|it| it.key().unwrap()).collect::<Vec<_>>(), keys[..3]);
    assert_eq!(outcome.errors().iter().map(|it| it.code().unwrap()).collect::<Vec<_>>(), ["KeyTooLongError"]);
    assert_eq!(site.keys("vault").await, ["a", "b&<c>"]);

    assert_eq!(delete(vec!["b&<c>".to_owned()], true).await.unwrap().deleted().len(), 0);
    assert_eq!(site.raw("DELETE", "/vault/a").send().await.status, 204);
    assert_eq!(site.raw("DELETE", "/vault/a").send().await.status, 204);
    assert_eq!(site.raw("GET", "/vault/a").send().await.error(), (404, "NoSuchKey"));
    assert!(site.keys("vault").await.is_empty());
}
