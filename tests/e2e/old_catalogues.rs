//! Catalogues that have gone back in time, and roll-forwards after all that can happen meanwhile.

use std::fs;

use serde_json::{Value, json};
use tapecore::emulator::Fault;
use tokio::process::Command;

use crate::clocks::{EXPIRE_AFTER_A_WEEK, EXPIRE_AT_ONCE};
use crate::erasure::{AT_ONCE, VERSIONED, store, vault, vault_away};
use crate::harness::{Cluster, FIRST_CARTRIDGE, Site, run, small_library, wait_until};
use crate::rebuild::{burn, burn_and_rebuild};

const LOCKED: (&str, &str) = ("x-amz-bucket-object-lock-enabled", "true");

async fn on_sqlite(config: &str) -> Site {
    let mut site = Site::on_sqlite(config);
    site.start().await;
    site.create_bucket("vault").await;
    site
}

/// Serves the catalogue of `catalog backup old.sqlite` as it is, as a restored snapshot would.
pub async fn go_back(site: &mut Site) {
    site.stop().await;
    site.lose_catalog();
    fs::copy(site.path().join("old.sqlite"), site.data_dir().join("catalog.sqlite")).unwrap();
    site.start().await;
}

pub async fn roll_forward(site: &mut Site) -> Value {
    site.stop().await;
    let report = site.json("rebuild --roll-forward").await;
    site.start().await;
    report
}

async fn is_critical(site: &Site) -> bool {
    let is_it = |it: &Value| it["severity"] == "critical" && it["message"].to_string().contains("--roll-forward");
    site.status().await["attention"].as_array().unwrap().iter().any(is_it)
}

#[tokio::test]
async fn a_cartridge_that_is_ahead_is_left_alone_while_requests_go_on() {
    let mut site = on_sqlite(&small_library(1, 5, AT_ONCE)).await;
    store(&site, "before").await;
    site.ok("catalog backup old.sqlite").await;
    store(&site, "later").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    store(&site, "on-a-blank").await;
    site.bring_back(FIRST_CARTRIDGE);
    go_back(&mut site).await;

    let tapes = |site: &Site| ["TW0001L9", "TW0002L9"].map(|it| fs::read(site.cartridge_file(it)).unwrap());
    let before = tapes(&site);
    store(&site, "meanwhile").await;
    assert!(is_critical(&site).await);
    assert!(site.refused("repack TW0001L9").await.contains("--roll-forward"));
    assert!(site.cli(&["repack", "TW0003L9"]).await.stdout.contains("is ahead of the catalogue"));
    site.restart().await;
    assert!(tapes(&site) == before, "a cartridge that was ahead was written");

    roll_forward(&mut site).await;
    assert!(!is_critical(&site).await);
    for key in ["before", "later", "meanwhile", "on-a-blank"] {
        assert_eq!(site.get("vault", key).await, key.as_bytes());
    }
    wait_until("the erasure", async || site.cartridge("TW0003L9").await["state"] == "blank").await;
}

#[tokio::test]
async fn a_repack_notices_an_old_catalogue_before_any_write_has() {
    let mut site = on_sqlite(&small_library(1, 3, AT_ONCE)).await;
    store(&site, "before").await;
    // With no volume left mounted, nothing looks at the cartridge at the start.
    site.restart().await;
    site.ok("catalog backup old.sqlite").await;
    store(&site, "later").await;
    go_back(&mut site).await;
    assert!(site.cli(&["repack", FIRST_CARTRIDGE]).await.stdout.contains("s3://vault/later"));
    assert!(is_critical(&site).await);
    roll_forward(&mut site).await;
    assert_eq!(site.get("vault", "later").await, b"later");
}

#[tokio::test]
async fn a_lifecycle_rule_deletes_nothing_by_an_old_catalogue() {
    let mut site = on_sqlite(&small_library(1, 3, "")).await;
    store(&site, "key").await;
    site.restart().await;
    site.ok("catalog backup old.sqlite").await;
    let tags = "<Tagging><TagSet><Tag><Key>keep</Key><Value>yes</Value></Tag></TagSet></Tagging>";
    site.raw("PUT", "/vault/key?tagging").body(tags).send().await;
    site.ok("flush").await;
    go_back(&mut site).await;
    assert_eq!(site.raw("PUT", "/vault?lifecycle").body(EXPIRE_AT_ONCE).send().await.status, 200);
    wait_until("the cartridge to be looked at", async || is_critical(&site).await).await;
    assert_eq!(site.keys("vault").await, ["key"]);
}

