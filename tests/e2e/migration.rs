//! From the cache to tape.

use std::fs;

use tapecore::drive::Tape;
use tapecore::emulator::{self, Access, Effect, Fault};

use crate::harness::{FIRST_CARTRIDGE, MIB, Site, data, wait_until};

const WRITE: u8 = 0x0A;
const MOVE_MEDIUM: u8 = 0xA5;

async fn site_with_bucket(config: &str) -> Site {
    let site = Site::running(config).await;
    site.create_bucket("vault").await;
    site
}

async fn barcodes_of(site: &Site, key: &str) -> Vec<Vec<String>> {
    let object = site.whereabouts("vault", key).await;
    let barcodes = |copy: &serde_json::Value| {
        copy["segments"]
            .as_array()
            .unwrap()
            .iter()
            .map(|segment| segment["barcode"].as_str().unwrap().to_owned())
            .collect()
    };
    object["copies"].as_array().unwrap().iter().map(barcodes).collect()
}

async fn assert_volumes_are_consistent(site: &mut Site) {
    let cartridges = site.cli(&["cartridge", "list", "--json"]).await.json();
    site.stop().await;
    for cartridge in cartridges.as_array().unwrap().iter().filter(|it| it["state"] == "open" || it["state"] == "full") {
        let file = site.cartridge_file(cartridge["barcode"].as_str().unwrap());
        site.cli(&["ltfs", "check", file.to_str().unwrap()]).await.success();
    }
}

#[tokio::test]
async fn objects_go_to_tape_by_themselves_once_they_are_due() {
    let site = site_with_bucket("[policy]\nmigrate_after = '1s'").await;
    site.put("vault", "soon", &data(1, 5000)).await;
    wait_until("the migration", async || site.whereabouts("vault", "soon").await["on_tape"] == true).await;
    assert_eq!(site.metric("tapewell_unarchived_bytes").await, 0.0);
}

#[tokio::test]
async fn a_batch_is_plain_files_in_key_order() {
    let mut site = site_with_bucket("[policy]\nmigrate_after = '1h'").await;
    let keys = ["b/2", "a", "c", "b/1"];
    for (seed, key) in keys.iter().enumerate() {
        site.put("vault", key, &data(seed as u64, MIB)).await;
    }
    site.put("vault", "empty", b"").await;
    site.flush_and_evict().await;
    assert_eq!(site.metric("tapewell_index_syncs_total").await, 1.0);
    assert_eq!(site.get("vault", "empty").await, b"");
    assert!(site.cartridge(FIRST_CARTRIDGE).await["used_bytes"].as_u64().unwrap() >= 4 * MIB as u64);

    let mut blocks = Vec::new();
    for key in ["a", "b/1", "b/2", "c"] {
        blocks.push(site.whereabouts("vault", key).await["copies"][0]["segments"][0]["block"].as_u64().unwrap());
    }
    assert!(blocks.is_sorted(), "{blocks:?}");

    let uuid = site.status().await["site"].as_str().unwrap().to_owned();
    assert_volumes_are_consistent(&mut site).await;
    site.cli(&["ltfs", "extract", site.cartridge_file(FIRST_CARTRIDGE).to_str().unwrap(), "out"]).await.success();
    for (seed, key) in keys.iter().enumerate() {
        assert!(fs::read(site.path().join(format!("out/{uuid}/vault/{key}"))).unwrap() == data(seed as u64, MIB));
    }
}

#[tokio::test]
async fn a_streaming_batch_takes_in_what_falls_due_meanwhile() {
    let mut site = site_with_bucket("[policy]\nmigrate_after = '1h'\n[[library]]\ndrives = 1\nrate = '2 MB/s'").await;
    site.put("vault", "first", &data(1, 20 * MIB)).await;
    site.ok("flush --no-wait").await;
    site.wait_for_metric("tapewell_drive_written_bytes_total", |bytes| bytes > 0.0).await;
    site.create_bucket("later").await;
    site.put("later", "second", b"text").await;
    site.ok("flush").await;
    assert_eq!(site.metric("tapewell_index_syncs_total").await, 1.0);
    assert_eq!(crate::rebuild::burn_and_rebuild(&mut site).await["buckets_without_settings"], serde_json::json!([]));
    assert_eq!(site.get("later", "second").await, b"text");
}

#[tokio::test]
async fn migration_moves_on_when_a_cartridge_fills() {
    let mut site = site_with_bucket("[[library]]\ncapacity = '32 MB'").await;
    let sizes = [10 * MIB, 70 * MIB + 17, 9 * MIB, 100];
    for (seed, size) in sizes.into_iter().enumerate() {
        site.put("vault", &format!("k{seed}"), &data(seed as u64, size)).await;
    }
    site.flush_and_evict().await;
    assert!(barcodes_of(&site, "k1").await[0].len() >= 3);
    assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], "full");

    site.restart().await;
    for (seed, size) in sizes.into_iter().enumerate() {
        assert!(site.get("vault", &format!("k{seed}")).await == data(seed as u64, size));
    }
    assert_volumes_are_consistent(&mut site).await;
}

#[tokio::test]
async fn each_copy_has_a_cartridge_of_its_own_and_either_will_do() {
    let mut site = site_with_bucket("[policy]\ncopies = 2\n[[library]]\ndrives = 1").await;
    site.put("vault", "twice", &data(1, 3 * MIB)).await;
    site.flush_and_evict().await;
    let copies = barcodes_of(&site, "twice").await;
    assert!(copies.len() == 2 && copies[0] != copies[1], "{copies:?}");

    site.stop().await;
    fs::remove_file(site.cartridge_file(&copies[0][0])).unwrap();
    site.start().await;
    assert!(site.get("vault", "twice").await == data(1, 3 * MIB));
}

