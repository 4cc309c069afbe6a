//! What readers of cold objects cost the tape.

use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart};
use futures_util::future::join_all;

use crate::harness::{MIB, Reply, Site, data, wait_until};
use crate::waiting::cold_site;

const SMALL_RING: &str = "[recall]\nmemory = '16 MiB'";

#[tokio::test]
async fn sixteen_readers_cost_one_pass_and_a_stalled_one_holds_up_nobody() {
    let object = data(1, 64 * MIB);
    let site = cold_site(&object, &format!("{SMALL_RING}\n[[library]]\nmount_time = '1s'")).await;
    let stalled = site.raw("GET", "/vault/cold").open().await;
    join_all((0..15).map(async |_| assert!(site.raw("GET", "/vault/cold").send().await.body == object))).await;

    assert!(Reply::read(stalled).await.body == object);
    assert_eq!(site.tape_bytes_read().await, object.len());
    assert_eq!(site.metric("tapewell_drive_mounts_total").await, 1.0);
    assert!(site.metric("tapewell_ring_expulsions_total").await >= 1.0);
    site.wait_for_metric("tapewell_ring_used_bytes", |bytes| bytes == 0.0).await;
}

#[tokio::test]
async fn a_recall_outlives_the_client_that_asked_for_it() {
    let site = cold_site(&data(1, 20 * MIB), "[[library]]\nmount_time = '2s'").await;
    site.raw("GET", "/vault/cold").open().await.readable().await.unwrap();
    wait_until("the recall", async || site.whereabouts("vault", "cold").await["cached_bytes"] == 20 * MIB).await;
    assert!(site.get("vault", "cold").await == data(1, 20 * MIB));
    assert_eq!(site.tape_bytes_read().await, 20 * MIB);
}

#[tokio::test]
async fn a_mebibyte_of_a_cold_two_gibibytes_reads_only_its_chunks() {
    const PART: usize = 32 * MIB;
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    let upload =
        site.s3().create_multipart_upload().bucket("vault").key("huge").send().await.unwrap().upload_id.unwrap();
    let mut body = data(1, PART);
    let mut parts = CompletedMultipartUpload::builder();
    for number in 1..=64 {
        body[..MIB].fill(number);
        let put = site.raw("PUT", &format!("/vault/huge?partNumber={number}&uploadId={upload}"));
        let reply = put.payload_hash("UNSIGNED-PAYLOAD").body(body.clone()).send().await;
        parts = parts
            .parts(CompletedPart::builder().part_number(number.into()).e_tag(reply.header("etag").unwrap()).build());
    }
    let complete = site.s3().complete_multipart_upload().bucket("vault").key("huge").upload_id(upload);
    complete.multipart_upload(parts.build()).send().await.unwrap();
    site.flush_and_evict().await;

    let reply = site.raw_range("/vault/huge", 40 * PART - 1000, MIB).send().await;
    assert!(reply.body == [&body[PART - 1000..], &vec![41; MIB - 1000]].concat());
    assert_eq!(site.tape_bytes_read().await, 4 * MIB);
}

#[tokio::test]
async fn adjacent_ranges_are_read_ahead_of_in_one_pass() {
    let object = data(1, 60 * MIB);
    let site = cold_site(&object, "").await;
    for start in (0..60).step_by(4).map(|mib| mib * MIB) {
        assert!(site.raw_range("/vault/cold", start, 4 * MIB).send().await.body == object[start..][..4 * MIB]);
        if start == 4 * MIB {
            site.wait_for_metric("tapewell_drive_read_bytes_total", |bytes| bytes as usize == 40 * MIB).await;
        }
    }
    assert_eq!(site.tape_bytes_read().await, object.len());
}

#[tokio::test]
async fn an_object_larger_than_the_cache_is_read_and_a_reader_left_behind_gets_a_fresh_recall() {
    let object = data(1, 100 * MIB);
    let site = cold_site(&object, &format!("[cache]\ncapacity = '32 MiB'\n{SMALL_RING}")).await;
    let left_behind = site.raw("GET", "/vault/cold").open().await;
    assert!(site.get("vault", "cold").await == object);
    let one_pass = site.tape_bytes_read().await;
    assert!(one_pass < 125 * MIB, "{one_pass}");

    assert!(Reply::read(left_behind).await.body == object);
    assert!((one_pass + 50 * MIB..250 * MIB).contains(&site.tape_bytes_read().await));
    assert!(site.cache_bytes_on_disk() <= 32 * MIB);
}

#[tokio::test]
async fn reads_go_on_through_memory_when_the_cache_has_no_room_at_all() {
    let object = data(1, 40 * MIB);
    let site = cold_site(&object, &format!("[cache]\ncapacity = '8 MiB'\n{SMALL_RING}")).await;
    let upload =
        site.s3().create_multipart_upload().bucket("vault").key("filler").send().await.unwrap().upload_id.unwrap();
    let part = site.raw("PUT", &format!("/vault/filler?partNumber=1&uploadId={upload}")).body(data(2, 7 * MIB));
    assert_eq!(part.send().await.status, 200);
    assert!(site.get("vault", "cold").await == object);
    assert_eq!(site.whereabouts("vault", "cold").await["cached_bytes"], 0);
    assert!(site.tape_bytes_read().await < 50 * MIB);
}

#[tokio::test]
async fn more_stalled_readers_than_there_are_chunks_to_lend_all_get_their_bytes() {
    let object = data(1, 12 * MIB + 5);
    let site = cold_site(&object, "").await;
    let starts: Vec<usize> = (0..32).map(|number| number * 7001).collect();
    let stalled =
        join_all(starts.iter().map(async |start| site.raw_range("/vault/cold", *start, object.len()).open().await))
            .await;
    assert!(site.get("vault", "cold").await == object);
    for (start, connection) in starts.into_iter().zip(stalled).rev() {
        assert!(Reply::read(connection).await.body == object[start..]);
    }
}
