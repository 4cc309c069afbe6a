//! Repacking cartridges.

use aws_sdk_s3::types::{ObjectLockLegalHold, ObjectLockLegalHoldStatus};
use serde_json::Value;

use crate::harness::{MIB, Site, data, small_library, wait_until};

const AT_ONCE: &str = "[upkeep]\nerase_after = \"0s\"\n";

async fn site(config: &str) -> Site {
    let site = Site::running(config).await;
    site.create_bucket("vault").await;
    site
}

fn has(records: &[Value], kind: &str, key: &str) -> bool {
    records.iter().any(|line| line["type"] == kind && (line["key"] == key || line["name"] == key))
}

#[tokio::test]
async fn a_repacked_cartridge_keeps_its_data_for_the_grace_period_and_is_then_used_again() {
    let mut site = site(&small_library(1, 2, "")).await;
    let kept = data(1, 3 * MIB);
    site.put("vault", "kept", &kept).await;
    site.put("vault", "gone", &data(2, 3 * MIB)).await;
    site.flush_and_evict().await;
    site.raw("DELETE", "/vault/gone").send().await;
    site.flush_and_evict().await;

    assert!(site.ok("repack TW0001L9").await.contains("to be erased after"));
    assert_eq!(site.holders("vault", "kept").await, ["TW0002L9"]);
    assert_eq!(site.cartridge("TW0001L9").await["state"], "emptied");
    assert!(site.records_on("TW0001L9").iter().any(|line| line["version"]["key"] == "kept"));
    let carried = site.records_on("TW0002L9");
    assert!(has(&carried, "bucket", "vault"));
    assert!(!has(&carried, "version_removed", "gone"), "no other cartridge can hold it");
    assert!(site.refused("repack TW0002L9").await.contains("nowhere to be repacked to"));
    assert!(site.refused("repack TW0001L9").await.contains("is emptied"));

    site.configure(&small_library(1, 2, AT_ONCE));
    site.restart().await;
    wait_until("the erasure", async || site.cartridge("TW0001L9").await["state"] == "blank").await;
    assert!(site.ok("repack TW0002L9").await.contains("emptied and erased"));
    assert_eq!(site.holders("vault", "kept").await, ["TW0001L9"]);
    site.ok("evict --all").await;
    assert!(site.get("vault", "kept").await == kept);
}

#[tokio::test]
async fn records_about_objects_on_older_cartridges_are_carried_forward() {
    let mut site = site(&small_library(2, 4, AT_ONCE)).await;
    for key in ["deleted", "tagged"] {
        site.put("vault", key, b"x").await;
    }
    site.ok("flush").await;
    site.ok("cartridge eject TW0001L9").await;
    site.raw("DELETE", "/vault/deleted").send().await;
    for value in ["first", "second"] {
        let tags = format!("<Tagging><TagSet><Tag><Key>k</Key><Value>{value}</Value></Tag></TagSet></Tagging>");
        assert_eq!(site.raw("PUT", "/vault/tagged?tagging").body(tags.as_bytes()).send().await.error().0, 200);
    }
    site.create_bucket("later").await;
    site.ok("flush").await;

    site.ok("repack TW0002L9").await;
    let carried = site.records_on("TW0003L9");
    assert!(has(&carried, "version_removed", "deleted") && has(&carried, "bucket", "later"), "{carried:?}");
    let tags: Vec<_> = carried
        .iter()
        .filter(|line| line["type"] == "version")
        .map(|line| &line["object"]["attributes"]["tags"]["k"])
        .collect();
    assert_eq!(tags, ["second"]);
    assert_eq!(site.cartridge("TW0002L9").await["state"], "blank");

    site.ok("cartridge import").await;
    crate::rebuild::burn_and_rebuild(&mut site).await;
    assert_eq!(site.keys("vault").await, ["tagged"]);
}

#[tokio::test]
async fn a_repack_goes_on_after_every_kill() {
    let config = small_library(1, 4, &format!("rate = \"20 MB/s\"\n[cache]\ncapacity = \"16 MiB\"\n{AT_ONCE}"));
    let mut site = site(&config).await;
    let bodies: Vec<_> = (0..8).map(|seed| data(seed, 2 * MIB + 17)).collect();
    for (number, body) in bodies.iter().enumerate() {
        site.put("vault", &format!("k{number}"), body).await;
    }
    site.flush_and_evict().await;
    site.ok("repack TW0001L9 --no-wait").await;
    for counter in [
        "tapewell_drive_mounts_total",
        "tapewell_drive_read_bytes_total",
        "tapewell_drive_written_bytes_total",
        "tapewell_index_syncs_total",
    ] {
        let is_over = async |site: &Site| site.status().await["upkeep"]["repacks"].as_array().unwrap().is_empty();
        wait_until(counter, async || site.metric(counter).await > 0.0 || is_over(&site).await).await;
        site.kill().await;
        site.start().await;
    }
    wait_until("the erasure", async || site.cartridge("TW0001L9").await["state"] == "blank").await;
    site.ok("evict --all").await;
    site.ok("check").await;
    for (number, body) in bodies.iter().enumerate() {
        assert!(site.get("vault", &format!("k{number}")).await == *body, "k{number}");
    }
}

