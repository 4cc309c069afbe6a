//! Reading round damage, repairing it, and looking for it.

use serde_json::{Value, json};
use tapecore::emulator::{Device, Fault};

use crate::harness::{MIB, Site, data, small_library, wait_until};

/// A site with one object of three chunks on tape, and nothing in its cache.
async fn archived(copies: usize, rest: &str) -> (Site, Vec<u8>) {
    let site = Site::running(&small_library(1, 6, &format!("[policy]\ncopies = {copies}\n{rest}"))).await;
    site.create_bucket("vault").await;
    let body = data(1, 5 * MIB);
    site.put("vault", "a", &body).await;
    site.flush_and_evict().await;
    (site, body)
}

fn fault(fault: Value) -> Fault {
    serde_json::from_value(fault).unwrap()
}

async fn failed_verify(site: &Site, target: &str) -> Value {
    let outcome = site.cli(&["verify", target, "--json"]).await;
    assert_eq!(outcome.code, Some(1), "{outcome:?}");
    serde_json::from_str(&outcome.stdout).unwrap()
}

fn spoil_cache(site: &Site) {
    let file = site.cache_files().into_iter().max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = std::fs::read(&file).unwrap();
    bytes[3 * MIB] ^= 1;
    std::fs::write(file, bytes).unwrap();
}

#[tokio::test]
async fn two_copies_that_are_damaged_in_different_places_mend_each_other() {
    let (site, body) = archived(2, "").await;
    let old = site.holders("vault", "a").await;
    // Whichever copy is read first, the response needs both.
    site.inject(&[site.bad_block("vault", "a", 1, 1).await, site.bad_block("vault", "a", 2, 9).await]);
    assert!(site.get("vault", "a").await == body);
    site.cli(&["verify"]).await;

    for barcode in &old {
        site.await_copies_off("vault", "a", 2, barcode).await;
        assert_eq!(site.cartridge(barcode).await["state"], "suspect");
    }
    let new = site.holders("vault", "a").await;
    assert_ne!(new[0], new[1]);
    assert_eq!(site.metric("tapewell_damaged_objects").await, 0.0);
    site.ok("evict --all").await;
    site.ok(&format!("verify {} {}", new[0], new[1])).await;
    assert!(site.get("vault", "a").await == body);
}

/// A site whose one object is on cartridges in their slots, so that a read begins in the first of its two drives.
async fn shelved(copies: usize) -> (Site, Vec<u8>) {
    let (mut site, body) = archived(copies, "").await;
    site.configure(&small_library(2, 6, &format!("[policy]\ncopies = {copies}")));
    site.restart().await;
    (site, body)
}

#[tokio::test]
async fn what_one_drive_cannot_read_is_read_in_another() {
    for (is_label, command) in
        [(false, None), (true, None), (false, Some("restore s3://vault/")), (false, Some("verify"))]
    {
        let (site, body) = shelved(1).await;
        let bad =
            if is_label { Fault::unreadable("TW0001L9", 0, 0..=2) } else { site.bad_block("vault", "a", 1, 5).await };
        site.inject(&[bad.on_device(Device::Drive(0))]);
        if let Some(command) = command {
            site.ok(command).await;
        }
        assert!(site.get("vault", "a").await == body, "{is_label} {command:?}");
        assert_eq!(site.metric("tapewell_drive_mounts_total").await, 2.0);
        assert_eq!(site.cartridge("TW0001L9").await["state"], "suspect");
        assert_eq!(site.json("damaged").await, json!([]));
    }
}

#[tokio::test]
async fn another_copy_is_read_once_a_second_drive_has_failed_too() {
    let (site, body) = shelved(2).await;
    let old = site.holders("vault", "a").await;
    site.inject(&[site.bad_block("vault", "a", 1, 5).await]);
    assert!(site.get("vault", "a").await == body);
    site.await_copies_off("vault", "a", 2, &old[0]).await;
    assert_eq!(site.log().matches("another drive will try").count(), 1);
}

#[tokio::test]
async fn a_repack_and_a_rebuild_turn_to_another_drive_too() {
    let blind = Fault::unreadable("TW0001L9", 1, 4..=1000).on_device(Device::Drive(0));
    let (mut site, body) = shelved(1).await;
    site.stop().await;
    // Either drive may be the first to take it.
    for drive in [0, 1].repeat(3) {
        crate::rebuild::burn(&site);
        site.inject(&[blind.clone().on_device(Device::Drive(drive))]);
        assert_eq!(site.json("rebuild").await["objects"], 1);
    }
    site.start().await;
    site.inject(&[blind]);
    site.ok("repack TW0001L9").await;
    assert_eq!(site.holders("vault", "a").await, ["TW0002L9"]);
    assert!(site.cartridge("TW0001L9").await["note"].as_str().is_none_or(|note| !note.contains("not all")));
    assert!(site.get("vault", "a").await == body);
}