#[tokio::test]
async fn nothing_is_evicted_until_every_copy_is_on_tape() {
    let site = site_with_bucket("[policy]\ncopies = 2\n[[library]]\ncartridges = 1").await;
    site.put("vault", "half", &data(1, MIB)).await;
    assert!(site.cli(&["flush"]).await.failure().contains("no blank cartridge"));
    site.wait_for_metric("tapewell_index_syncs_total", |syncs| syncs >= 1.0).await;
    site.cli(&["evict", "--all"]).await.success();
    let object = site.whereabouts("vault", "half").await;
    assert_eq!((&object["on_tape"], &object["cached_bytes"]), (&false.into(), &MIB.into()));
    assert!(site.attention().await.contains("no blank cartridge"));
}

#[tokio::test]
async fn a_cartridge_that_holds_anything_else_is_left_alone() {
    let mut other = site_with_bucket("").await;
    other.put("vault", "theirs", b"another site's data").await;
    other.cli(&["flush"]).await.success();
    other.stop().await;

    let mut site = site_with_bucket("").await;
    site.stop().await;
    fs::copy(other.cartridge_file(FIRST_CARTRIDGE), site.cartridge_file(FIRST_CARTRIDGE)).unwrap();
    let mut drive = emulator::open_cartridge(&site.cartridge_file("TW0002L9"), Access::ReadWrite).unwrap();
    drive.write(b"a tar archive, say").unwrap();
    drive.flush(1).unwrap();
    drop(drive);

    site.start().await;
    site.put("vault", "ours", &data(1, 1000)).await;
    site.cli(&["flush"]).await.success();
    assert_eq!(barcodes_of(&site, "ours").await, [["TW0003L9"]]);
    for barcode in [FIRST_CARTRIDGE, "TW0002L9"] {
        assert_eq!(site.cartridge(barcode).await["state"], "foreign");
    }
    site.stop().await;
    let listing = async |site: &Site| {
        site.cli(&["ltfs", "ls", "--json", site.cartridge_file(FIRST_CARTRIDGE).to_str().unwrap()]).await.json()
    };
    assert_eq!(listing(&site).await, listing(&other).await);
    let mut record = [0; 100];
    emulator::open_cartridge(&site.cartridge_file("TW0002L9"), Access::ReadOnly).unwrap().read(&mut record).unwrap();
    assert!(record.starts_with(b"a tar archive"));
}

#[tokio::test]
async fn a_batch_that_meets_a_medium_error_goes_to_another_cartridge() {
    let mut site = site_with_bucket("").await;
    site.put("vault", "before", &data(1, MIB)).await;
    site.cli(&["flush"]).await.success();
    site.inject(&[Fault::new(Effect::Medium).on_cartridge(FIRST_CARTRIDGE).on_opcode(WRITE).after(5)]);
    site.put("vault", "after", &data(2, 8 * MIB)).await;
    site.flush_and_evict().await;

    assert_eq!(barcodes_of(&site, "after").await, [["TW0002L9"]]);
    assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], "suspect");
    assert!(site.get("vault", "before").await == data(1, MIB));
    assert!(site.get("vault", "after").await == data(2, 8 * MIB));
    site.stop().await;
    let listing = site.cli(&["ltfs", "ls", site.cartridge_file(FIRST_CARTRIDGE).to_str().unwrap()]).await.success();
    assert!(listing.contains("vault/before") && !listing.contains("vault/after"), "{listing}");
}

#[tokio::test]
async fn resets_and_failed_moves_only_delay_a_batch() {
    let mut site = site_with_bucket("").await;
    let failed_move = Fault::new(Effect::Hardware).on_opcode(MOVE_MEDIUM);
    site.inject(&[failed_move, Fault::new(Effect::Reset).on_opcode(WRITE).after(12)]);
    site.put("vault", "object", &data(1, 8 * MIB)).await;
    site.flush_and_evict().await;
    assert_eq!(site.metric("tapewell_drive_job_failures_total").await, 2.0);
    assert_eq!(site.attention().await, "[]");
    assert!(site.get("vault", "object").await == data(1, 8 * MIB));
    assert_volumes_are_consistent(&mut site).await;
}

#[tokio::test]
async fn a_batch_that_is_stopped_or_killed_is_written_again() {
    let mut site = site_with_bucket("[[library]]\nrate = '2 MB/s'").await;
    site.put("vault", "large", &data(1, 100 * MIB)).await;
    for killed in [false, true] {
        site.cli(&["flush", "--no-wait"]).await.success();
        site.wait_for_metric("tapewell_drive_written_bytes_total", |bytes| bytes > 4e6).await;
        if killed {
            site.kill().await;
            site.configure("");
        } else {
            site.stop().await;
        }
        site.start().await;
    }
    site.flush_and_evict().await;
    assert!(site.get("vault", "large").await == data(1, 100 * MIB));
    assert_volumes_are_consistent(&mut site).await;
}

#[tokio::test]
async fn a_cartridge_that_was_swapped_for_a_blank_one_is_not_taken_for_the_volume() {
    let mut site = site_with_bucket("").await;
    site.put("vault", "lost", &data(1, MIB)).await;
    site.flush_and_evict().await;
    site.stop().await;
    fs::copy(site.cartridge_file("TW0008L9"), site.cartridge_file(FIRST_CARTRIDGE)).unwrap();

    site.start().await;
    site.put("vault", "new", &data(2, MIB)).await;
    site.cli(&["flush"]).await.success();
    assert_eq!(barcodes_of(&site, "new").await, [["TW0002L9"]]);
    assert!(site.attention().await.contains("but holds nothing"));
    let reply = site.raw_range("/vault/lost", 500_000, 10).send().await;
    assert!(reply.status == 503 || reply.body.is_empty(), "{reply:?}");
}
