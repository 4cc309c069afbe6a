//! Drives, robots and cartridges that misbehave, and a drive that is fed by hand.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tapecore::drive::Tape;
use tapecore::emulator::{Access, Device, Effect, Fault, create_cartridge, open_cartridge};
use tapecore::scsi::command::opcode;

use crate::harness::{FIRST_CARTRIDGE, MIB, Site, data, wait_until};

async fn site_with(library: &str) -> Site {
    let site = Site::running(&format!("[[library]]\n{library}")).await;
    site.create_bucket("vault").await;
    site
}

async fn wait_for_attention(site: &Site, words: &str) {
    wait_until(words, async || site.attention().await.contains(words)).await;
}

async fn assert_cold_read(site: &Site, key: &str, body: &[u8]) {
    site.flush_and_evict().await;
    assert!(site.get("vault", key).await == body);
}

#[tokio::test]
async fn a_batch_survives_whatever_the_link_and_the_drive_do_to_it() {
    let mut site = site_with("drives = 1").await;
    let on_data = |effect| Fault::new(effect).on_opcode(opcode::WRITE).after(2);
    let faults = [
        on_data(Effect::Twice),
        on_data(Effect::Reset),
        on_data(Effect::LinkLost { ran: true }),
        on_data(Effect::CorruptLink),
        Fault::new(Effect::Deferred).on_opcode(opcode::READ_POSITION).after(2),
    ];
    site.put("vault", "first", b"formats the cartridge").await;
    site.cli(&["flush"]).await.success();
    let mut bodies = Vec::new();
    for (number, fault) in faults.into_iter().enumerate() {
        bodies.push(data(number as u64, 3 * MIB));
        site.put("vault", &number.to_string(), &bodies[number]).await;
        site.inject(&[fault]);
        site.flush_and_evict().await;
    }
    assert_eq!(site.metric("tapewell_drive_job_failures_total").await, 3.0, "two faults need no second try");
    assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], "suspect");
    site.wait_for_metric("tapewell_drive_link_errors_total", |errors| errors == 1.0).await;
    site.inject(&[]);
    site.restart().await;
    for (number, body) in bodies.iter().enumerate() {
        assert!(site.get("vault", &number.to_string()).await == *body);
    }
}

#[tokio::test]
async fn a_failed_drive_hands_its_work_on_and_can_be_put_back_in_service() {
    let site = site_with("").await;
    site.inject(&[Fault::new(Effect::Hardware).on_device(Device::Drive(0)).on_opcode(opcode::WRITE).always()]);
    let body = data(1, MIB);
    site.put("vault", "a", &body).await;
    assert_cold_read(&site, "a", &body).await;
    assert!(site.attention().await.contains("tapewell drive enable TWDRIVE1"));
    assert_eq!(site.holders("vault", "a").await, [FIRST_CARTRIDGE], "the blank that it failed on is still used");

    site.inject(&[]);
    assert!(site.cli(&["drive", "enable", "NOSUCH"]).await.failure().contains("NOSUCH"));
    site.cli(&["drive", "enable", "TWDRIVE1"]).await.success();
    assert!(!site.attention().await.contains("out of service"));
    site.inject(&[Fault::new(Effect::Status(0x18)).on_device(Device::Drive(1)).on_opcode(opcode::WRITE)]);
    site.put("vault", "b", &body).await;
    assert_cold_read(&site, "b", &body).await;
    assert!(site.attention().await.contains("another host has reserved the drive"));
}

