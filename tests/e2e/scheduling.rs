//! Which work the drives do first.

use aws_sdk_s3::types::Tier;
use futures_util::future::join_all;
use tapecore::emulator::Fault;

use crate::harness::{FIRST_CARTRIDGE, MIB, Site, data, wait_until};

const SMALL_CARTRIDGES: &str = "[[library]]\ncapacity = '16 MB'";

/// Objects `k00`, `k01` and so on, only on tape, with every cartridge in its slot.
async fn archive(class: &str, count: u64, size: usize, before: &str, after: &str) -> Site {
    let mut site = Site::running(before).await;
    site.create_bucket("vault").await;
    for seed in 0..count {
        site.put_as(class, "vault", &key(seed), &data(seed, size)).await;
    }
    site.flush_and_evict().await;
    site.configure(after);
    site.restart().await;
    site
}

fn key(seed: u64) -> String {
    format!("k{seed:02}")
}

async fn barcode_of(site: &Site, seed: u64) -> String {
    site.whereabouts("vault", &key(seed)).await["copies"][0]["segments"][0]["barcode"].as_str().unwrap().to_owned()
}

async fn cartridges_used(site: &Site) -> f64 {
    let all = site.cli(&["cartridge", "list", "--json"]).await.json();
    all.as_array().unwrap().iter().filter(|cartridge| cartridge["live_bytes"] != 0).count() as f64
}

#[tokio::test]
async fn one_mount_serves_all_of_a_cartridges_requests_however_they_arrive() {
    let site =
        archive("STANDARD", 36, MIB, SMALL_CARTRIDGES, &format!("{SMALL_CARTRIDGES}\ndrives = 1\nmount_time = '3s'"))
            .await;
    let interleaved = (0..36).map(|number| number * 13 % 36);
    join_all(interleaved.map(async |seed| assert!(site.get("vault", &key(seed)).await == data(seed, MIB)))).await;
    let cartridges = cartridges_used(&site).await;
    assert!(cartridges >= 3.0);
    assert_eq!(site.metric("tapewell_drive_mounts_total").await, cartridges);
}

#[tokio::test]
async fn drives_mount_side_by_side_and_keep_their_cartridges_for_a_while() {
    let mut site = archive("STANDARD", 20, MIB, SMALL_CARTRIDGES, SMALL_CARTRIDGES).await;
    for seed in [0, 19, 1, 18] {
        site.get("vault", &key(seed)).await;
    }
    assert_eq!(site.metric("tapewell_drive_mounts_total").await, 2.0);

    site.configure(&format!("[recall]\nkeep_loaded = '0s'\n{SMALL_CARTRIDGES}"));
    site.restart().await;
    site.get("vault", &key(2)).await;
    wait_until("the unload", async || site.cartridge(FIRST_CARTRIDGE).await["place"]["slot"].is_number()).await;
}

#[tokio::test]
async fn tiers_decide_the_order_of_mounts_and_a_restore_can_be_upgraded() {
    let stuck = format!("{SMALL_CARTRIDGES}\ndrives = 1\nmount_time = '1h'");
    let mut site = archive("GLACIER", 36, MIB, SMALL_CARTRIDGES, &stuck).await;
    for (seed, tier) in [(0, Tier::Bulk), (18, Tier::Standard), (35, Tier::Bulk), (35, Tier::Expedited)] {
        site.restore("vault", &key(seed), tier).await;
    }
    site.stop().await;
    let logged = site.log().len();
    site.configure(&format!("{SMALL_CARTRIDGES}\ndrives = 1"));
    site.start().await;
    site.wait_for_metric("tapewell_restores_ongoing", |ongoing| ongoing == 0.0).await;

    let log = site.log().split_off(logged);
    let mut loaded_at = Vec::new();
    for seed in [35, 18, 0] {
        loaded_at.push(log.find(&barcode_of(&site, seed).await).unwrap());
        assert!(site.get("vault", &key(seed)).await == data(seed, MIB));
    }
    assert!(loaded_at.is_sorted(), "{log}");
}

