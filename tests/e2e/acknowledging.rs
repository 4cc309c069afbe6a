//! The policy under which a write is answered only once it is on tape.

use std::time::Duration;

use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart, MetadataDirective};
use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::{FIRST_CARTRIDGE, MIB, RawRequest, Reply, Site, data};

const WRITTEN: &str = "tapewell_drive_written_bytes_total";
const SLOW_DRIVE: &str = "rate = '700 kB/s'";

async fn site(policy: &str, library: &str) -> Site {
    let config =
        format!("[policy]\nacknowledge_on_tape = true\nmigrate_after = '1h'\n{policy}\n[[library]]\n{library}");
    let site = Site::running(&config).await;
    site.create_bucket("vault").await;
    site
}

/// The files that the cartridge's last synced index names.
async fn listing(site: &Site, barcode: &str) -> String {
    site.cli(&["ltfs", "ls", site.cartridge_file(barcode).to_str().unwrap()]).await.success()
}

/// Sends all of `body` but its last byte.
async fn begin_upload(site: &Site, request: RawRequest, body: &[u8]) -> TcpStream {
    let head = request.payload_hash("UNSIGNED-PAYLOAD").header("content-length", &body.len().to_string()).head();
    let mut stream = TcpStream::connect(site.address()).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    stream.write_all(&body[..body.len() - 1]).await.unwrap();
    stream
}

#[tokio::test]
async fn concurrent_puts_are_answered_after_a_sync_that_they_share() {
    let mut site = site("copies = 2", "mount_time = '2s'").await;
    let keys: Vec<String> = (10..40).map(|number| format!("key-{number}")).collect();
    join_all(keys.iter().map(|key| site.put("vault", key, key.as_bytes()))).await;
    let syncs = site.metric("tapewell_index_syncs_total").await;
    site.kill().await;

    assert!((2.0..=20.0).contains(&syncs), "{syncs} syncs for 60 copies");
    for barcode in [FIRST_CARTRIDGE, "TW0002L9"] {
        let listing = listing(&site, barcode).await;
        assert!(keys.iter().all(|key| listing.contains(key)), "{listing}");
    }
}

#[tokio::test]
async fn completions_copies_and_overtaken_puts_wait_for_tape_too() {
    let site = site("", "mount_time = '1s'").await;
    let assert_nothing_waits = async || {
        assert_eq!(site.metric("tapewell_unarchived_objects").await, 0.0);
        assert_eq!(site.metric("tapewell_unarchived_changes").await, 0.0);
    };
    // One replaces the other while the cartridge loads, and so is the only one written.
    let put = async |body: &[u8]| {
        site.put("vault", "twice", body).await;
        assert!(listing(&site, FIRST_CARTRIDGE).await.contains("vault/twice"));
    };
    tokio::join!(put(b"one"), put(b"other"));

    let s3 = site.s3();
    let id = s3.create_multipart_upload().bucket("vault").key("parts").send().await.unwrap().upload_id.unwrap();
    let part = s3.upload_part().bucket("vault").key("parts").upload_id(&id).part_number(1).body(data(1, 999).into());
    let part = CompletedPart::builder().part_number(1).set_e_tag(part.send().await.unwrap().e_tag).build();
    let complete = s3.complete_multipart_upload().bucket("vault").key("parts").upload_id(id);
    complete.multipart_upload(CompletedMultipartUpload::builder().parts(part).build()).send().await.unwrap();
    assert_nothing_waits().await;

    for key in ["copy", "parts"] {
        let copy = s3.copy_object().bucket("vault").key(key).copy_source("vault/parts");
        copy.metadata_directive(MetadataDirective::Replace).send().await.unwrap();
        assert_nothing_waits().await;
    }
    assert!(listing(&site, FIRST_CARTRIDGE).await.contains("vault/copy"));
}

