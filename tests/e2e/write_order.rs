//! Keys that two catalogues have written, whose order a wrong clock may have reversed.

use std::fs;
use std::time::{Duration, SystemTime};

use serde_json::Value;
use tokio::process::Command;

use crate::clocks::{
    expect_doubts, put_version, set_days_ahead, set_seconds_ahead, wait_for_hold, with_settable_clock,
};
use crate::erasure::{AT_ONCE, VERSIONED, store, vault_away};
use crate::harness::{FIRST_CARTRIDGE, Site, run, small_library};
use crate::old_catalogues::{go_back, roll_forward};
use crate::rebuild::{burn, burn_and_rebuild};

/// The lost future's cartridge is away, so that the old catalogue cannot see how far that went.
async fn go_back_unawares(site: &mut Site) {
    vault_away(site, FIRST_CARTRIDGE).await;
    go_back(site).await;
}

/// Only the records then tell of the order.
async fn rebuild_from_all(site: &mut Site) -> Value {
    site.bring_back(FIRST_CARTRIDGE);
    burn_and_rebuild(site).await
}

#[tokio::test]
async fn both_writes_to_a_key_are_kept_when_a_wrong_clock_leaves_their_order_in_doubt() {
    let mut site = with_settable_clock(Site::on_sqlite(&small_library(1, 4, ""))).await;
    site.start().await;
    site.create_bucket("vault").await;
    store(&site, "key").await;
    site.ok("catalog backup old.sqlite").await;
    set_days_ahead(&site, 400);
    wait_for_hold(&site, true).await;
    let then = SystemTime::now() + Duration::from_hours(400 * 24);
    assert_eq!(site.raw("PUT", "/vault/key").body("misdated").signed_at(then).send().await.status, 200);
    site.ok("flush").await;
    set_days_ahead(&site, 0);
    go_back_unawares(&mut site).await;
    site.put("vault", "key", b"the last write").await;
    site.ok("flush").await;

    let report = rebuild_from_all(&mut site).await;
    assert_eq!([&report["overwritten"]["count"], &report["kept_beside"]["count"]], [0, 1]);
    let older = format!("/vault/key?versionId={}", report["kept_beside"]["first"][0]["version_id"].as_str().unwrap());
    for barcode in ["TW0001L9", "TW0002L9"] {
        site.ok(&format!("repack {barcode}")).await;
        assert_eq!(site.raw("GET", &older).send().await.text(), "the last write");
        assert_eq!(site.get("vault", "key").await, b"misdated");
        assert!(site.raw("GET", "/vault?versioning").send().await.text().contains("Suspended"));
        burn_and_rebuild(&mut site).await;
    }
    assert_eq!(site.raw("DELETE", &older).send().await.status, 204);
    burn_and_rebuild(&mut site).await;
    assert!(site.raw("GET", "/vault?versioning").send().await.text().contains("Suspended"));
}

#[tokio::test]
async fn a_version_that_may_be_the_last_write_does_not_expire() {
    let mut site = with_settable_clock(Site::on_sqlite(&small_library(1, 4, ""))).await;
    site.start().await;
    site.create_bucket("vault").await;
    site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    let due = put_version(&site, "rewritten", "the first write").await;
    site.ok("flush").await;
    site.ok("catalog backup old.sqlite").await;
    set_days_ahead(&site, 400);
    wait_for_hold(&site, true).await;
    let then = SystemTime::now() + Duration::from_hours(400 * 24);
    assert_eq!(site.raw("PUT", "/vault/dated").body("misdated").signed_at(then).send().await.status, 200);
    set_days_ahead(&site, 0);
    wait_for_hold(&site, false).await;
    store(&site, "rewritten").await;
    go_back_unawares(&mut site).await;
    let last = [put_version(&site, "dated", "last").await, put_version(&site, "rewritten", "last").await];
    site.ok("flush").await;

    assert_eq!(rebuild_from_all(&mut site).await["kept_beside"]["count"], 2);
    assert_eq!(roll_forward(&mut site).await["kept_beside"]["count"], 2);
    expect_doubts(&site, "order", &[("dated", &last[0]), ("rewritten", &last[1])], ("rewritten", &due)).await;
}