#[tokio::test]
async fn a_drive_that_reads_no_label_condemns_nothing() {
    let (site, _) = shelved(6).await;
    let blind = |number| Fault::unreadable(&format!("TW000{number}L9"), 0, 0..=2).on_device(Device::Drive(0));
    site.inject(&(1..=6).map(blind).collect::<Vec<_>>());
    site.cli(&["verify"]).await.success();
    assert_eq!(site.metric("tapewell_tape_read_errors_total").await, 0.0);
}

#[tokio::test]
async fn bad_cartridges_do_not_take_every_drive_out_of_service() {
    let (site, _) = shelved(3).await;
    site.inject(&[1, 2, 3].map(|number| Fault::unreadable(&format!("TW000{number}L9"), 0, 0..=2)));
    failed_verify(&site, "--all").await;
    assert!(site.attention().await.matches("is out of service").count() < 2);
}

#[tokio::test]
async fn an_object_without_a_good_copy_is_reported_until_it_can_be_read_again() {
    let (site, body) = archived(1, "").await;
    site.inject(&[site.bad_block("vault", "a", 1, 5).await]);
    let response = site.s3().get_object().bucket("vault").key("a").send().await;
    if let Ok(response) = response {
        assert!(response.body.collect().await.is_err());
    }
    assert!(site.attention().await.contains("s3://vault/a\\\" is damaged"));
    assert!(site.ok("object s3://vault/a").await.contains("DAMAGED"));
    assert!(site.ok("ls s3://vault").await.contains("DAMAGED"));
    assert_eq!(site.json("damaged").await[0]["key"], "a");
    assert_eq!(site.metric("tapewell_damaged_objects").await, 1.0);
    assert!(site.refused("repack TW0001L9").await.contains("could not be moved"));
    assert_eq!(site.holders("vault", "a").await.len(), 0);

    site.inject(&[]);
    site.ok("verify TW0001L9").await;
    site.await_copies_off("vault", "a", 1, "TW0001L9").await;
    assert_eq!(site.json("damaged").await, json!([]));
    wait_until("the stalled repack to end", async || site.cartridge("TW0001L9").await["state"] == "retired").await;
    site.ok("evict --all").await;
    assert!(site.get("vault", "a").await == body);
}

#[tokio::test]
async fn the_cache_keeps_the_last_good_copy_until_tape_has_another() {
    let mut site = Site::running(&small_library(1, 1, "")).await;
    site.create_bucket("vault").await;
    let body = data(1, 5 * MIB);
    site.put("vault", "a", &body).await;
    site.ok("flush").await;
    site.inject(&[site.bad_block("vault", "a", 1, 5).await]);
    let report = failed_verify(&site, "--all").await;
    assert_eq!(report["cartridges"][0]["faults"][0]["damaged"], false, "{report}");
    assert!(site.ok("ls s3://vault").await.contains("cache only"));

    site.ok("evict --all").await;
    assert!(site.get("vault", "a").await == body);
    wait_until("the reason", async || site.attention().await.contains("waiting to be written from tape")).await;
    site.configure(&small_library(1, 2, ""));
    site.restart().await;
    assert_eq!(site.await_copies_off("vault", "a", 1, "TW0001L9").await, ["TW0002L9"]);
    site.ok("evict --all").await;
    assert_eq!(site.whereabouts("vault", "a").await["cached_bytes"], 0);
    assert!(site.get("vault", "a").await == body);
}

#[tokio::test]
async fn a_spoilt_cache_file_is_replaced_from_the_one_copy_that_is_on_tape() {
    for is_read_first in [true, false] {
        let site = Site::running(&small_library(1, 3, "")).await;
        site.create_bucket("vault").await;
        site.ok("policy set s3://vault --copies 2 --pools default,far").await;
        let body = data(1, 5 * MIB);
        site.put("vault", "a", &body).await;
        site.refused("flush").await;
        wait_until("the first copy", async || site.holders("vault", "a").await.len() == 1).await;
        spoil_cache(&site);
        assert!(!is_read_first || site.get("vault", "a").await == body);

        site.ok("cartridge assign far TW0003L9").await;
        site.await_copies_off("vault", "a", 2, "").await;
        site.ok("verify").await;
    }
}