#[tokio::test]
async fn thresholds_choose_sparse_and_old_cartridges_and_objects_that_span_them_move_whole() {
    let config = |rest| small_library(2, 8, &format!("{AT_ONCE}{rest}")).replace("64 MB", "16 MB");
    let mut site = site(&config("")).await;
    let (dead, spanning) = (data(1, 9 * MIB), data(2, 8 * MIB));
    site.put("vault", "a-dead", &dead).await;
    site.put("vault", "b-spanning", &spanning).await;
    site.flush_and_evict().await;
    assert_eq!(site.whereabouts("vault", "b-spanning").await["copies"][0]["segments"].as_array().unwrap().len(), 2);
    assert!(site.ok("repack").await.contains("No cartridge is due"));

    site.raw("DELETE", "/vault/a-dead").send().await;
    site.flush_and_evict().await;
    assert_eq!(site.json("repack --dry-run").await[0]["barcode"], "TW0001L9");
    assert_eq!(site.cartridge("TW0001L9").await["state"], "full");
    site.configure(&config("repack_below = 50"));
    site.restart().await;
    site.await_copies_off("vault", "b-spanning", 1, "TW0001L9").await;
    site.ok("evict --all").await;
    assert!(site.get("vault", "b-spanning").await == spanning);

    site.configure(&config(""));
    site.restart().await;
    assert!(site.ok("repack --before-generation 9").await.contains("No cartridge is due"));
    assert!(site.ok("repack --before-generation 10").await.contains("retired"));
    site.ok("evict --all").await;
    assert!(site.get("vault", "b-spanning").await == spanning);
}

#[tokio::test]
async fn a_threshold_passes_over_a_cartridge_whose_repack_would_leave_as_much_dead_elsewhere() {
    let site = site(&small_library(1, 4, "").replace("64 MB", "16 MB")).await;
    site.put("vault", "a-dead", &data(1, 8 * MIB)).await;
    site.put("vault", "b-spanning", &data(2, 12 * MIB)).await;
    site.ok("flush").await;
    site.raw("DELETE", "/vault/a-dead").send().await;
    site.flush_and_evict().await;
    let first = site.cartridge("TW0001L9").await;
    assert!(first["live_bytes"].as_u64().unwrap() * 2 < first["used_bytes"].as_u64().unwrap(), "{first}");
    assert!(site.ok("repack").await.contains("No cartridge is due"));
}

#[tokio::test]
async fn a_copy_that_is_no_longer_asked_for_is_dropped_unless_it_is_locked() {
    let site = Site::running(&small_library(2, 4, &format!("[policy]\ncopies = 2\n{AT_ONCE}"))).await;
    site.s3().create_bucket().bucket("vault").object_lock_enabled_for_bucket(true).send().await.unwrap();
    for key in ["free", "held"] {
        site.put("vault", key, key.as_bytes()).await;
    }
    let hold = ObjectLockLegalHold::builder().status(ObjectLockLegalHoldStatus::On).build();
    site.s3().put_object_legal_hold().bucket("vault").key("held").legal_hold(hold).send().await.unwrap();
    site.flush_and_evict().await;
    let second = site.holders("vault", "held").await.remove(1);

    site.ok("policy set s3://vault --copies 1").await;
    assert_eq!(site.holders("vault", "free").await.len(), 2);
    site.ok(&format!("repack {second}")).await;
    assert_eq!(site.holders("vault", "free").await.len(), 1);
    let moved = site.holders("vault", "held").await.remove(1);
    let is_held = |line: &Value| line["version"]["object"]["attributes"]["legal_hold"] == true;
    assert!(moved != second && site.records_on(&moved).iter().any(is_held));
}

#[tokio::test]
async fn a_lost_cartridge_is_made_good_from_other_copies() {
    let site = site(&small_library(2, 4, "")).await;
    site.ok("policy set s3://vault/two/ --copies 2").await;
    for key in ["one", "two/a"] {
        site.put("vault", key, key.as_bytes()).await;
    }
    site.flush_and_evict().await;
    let lost = site.holders("vault", "one").await.remove(0);
    assert!(site.refused(&format!("repack --lost {lost}")).await.contains("is not lost"));
    site.ok(&format!("cartridge eject {lost}")).await;
    site.take_away(&lost);
    assert!(site.refused(&format!("repack {lost}")).await.contains("--lost"));

    assert!(site.refused(&format!("repack --lost {lost}")).await.contains("could not be moved"));
    let new = site.await_copies_off("vault", "two/a", 2, &lost).await;
    assert_eq!(site.json("damaged").await[0]["key"], "one");
    site.ok("flush").await;
    assert!(has(&site.records_on(&new[0]), "bucket", "vault"));

    site.raw("DELETE", "/vault/one").send().await;
    site.ok("evict --all").await;
    wait_until("the retirement", async || site.cartridge(&lost).await["state"] == "retired").await;
}

#[tokio::test]
async fn a_download_outlives_the_cartridge_that_it_began_on() {
    let mut site = site(&small_library(1, 2, "")).await;
    let body = data(1, 44 * MIB);
    site.put("vault", "big", &body).await;
    site.flush_and_evict().await;
    site.configure(&small_library(
        1,
        2,
        &format!("[cache]\ncapacity = \"16 MiB\"\n[recall]\nmemory = \"16 MiB\"\n{AT_ONCE}"),
    ));
    site.restart().await;

    let download = site.s3().get_object().bucket("vault").key("big").send().await.unwrap();
    site.wait_for_metric("tapewell_drive_read_bytes_total", |read| read > 0.0).await;
    assert!(site.ok("repack TW0001L9").await.contains("erased"));
    assert!(download.body.collect().await.unwrap().to_vec() == body);
    assert_eq!(site.cartridge("TW0001L9").await["state"], "blank");
    site.ok("check").await;

    crate::rebuild::burn_and_rebuild(&mut site).await;
    assert!(site.get("vault", "big").await == body);
}
