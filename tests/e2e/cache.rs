//! The cache's capacity, and what happens when it fails.

use std::fs;
use std::os::unix::fs::FileExt;

use aws_sdk_s3::types::Tier;
use tokio::io::AsyncWriteExt;

use crate::harness::{MIB, Reply, Site, data, wait_until};

fn damage_cache(site: &Site) {
    for path in site.cache_files() {
        fs::File::options().write(true).open(path).unwrap().write_all_at(b"damage", 1000).unwrap();
    }
}

#[tokio::test]
async fn far_more_than_its_capacity_flows_through_the_cache() {
    let site = Site::running("[cache]\ncapacity = '16 MiB'\n[policy]\nmigrate_after = '1h'").await;
    site.create_bucket("vault").await;
    let size = |seed: u64| if seed.is_multiple_of(3) { 5 * MIB } else { 40_000 };
    for seed in 0..45 {
        site.put("vault", &format!("k{seed}"), &data(seed, size(seed))).await;
        assert!(site.cache_bytes_on_disk() <= 16 * MIB);
    }
    for seed in 0..45 {
        assert!(site.get("vault", &format!("k{seed}")).await == data(seed, size(seed)));
        assert!(site.cache_bytes_on_disk() <= 16 * MIB);
    }
    assert!(site.tape_bytes_read().await > 50 * MIB);
}

#[tokio::test]
async fn with_no_tape_to_go_to_a_full_cache_refuses_writes_before_their_bodies() {
    let site = Site::running("library = []\n[cache]\ncapacity = '16 MiB'").await;
    site.create_bucket("vault").await;
    site.put("vault", "kept", &data(1, 10 * MIB)).await;

    let announce = |size: usize| {
        site.raw("PUT", "/vault/kept").header("content-length", &size.to_string()).payload_hash("UNSIGNED-PAYLOAD")
    };
    assert_eq!(announce(10 * MIB).send().await.error(), (503, "SlowDown"));
    let too_large = announce(17 * MIB).send().await;
    assert_eq!(too_large.error(), (400, "EntityTooLarge"));
    assert!(too_large.text().contains("cache.capacity"));
    assert!(site.get("vault", "kept").await == data(1, 10 * MIB));

    site.s3().delete_object().bucket("vault").key("kept").send().await.unwrap();
    site.put("vault", "next", &data(2, 10 * MIB)).await;
}

#[tokio::test]
async fn eviction_frees_the_disk_but_spares_what_tape_lacks_and_what_is_restored() {
    let site = Site::running("[policy]\nmigrate_after = '1h'").await;
    site.create_bucket("vault").await;
    for (seed, key) in ["a/small", "a/large", "b/large", "restored"].into_iter().enumerate() {
        site.put_as("GLACIER", "vault", key, &data(seed as u64, if seed == 0 { 100 } else { MIB })).await;
    }
    site.cli(&["flush"]).await.success();
    site.restore("vault", "restored", Tier::Standard).await;
    wait_until("the restore", async || site.is_restored("vault", "restored").await).await;
    site.put("vault", "a/new", &data(9, MIB)).await;

    let cached = async |key| site.whereabouts("vault", key).await["cached_bytes"].as_u64().unwrap() > 0;
    site.cli(&["evict", "s3://vault/a/"]).await.success();
    assert_eq!([cached("a/small").await, cached("a/large").await, cached("b/large").await], [false, false, true]);
    site.cli(&["evict", "--all"]).await.success();
    assert_eq!([cached("b/large").await, cached("restored").await, cached("a/new").await], [false, true, true]);
    assert_eq!(site.cache_bytes_on_disk(), 2 * MIB);
    assert_eq!(site.tape_bytes_read().await, 0);
}

#[tokio::test]
async fn a_crash_in_mid_upload_leaves_no_file_behind() {
    let mut site = Site::running("").await;
    site.create_bucket("vault").await;
    let put = site.raw("PUT", "/vault/cut").header("content-length", "9000000").payload_hash("UNSIGNED-PAYLOAD");
    let mut connection = put.open().await;
    connection.write_all(&data(1, 3 * MIB)).await.unwrap();
    wait_until("the upload's file", async || !site.cache_files().is_empty()).await;
    site.kill().await;
    site.start().await;
    wait_until("its removal", async || site.cache_files().is_empty()).await;
    site.wait_for_metric("tapewell_cache_used_bytes", |bytes| bytes == 0.0).await;
}

#[tokio::test]
async fn damaged_cache_data_is_replaced_from_tape() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    site.put("vault", "large", &data(1, 5 * MIB)).await;
    site.put("vault", "small", &data(2, 5000)).await;
    site.cli(&["flush"]).await.success();
    damage_cache(&site);
    assert!(site.get("vault", "large").await == data(1, 5 * MIB));
    assert!(site.get("vault", "small").await == data(2, 5000));
    assert_eq!(site.metric("tapewell_cache_read_errors_total").await, 2.0);
}

#[tokio::test]
async fn damaged_staged_data_is_neither_served_nor_written_to_tape() {
    let site = Site::running("[policy]\nmigrate_after = '1h'").await;
    site.create_bucket("vault").await;
    site.put("vault", "damaged", &data(1, MIB)).await;
    damage_cache(&site);
    site.put("vault", "sound", &data(2, MIB)).await;

    assert_eq!(site.raw("GET", "/vault/damaged").send().await.error(), (500, "InternalError"));
    assert!(site.cli(&["flush"]).await.failure().contains("could not be read"));
    assert!(site.attention().await.contains("s3://vault/damaged"));
    assert_eq!(site.whereabouts("vault", "damaged").await["on_tape"], false);
    assert_eq!(site.whereabouts("vault", "sound").await["on_tape"], true);

    site.put("vault", "damaged", &data(1, MIB)).await;
    site.cli(&["flush"]).await.success();
}

#[tokio::test]
async fn a_download_outlives_the_deletion_of_its_object() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    site.put("vault", "going", &data(1, 40 * MIB)).await;
    let download = site.raw("GET", "/vault/going").open().await;
    download.readable().await.unwrap();
    site.s3().delete_object().bucket("vault").key("going").send().await.unwrap();
    site.cli(&["evict", "--all"]).await.success();
    assert!(Reply::read(download).await.body == data(1, 40 * MIB));
    wait_until("the space to be freed", async || site.cache_files().is_empty()).await;
}

#[tokio::test]
async fn the_wrong_cache_directory_is_refused() {
    let mut site = Site::running("[policy]\nmigrate_after = '1h'").await;
    site.create_bucket("vault").await;
    site.put("vault", "staged", &data(1, 1000)).await;
    site.stop().await;

    let stranger = Site::stopped(&format!("[cache]\npath = '{}'", site.data_dir().join("cache").display()));
    assert!(stranger.cli(&["serve"]).await.failure().contains("another catalogue"));
    site.configure("[cache]\npath = 'unmounted'");
    assert!(site.cli(&["serve"]).await.failure().contains("not on tape yet"));
    site.configure("");
    site.start().await;
    assert!(site.get("vault", "staged").await == data(1, 1000));
}
