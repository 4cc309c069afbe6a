//! Several nodes that are all well.

use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart, Tier};
use futures_util::future::join_all;
use tapecore::emulator::{Fault, save_faults};
use tokio::io::AsyncReadExt;

use crate::harness::{Cluster, FIRST_CARTRIDGE, MIB, data, wait_until};

const NO_DRIVES: &str = "library = []";

#[tokio::test]
async fn any_node_answers_any_request() {
    let Some(cluster) = Cluster::new() else { return };
    let nodes = cluster.start([&cluster.drive(1), &cluster.drive(2), NO_DRIVES]).await;
    nodes[0].create_bucket("vault").await;
    for round in 0..9 {
        nodes[round % 3].put("vault", "key", &data(round as u64, 1000)).await;
        assert_eq!(nodes[(round + 1) % 3].get("vault", "key").await, data(round as u64, 1000));
    }

    let attempts = (0..12).map(|number| nodes[number % 3].raw("PUT", "/vault/once").header("if-none-match", "*"));
    let attempts: Vec<_> = attempts.enumerate().map(|(number, put)| put.body(number.to_string())).collect();
    let statuses: Vec<u16> = join_all(attempts.iter().map(async |put| put.send().await.status)).await;
    assert_eq!(statuses.iter().filter(|status| **status == 412).count(), 11, "{statuses:?}");
    let winner = statuses.iter().position(|status| *status == 200).unwrap();
    assert_eq!(nodes[1].get("vault", "once").await, winner.to_string().as_bytes());

    let body = data(1, 11 * MIB);
    let created = nodes[0].s3().create_multipart_upload().bucket("vault").key("parts").send().await.unwrap();
    let mut parts = CompletedMultipartUpload::builder();
    for ((number, part), node) in (1..).zip(body.chunks(5 * MIB)).zip(&nodes) {
        let target = format!("/vault/parts?partNumber={number}&uploadId={}", created.upload_id().unwrap());
        let reply = node.raw("PUT", &target).body(part).send().await;
        parts = parts.parts(CompletedPart::builder().part_number(number).e_tag(reply.header("etag").unwrap()).build());
    }
    let complete = nodes[1].s3().complete_multipart_upload().bucket("vault").key("parts");
    complete.set_upload_id(created.upload_id).multipart_upload(parts.build()).send().await.unwrap();

    nodes[2].flush_and_evict().await;
    for node in &nodes {
        assert!(node.get("vault", "parts").await == body);
        node.cli(&["evict", "--all"]).await.success();
    }
    let cartridges = nodes[2].cli(&["cartridge", "list", "--json"]).await.json();
    let used = cartridges.as_array().unwrap().iter().filter(|cartridge| cartridge["state"] != "blank");
    assert_eq!(used.map(|cartridge| cartridge["place"].is_null()).collect::<Vec<_>>(), [false], "{cartridges}");
    let status = nodes[2].cli(&["status"]).await.success();
    assert!(["c (this)", "TWDRIVE1", "TWDRIVE2"].iter().all(|word| status.contains(word)), "{status}");
}

#[tokio::test]
async fn an_object_written_through_one_node_is_read_cold_through_others_in_one_pass() {
    let Some(cluster) = Cluster::new() else { return };
    let slow = format!("[recall]\nkeep_loaded = '0s'\n{}mount_time = '3s'\nrate = '16 MB/s'", cluster.drive(1));
    let [drives, writer, reader] = cluster.start([&slow, NO_DRIVES, NO_DRIVES]).await;
    let body = data(1, 48 * MIB);
    writer.create_bucket("vault").await;
    writer.put("vault", "film", &body).await;
    writer.put_as("GLACIER", "vault", "frozen", b"thawed").await;
    writer.flush_and_evict().await;
    let is_shelved = async || drives.cartridge(FIRST_CARTRIDGE).await["place"]["slot"].is_number();
    wait_until("the cartridge to be put away", is_shelved).await;

    let whole = async {
        let mut stream = reader.s3().get_object().bucket("vault").key("film").send().await.unwrap().body;
        let mut received = stream.next().await.unwrap().unwrap().to_vec();
        assert!(received.len() < 4096, "the response did not begin with a trickle from the stub");
        received.extend(stream.collect().await.unwrap().to_vec());
        received
    };
    let (whole, range) = tokio::join!(whole, async { writer.raw_range("/vault/film", 8 * MIB, 8 * MIB).send().await });
    assert!(whole == body && range.body == body[8 * MIB..16 * MIB]);
    let read = drives.tape_bytes_read().await;
    assert!((body.len()..=body.len() * 105 / 100).contains(&read), "{read} bytes were read from tape");

    reader.restore("vault", "frozen", Tier::Standard).await;
    wait_until("the restore", async || writer.is_restored("vault", "frozen").await).await;
    assert_eq!(writer.get("vault", "frozen").await, b"thawed");
}

