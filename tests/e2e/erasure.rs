//! What stops an erasure, and the ways out of a repack.

use std::fs;

use serde_json::json;
use tapecore::emulator::{Effect, Fault};
use tapecore::scsi::command::opcode;

use crate::harness::{FIRST_CARTRIDGE, MIB, Site, data, small_library, wait_until};
use crate::import::shelve;
use crate::ltfs::make_volume;
use crate::rebuild::{burn, burn_and_rebuild};

pub const AT_ONCE: &str = "[upkeep]\nerase_after = '0s'\n";
pub const VERSIONED: &str = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";

pub async fn vault(config: &str) -> Site {
    let site = Site::running(config).await;
    site.create_bucket("vault").await;
    site
}

pub async fn store(site: &Site, key: &str) {
    site.put("vault", key, key.as_bytes()).await;
    site.ok("flush").await;
}

/// Has what follows go to another cartridge.
pub async fn vault_away(site: &Site, barcode: &str) {
    site.ok(&format!("cartridge eject {barcode}")).await;
    site.take_away(barcode);
}

/// Changes a letter of the key in its manifest line.
fn spoil_record(site: &Site, key: &str) {
    let (mut tape, member) = (fs::read(site.cartridge_file(FIRST_CARTRIDGE)).unwrap(), format!(r#""key":"{key}"#));
    let line = tape.windows(member.len()).position(|bytes| bytes == member.as_bytes()).unwrap();
    tape[line + 7].make_ascii_uppercase();
    fs::write(site.cartridge_file(FIRST_CARTRIDGE), tape).unwrap();
}

/// The first cartridge neither loads nor comes out again.
fn jam() -> Vec<Fault> {
    let failing = |code| Fault::new(Effect::Medium).on_cartridge(FIRST_CARTRIDGE).on_opcode(code).always();
    [opcode::TEST_UNIT_READY, opcode::LOAD_UNLOAD].map(failing).to_vec()
}

/// The repack and `status` both name the cause.
async fn assert_held(site: &Site, barcode: &str, cause: &str) {
    let outcome = site.cli(&["repack", barcode]).await;
    assert!(outcome.code == Some(1) && outcome.stdout.contains(cause), "{outcome:?}");
    assert!(site.attention().await.contains(cause));
    assert_eq!(site.cartridge(barcode).await["state"], "emptied");
}

#[tokio::test]
async fn a_file_that_another_program_added_stops_the_erasure() {
    let mut site = vault(&small_library(1, 3, AT_ONCE)).await;
    store(&site, "ours").await;
    site.stop().await;
    let path = site.cartridge_file(FIRST_CARTRIDGE);
    let mut drive = tapecore::emulator::open_cartridge(&path, tapecore::emulator::Access::ReadWrite).unwrap();
    let mut volume = tapecore::ltfs::Volume::mount(&mut drive, tapecore::ltfs::Access::Write).unwrap();
    let mut out = volume.appender(&mut drive).unwrap();
    let file = tapecore::ltfs::File::of_runs([(out.write(b"theirs").unwrap(), 6)]);
    let entry = tapecore::ltfs::Entry::new(tapecore::ltfs::Kind::File(file), tapecore::ltfs::Time::now());
    out.add("notes/thesis.txt", entry).unwrap();
    out.sync().unwrap();
    volume.unmount(&mut drive).unwrap();
    drop(drive);

    site.start().await;
    assert_held(&site, FIRST_CARTRIDGE, "notes/thesis.txt").await;
    assert!(site.ok("repack --retire TW0001L9").await.contains("keep it"));
    assert_eq!(site.get("vault", "ours").await, b"ours");
}

#[tokio::test]
async fn records_whose_bytes_are_on_an_absent_cartridge_stop_the_erasure_until_it_is_read() {
    let mut site = vault(&small_library(1, 4, AT_ONCE)).await;
    store(&site, "tagged").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    let tags = "<Tagging><TagSet><Tag><Key>k</Key><Value>later</Value></Tag></TagSet></Tagging>";
    assert_eq!(site.raw("PUT", "/vault/tagged?tagging").body(tags).send().await.status, 200);
    store(&site, "other").await;
    site.stop().await;
    burn(&site);
    site.cli(&["rebuild"]).await.failure();
    site.start().await;
    assert_held(&site, "TW0002L9", "s3://vault/tagged").await;

    site.stop().await;
    site.bring_back(FIRST_CARTRIDGE);
    site.ok("rebuild --roll-forward").await;
    site.start().await;
    wait_until("the erasure", async || site.cartridge("TW0002L9").await["state"] == "blank").await;
    burn_and_rebuild(&mut site).await;
    assert!(site.raw("GET", "/vault/tagged?tagging").send().await.text().contains("later"));
}

#[tokio::test]
async fn deleted_bytes_that_a_version_on_a_missing_cartridge_may_share_are_kept() {
    let mut site = vault(&small_library(1, 5, AT_ONCE)).await;
    site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    let first = site.raw("PUT", "/vault/key").body("bytes").send().await;
    site.ok("flush").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    let copy = site.raw("PUT", "/vault/key").header("x-amz-copy-source", "vault/key");
    assert_eq!(copy.header("x-amz-metadata-directive", "REPLACE").send().await.status, 200);
    assert_eq!(site.whereabouts("vault", "key").await["on_tape"], false, "its own record is not");
    site.ok("flush").await;
    vault_away(&site, "TW0002L9").await;
    site.raw("DELETE", &format!("/vault/key?versionId={}", first.header("x-amz-version-id").unwrap())).send().await;
    site.ok("flush").await;
    site.stop().await;
    burn(&site);
    site.bring_back(FIRST_CARTRIDGE);
    site.ok("rebuild").await;
    site.start().await;
    assert_held(&site, FIRST_CARTRIDGE, "may share").await;

    // The bytes are found again though their cartridge is not read again.
    site.stop().await;
    site.take_away(FIRST_CARTRIDGE);
    site.bring_back("TW0002L9");
    site.ok("rebuild --roll-forward").await;
    site.bring_back(FIRST_CARTRIDGE);
    site.start().await;
    assert_eq!(site.get("vault", "key").await, b"bytes");
}

#[tokio::test]
async fn a_deletion_waits_for_earlier_writes_in_any_pool_and_the_erasure_for_the_deletion() {
    let mut site = vault(&small_library(1, 4, AT_ONCE)).await;
    store(&site, "old").await;
    site.ok("cartridge assign far TW0004L9").await;
    site.ok("policy set s3://vault/far/ --pools far").await;
    site.ok("flush").await;
    vault_away(&site, "TW0004L9").await;
    site.raw("PUT", "/vault/far/new").header("x-amz-copy-source", "vault/old").send().await;
    site.raw("DELETE", "/vault/old").send().await;
    assert!(site.refused("flush").await.contains("pool far"));
    assert!(site.refused("repack TW0001L9").await.contains("pool far"));
    wait_until("the hold", async || site.attention().await.contains("not on other cartridges yet")).await;

    site.kill().await;
    burn(&site);
    site.ok("rebuild").await;
    site.start().await;
    assert_eq!(site.get("vault", "old").await, b"old");
}

#[tokio::test]
async fn a_repack_can_be_cancelled_and_one_that_stalls_names_the_object() {
    let site = vault(&small_library(1, 3, "")).await;
    site.put("vault", "bad", &data(1, MIB)).await;
    site.flush_and_evict().await;
    assert!(site.refused("repack --cancel TW0001L9").await.contains("is not being repacked"));
    site.ok("repack TW0001L9").await;
    assert!(site.ok("repack --cancel").await.contains("TW0001L9: no longer being repacked, and full"));

    site.ok("evict --all").await;
    site.inject(&[site.bad_block("vault", "bad", 1, 0).await]);
    let stalled = site.cli(&["repack", "TW0002L9"]).await;
    assert!(stalled.stdout.contains("s3://vault/bad") && stalled.stdout.contains("--cancel"), "{stalled:?}");
    assert!(site.attention().await.contains("cannot be emptied"));
    site.ok("repack --cancel TW0002L9").await;
    assert_eq!(site.status().await["upkeep"]["repacks"], json!([]));
}

#[tokio::test]
async fn a_roll_forward_takes_up_the_emptied_copy_of_an_object_that_is_damaged_since() {
    let mut site = vault(&small_library(1, 3, "")).await;
    site.put("vault", "key", &data(1, MIB)).await;
    site.flush_and_evict().await;
    site.ok("repack TW0001L9").await;
    site.ok("evict --all").await;
    site.inject(&[site.bad_block("vault", "key", 1, 0).await]);
    site.refused("verify TW0002L9").await;
    site.stop().await;
    site.cli(&["rebuild", "--roll-forward"]).await;
    site.start().await;
    assert!(site.get("vault", "key").await == data(1, MIB));
    assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], "full");
}