#[tokio::test]
async fn a_lifecycle_rule_waits_for_a_cartridge_that_left_without_the_catalogue_knowing() {
    for is_next_blank in [false, true] {
        let mut site = on_sqlite(&small_library(1, 4, "")).await;
        store(&site, "key").await;
        if is_next_blank {
            vault_away(&site, FIRST_CARTRIDGE).await;
        }
        site.ok("catalog backup old.sqlite").await;
        store(&site, "later").await;
        let written = if is_next_blank { "TW0002L9" } else { FIRST_CARTRIDGE };
        vault_away(&site, written).await;
        go_back(&mut site).await;
        assert_eq!(site.raw("PUT", "/vault?lifecycle").body(EXPIRE_AT_ONCE).send().await.status, 200);
        let advice = format!("tapewell cartridge eject {written}");
        wait_until("the rule to wait", async || site.attention().await.contains(&advice)).await;
        assert_eq!(site.keys("vault").await, ["key"]);

        site.ok(&format!("cartridge eject {written} --location safe")).await;
        site.restart().await;
        wait_until("the object to expire", async || site.keys("vault").await.is_empty()).await;
    }
}

#[tokio::test]
async fn a_lifecycle_rule_waits_for_a_cartridge_that_failed_before_it_was_looked_at() {
    let mut site = on_sqlite(&small_library(1, 3, "")).await;
    store(&site, "key").await;
    site.restart().await;
    site.ok("catalog backup old.sqlite").await;
    store(&site, "later").await;
    site.stop().await;
    site.inject(&[0, 1].map(|partition| Fault::unreadable(FIRST_CARTRIDGE, partition, 0..=1000)));
    site.start().await;
    go_back(&mut site).await;
    assert_eq!(site.raw("PUT", "/vault?lifecycle").body(EXPIRE_AT_ONCE).send().await.status, 200);
    wait_until("the rule to wait", async || site.attention().await.contains("run `tapewell verify TW0001L9`")).await;

    site.inject(&[]);
    site.refused("verify TW0001L9").await;
    assert!(is_critical(&site).await);
    assert_eq!(site.keys("vault").await, ["key"]);
}

#[tokio::test]
async fn a_retired_cartridge_that_turns_out_to_be_needed_is_not_reported_as_retired() {
    let mut site = on_sqlite(&small_library(1, 4, "")).await;
    store(&site, "key").await;
    site.restart().await;
    site.ok("catalog backup old.sqlite").await;
    store(&site, "later").await;
    go_back(&mut site).await;
    site.cli(&["repack", "--retire", FIRST_CARTRIDGE]).await;
    let report = roll_forward(&mut site).await;
    assert_eq!([&report["retired_cartridges"], &report["needed_cartridges"]], [&json!([]), &json!([FIRST_CARTRIDGE])]);
}

#[tokio::test]
async fn a_node_without_drives_expires_nothing_until_another_has_looked_at_tape() {
    let Some(cluster) = Cluster::new() else { return };
    let [mut with_drive, mut without] = cluster.start([&cluster.drive(1), "library = []"]).await;
    with_drive.create_bucket("vault").await;
    store(&with_drive, "key").await;
    with_drive.stop().await;
    without.restart().await;
    assert_eq!(without.raw("PUT", "/vault?lifecycle").body(EXPIRE_AT_ONCE).send().await.status, 200);
    let is_waiting = async || without.attention().await.contains("Lifecycle rules wait");
    wait_until("the rule to wait", is_waiting).await;
    assert_eq!(without.keys("vault").await, ["key"]);
    with_drive.start().await;
    wait_until("the object to expire", async || without.keys("vault").await.is_empty()).await;
}

