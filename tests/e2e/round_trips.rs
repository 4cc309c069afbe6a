//! What a client gives comes back exactly, through tape too.

use aws_sdk_s3::types::{Tag, Tagging};

use crate::harness::{Site, error_code};
use crate::rebuild::burn_and_rebuild;

const TEXT: &str = "é e\u{301} \u{1f39e}\t<a b=\"c\">&amp; '; DROP TABLE versions; -- %41+\\";

fn awkward_keys() -> Vec<String> {
    let plain =
        [" a", "a b ", "a+b", "a%20b", "%", "a", "a/", "a/b", "a//b", "//", ".", "..", "../up", "a/./b", "a/../b"];
    let odd = [
        "\u{1}\u{7f}",
        "line\r\nbreak\t",
        "?versionId=1#",
        "caf\u{e9}",
        "cafe\u{301}",
        "CAF\u{c9}",
        "c:\\x",
        ".tapewell/packs",
        TEXT,
    ];
    let long = ["k".repeat(1024), "é".repeat(512), "d/".repeat(512)];
    let mut keys: Vec<_> = plain.into_iter().chain(odd).map(str::to_owned).chain(long).collect();
    keys.sort();
    keys
}

fn tagging(pairs: impl IntoIterator<Item = (String, String)>) -> Tagging {
    let tags = pairs.into_iter().map(|(key, value)| Tag::builder().key(key).value(value).build().unwrap());
    Tagging::builder().set_tag_set(Some(tags.collect())).build().unwrap()
}

#[tokio::test]
async fn awkward_keys_metadata_and_tags_come_back_from_the_cartridges_alone() {
    let mut site = Site::with_bucket("vault").await;
    let (s3, keys) = (site.s3(), awkward_keys());
    let tags = tagging([(" ".to_owned(), String::new()), ("\u{1}\r\n".to_owned(), TEXT.to_owned())]);
    for key in &keys {
        let put = s3.put_object().bucket("vault").key(key).metadata("note", TEXT).content_disposition(TEXT);
        put.body(key.clone().into_bytes().into()).send().await.unwrap();
    }
    site.put("vault", "nul\0", b"nul").await;
    site.cli(&["flush"]).await.success();
    for key in &keys {
        s3.put_object_tagging().bucket("vault").key(key).tagging(tags.clone()).send().await.unwrap();
    }
    burn_and_rebuild(&mut site).await;

    // XML has no way to show a NUL, so this key is listed only in encoded form.
    assert!(site.raw("GET", "/vault?prefix=nul&encoding-type=url").send().await.text().contains("<Key>nul%00</Key>"));
    assert_eq!(site.get("vault", "nul\0").await, b"nul");
    site.raw("DELETE", "/vault/nul%00").send().await;
    assert_eq!(site.keys("vault").await, keys);
    let mut expected = tags.tag_set;
    expected.sort_by(|one, other| one.key().cmp(other.key()));
    for key in &keys {
        let got = s3.get_object().bucket("vault").key(key).send().await.unwrap();
        assert_eq!((&*got.metadata().unwrap()["note"], got.content_disposition()), (TEXT, Some(TEXT)), "{key:?}");
        assert_eq!(got.body.collect().await.unwrap().to_vec(), key.as_bytes());
        assert_eq!(s3.get_object_tagging().bucket("vault").key(key).send().await.unwrap().tag_set, expected);
    }
}

#[tokio::test]
async fn tags_are_replaced_whole_within_their_limits() {
    let site = Site::with_bucket("vault").await;
    let s3 = site.s3();
    s3.put_object().bucket("vault").key("key").tagging("a+b=c%2Bd&empty").send().await.unwrap();
    let pair = |key: &str, value: &str| (key.to_owned(), value.to_owned());
    let shown = async || s3.get_object_tagging().bucket("vault").key("key").send().await.unwrap().tag_set;
    for refused in [
        tagging((0..11).map(|number| pair(&number.to_string(), ""))),
        tagging([pair(&"é".repeat(129), "")]),
        tagging([pair("key", &"é".repeat(257))]),
        tagging([pair("twice", "1"), pair("twice", "2")]),
    ] {
        assert_eq!(
            error_code(s3.put_object_tagging().bucket("vault").key("key").tagging(refused).send().await),
            "InvalidTag"
        );
    }
    assert_eq!(shown().await, tagging([pair("a b", "c+d"), pair("empty", "")]).tag_set);
    s3.delete_object_tagging().bucket("vault").key("key").send().await.unwrap();
    assert_eq!(shown().await, []);

    let longest = tagging([pair(&"é".repeat(128), &"é".repeat(256))]);
    s3.put_bucket_tagging().bucket("vault").tagging(longest.clone()).send().await.unwrap();
    assert_eq!(s3.get_bucket_tagging().bucket("vault").send().await.unwrap().tag_set, longest.tag_set);
    s3.delete_bucket_tagging().bucket("vault").send().await.unwrap();
    assert_eq!(error_code(s3.get_bucket_tagging().bucket("vault").send().await), "NoSuchTagSet");
}

#[tokio::test]
async fn head_says_when_an_object_is_safe_on_tape_and_where() {
    let site = Site::running("[policy]\ncopies = 2\nmigrate_after = '1h'").await;
    site.create_bucket("vault").await;
    for (key, body) in [("empty", &b""[..]), ("full", b"data")] {
        site.put("vault", key, body).await;
        let before = site.raw("HEAD", &format!("/vault/{key}")).send().await;
        assert_eq!(
            (before.header("x-tapewell-tape-state"), before.header("x-tapewell-barcodes")),
            (Some("pending"), None)
        );
        site.cli(&["flush"]).await.success();
        let after = site.raw("HEAD", &format!("/vault/{key}")).send().await;
        assert_eq!(after.header("x-tapewell-tape-state"), Some("safe"));
        let located = site.cli(&["object", &format!("s3://vault/{key}")]).await.success();
        let barcodes: Vec<_> = after.header("x-tapewell-barcodes").unwrap().split(',').collect();
        assert!(
            barcodes.len() == 2 && barcodes.iter().all(|barcode| located.contains(barcode)),
            "{barcodes:?} {located}"
        );
    }
}