#[tokio::test]
async fn a_cartridge_that_breaks_drives_or_is_broken_is_not_loaded_again() {
    let breaks_drives = Fault::new(Effect::Sense(4, 0x44, 0)).on_opcode(opcode::READ).always();
    let snapped = Fault::new(Effect::Alert(14)).on_opcode(opcode::READ);
    for (fault, drives_lost) in [(breaks_drives, 1), (snapped, 0)] {
        let site = site_with("drives = 3").await;
        site.put("vault", "a", b"text").await;
        site.flush_and_evict().await;
        site.inject(&[fault.on_cartridge(FIRST_CARTRIDGE)]);
        site.cli(&["verify"]).await;
        wait_for_attention(&site, "is not loaded again").await;
        assert_eq!(site.attention().await.matches("is out of service").count(), drives_lost);
        assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], "suspect");
        site.put("vault", "b", b"more").await;
        assert_cold_read(&site, "b", b"more").await;

        site.inject(&[]);
        site.ok("cartridge eject TW0001L9").await;
        site.ok("cartridge import").await;
        site.ok("verify TW0001L9").await;
    }
}

#[tokio::test]
async fn cartridges_that_cannot_be_written_are_named_and_left_as_they_are() {
    let mut site = Site::stopped("[[library]]\ncartridges = 1");
    fs::create_dir_all(site.data_dir().join("library")).unwrap();
    let odd = ["AWORM1LZ", "AOLD01L6", "ATAB01L9", "CLN001L1", "no label"];
    for name in odd {
        create_cartridge(&site.cartridge_file(name), 64_000_000).unwrap();
    }
    fs::set_permissions(site.cartridge_file("ATAB01L9"), fs::Permissions::from_mode(0o444)).unwrap();
    let files = |site: &Site| odd.map(|name| fs::read(site.cartridge_file(name)).unwrap());
    let before = files(&site);

    site.start().await;
    site.create_bucket("vault").await;
    site.put("vault", "a", b"text").await;
    assert_cold_read(&site, "a", b"text").await;
    let attention = site.attention().await;
    for words in
        ["AWORM1LZ", "WORM, which", "AOLD01L6", "generation", "ATAB01L9", "write-protected", "no readable barcode"]
    {
        assert!(attention.contains(words), "{words} is not in {attention}");
    }
    assert_eq!(site.cartridge("ATAB01L9").await["state"], "blank");
    site.stop().await;
    assert!(files(&site) == before);
}

#[tokio::test]
async fn a_cartridge_under_another_one_s_barcode_is_neither_read_nor_written() {
    let mut site = site_with("").await;
    site.put("vault", "a", &data(1, MIB)).await;
    site.flush_and_evict().await;
    site.stop().await;
    let (first, second, aside) =
        (site.cartridge_file(FIRST_CARTRIDGE), site.cartridge_file("TW0002L9"), site.path().join("x"));
    for (from, to) in [(&first, &aside), (&second, &first), (&aside, &second)] {
        fs::rename(from, to).unwrap();
    }
    let before = [&first, &second].map(|file| fs::read(file).unwrap());

    site.start().await;
    site.put("vault", "b", b"more").await;
    assert_cold_read(&site, "b", b"more").await;
    assert!(site.cartridge(FIRST_CARTRIDGE).await["note"].as_str().unwrap().contains("should hold volume"));
    assert!(site.cartridge("TW0002L9").await["note"].as_str().unwrap().contains("TW0001"));
    assert!(site.attention().await.contains("--roll-forward"));
    site.stop().await;
    assert!([&first, &second].map(|file| fs::read(file).unwrap()) == before);
}

#[tokio::test]
async fn a_drive_is_cleaned_when_it_or_the_operator_asks() {
    let site = site_with("drives = 1").await;
    assert!(site.cli(&["drive", "clean", "TWDRIVE1"]).await.failure().contains("no usable cleaning cartridge"));
    site.inject(&[Fault::new(Effect::Alert(20)).on_opcode(opcode::WRITE)]);
    site.put("vault", "a", b"text").await;
    site.cli(&["flush"]).await.success();
    wait_for_attention(&site, "asks to be cleaned").await;
    assert_eq!(site.metric("tapewell_drive_cleaning_needed").await, 1.0);

    create_cartridge(&site.cartridge_file("CLN001L1"), 4_000_000).unwrap();
    site.wait_for_metric("tapewell_drive_cleanings_total", |cleanings| cleanings == 1.0).await;
    assert_eq!(site.metric("tapewell_drive_cleaning_needed").await, 0.0);
    site.cli(&["drive", "clean", "TWDRIVE1"]).await.success();
    assert_eq!(site.metric("tapewell_drive_cleanings_total").await, 2.0);
    assert_cold_read(&site, "a", b"text").await;
}