#[tokio::test]
async fn a_backup_follows_repacks_and_forgets_what_its_cache_had() {
    for (repack, is_thrown_away) in [("repack --retire TW0001L9", true), ("repack TW0001L9", false)] {
        let mut site = on_sqlite(&small_library(1, 3, AT_ONCE)).await;
        store(&site, "moved").await;
        store(&site, "deleted").await;
        site.put("vault", "never-written", b"cached").await;
        site.ok("catalog backup old.sqlite").await;
        for key in ["deleted", "never-written"] {
            site.raw("DELETE", &format!("/vault/{key}")).send().await;
        }
        site.ok("flush").await;
        site.ok(repack).await;
        site.stop().await;
        if is_thrown_away {
            site.take_away(FIRST_CARTRIDGE);
        }
        burn(&site);
        assert_eq!(site.json("rebuild --backup old.sqlite").await["missing_cartridges"], json!([]));
        site.start().await;
        assert_eq!(site.keys("vault").await, ["moved"]);
        assert_eq!(site.whereabouts("vault", "moved").await["cached_bytes"], 0);
        assert_eq!(site.holders("vault", "moved").await, ["TW0002L9"]);
        assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], if is_thrown_away { "retired" } else { "blank" });
        site.ok("check").await;
    }
}

#[tokio::test]
async fn a_backup_is_rolled_forward_with_every_cartridge_away_and_names_them() {
    let mut site = on_sqlite(&small_library(1, 3, AT_ONCE)).await;
    store(&site, "before").await;
    site.put("vault", "cached", b"cached").await;
    site.ok("catalog backup old.sqlite").await;
    store(&site, "later").await;
    site.ok(&format!("cartridge eject {FIRST_CARTRIDGE}")).await;
    site.stop().await;
    burn(&site);
    assert!(site.refused("rebuild").await.contains("TW0001L9: it is in a mail slot"));
    burn(&site);
    let outcome = site.cli(&["rebuild", "--backup", "old.sqlite", "--json"]).await;
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert_eq!(outcome.code, Some(1));
    assert_eq!(report["missing_cartridges"][0]["barcode"], FIRST_CARTRIDGE);
    assert_eq!(report["mail_slot_cartridges"], json!([FIRST_CARTRIDGE]));

    site.start().await;
    assert_eq!(site.whereabouts("vault", "before").await["cached_bytes"], 0);
    store(&site, "meanwhile").await;
    site.ok("cartridge import").await;
    roll_forward(&mut site).await;
    for key in ["before", "cached", "later", "meanwhile"] {
        assert_eq!(site.get("vault", key).await, key.as_bytes());
    }
}

#[tokio::test]
async fn a_library_that_shows_only_blanks_under_the_known_barcodes_costs_no_object() {
    let mut site = on_sqlite(&small_library(1, 3, AT_ONCE)).await;
    store(&site, "key").await;
    site.ok("evict --all").await;
    site.stop().await;
    site.take_away(FIRST_CARTRIDGE);
    fs::rename(site.cartridge_file("TW0003L9"), site.cartridge_file(FIRST_CARTRIDGE)).unwrap();
    assert!(site.refused("rebuild --roll-forward").await.contains("Not as the catalogue knows them: TW0001L9"));
    site.bring_back(FIRST_CARTRIDGE);
    site.start().await;
    assert_eq!(site.get("vault", "key").await, b"key");
}

#[tokio::test]
async fn cartridges_that_have_exchanged_their_labels_are_followed() {
    let mut site = vault(&small_library(1, 3, AT_ONCE)).await;
    store(&site, "first").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    store(&site, "second").await;
    site.ok("evict --all").await;
    site.stop().await;
    fs::rename(site.cartridge_file("TW0002L9"), site.cartridge_file(FIRST_CARTRIDGE)).unwrap();
    fs::rename(site.path().join(FIRST_CARTRIDGE), site.cartridge_file("TW0002L9")).unwrap();
    site.start().await;
    store(&site, "third").await;
    assert!(is_critical(&site).await);

    assert_eq!(roll_forward(&mut site).await["relabelled_cartridges"].as_array().unwrap().len(), 2);
    assert_eq!(site.holders("vault", "first").await, ["TW0002L9"]);
    for key in ["first", "second", "third"] {
        assert_eq!(site.get("vault", key).await, key.as_bytes());
    }
    site.ok("check").await;
}