#[tokio::test]
async fn with_one_drive_a_long_migration_yields_to_a_get_and_then_finishes() {
    let slow = "[policy]\nmigrate_after = '1h'\n[[library]]\ndrives = 1\nrate = '8 MB/s'";
    let site = archive("STANDARD", 1, MIB, "", slow).await;
    for seed in 1..=40 {
        site.put("vault", &key(seed), &data(seed, 2 * MIB)).await;
    }
    site.cli(&["flush", "--no-wait"]).await.success();
    site.wait_for_metric("tapewell_drive_written_bytes_total", |bytes| bytes > 0.0).await;
    assert!(site.get("vault", &key(0)).await == data(0, MIB));
    site.cli(&["flush"]).await.success();
    assert_eq!(site.metric("tapewell_index_syncs_total").await, 2.0, "the batch was cut in two for the GET");
}

#[tokio::test]
async fn restores_beyond_the_cache_wait_their_turn_while_writes_go_on() {
    let site = archive("GLACIER", 12, 4 * MIB, "", "[cache]\ncapacity = '32 MiB'\n[[library]]\ndrives = 1").await;
    for seed in 0..12 {
        site.restore("vault", &key(seed), Tier::Bulk).await;
    }
    site.wait_for_metric("tapewell_restores_ongoing", |ongoing| ongoing == 6.0).await;
    assert!(site.attention().await.contains("waiting for cache space"));
    for seed in 20..28 {
        site.put("vault", &key(seed), &data(seed, 4 * MIB)).await;
        assert!(site.cache_bytes_on_disk() <= 32 * MIB);
    }
    assert_eq!(site.tape_bytes_read().await, 24 * MIB);

    site.cli(&["flush"]).await.success();
    for seed in 0..6 {
        assert!(site.get("vault", &key(seed)).await == data(seed, 4 * MIB));
        site.s3().delete_object().bucket("vault").key(key(seed)).send().await.unwrap();
    }
    site.wait_for_metric("tapewell_restores_ongoing", |ongoing| ongoing == 0.0).await;
    assert_eq!(site.tape_bytes_read().await, 48 * MIB);
}

#[tokio::test]
async fn an_archived_object_larger_than_the_cache_is_restored_in_name_and_read_from_tape() {
    let site = archive("GLACIER", 1, 30 * MIB, "", "[cache]\ncapacity = '16 MiB'").await;
    site.restore("vault", "k00", Tier::Standard).await;
    wait_until("the restore", async || site.is_restored("vault", "k00").await).await;
    assert!(site.get("vault", "k00").await == data(0, 30 * MIB));
}

#[tokio::test]
async fn a_restore_that_no_copy_can_complete_ends_and_the_others_go_on() {
    let site = archive("GLACIER", 3, 4 * MIB, "", "").await;
    let block = site.whereabouts("vault", "k01").await["copies"][0]["segments"][0]["block"].as_u64().unwrap() + 5;
    site.inject(&[Fault::unreadable(FIRST_CARTRIDGE, 1, block..=block)]);
    let said = site.cli(&["restore", "s3://vault/"]).await.failure();
    assert!(said.contains("1 of 3"), "{said}");
    assert_eq!(join_all(["k00", "k01", "k02"].map(|key| site.is_restored("vault", key))).await, [true, false, true]);
    assert_eq!(site.metric("tapewell_restore_failures_total").await, 1.0);
}

#[tokio::test]
async fn the_restore_command_brings_back_a_whole_prefix_with_one_mount_each() {
    let site = archive("DEEP_ARCHIVE", 30, MIB, SMALL_CARTRIDGES, &format!("{SMALL_CARTRIDGES}\ndrives = 1")).await;
    site.put_as("GLACIER", "vault", "other", b"not asked for").await;
    let report = site.cli(&["restore", "s3://vault/k", "--days", "3", "--tier", "bulk", "--json"]).await.json();
    assert_eq!((&report["objects"], &report["bytes"]), (&30.into(), &(30 * MIB).into()));
    assert_eq!(site.metric("tapewell_drive_mounts_total").await, cartridges_used(&site).await);
    for seed in 0..30 {
        assert!(site.get("vault", &key(seed)).await == data(seed, MIB));
    }
    assert_eq!(site.tape_bytes_read().await, 30 * MIB);
    assert!(!site.is_restored("vault", "other").await);
    assert!(site.cli(&["restore", "s3://nowhere/"]).await.failure().contains("no bucket"));
}