#[tokio::test]
async fn thresholds_take_neither_a_copy_in_progress_nor_a_cartridge_that_has_lost_nothing() {
    let config = small_library(2, 12, "[upkeep]\nrepack_below = 90").replace("64 MB", "16 MB");
    let site = vault(&config).await;
    site.put("vault", "image", &data(1, 24 * MIB)).await;
    site.ok("flush").await;
    site.ok("policy set s3://vault --copies 2").await;
    assert_eq!(site.holders("vault", "image").await.len(), 2);
    assert_eq!(site.status().await["upkeep"]["repacks"], json!([]));
}

#[tokio::test]
async fn a_cartridge_with_a_bad_manifest_and_an_imported_one_can_be_evacuated() {
    let mut site = vault(&small_library(1, 4, AT_ONCE)).await;
    store(&site, "spoilt").await;
    store(&site, "sound").await;
    site.stop().await;
    spoil_record(&site, "spoilt");
    burn(&site);
    site.cli(&["rebuild"]).await.failure();
    make_volume(site.path(), &[("file", b"imported")], true);
    shelve(&site, "volume", "THEIRSL9").await;
    site.start().await;
    site.ok("import ltfs THEIRSL9 s3://vault/shelf").await;

    assert!(site.ok("repack TW0001L9").await.contains("retired"));
    assert!(site.ok("repack THEIRSL9").await.contains("left as it is"));
    site.ok("flush").await;
    site.stop().await;
    [FIRST_CARTRIDGE, "THEIRSL9"].into_iter().for_each(|barcode| site.take_away(barcode));
    burn(&site);
    assert_eq!(site.json("rebuild").await["retired_cartridges"], json!([FIRST_CARTRIDGE]));
    site.start().await;
    assert_eq!(
        (site.get("vault", "sound").await, site.get("vault", "shelf/file").await),
        (b"sound".into(), b"imported".into())
    );
}