#[tokio::test]
async fn a_small_leap_leaves_the_last_write_in_doubt_even_when_its_date_has_come() {
    for seconds in [200, 600] {
        let mut site = with_settable_clock(Site::on_sqlite(&small_library(1, 5, AT_ONCE))).await;
        site.start().await;
        site.create_bucket("plain").await;
        site.create_bucket("vault").await;
        site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
        let due = put_version(&site, "during", "the first write").await;
        site.ok("flush").await;
        site.ok("catalog backup old.sqlite").await;
        for (key, ahead) in [("during", seconds), ("after", 0)] {
            set_seconds_ahead(&site, ahead);
            site.put("plain", key, b"the lost future").await;
            put_version(&site, key, "the lost future").await;
        }
        site.ok("flush").await;
        go_back_unawares(&mut site).await;
        let mut last = Vec::new();
        for (key, behind) in [("after", 0), ("during", seconds)] {
            set_seconds_ahead(&site, -behind);
            site.put("plain", key, b"last").await;
            last.push(put_version(&site, key, "last").await);
        }
        site.ok("flush").await;

        set_days_ahead(&site, 1);
        site.ok("clock confirm").await;
        let report = rebuild_from_all(&mut site).await;
        assert_eq!([&report["overwritten"]["count"], &report["kept_beside"]["count"]], [0, 4]);
        // The doubt must outlive the cartridges whose headers show the leap.
        site.ok("repack TW0001L9 TW0002L9").await;
        assert_eq!(burn_and_rebuild(&mut site).await["kept_beside"]["count"], 4);
        for kept in site.json("doubts list s3://plain").await["versions"].as_array().unwrap() {
            let path =
                format!("/plain/{}?versionId={}", kept["key"].as_str().unwrap(), kept["version_id"].as_str().unwrap());
            let then = SystemTime::now() + Duration::from_hours(24);
            assert_eq!(site.raw("GET", &path).signed_at(then).send().await.text(), "last");
        }
        set_days_ahead(&site, 0);
        expect_doubts(&site, "order", &[("after", &last[0]), ("during", &last[1])], ("during", &due)).await;
    }
}

/// A site whose `old.sqlite` is from an earlier boot, and lacks an hour in which `key` was written again in both buckets.
/// Also gives the id of the first version in `vault`.
async fn with_an_hour_to_lose() -> (Site, String) {
    let mut site = with_settable_clock(Site::on_sqlite(&small_library(1, 4, ""))).await;
    site.start().await;
    site.create_bucket("plain").await;
    site.create_bucket("vault").await;
    site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    let first = put_version(&site, "key", "the first write").await;
    site.ok("flush").await;
    // With no volume left mounted, nothing looks at the cartridge at the start.
    site.restart().await;
    site.ok("catalog backup old.sqlite").await;
    let of_another_boot = "UPDATE site SET clock = json_set(clock, '$.boot', '00000000-0000-0000-0000-000000000001')";
    rusqlite::Connection::open(site.path().join("old.sqlite")).unwrap().execute(of_another_boot, []).unwrap();
    // Confirmed, it stands for an hour that passes.
    set_seconds_ahead(&site, 3600);
    site.ok("clock confirm").await;
    let then = SystemTime::now() + Duration::from_hours(1);
    for path in ["/plain/key", "/vault/key"] {
        assert_eq!(site.raw("PUT", path).body("the lost future").signed_at(then).send().await.status, 200);
    }
    site.ok("flush").await;
    (site, first)
}

/// That site, serving `old.sqlite` by a clock that is behind, but believed.
async fn gone_back_with_its_clock() -> Site {
    let (mut site, _) = with_an_hour_to_lose().await;
    set_seconds_ahead(&site, 60);
    go_back(&mut site).await;
    site
}