#[tokio::test]
async fn nodes_with_libraries_of_their_own_share_the_work_and_say_what_is_out_of_reach() {
    let Some(cluster) = Cluster::new() else { return };
    let library = |name: &str| {
        format!(
            "[policy]\ncopies = 2\n[[library]]\nname = '{name}'\nbarcode_prefix = '{name}'\ndrives = 1\ncartridges = 1"
        )
    };
    let [mut a, mut b, c] = cluster.start([&library("A"), &library("B"), "library = []\n[policy]\ncopies = 2"]).await;
    c.create_bucket("vault").await;
    c.put("vault", "key", &data(1, MIB)).await;
    c.put_as("GLACIER", "vault", "frozen", b"thawed").await;
    c.flush_and_evict().await;

    // Without the first copy, which is otherwise preferred.
    if c.whereabouts("vault", "key").await["copies"][0].to_string().contains("B0000") {
        std::mem::swap(&mut a, &mut b);
    }
    a.stop().await;
    c.restore("vault", "frozen", Tier::Standard).await;
    wait_until("the restore", async || c.is_restored("vault", "frozen").await).await;
    assert_eq!(c.get("vault", "key").await, data(1, MIB));
    b.cli(&["evict", "--all"]).await.success();
    b.stop().await;
    wait_until("the GET to be refused", async || {
        let reply = c.raw_range("/vault/key", MIB / 2, 10).send().await;
        reply.status == 503 && reply.text().contains("which is not running")
    })
    .await;
    c.put("vault", "more", b"waits").await;
    assert!(c.cli(&["flush"]).await.failure().contains("not running"));

    a.start().await;
    wait_until("the GET to succeed", async || c.raw_range("/vault/key", MIB / 2, 10).send().await.status == 206).await;
}

#[tokio::test]
async fn upkeep_that_is_asked_of_a_node_without_drives_is_done_by_the_others() {
    let Some(cluster) = Cluster::new() else { return };
    let config = |library: &str| format!("{library}\n[upkeep]\nerase_after = '0s'");
    let [a, b, front] =
        cluster.start([&config(&cluster.drive(1)), &config(&cluster.drive(2)), &config(NO_DRIVES)]).await;
    front.create_bucket("vault").await;
    front.put("vault", "key", &data(1, 3 * MIB)).await;
    front.flush_and_evict().await;
    front.cli(&["policy", "set", "s3://vault", "--copies", "2", "--acknowledge-on-tape", "on"]).await.success();
    front.put("vault", "awaited", b"on tape when answered").await;
    assert_eq!(a.whereabouts("vault", "awaited").await["on_tape"], true);

    front.cli(&["repack", FIRST_CARTRIDGE]).await.success();
    let verified = front.cli(&["verify", "s3://vault", "--json"]).await.json();
    let bytes: u64 = verified["cartridges"].as_array().unwrap().iter().filter_map(|it| it["bytes"].as_u64()).sum();
    let read = a.metric("tapewell_verified_bytes_total").await + b.metric("tapewell_verified_bytes_total").await;
    assert_eq!([bytes, read as u64], [2 * (3 * MIB as u64 + 21); 2], "{verified}");
    assert!(!b.whereabouts("vault", "key").await.to_string().contains(FIRST_CARTRIDGE));
    assert!(front.cli(&["cartridge", "eject", "TW0002L9"]).await.failure().contains("eject it there"));
    front.cli(&["evict", "--all"]).await.success();
    assert!(front.get("vault", "key").await == data(1, 3 * MIB));
    front.cli(&["check"]).await.success();
}

