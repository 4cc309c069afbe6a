//! CopyObject and UploadPartCopy.

use aws_sdk_s3::types::{ChecksumAlgorithm, CompletedPart, ObjectAttributes};
use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};

use crate::archive_classes::{put_in_class, restore, restored};
use crate::erasure::vault_away;
use crate::harness::{RawRequest, Site, data};
use crate::multipart::{PART, Upload};
use crate::rebuild::burn_and_rebuild;
use crate::versioning::{put, set_versioning};

const READ: &str = "tapewell_drive_read_bytes_total";

fn copy(site: &Site, from: &str, to: &str) -> RawRequest {
    site.raw("PUT", &format!("/vault/{to}")).header("x-amz-copy-source", &format!("/vault/{from}"))
}

/// The error of a copy, which comes with 200 if the server was slow to find it.
async fn refusal(copy: RawRequest) -> String {
    copy.send().await.error().1.to_owned()
}

async fn copy_part(
    site: &Site,
    upload: &Upload,
    key: &str,
    number: i32,
    range: std::ops::Range<usize>,
) -> CompletedPart {
    let copy = site.s3().upload_part_copy().bucket("vault").key(key).upload_id(&upload.id).part_number(number);
    let copy = copy.copy_source("vault/source").copy_source_range(format!("bytes={}-{}", range.start, range.end - 1));
    let copied = copy.send().await.unwrap().copy_part_result.unwrap();
    CompletedPart::builder().part_number(number).set_e_tag(copied.e_tag).build()
}

#[tokio::test]
async fn a_copy_of_a_cold_object_stands_on_its_own() {
    let site = Site::with_bucket("vault").await;
    let body = data(1, 3_000_000);
    let put = site.raw("PUT", "/vault/a%20b%2B%3F").header("x-amz-meta-reel", "1").header("x-amz-tagging", "kind=film");
    put.header("x-amz-storage-class", "GLACIER_IR").body(body.clone()).send().await;
    site.flush_and_evict().await;

    let copy = || site.s3().copy_object().bucket("vault").copy_source("vault/a%20b%2B%3F").metadata("reel", "2");
    copy().key("plain").send().await.unwrap();
    let replacing = copy().key("changed").metadata_directive("REPLACE".into()).tagging_directive("REPLACE".into());
    let changed =
        replacing.checksum_algorithm(ChecksumAlgorithm::Sha256).send().await.unwrap().copy_object_result.unwrap();
    assert_eq!(changed.checksum_sha256().unwrap(), BASE64_STANDARD.encode(Sha256::digest(&body)));
    site.s3().delete_object().bucket("vault").key("a b+?").send().await.unwrap();
    site.flush_and_evict().await;

    for (key, reel, tags) in [("plain", "1", Some("1")), ("changed", "2", None)] {
        let got = site.raw("GET", &format!("/vault/{key}")).send().await;
        assert_eq!((got.header("x-amz-meta-reel"), got.header("x-amz-tagging-count")), (Some(reel), tags));
        assert_eq!((got.header("x-amz-storage-class"), got.header("etag")), (None, changed.e_tag()));
        assert!(got.body == body);
    }
}

#[tokio::test]
async fn a_copy_onto_itself_moves_no_data() {
    let mut site = Site::with_bucket("vault").await;
    let body = data(2, PART + 1000);
    site.put("vault", "source", &body).await;
    site.flush_and_evict().await;
    let on_tape = async || {
        site.flush_and_evict().await;
        let cartridges = site.cli(&["cartridge", "list", "--json"]).await.json();
        cartridges.as_array().unwrap().iter().map(|it| it["used_bytes"].as_u64().unwrap()).sum::<u64>()
    };
    let (used, read) = (on_tape().await, site.metric(READ).await);

    assert_eq!(refusal(copy(&site, "source", "source")).await, "InvalidRequest");
    let relabel = copy(&site, "source", "source").header("x-amz-metadata-directive", "REPLACE");
    assert_eq!(relabel.header("x-amz-meta-label", "new").send().await.error(), (200, ""));
    assert_eq!(site.metric(READ).await, read);
    let head = site.raw("HEAD", "/vault/source").send().await;
    assert_eq!((head.header("x-amz-meta-label"), head.header("x-tapewell-tape-state")), (Some("new"), Some("safe")));

    // As `aws s3 cp` does it.
    let upload = Upload::start(&site, "source").await;
    let parts = [
        &copy_part(&site, &upload, "source", 1, 0..PART).await,
        &copy_part(&site, &upload, "source", 2, PART..body.len()).await,
    ];
    upload.completion(&parts).send().await.unwrap();
    copy(&site, "source", "source").header("x-amz-storage-class", "GLACIER").send().await;
    assert!(on_tape().await - used < PART as u64);

    burn_and_rebuild(&mut site).await;
    restore(&site, "source", 1, "Standard").send().await;
    restored(&site, "source").await;
    assert!(site.get("vault", "source").await == body);
    assert!(site.raw("GET", "/vault/source?partNumber=2").send().await.body == body[PART..]);
}