#[tokio::test]
async fn a_snapshot_that_boots_with_its_clock_behind_loses_no_write() {
    // A clock that is not behind the snapshot's own is believed.
    for (seconds, is_vaulted, is_flushed) in
        [(-600, false, true), (60, false, true), (60, true, true), (60, false, false)]
    {
        let (mut site, due) = with_an_hour_to_lose().await;
        if is_vaulted {
            vault_away(&site, FIRST_CARTRIDGE).await;
        }
        set_seconds_ahead(&site, seconds);
        go_back(&mut site).await;
        site.put("plain", "key", b"last").await;
        let last = put_version(&site, "key", "last").await;
        set_seconds_ahead(&site, 7200);
        site.ok("clock confirm").await;
        if is_flushed {
            site.ok("flush").await;
        }
        if is_vaulted {
            site.bring_back(FIRST_CARTRIDGE);
        }

        let report = roll_forward(&mut site).await;
        assert_eq!([&report["overwritten"]["count"], &report["kept_beside"]["count"]], [0, 2]);
        assert_eq!(burn_and_rebuild(&mut site).await["kept_beside"]["count"], 2);
        set_days_ahead(&site, 0);
        expect_doubts(&site, "order", &[("key", &last)], ("key", &due)).await;
    }
}

#[tokio::test]
async fn the_writes_that_a_catalogue_had_queued_when_it_met_its_lost_future_outlive_it() {
    let mut site = gone_back_with_its_clock().await;
    site.put("plain", "key", b"last").await;
    site.raw("PUT", "/vault/key")
        .header("x-amz-copy-source", "vault/key")
        .header("x-amz-metadata-directive", "REPLACE")
        .send()
        .await;
    site.restart().await;
    set_seconds_ahead(&site, 7200);
    site.ok("clock confirm").await;
    site.ok("flush").await;
    assert_eq!(burn_and_rebuild(&mut site).await["kept_beside"]["count"], 2);
}

#[tokio::test]
async fn a_backup_takes_up_the_mark_of_a_wrong_clock_and_puts_it_in_later_revisions() {
    let (mut site, _) = with_an_hour_to_lose().await;
    set_seconds_ahead(&site, 60);
    go_back_unawares(&mut site).await;
    put_version(&site, "key", "last").await;
    set_seconds_ahead(&site, 7200);
    site.ok("clock confirm").await;
    site.ok("flush").await;
    site.ok("catalog backup unmarked.sqlite").await;
    site.bring_back(FIRST_CARTRIDGE);
    let last = roll_forward(&mut site).await["kept_beside"]["first"][0]["version_id"].clone();
    // The backup then finds the mark, but not the batches that gave rise to it.
    vault_away(&site, FIRST_CARTRIDGE).await;
    site.ok("flush").await;
    site.stop().await;
    burn(&site);
    site.ok("rebuild --backup unmarked.sqlite").await;
    site.start().await;
    let path = format!("/vault/key?tagging&versionId={}", last.as_str().unwrap());
    let tags = "<Tagging><TagSet><Tag><Key>keep</Key><Value>yes</Value></Tag></TagSet></Tagging>";
    let then = SystemTime::now() + Duration::from_hours(2);
    assert_eq!(site.raw("PUT", &path).body(tags).signed_at(then).send().await.status, 200);
    site.ok("flush").await;
    assert_eq!(rebuild_from_all(&mut site).await["kept_beside"]["first"][0]["version_id"], last);
}

#[tokio::test]
async fn a_wrong_clock_shows_though_the_lost_future_was_rebuilt_and_is_read_in_pieces() {
    let (mut site, _) = with_an_hour_to_lose().await;
    let then = SystemTime::now() + Duration::from_hours(1);
    burn_and_rebuild(&mut site).await;
    for (key, barcode) in [("another", FIRST_CARTRIDGE), ("late", "TW0002L9")] {
        assert_eq!(site.raw("PUT", &format!("/plain/{key}")).body("lost").signed_at(then).send().await.status, 200);
        site.ok("flush").await;
        vault_away(&site, barcode).await;
    }
    set_seconds_ahead(&site, 60);
    go_back(&mut site).await;
    site.put("plain", "late", b"last").await;
    set_seconds_ahead(&site, 7200);
    site.ok("clock confirm").await;
    site.ok("flush").await;

    site.bring_back(FIRST_CARTRIDGE);
    assert_eq!(roll_forward(&mut site).await["kept_beside"]["count"], 0);
    site.ok("flush").await;
    site.bring_back("TW0002L9");
    assert_eq!(burn_and_rebuild(&mut site).await["kept_beside"]["first"][0]["key"], "late");
}