#[tokio::test]
async fn damage_that_another_node_finds_reaches_the_client_as_an_error() {
    let Some(cluster) = Cluster::new() else { return };
    let [_drives, front] = cluster.start([&cluster.drive(1), "library = []\n[recall]\nhold_headers = false"]).await;
    front.create_bucket("vault").await;
    front.put("vault", "key", &data(1, 8 * MIB)).await;
    front.flush_and_evict().await;
    save_faults(&cluster.library(), &[Fault::unreadable(FIRST_CARTRIDGE, 1, 16..=17)]).unwrap();

    assert_eq!(front.raw_range("/vault/key", MIB, MIB).send().await.body, data(1, 8 * MIB)[MIB..2 * MIB]);
    let reply = front.raw_range("/vault/key", 5 * MIB, MIB).send().await;
    assert!(reply.status == 500 && reply.text().contains(FIRST_CARTRIDGE), "{}", reply.text());
}

#[tokio::test]
async fn a_download_outlives_a_deletion_through_another_node() {
    let Some(cluster) = Cluster::new().map(|cluster| cluster.with_lease("6s")) else { return };
    let [a, b] = cluster.start([NO_DRIVES, NO_DRIVES]).await;
    let body = data(1, 40 * MIB);
    a.create_bucket("vault").await;
    a.put("vault", "unread", &body[..MIB]).await;
    let mut downloads = Vec::new();
    // Whichever of the two does the purging, the other is reading.
    for node in [&a, &b] {
        node.put("vault", "read", &body).await;
        downloads.push(node.s3().get_object().bucket("vault").key("read").send().await.unwrap().body.into_async_read());
    }
    assert_eq!(a.raw("DELETE", "/vault/read").send().await.status, 204);
    assert_eq!(a.raw("DELETE", "/vault/unread").send().await.status, 204);
    wait_until("what nobody reads to be purged", async || {
        a.status().await["cache"]["staged_bytes"].as_u64() <= Some(80 << 20)
    })
    .await;

    for mut download in downloads {
        let mut received = Vec::new();
        download.read_to_end(&mut received).await.unwrap();
        assert!(received == body);
    }
    a.wait_for_metric("tapewell_cache_used_bytes", |bytes| bytes == 0.0).await;
}

#[tokio::test]
async fn a_node_that_does_not_fit_the_site_refuses_to_start() {
    let Some(cluster) = Cluster::new() else { return };
    let [mut a] = cluster.start([&cluster.drive(1)]).await;
    let refusal = async |name: &str, config: &str, variables: &[(&str, &str)]| {
        let mut node = cluster.node(name, config);
        variables.iter().for_each(|(name, value)| node.set_variable(name, value));
        node.cli(&["serve"]).await.failure()
    };
    let copy = tempfile::tempdir().unwrap();
    std::fs::copy(cluster.cache().join("format"), copy.path().join("format")).unwrap();
    let no_key = [("TAPEWELL_ACCESS_KEY", ""), ("TAPEWELL_SECRET_KEY", "")];
    for (said, expected) in [
        (refusal("b", NO_DRIVES, &[("TAPEWELL_CACHE_PATH", "")]).await, "is not the cache that node a uses"),
        (refusal("b", NO_DRIVES, &[("TAPEWELL_CACHE_PATH", copy.path().to_str().unwrap())]).await, "is not the cache"),
        (refusal("a", NO_DRIVES, &[]).await, "another node named a is running"),
        (refusal("b", NO_DRIVES, &no_key).await, "root key"),
        (refusal("b", "", &[]).await, "another library of that name"),
        (refusal("b", "[[library]]\nname = 'own'", &[]).await, "the same barcode_prefix"),
        (refusal("b", &cluster.drive(2).replace("= 3", "= 2"), &[]).await, "`drives`"),
        (refusal("b", &cluster.drive(1), &[]).await, "library lib cannot be opened"),
        (cluster.node("b", NO_DRIVES).cli(&["rebuild", "--roll-forward"]).await.failure(), "node a is running"),
        (a.cli(&["node", "forget", "a"]).await.failure(), "is running"),
    ] {
        assert!(said.contains(expected), "expected {expected:?}, but got: {said}");
    }
    a.create_bucket("undisturbed").await;

    let mut other = cluster.node("b", "library = []\n[policy]\ncopies = 2");
    other.start().await;
    assert!(a.attention().await.contains("The nodes differ in [policy]"));
    std::fs::rename(cluster.cache(), copy.path().join("unmounted")).unwrap();
    assert!(!other.is_ready().await);
    std::fs::rename(copy.path().join("unmounted"), cluster.cache()).unwrap();
    a.stop().await;
    other.cli(&["node", "forget", "a"]).await.success();
    assert_eq!(other.status().await["nodes"].as_array().unwrap().len(), 1);
}