#[tokio::test]
async fn statistics_come_from_the_last_poll_and_a_worn_cartridge_is_retired() {
    let mut site = site_with("drives = 1").await;
    site.inject(&[
        Fault::new(Effect::Alert(7)).on_opcode(opcode::WRITE),
        Fault::new(Effect::Alert(2)).on_opcode(opcode::WRITE),
    ]);
    site.put("vault", "a", &data(1, MIB)).await;
    site.cli(&["flush"]).await.success();
    wait_until("the alert", async || site.cartridge(FIRST_CARTRIDGE).await["state"] == "suspect").await;
    let metrics = site.metrics().await;
    assert!(
        metrics.contains(
            r#"tapewell_drive_tapealerts_total{drive="TWDRIVE1",flag="7",library="lib",name="media life"} 1"#
        )
    );
    assert_eq!(site.metric("tapewell_drive_corrected_errors_total").await, 1.0);
    assert!(site.metric("tapewell_drive_tape_bytes_total").await > MIB as f64);
    assert!(site.metric("tapewell_drive_remaining_bytes").await > 1e13);
    assert!(site.metric("tapewell_drive_compression_ratio").await >= 1.0);
    assert!(site.metric("tapewell_drive_seconds_total").await > 0.0);
    assert!(site.metric("tapewell_virtual_drive_seconds_total").await > 17.0);

    // A scrape that sent a command would wait out this load.
    site.configure("[[library]]\ndrives = 1\nmount_time = '1h'");
    site.restart().await;
    wait_until("the first poll", async || site.metrics().await.contains("tapewell_drive_temperature")).await;
    site.put("vault", "b", b"text").await;
    site.cli(&["flush", "--no-wait"]).await.success();
    site.wait_for_metric("tapewell_virtual_drive_seconds_total", |seconds| seconds >= 3600.0).await;
    assert_eq!(site.metric("tapewell_drive_temperature_celsius").await, 30.0);
    site.stop().await;
}

#[tokio::test]
async fn a_cartridge_that_a_crash_left_in_a_drive_is_found_there_in_either_of_two_libraries() {
    let library = |name: &str| {
        format!("[[library]]\nname = '{name}'\npath = '{name}'\nbarcode_prefix = '{name}'\ncartridges = 1\n")
    };
    let mut site = Site::running(&format!("[policy]\ncopies = 2\n{}{}", library("A"), library("B"))).await;
    site.create_bucket("vault").await;
    let body = data(1, MIB);
    site.put("vault", "a", &body).await;
    site.flush_and_evict().await;
    site.kill().await;
    site.start().await;
    for barcode in ["A00001L9", "B00001L9"] {
        let cartridge = site.cartridge(barcode).await;
        assert!(cartridge["place"]["drive"].is_string() && cartridge["used_bytes"] != 0, "{cartridge}");
    }
    assert!(site.get("vault", "a").await == body);
    assert_eq!(site.metric("tapewell_drive_mounts_total").await, 0.0);
    site.stop().await;
    site.cli(&["ltfs", "check", "B/B00001L9.tape"]).await.success();
}