#[tokio::test]
async fn with_no_tape_left_a_deletion_frees_a_cartridge_unless_it_may_be_half_of_a_move() {
    for is_moved in [false, true] {
        let mut site = vault(&small_library(1, 2, AT_ONCE)).await;
        store(&site, "doomed").await;
        vault_away(&site, FIRST_CARTRIDGE).await;
        store(&site, "kept").await;
        vault_away(&site, "TW0002L9").await;
        site.bring_back(FIRST_CARTRIDGE);
        site.restart().await;
        if is_moved {
            site.raw("PUT", "/vault/new").header("x-amz-copy-source", "vault/doomed").send().await;
        }
        site.raw("DELETE", "/vault/doomed").send().await;
        site.ok("evict --all").await;
        wait_until("the object to be forgotten", async || site.cartridge(FIRST_CARTRIDGE).await["live_bytes"] == 0)
            .await;
        assert_eq!(site.cli(&["repack", FIRST_CARTRIDGE]).await.code, Some(is_moved.into()));
        assert_eq!(site.records_on(FIRST_CARTRIDGE).iter().any(|line| line["version"]["key"] == "doomed"), is_moved);
        assert_eq!(site.attention().await.contains("s3://vault/new\\\", for which no cartridge has room"), is_moved);
    }
}