#[tokio::test]
async fn ranges_of_a_cold_object_make_a_new_one() {
    let site = Site::with_bucket("vault").await;
    let body = data(3, PART + 1000);
    site.put("vault", "source", &body).await;
    site.flush_and_evict().await;

    // Of the same key and size, but in another order.
    let upload = Upload::start(&site, "source").await;
    let parts = [
        &copy_part(&site, &upload, "source", 1, 1000..body.len()).await,
        &copy_part(&site, &upload, "source", 2, 0..1000).await,
    ];
    for (range, code) in
        [(format!("bytes=0-{}", body.len()), "InvalidRange"), ("bytes=5-".to_owned(), "InvalidArgument")]
    {
        let part = copy(&site, "source", &format!("source?partNumber=3&uploadId={}", upload.id));
        assert_eq!(refusal(part.header("x-amz-copy-source-range", &range)).await, code);
    }
    upload.completion(&parts).send().await.unwrap();
    site.flush_and_evict().await;
    assert!(site.get("vault", "source").await == [&body[1000..], &body[..1000]].concat());

    let get = site.s3().get_object_attributes().bucket("vault").key("source").part_number_marker("1");
    let asked = [ObjectAttributes::ObjectParts, ObjectAttributes::ObjectSize, ObjectAttributes::Checksum];
    let shown = get.set_object_attributes(Some(asked.to_vec())).send().await.unwrap();
    assert_eq!((shown.object_size(), shown.e_tag()), (Some(body.len() as i64), None));
    let crc = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &[&body[1000..], &body[..1000]].concat());
    assert_eq!(shown.checksum().unwrap().checksum_crc64_nvme().unwrap(), BASE64_STANDARD.encode(crc.to_be_bytes()));
    let parts = shown.object_parts().unwrap();
    assert_eq!((parts.total_parts_count(), parts.parts().len(), parts.parts()[0].size()), (Some(2), 1, Some(1000)));
}

#[tokio::test]
async fn a_copy_needs_a_source_that_is_readable_and_as_expected() {
    let site = Site::with_bucket("vault").await;
    set_versioning(&site, "Enabled").await;
    put_in_class(&site, "archived", "GLACIER", b"data").await;
    let (old, _) = (put(&site, "key", "old").await, put(&site, "key", "new").await);
    for (request, code) in [
        (copy(&site, "archived", "copy"), "InvalidObjectState"),
        (copy(&site, "absent", "copy"), "NoSuchKey"),
        (copy(&site, "", "copy"), "InvalidArgument"),
        (copy(&site, "key?versionId=0123", "copy"), "NoSuchVersion"),
        (copy(&site, "key", "copy").header("x-amz-copy-source-if-match", "\"other\""), "PreconditionFailed"),
        (copy(&site, "key", "copy").header("x-amz-copy-source-if-none-match", "*"), "PreconditionFailed"),
        (copy(&site, "key", "archived").header("if-none-match", "*"), "PreconditionFailed"),
        (copy(&site, "key", "copy").header("x-amz-metadata-directive", "MERGE"), "InvalidArgument"),
    ] {
        assert_eq!(refusal(request).await, code);
    }
    assert_eq!(site.keys("vault").await, ["archived", "key"]);

    let brought_back = copy(&site, &format!("key?versionId={old}"), "key").send().await;
    assert_eq!(brought_back.header("x-amz-copy-source-version-id"), Some(&*old));
    site.raw("DELETE", &format!("/vault/key?versionId={old}")).send().await;
    site.flush_and_evict().await;
    assert_eq!(site.get("vault", "key").await, b"old");
}

#[tokio::test]
async fn a_copy_that_waits_for_the_robot_keeps_its_connection_alive() {
    let mut site = Site::with_bucket("vault").await;
    set_versioning(&site, "Enabled").await;
    site.put("vault", "source", &data(4, 100_000)).await;
    site.flush_and_evict().await;
    site.configure("[[library]]\nmount_time = '5s'");
    site.restart().await;

    // Of two copies that both want to be the first, one learns only in the body that it was not.
    let first_copy = copy(&site, "source", "copy").header("if-none-match", "*");
    let (one, other) = tokio::join!(first_copy.send(), first_copy.send());
    let (won, lost) = if one.error().1.is_empty() { (one, other) } else { (other, one) };
    assert!(won.text().contains("?>\n    ") && won.text().ends_with("</CopyObjectResult>"), "{}", won.text());
    assert_eq!(lost.error().1, "PreconditionFailed");
    let head = site.raw("HEAD", "/vault/copy").send().await;
    assert_eq!(won.header("x-amz-version-id").unwrap(), head.header("x-amz-version-id").unwrap());
}

#[tokio::test]
async fn a_copy_onto_itself_keeps_its_parts_if_they_are_the_last_good_bytes() {
    let site = Site::with_bucket("vault").await;
    let body = data(1, 100_000);
    site.put("vault", "source", &body).await;
    site.ok("flush").await;
    let upload = Upload::start(&site, "source").await;
    let part = copy_part(&site, &upload, "source", 1, 0..body.len()).await;
    site.ok("evict --all").await;
    vault_away(&site, "TW0001L9").await;
    assert!(site.refused("repack --lost TW0001L9").await.contains("could not be moved"));
    upload.completion(&[&part]).send().await.unwrap();
    assert!(site.get("vault", "source").await == body);
}