#[tokio::test]
async fn a_lone_drive_asks_for_cartridges_by_name_and_goes_on_when_it_gets_them() {
    let mut site = Site::running("[policy]\ncopies = 2\n[[library]]\nchanger = false\ncartridges = 3").await;
    let tray = site.data_dir().join("library/drive");
    let insert =
        |site: &Site, file: &str| fs::rename(site.cartridge_file(file), tray.join(format!("{file}.tape"))).unwrap();
    site.create_bucket("vault").await;
    let body = data(1, MIB);
    site.put("vault", "a", &body).await;
    let feed = async {
        for (name, file) in [("TW0001", "TW0001L9"), ("TW0002", "TW0002L9")] {
            wait_for_attention(&site, &format!("Insert a blank cartridge into drive TWDRIVE1, and write {name} on it"))
                .await;
            insert(&site, file);
        }
    };
    tokio::join!(site.flush_and_evict(), feed);

    site.stop().await;
    fs::rename(tray.join("TW0002L9.tape"), site.cartridge_file("TW0002L9")).unwrap();
    site.start().await;
    let feed = async {
        wait_for_attention(&site, "Insert cartridge TW000").await;
        let wanted = if site.attention().await.contains("cartridge TW0001") { "TW0001L9" } else { "TW0002L9" };
        insert(&site, "TW0003L9");
        wait_for_attention(&site, "The last one was ejected: it holds nothing").await;
        insert(&site, wanted);
    };
    assert!(tokio::join!(site.get("vault", "a"), feed).0 == body);
    assert!(site.log().contains("Insert cartridge TW000") && !site.attention().await.contains("Insert"));
    assert_eq!(site.metric("tapewell_drive_job_failures_total").await, 0.0);
}

#[tokio::test]
async fn a_drive_test_needs_consent_and_a_scratch_cartridge_which_it_leaves_blank() {
    let mut site = site_with("").await;
    site.put("vault", "a", b"text").await;
    site.flush_and_evict().await;
    let test = async |site: &Site, more: &[&str]| {
        site.cli(&[&["drive", "test", "TWDRIVE2", "--size", "4 MiB"], more].concat()).await
    };
    assert!(test(&site, &["TW0002L9", "--yes"]).await.failure().contains("in use"));
    site.stop().await;
    let mut other = open_cartridge(&site.cartridge_file("TW0003L9"), Access::ReadWrite).unwrap();
    other.write(b"a tar archive").and_then(|_| other.flush(1)).unwrap();
    drop(other);

    assert!(test(&site, &["TW0002L9"]).await.failure().contains("--yes"));
    assert!(test(&site, &["NOSUCHL9", "--yes"]).await.failure().contains("no cartridge"));
    for faults in [vec![Fault::unreadable(FIRST_CARTRIDGE, 0, 0..=2)], vec![]] {
        site.inject(&faults);
        assert!(test(&site, &[FIRST_CARTRIDGE, "--yes", "--overwrite"]).await.failure().contains("one of Tapewell's"));
    }
    assert!(test(&site, &["TW0003L9", "--yes"]).await.failure().contains("--overwrite"));
    test(&site, &["TW0003L9", "--yes", "--overwrite"]).await.success();
    let report = test(&site, &["TW0003L9", "--yes", "--json"]).await.json();
    let steps = report["steps"].as_array().unwrap();
    assert!(steps.len() >= 20 && steps.iter().all(|step| step["outcome"] == "ok"), "{report}");

    site.inject(&[Fault::new(Effect::CorruptData).on_opcode(opcode::READ).at_blocks(1, 9..=9).always()]);
    assert!(test(&site, &["TW0003L9", "--yes"]).await.failure().contains("came back changed"));
    site.inject(&[]);
    site.start().await;
    assert_eq!(site.get("vault", "a").await, b"text");
}

#[tokio::test]
async fn a_scsi_library_that_makes_no_sense_is_refused_with_the_reason() {
    let cases = [
        ("", "must list serials"),
        ("drives = 2", "SERIAL"),
        ("drives = ['AAA1', 'AAA2']", "exactly one drive"),
        ("changer = 'LIB1'\ndrives = ['AAA1@256', 'AAA2@256']", "twice"),
        ("changer = 'LIB1'\ndrives = ['AAA1']\ncapacity = '1 TB'", "unknown key"),
    ];
    for (keys, reason) in cases {
        let site = Site::stopped(&format!("[[library]]\nkind = 'scsi'\n{keys}"));
        assert!(site.cli(&["config", "check"]).await.failure().contains(reason), "{keys}");
    }
}