#[tokio::test]
async fn a_catalogue_that_has_met_its_lost_future_outranks_it_whatever_the_clock_says() {
    let mut site = gone_back_with_its_clock().await;
    store(&site, "another").await;
    site.put("plain", "key", b"last").await;
    burn_and_rebuild(&mut site).await;
    assert_eq!(site.get("plain", "key").await, b"last");
}

#[tokio::test]
async fn a_write_stays_in_doubt_beneath_a_marker_whose_removal_would_show_the_lost_future() {
    let mut site = gone_back_with_its_clock().await;
    let last = put_version(&site, "key", "last").await;
    site.ok("flush").await;
    site.raw("DELETE", "/vault/key").send().await;
    roll_forward(&mut site).await;
    assert!(site.ok("doubts list s3://vault").await.contains(&last));
}

#[tokio::test]
async fn what_a_snapshot_had_yet_to_write_is_in_no_doubt_once_its_lost_future_has_overwritten_it() {
    let mut site = Site::on_sqlite(&small_library(1, 4, AT_ONCE));
    site.start().await;
    site.create_bucket("plain").await;
    site.create_bucket("vault").await;
    site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    for body in ["first", "second", "third"] {
        site.put("plain", "key", body.as_bytes()).await;
        put_version(&site, "key", body).await;
        if body == "first" {
            site.stop().await;
            run(Command::new("cp").arg("-a").args([site.data_dir(), site.path().join("snapshot")])).await.success();
            site.start().await;
        }
    }
    site.ok("flush").await;
    // No record of the overwrite is left.
    site.ok(&format!("repack {FIRST_CARTRIDGE}")).await;
    site.stop().await;
    for name in ["catalog.sqlite", "cache"] {
        let (now, then) = (site.data_dir().join(name), site.path().join("snapshot").join(name));
        fs::rename(&now, site.path().join(name)).unwrap();
        fs::rename(then, now).unwrap();
    }
    let report = site.json("rebuild --roll-forward").await;
    assert_eq!([&report["overwritten"]["count"], &report["kept_beside"]["count"], &report["objects"]], [1, 0, 4]);
}

#[tokio::test]
async fn a_write_while_the_clock_is_behind_puts_no_earlier_one_in_doubt() {
    let mut site = with_settable_clock(Site::on_sqlite("")).await;
    site.start().await;
    site.create_bucket("vault").await;
    site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    for ahead in [0, -600] {
        set_seconds_ahead(&site, ahead);
        put_version(&site, "key", "in order").await;
    }
    set_seconds_ahead(&site, 0);
    let report = burn_and_rebuild(&mut site).await;
    assert_eq!([&report["objects"], &report["kept_beside"]["count"]], [2, 0]);
}

#[tokio::test]
async fn an_import_keeps_the_witness_of_its_versions_order() {
    let mut other = with_settable_clock(Site::on_sqlite("[[library]]\nbarcode_prefix = 'OS'")).await;
    other.start().await;
    other.create_bucket("vault").await;
    other.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    for ahead in [600, 0] {
        set_seconds_ahead(&other, ahead);
        put_version(&other, "key", "in order").await;
    }
    other.ok("flush").await;
    other.stop().await;

    // An import comes later than the writes, and gives them ids of its own time.
    let mut site = with_settable_clock(Site::on_sqlite("")).await;
    set_seconds_ahead(&site, 800);
    site.start().await;
    site.stop().await;
    fs::copy(other.cartridge_file("OS0001L9"), site.cartridge_file("OS0001L9")).unwrap();
    site.start().await;
    site.ok("import site OS0001L9 --map vault=vault").await;
    let report = burn_and_rebuild(&mut site).await;
    assert_eq!([&report["objects"], &report["kept_beside"]["count"]], [2, 0]);
}