#[tokio::test]
async fn verify_reads_a_prefix_a_cartridge_or_everything() {
    let (site, _) = archived(2, "").await;
    site.put("vault", "b/1", &data(2, 1000)).await;
    site.put("vault", "b/2", b"").await;
    site.ok("flush").await;
    let read = async |line| {
        let report = site.json(line).await;
        let all = report["cartridges"].as_array().unwrap().iter();
        all.map(|it| (it["objects"].as_u64().unwrap(), it["bytes"].as_u64().unwrap() as usize)).collect::<Vec<_>>()
    };
    assert_eq!(read("verify s3://vault/b/").await, [(2, 1000); 2]);
    assert!(site.cartridge("TW0001L9").await["verified_at"].is_null());
    assert_eq!(read("verify TW0001L9").await, [(3, 5 * MIB + 1000)]);
    assert!(site.cartridge("TW0001L9").await["verified_at"].is_string());
    assert_eq!(read("verify").await.len(), 2);
    for (line, cause) in
        [("verify NOSUCH", "no cartridge"), ("verify TW0006L9", "blank"), ("verify s3://no/", "no bucket")]
    {
        assert!(site.refused(line).await.contains(cause), "{line}");
    }

    // The drive itself sees nothing wrong.
    let segment = site.whereabouts("vault", "a").await["copies"][1]["segments"][0].clone();
    let (barcode, block) = (segment["barcode"].as_str().unwrap(), segment["block"].as_u64().unwrap() + 6);
    let place =
        json!({"effect": "corrupt_data", "barcode": barcode, "partition": 1, "blocks": [block, block], "always": true});
    site.inject(&[fault(place)]);
    let found = failed_verify(&site, barcode).await["cartridges"][0].clone();
    assert_eq!((&found["bad_objects"], &found["faults"][0]["key"]), (&json!(1), &json!("a")), "{found}");
    assert!(found["faults"][0]["cause"].as_str().unwrap().contains("checksum"));
    site.await_copies_off("vault", "a", 2, barcode).await;
}

#[tokio::test]
async fn the_scrub_finds_damage_unasked_and_a_suspect_cartridge_is_retired() {
    let (mut site, body) = archived(2, "").await;
    let bad = site.holders("vault", "a").await.remove(1);
    site.inject(&[site.bad_block("vault", "a", 2, 0).await]);
    site.configure(&small_library(1, 6, "[policy]\ncopies = 2\n[upkeep]\nscrub_every = \"1s\"\nrepack_suspect = true"));
    site.restart().await;
    site.await_copies_off("vault", "a", 2, &bad).await;
    wait_until("the retirement", async || site.cartridge(&bad).await["state"] == "retired").await;
    assert!(site.get("vault", "a").await == body);
}

#[tokio::test]
async fn a_batch_that_does_not_read_back_is_written_again_before_the_cache_lets_go() {
    let site = Site::running(&small_library(1, 3, "[upkeep]\nverify_after_write = true")).await;
    site.inject(&[fault(json!({"effect": "corrupt_data", "barcode": "TW0001L9", "opcode": 8, "partition": 1, "blocks": [12, 12], "always": true}))]);
    site.create_bucket("vault").await;
    let body = data(1, 5 * MIB);
    site.put("vault", "a", &body).await;
    site.flush_and_evict().await;
    assert_eq!(site.holders("vault", "a").await, ["TW0002L9"]);
    assert_eq!(site.cartridge("TW0001L9").await["state"], "suspect");
    assert!(site.get("vault", "a").await == body);
}

#[tokio::test]
async fn a_drive_that_reads_nothing_is_taken_out_of_service_before_it_condemns_every_cartridge() {
    let site = Site::running(&small_library(1, 4, "[policy]\ncopies = 4")).await;
    site.create_bucket("vault").await;
    site.put("vault", "a", b"one chunk").await;
    site.ok("flush").await;
    let mut faults = Vec::new();
    for copy in 1..=4 {
        faults.push(site.bad_block("vault", "a", copy, 0).await);
    }
    site.inject(&faults);
    failed_verify(&site, "s3://vault").await;
    assert!(site.attention().await.contains("is out of service"));
    assert_eq!(
        site.json("cartridge list").await.as_array().unwrap().iter().filter(|it| it["state"] == "open").count(),
        2
    );
}