/// The bucket `masters` is only on the first cartridge, which was away at a rebuild.
async fn without_the_locked_bucket() -> Site {
    let mut site = Site::running(&small_library(1, 4, AT_ONCE)).await;
    site.raw("PUT", "/masters").header(LOCKED.0, LOCKED.1).send().await;
    site.put("masters", "old", b"old").await;
    site.ok("flush").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    site.create_bucket("vault").await;
    store(&site, "other").await;
    burn_and_rebuild(&mut site).await;
    site
}

#[tokio::test]
async fn a_bucket_that_was_made_again_or_removed_keeps_the_objects_that_were_away() {
    for is_removed in [false, true] {
        let mut site = without_the_locked_bucket().await;
        site.create_bucket("masters").await;
        match is_removed {
            true => assert_eq!(site.raw("DELETE", "/masters").send().await.status, 204),
            false => site.put("masters", "tonight", b"new").await,
        }
        site.ok("flush").await;
        site.bring_back(FIRST_CARTRIDGE);
        let merged = roll_forward(&mut site).await["merged_buckets"].clone();
        assert_eq!(merged, if is_removed { json!([]) } else { json!(["masters"]) });
        for _ in 0..2 {
            assert_eq!(site.keys("masters").await, ["old", "tonight"][..2 - usize::from(is_removed)]);
            assert!(site.raw("GET", "/masters?object-lock").send().await.text().contains("Enabled"));
            burn_and_rebuild(&mut site).await;
        }
    }
}

#[tokio::test]
async fn a_merged_bucket_stays_removed_when_a_repack_has_dropped_its_record() {
    let mut site = without_the_locked_bucket().await;
    site.create_bucket("masters").await;
    site.ok("flush").await;
    site.bring_back(FIRST_CARTRIDGE);
    assert_eq!(roll_forward(&mut site).await["merged_buckets"], json!(["masters"]));
    let head = site.raw("HEAD", "/masters/old").send().await;
    let old = format!("/masters/old?versionId={}", head.header("x-amz-version-id").unwrap());
    for path in [&*old, "/masters"] {
        assert_eq!(site.raw("DELETE", path).send().await.status, 204);
    }
    site.ok("flush").await;
    site.ok(&format!("repack {FIRST_CARTRIDGE} TW0002L9")).await;
    burn_and_rebuild(&mut site).await;
    assert_eq!(site.raw("HEAD", "/masters").send().await.status, 404);
}

#[tokio::test]
async fn a_delete_marker_of_an_earlier_bucket_of_the_name_fails_no_rebuild() {
    let mut site = Site::running(&small_library(1, 4, AT_ONCE)).await;
    site.create_bucket("marked").await;
    site.raw("PUT", "/marked?versioning").body(VERSIONED).send().await;
    site.raw("DELETE", "/marked/key").send().await;
    site.ok("flush").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    site.create_bucket("vault").await;
    store(&site, "other").await;
    burn_and_rebuild(&mut site).await;
    site.create_bucket("marked").await;
    site.ok("flush").await;
    site.bring_back(FIRST_CARTRIDGE);
    assert_eq!(roll_forward(&mut site).await["withheld"]["count"], 0);
}

#[tokio::test]
async fn another_users_bucket_does_not_get_the_objects_of_its_namesake() {
    let mut site = without_the_locked_bucket().await;
    let stranger = site.user("stranger").await;
    assert_eq!(site.raw("PUT", "/masters").by(&stranger).status().await, 200);
    site.ok("flush").await;
    site.stop().await;
    site.bring_back(FIRST_CARTRIDGE);
    let outcome = site.cli(&["rebuild", "--roll-forward"]).await;
    assert!(outcome.code == Some(1) && outcome.stdout.contains("s3://masters/old"), "{outcome:?}");
    site.start().await;
    assert_eq!(site.raw("GET", "/masters/old").by(&stranger).status().await, 404);
    assert!(site.cli(&["repack", FIRST_CARTRIDGE]).await.stdout.contains("s3://masters/old"));

    assert_eq!(site.raw("DELETE", "/masters").by(&stranger).status().await, 204);
    roll_forward(&mut site).await;
    assert_eq!(site.get("masters", "old").await, b"old");
}