#[tokio::test]
async fn an_erasure_that_waits_behind_an_unreadable_object_names_it() {
    let site = vault(&small_library(1, 3, AT_ONCE)).await;
    store(&site, "doomed").await;
    site.put("vault", "unreadable", &data(1, MIB)).await;
    let is_it = |file: &std::path::PathBuf| fs::metadata(file).unwrap().len() == MIB as u64;
    fs::remove_file(site.cache_files().into_iter().find(is_it).unwrap()).unwrap();
    site.raw("DELETE", "/vault/doomed").send().await;
    site.refused("flush").await;
    assert_held(&site, FIRST_CARTRIDGE, "s3://vault/unreadable").await;
    site.raw("DELETE", "/vault/unreadable").send().await;
    wait_until("the erasure", async || site.cartridge(FIRST_CARTRIDGE).await["state"] == "blank").await;
}

#[tokio::test]
async fn a_cartridge_that_is_found_blank_is_relied_on_neither_by_an_erasure_nor_by_an_eviction() {
    let mut site = vault(&small_library(1, 5, "")).await;
    store(&site, "evicted").await;
    site.ok("repack TW0001L9").await;
    site.ok("evict --all").await;
    store(&site, "cached").await;
    site.stop().await;
    fs::rename(site.cartridge_file("TW0005L9"), site.cartridge_file("TW0002L9")).unwrap();
    site.start().await;
    store(&site, "next").await;
    assert_eq!(site.holders("vault", "cached").await, ["TW0003L9"]);

    site.configure(&small_library(1, 5, AT_ONCE));
    site.restart().await;
    assert!(site.attention().await.contains("takes up its copies"));
    site.stop().await;
    site.ok("rebuild --roll-forward").await;
    site.start().await;
    assert_eq!(site.get("vault", "evicted").await, b"evicted");
}

/// The first cartridge is emptied, and `verify` has found the second bad where it holds `bad`.
async fn with_a_suspect_target() -> Site {
    let site = vault(&small_library(1, 4, "")).await;
    store(&site, "unread").await;
    site.put("vault", "bad", &data(1, MIB)).await;
    site.ok("flush").await;
    site.ok("repack TW0001L9").await;
    site.ok("evict --all").await;
    site.inject(&[site.bad_block("vault", "bad", 1, 1).await]);
    site.refused("verify s3://vault/bad").await;
    site
}

#[tokio::test]
async fn a_copy_on_a_suspect_cartridge_gives_no_leave_to_erase_until_it_has_moved_or_read_well() {
    for way_out in ["repack --suspect", "verify TW0002L9"] {
        let mut site = with_a_suspect_target().await;
        site.raw("DELETE", "/vault/bad").send().await;
        site.ok("flush").await;
        site.configure(&small_library(1, 4, AT_ONCE));
        site.restart().await;
        wait_until("the hold", async || site.attention().await.contains("missing or suspect cartridges")).await;
        assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], "emptied");

        site.inject(&[]);
        site.ok(way_out).await;
        wait_until("the erasure", async || site.cartridge(FIRST_CARTRIDGE).await["state"] == "blank").await;
        assert_eq!(site.get("vault", "unread").await, b"unread");
    }
}

#[tokio::test]
async fn a_rebuild_knows_that_the_target_of_a_repack_is_suspect_though_nothing_was_uploaded_since() {
    let mut site = with_a_suspect_target().await;
    burn_and_rebuild(&mut site).await;
    assert_eq!(site.cartridge("TW0002L9").await["state"], "suspect");
}