#[tokio::test]
async fn a_put_that_cannot_reach_tape_is_not_acknowledged() {
    let site = site("", "cartridges = 0").await;
    let reply = site.raw("PUT", "/vault/key").body("data").send().await;
    assert_eq!(reply.error(), (503, "ServiceUnavailable"));
    assert!(
        reply.text().contains("not on tape yet") && reply.text().contains("no blank cartridge"),
        "{}",
        reply.text()
    );
}

#[tokio::test]
async fn a_fast_put_goes_to_tape_while_it_arrives_and_only_once() {
    let mut site = site("", SLOW_DRIVE).await;
    let body = data(1, 8 * MIB + 5);
    let mut upload = begin_upload(&site, site.raw("PUT", "/vault/large"), &body).await;
    site.wait_for_metric(WRITTEN, |bytes| bytes > 0.0).await;
    upload.write_all(&body[body.len() - 1..]).await.unwrap();
    assert_eq!(Reply::read(upload).await.status, 200);
    assert_eq!(site.metric(WRITTEN).await, body.len() as f64);

    site.kill().await;
    site.configure("");
    site.start().await;
    assert_eq!(site.cli(&["evict", "--all", "--json"]).await.json()["bytes"], body.len());
    assert!(site.get("vault", "large").await == body);
}

#[tokio::test]
async fn a_slow_put_is_staged_first() {
    let site = site("", "").await;
    let body = data(1, 8 * MIB);
    let head = site.raw("PUT", "/vault/slow").body(body.clone()).head();
    let mut upload = TcpStream::connect(site.address()).await.unwrap();
    upload.write_all(head.as_bytes()).await.unwrap();
    for piece in body.chunks(MIB) {
        tokio::time::sleep(Duration::from_millis(250)).await;
        assert_eq!(site.metric("tapewell_drive_mounts_total").await, 0.0);
        upload.write_all(piece).await.unwrap();
    }
    assert_eq!(Reply::read(upload).await.status, 200);
    assert!(listing(&site, FIRST_CARTRIDGE).await.contains("vault/slow"));
}

#[tokio::test]
async fn a_fast_put_that_stalls_lets_the_drive_go_and_is_written_later() {
    let site = site("", SLOW_DRIVE).await;
    let body = data(1, 8 * MIB);
    let mut upload = begin_upload(&site, site.raw("PUT", "/vault/stalled"), &body).await;
    site.wait_for_metric(WRITTEN, |bytes| bytes > 0.0).await;
    site.put("vault", "other", b"needs the same cartridge").await;

    upload.write_all(&body[body.len() - 1..]).await.unwrap();
    assert_eq!(Reply::read(upload).await.status, 200);
    assert!(listing(&site, FIRST_CARTRIDGE).await.contains("vault/stalled"));
}

#[tokio::test]
async fn a_fast_put_that_fails_leaves_nothing_in_the_index() {
    let fail = async |client_leaves: bool| {
        let mut site = site("", SLOW_DRIVE).await;
        let wrong_md5 = site.raw("PUT", "/vault/failed").header("content-md5", "1B2M2Y8AsgTpgAmY7PhCfg==");
        let mut upload = begin_upload(&site, wrong_md5, &data(1, 8 * MIB)).await;
        site.wait_for_metric(WRITTEN, |bytes| bytes > 0.0).await;
        if client_leaves {
            drop(upload);
        } else {
            upload.write_all(b"!").await.unwrap();
            assert_eq!(Reply::read(upload).await.error(), (400, "BadDigest"));
        }
        site.put("vault", "next", b"data").await;
        assert_eq!(site.keys("vault").await, ["next"]);
        site.stop().await;

        let listing = listing(&site, FIRST_CARTRIDGE).await;
        assert!(listing.contains("vault/next") && !listing.contains("failed"), "{listing}");
        site.cli(&["ltfs", "check", site.cartridge_file(FIRST_CARTRIDGE).to_str().unwrap()]).await.success();
    };
    tokio::join!(fail(true), fail(false));
}