#[tokio::test]
async fn a_missing_cartridge_is_remembered_and_each_has_its_buckets_settings() {
    let mut site = Site::running(&small_library(1, 4, "")).await;
    site.raw("PUT", "/vault").header(LOCKED.0, LOCKED.1).send().await;
    store(&site, "first").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    for key in ["second", "third"] {
        store(&site, key).await;
        assert_eq!(burn_and_rebuild(&mut site).await["missing_cartridges"][0]["barcode"], FIRST_CARTRIDGE);
        assert!(site.raw("GET", "/vault?object-lock").send().await.text().contains("Enabled"));
    }
    assert!(site.attention().await.contains(FIRST_CARTRIDGE));
    site.ok("repack --lost TW0001L9").await;
    assert_eq!(burn_and_rebuild(&mut site).await["missing_cartridges"], json!([]));
}

#[tokio::test]
async fn a_deletion_is_remembered_while_its_cartridge_is_away() {
    let mut site = vault(&small_library(1, 4, "")).await;
    store(&site, "deleted").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    site.raw("DELETE", "/vault/deleted").send().await;
    site.ok("flush").await;
    vault_away(&site, "TW0002L9").await;
    site.bring_back(FIRST_CARTRIDGE);
    roll_forward(&mut site).await;
    assert_eq!(site.keys("vault").await, [""; 0]);
}