#[tokio::test]
async fn what_the_cache_has_of_a_cartridge_that_will_not_mount_is_written_again() {
    let unreadable = [0, 1].map(|partition| Fault::unreadable(FIRST_CARTRIDGE, partition, 0..=1000)).to_vec();
    for (drives, faults) in [(1, unreadable), (2, jam())] {
        let mut site = vault(&small_library(drives, 3, "")).await;
        site.put("vault", "cached", &data(1, MIB)).await;
        site.ok("flush").await;
        site.stop().await;
        site.inject(&faults);
        site.start().await;
        store(&site, "next").await;
        site.ok("evict --all").await;
        assert!(site.get("vault", "cached").await == data(1, MIB));
    }
}

#[tokio::test]
async fn a_cartridge_that_is_stuck_in_the_drive_spoils_the_record_of_no_other() {
    let mut site = vault(&small_library(1, 3, "")).await;
    store(&site, "key").await;
    site.stop().await;
    site.inject(&jam());
    site.start().await;
    site.put("vault", "next", b"next").await;
    site.refused("flush").await;
    wait_until("the drive to be given up", async || site.attention().await.contains("cannot be unloaded")).await;
    assert_eq!(site.cartridge("TW0002L9").await["state"], "blank");
}

#[tokio::test]
async fn records_that_cannot_be_read_are_not_said_to_be_on_tape_until_they_are_written_afresh() {
    let mut site = vault(&small_library(1, 3, "")).await;
    store(&site, "spoilt").await;
    site.stop().await;
    spoil_record(&site, "spoilt");
    site.start().await;
    site.refused("verify").await;
    for command in ["flush", "status"] {
        let said = site.cli(&[command]).await.stdout;
        assert!(said.contains("Records cannot be read from TW0001L9") && !said.contains("Everything"), "{said}");
    }
    site.ok("repack TW0001L9").await;
    assert_eq!(site.status().await["upkeep"]["lost_records"], json!([]));
    site.ok("flush").await;
    vault_away(&site, FIRST_CARTRIDGE).await;
    burn_and_rebuild(&mut site).await;
    assert_eq!(site.get("vault", "spoilt").await, b"spoilt");
}

#[tokio::test]
async fn a_version_that_was_only_half_written_can_be_deleted_to_free_its_cartridge() {
    let config = |cartridges| small_library(1, cartridges, AT_ONCE).replace("64 MB", "12 MB");
    let mut site = vault(&config(1)).await;
    site.raw("PUT", "/vault?versioning").body(VERSIONED).send().await;
    let half = site.raw("PUT", "/vault/half").body(data(1, 14 * MIB)).send().await;
    site.refused("flush").await;
    site.kill().await;
    burn(&site);
    site.configure(&config(3));
    site.cli(&["rebuild"]).await.failure();
    site.start().await;
    let version = format!("/vault/half?versionId={}", half.header("x-amz-version-id").unwrap());
    assert_held(&site, FIRST_CARTRIDGE, &version).await;
    assert_eq!(site.raw("DELETE", &version).send().await.status, 204);
    assert!(site.ok("repack TW0001L9").await.contains("emptied and erased"));
}

#[tokio::test]
async fn a_cancelled_repack_is_not_begun_again_by_a_threshold() {
    let site = vault(&small_library(1, 4, "[upkeep]\nrepack_below = 90")).await;
    store(&site, "key").await;
    site.ok("repack TW0001L9").await;
    site.ok("repack --cancel TW0001L9").await;
    // This returns after a whole step of upkeep, which has had its chance by then.
    site.ok("repack --retire TW0002L9").await;
    assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], "full");
}

#[tokio::test]
async fn a_cartridge_that_is_retired_before_a_move_is_on_tape_is_to_be_kept() {
    let site = vault(&small_library(1, 3, "")).await;
    store(&site, "old").await;
    site.ok("cartridge assign far TW0003L9").await;
    site.ok("policy set s3://vault/far/ --pools far --migrate-after 1h").await;
    site.raw("PUT", "/vault/far/new").header("x-amz-copy-source", "vault/old").send().await;
    site.raw("DELETE", "/vault/old").send().await;
    assert!(site.ok("repack --retire TW0001L9").await.contains("keep it until"));
}