#[tokio::test]
async fn bytes_that_were_given_one_id_twice_are_kept_apart() {
    let mut site = vault(&small_library(1, 4, AT_ONCE)).await;
    store(&site, "alice").await;
    store(&site, "bobby").await;
    site.stop().await;
    let blob_of = |key: &str| {
        let records = site.records_on(FIRST_CARTRIDGE);
        records.iter().find(|line| line["version"]["key"] == key).unwrap()["version"]["object"]["blob"].to_string()
    };
    let (alice, bobby) = (blob_of("alice"), blob_of("bobby"));
    let mut tape = fs::read(site.cartridge_file(FIRST_CARTRIDGE)).unwrap();
    let at = tape.windows(bobby.len()).position(|bytes| bytes == bobby.as_bytes()).unwrap();
    tape[at..at + bobby.len()].copy_from_slice(alice.as_bytes());
    let start = tape[..at].windows(16).rposition(|bytes| bytes == br#"{"type":"object""#).unwrap();
    let end = at + tape[at..].windows(8).position(|bytes| bytes == br#","crc":""#).unwrap();
    let crc = format!("{:08x}", crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &tape[start..end]));
    tape[end + 8..end + 16].copy_from_slice(crc.as_bytes());
    fs::write(site.cartridge_file(FIRST_CARTRIDGE), tape).unwrap();

    site.start().await;
    for step in ["flush", "repack TW0001L9", "check --data"] {
        burn_and_rebuild(&mut site).await;
        assert_eq!(
            (site.get("vault", "alice").await, site.get("vault", "bobby").await),
            (b"alice".into(), b"bobby".into())
        );
        site.ok(step).await;
    }
}

#[tokio::test]
async fn a_rebuild_passes_on_an_erasure_that_no_manifest_tells_of() {
    let mut site = on_sqlite(&small_library(1, 3, "")).await;
    store(&site, "moved").await;
    site.ok(&format!("repack {FIRST_CARTRIDGE}")).await;
    site.ok("flush").await;
    site.stop().await;
    fs::copy(site.cartridge_file("TW0003L9"), site.cartridge_file(FIRST_CARTRIDGE)).unwrap();
    burn(&site);
    site.ok("rebuild").await;
    site.start().await;
    store(&site, "later").await;
    let header = site.records_on("TW0002L9").into_iter().rfind(|it| it["type"] == "header").unwrap();
    assert_eq!([&header["cartridges"][0]["barcode"], &header["cartridges"][0]["state"]], [FIRST_CARTRIDGE, "erased"]);
}

#[tokio::test]
async fn a_roll_forward_that_resumes_reports_what_its_first_run_did() {
    let mut site = on_sqlite(&small_library(1, 3, "")).await;
    store(&site, "old").await;
    site.ok("catalog backup older.sqlite").await;
    site.put("vault", "only-cached", b"lost with the cache").await;
    site.raw("DELETE", "/vault/old").send().await;
    site.ok("catalog backup old.sqlite").await;
    site.kill().await;
    burn(&site);
    site.ok("rebuild --backup older.sqlite").await;
    site.start().await;
    store(&site, "later").await;
    site.kill().await;
    let roll_forward = async |failing_step: Option<&str>| {
        burn(&site);
        fs::create_dir_all(site.data_dir()).unwrap();
        let catalogue = site.data_dir().join("catalog.sqlite");
        fs::copy(site.path().join("old.sqlite"), &catalogue).unwrap();
        let edit = |sql: &str| rusqlite::Connection::open(&catalogue).unwrap().execute_batch(sql).unwrap();
        if let Some(step) = failing_step {
            edit(&format!("CREATE TRIGGER cut BEFORE {step} BEGIN SELECT RAISE(ABORT, 'cut short'); END"));
            let outcome = site.cli(&["rebuild", "--roll-forward"]).await;
            assert!(outcome.stderr.contains("cut short") && outcome.code == Some(1), "{outcome:?}");
            // It ends only once it has reported.
            assert_eq!(outcome.stdout.contains("only-cached"), step.contains("rebuilds"));
            edit("DROP TRIGGER cut");
        }
        site.json("rebuild --roll-forward").await
    };
    let whole = roll_forward(None).await;
    assert_eq!(["added", "undeleted", "vanished"].map(|it| &whole[it]["count"]), [2, 1, 1]);
    for step in ["INSERT ON versions", "DELETE ON rebuilds"] {
        assert_eq!(roll_forward(Some(step)).await, whole, "{step}");
    }
}

#[tokio::test]
async fn a_move_whose_copy_is_lost_with_the_cache_is_undone() {
    for is_versioned in [false, true] {
        let mut site = on_sqlite(&small_library(1, 3, AT_ONCE)).await;
        if is_versioned {
            site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
        }
        store(&site, "old").await;
        site.raw("PUT", "/vault/new").header("x-amz-copy-source", "vault/old").send().await;
        site.raw("DELETE", "/vault/old").send().await;
        site.ok("catalog backup old.sqlite").await;
        site.kill().await;
        burn(&site);
        let report = site.json("rebuild --backup old.sqlite").await;
        assert_eq!([&report["vanished"]["first"][0]["key"], &report["undeleted"]["first"][0]["key"]], ["new", "old"]);
        site.start().await;
        site.ok("repack TW0001L9").await;
        burn_and_rebuild(&mut site).await;
        assert_eq!(site.get("vault", "old").await, b"old");
    }
}

#[tokio::test]
async fn a_change_on_an_old_catalogue_takes_no_lock_away() {
    let mut site = on_sqlite(&small_library(1, 3, "")).await;
    site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    store(&site, "key").await;
    site.ok("catalog backup old.sqlite").await;
    for (target, body) in [
        (
            "?object-lock",
            "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>",
        ),
        (
            "/key?retention",
            "<Retention><Mode>COMPLIANCE</Mode><RetainUntilDate>2200-01-01T00:00:00Z</RetainUntilDate></Retention>",
        ),
        ("/key?legal-hold", "<LegalHold><Status>ON</Status></LegalHold>"),
    ] {
        assert_eq!(site.raw("PUT", &format!("/vault{target}")).body(body).send().await.error(), (200, ""));
    }
    site.ok("flush").await;
    go_back(&mut site).await;
    let tags = "<Tagging><TagSet><Tag><Key>k</Key><Value>meanwhile</Value></Tag></TagSet></Tagging>";
    for target in ["/vault?tagging", "/vault/key?tagging"] {
        assert!(site.raw("PUT", target).body(tags).send().await.status < 300);
    }
    site.ok("flush").await;
    assert_eq!(roll_forward(&mut site).await["relocked"]["count"], 1);
    site.ok("repack TW0001L9").await;
    site.ok("cartridge eject TW0001L9").await;
    site.take_away(FIRST_CARTRIDGE);
    burn_and_rebuild(&mut site).await;
    for (target, wanted) in [
        ("?object-lock", "Enabled"),
        ("/key?retention", "2200"),
        ("/key?legal-hold", "ON"),
        ("/key?tagging", "meanwhile"),
    ] {
        assert!(site.raw("GET", &format!("/vault{target}")).send().await.text().contains(wanted), "{target}");
    }
}

#[tokio::test]
async fn the_cache_brings_back_only_what_a_cartridge_lost_without_a_repack() {
    for is_repacked in [true, false] {
        let mut site = on_sqlite(&small_library(1, 3, AT_ONCE)).await;
        store(&site, "cached").await;
        site.stop().await;
        run(Command::new("cp").arg("-a").arg(site.data_dir().join("cache")).arg(site.path())).await.success();
        site.ok("catalog backup old.sqlite").await;
        site.start().await;
        vault_away(&site, FIRST_CARTRIDGE).await;
        store(&site, "other").await;
        site.stop().await;
        if is_repacked {
            site.bring_back(FIRST_CARTRIDGE);
            site.start().await;
            site.raw("DELETE", "/vault/cached").send().await;
            site.ok("repack TW0001L9").await;
            site.stop().await;
        } else {
            fs::rename(site.cartridge_file("TW0003L9"), site.cartridge_file(FIRST_CARTRIDGE)).unwrap();
        }
        burn(&site);
        fs::rename(site.path().join("cache"), site.data_dir().join("cache")).unwrap();
        site.ok("rebuild --backup old.sqlite").await;
        site.start().await;
        assert_eq!(site.keys("vault").await, ["cached", "other"][usize::from(is_repacked)..]);
        site.flush_and_evict().await;
        site.ok("check").await;
    }
}

#[tokio::test]
async fn a_change_on_an_old_catalogue_brings_no_lifecycle_rule_back() {
    let mut site = on_sqlite(&small_library(1, 3, "")).await;
    site.raw("PUT", "/vault?lifecycle").body(EXPIRE_AFTER_A_WEEK).send().await;
    store(&site, "key").await;
    site.ok("catalog backup old.sqlite").await;
    site.raw("DELETE", "/vault?lifecycle").send().await;
    site.ok("flush").await;
    go_back(&mut site).await;
    site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    site.ok("flush").await;
    roll_forward(&mut site).await;
    for _ in 0..2 {
        assert_eq!(site.raw("GET", "/vault?lifecycle").send().await.status, 404);
        assert!(site.raw("GET", "/vault?versioning").send().await.text().contains("Enabled"));
        burn_and_rebuild(&mut site).await;
    }
}

#[tokio::test]
async fn a_copy_on_a_cartridge_that_the_roll_forward_missed_gives_no_leave_to_erase() {
    let mut site = on_sqlite(&small_library(1, 4, "")).await;
    store(&site, "key").await;
    site.ok("repack TW0001L9").await;
    site.ok("catalog backup old.sqlite").await;
    site.stop().await;
    burn(&site);
    site.take_away("TW0002L9");
    site.ok("rebuild --backup old.sqlite").await;
    site.configure(&small_library(1, 4, AT_ONCE));
    site.start().await;
    wait_until("the hold", async || site.attention().await.contains("copies are on missing or suspect")).await;

    site.cli(&["repack", "--lost", "TW0002L9"]).await;
    roll_forward(&mut site).await;
    assert_eq!(site.get("vault", "key").await, b"key");
}

#[tokio::test]
async fn a_copy_in_place_on_an_old_catalogue_keeps_cached_bytes_that_a_repack_erased() {
    let mut site = on_sqlite(&small_library(1, 4, AT_ONCE)).await;
    store(&site, "key").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    store(&site, "other").await;
    site.stop().await;
    run(Command::new("cp").arg("-a").arg(site.data_dir().join("cache")).arg(site.path())).await.success();
    site.ok("catalog backup old.sqlite").await;
    site.bring_back(FIRST_CARTRIDGE);
    site.start().await;
    site.raw("DELETE", "/vault/key").send().await;
    site.ok("repack TW0001L9").await;
    site.stop().await;

    burn(&site);
    fs::rename(site.path().join("cache"), site.data_dir().join("cache")).unwrap();
    fs::copy(site.path().join("old.sqlite"), site.data_dir().join("catalog.sqlite")).unwrap();
    site.start().await;
    let again = site.raw("PUT", "/vault/key").header("x-amz-copy-source", "vault/key");
    assert_eq!(again.header("x-amz-metadata-directive", "REPLACE").send().await.status, 200);
    roll_forward(&mut site).await;
    burn_and_rebuild(&mut site).await;
    assert_eq!(site.get("vault", "key").await, b"key");
}
