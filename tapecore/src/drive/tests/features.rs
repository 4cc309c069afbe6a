//! Optional features, with and without a drive that has them.

use super::*;
use crate::emulator::{DriveModel, create_cartridge};

fn key(name: &str, byte: u8) -> Key {
    Key { id: KeyId::parse(format!("{name:0>12}").as_bytes()).unwrap(), secret: [byte; 32] }
}

#[test]
fn a_drive_without_features_still_holds_data_and_says_what_it_lacks() {
    let bare = DriveModel {
        configuration_extension: false,
        reservations: false,
        encryption: false,
        ..DriveModel::of(Media::Lto5)
    };
    let mut bench = Bench::with(|config| config.model = bare);
    let drive = &mut bench.drive;
    let features = [
        drive.set_block_protection(true),
        drive.set_append_only(true),
        drive.reserve_before_end(1),
        drive.reserve(7),
        drive.can_encrypt(),
        drive.access_order_limit().map(|limit| limit.is_some()),
        drive.wrap_ends(1).map(|ends| ends.is_some()),
    ];
    assert!(features.iter().all(|feature| matches!(feature, Ok(false))), "{features:?}");
    drive.allow_overwrite().unwrap();
    bench.write(&["a"]);

    bench.drive.set_keys(vec![key("A", 1)]);
    assert!(bench.drive.encrypt_with(Some(key("A", 1).id)).is_err());
    assert!(bench.drive.write(b"secret").is_err(), "it must not be written in the clear");
    assert_eq!(bench.contents(), ["a"]);
}

#[test]
fn append_only_mode_stops_an_overwrite_that_was_not_announced() {
    let mut bench = Bench::new();
    assert!(bench.drive.set_append_only(true).unwrap());
    bench.write(&["a", "b"]);
    bench.drive.locate(at(1, 1)).unwrap();
    assert!(matches!(bench.drive.write(b"x"), Err(DriveError::PositionLost(_))));
    bench.drive.locate(at(1, 1)).unwrap();
    bench.drive.allow_overwrite().unwrap();
    bench.write(&["c"]);
    assert_eq!(bench.contents(), ["a", "c"]);
    bench.drive.format_two_partitions().unwrap();
    assert!(!bench.drive.set_append_only(false).unwrap());
    bench.put_away();
    assert!(bench.drive.set_append_only(false).unwrap());
}

#[test]
fn every_setting_is_back_after_a_reset() {
    let mut bench = Bench::new();
    let drive = &mut bench.drive;
    let taken = [drive.set_compression(false), drive.set_append_only(true), drive.reserve_before_end(2_000_000)];
    assert!(taken.into_iter().all(Result::unwrap) && drive.prevent_removal(true).unwrap());
    drive.set_keys(vec![key("A", 1)]);
    drive.encrypt_with(Some(key("A", 1).id)).unwrap();
    let pages = |drive: &mut Drive| {
        [(0x0A, 0xF0), (0x0F, 0), (0x10, 1)].map(|(code, sub)| drive.mode_page(code, sub, 8).unwrap())
    };
    let before = pages(drive);

    bench.inject(Fault::new(Effect::Reset));
    assert!(bench.drive.position().is_err());
    assert!(pages(&mut bench.drive).iter().zip(&before).all(|(now, before)| now != before));
    let (located, sent) = bench.traced(|drive| drive.locate(at(1, 0)));
    assert!(located.is_ok() && sent.contains(&PREVENT_ALLOW));
    assert_eq!(pages(&mut bench.drive), before);
    bench.write(&["secret"]);
    bench.drive.locate(at(1, 0)).unwrap();
    assert_eq!(bench.drive.key_of_next_record().unwrap().as_deref(), Some("00000000000A"));
}

#[test]
fn encrypted_records_need_their_own_key_and_the_file_shows_neither() {
    let mut bench = Bench::new();
    let (old, new) = (key("OLD", 0xA1), key("NEW", 0xB2));
    bench.drive.set_keys(vec![old.clone(), new.clone()]);
    for (id, text) in [(None, "open"), (Some(old.id), "first secret"), (Some(new.id), "second secret"), (None, "open")]
    {
        bench.drive.encrypt_with(id).unwrap();
        bench.write(&[text]);
    }
    assert_eq!(bench.contents(), ["open", "first secret", "second secret", "open"]);
    let file = std::fs::read(bench.path("TW0001L9")).unwrap();
    let holds = |needle: &[u8]| file.windows(needle.len()).any(|window| window == needle);
    assert!(holds(b"open") && !holds(b"secret") && !holds(&old.secret) && !holds(&new.secret));
    assert!(!format!("{old:?}").contains("161"));

    let mut bench = bench.restart(|_| {});
    for keys in [vec![new.clone()], vec![Key { secret: [0; 32], ..old.clone() }]] {
        bench.drive.set_keys(keys);
        bench.drive.locate(at(1, 1)).unwrap();
        let error = bench.drive.read(&mut [0; 64]).unwrap_err();
        assert!(matches!(&error, DriveError::MissingKey { id } if id == "000000000OLD"), "{error}");
        assert!(!error.blames_cartridge() && !error.blames_drive());
    }
}

#[test]
fn reading_under_another_key_does_not_change_the_key_for_writing() {
    let mut bench = Bench::new();
    bench.drive.set_keys(vec![key("A", 1), key("B", 2)]);
    for name in ["A", "B"] {
        bench.drive.encrypt_with(Some(key(name, 0).id)).unwrap();
        bench.write(&[name]);
    }
    assert_eq!(bench.contents(), ["A", "B"]);
    bench.write(&["B again"]);
    bench.drive.locate(at(1, 2)).unwrap();
    assert_eq!(bench.drive.key_of_next_record().unwrap().as_deref(), Some("00000000000B"));
}

#[test]
fn a_cartridge_goes_on_with_the_key_that_it_began_with() {
    let mut bench = Bench::new();
    let (old, new) = (key("OLD", 1), key("NEW", 2));
    bench.drive.set_keys(vec![old.clone(), new.clone()]);
    for began_with in [Some(old.id), None] {
        bench.drive.locate(at(0, 0)).unwrap();
        bench.drive.encrypt_with(began_with).unwrap();
        bench.write(&["label"]);
        bench.drive.encrypt_with(Some(new.id)).unwrap();
        assert_eq!(bench.drive.adopt_cartridge_key().unwrap(), began_with);
        bench.write(&["more"]);
        bench.drive.locate(at(0, 1)).unwrap();
        assert_eq!(bench.drive.key_of_next_record().unwrap(), began_with.map(|id| id.to_string()));
    }
}

#[test]
fn a_key_that_another_program_left_in_the_drive_encrypts_nothing_of_ours() {
    let mut bench = Bench::new();
    bench.write(&["a"]);
    let mut other = bench.other_host();
    other.set_keys(vec![key("X", 9)]);
    other.encrypt_with(Some(key("X", 9).id)).unwrap();
    bench.write(&["b"]);
    assert_eq!(bench.contents(), ["a", "b"]);
    bench.drive.locate(at(1, 1)).unwrap();
    assert_eq!(bench.drive.key_of_next_record().unwrap(), None);
}

#[test]
fn a_reservation_keeps_another_host_out_until_the_driver_is_dropped() {
    let mut bench = Bench::new();
    let mut other = bench.other_host();
    assert!(bench.drive.reserve(0xA).unwrap());
    assert!(matches!(other.locate(at(1, 0)), Err(DriveError::Reserved(_))));
    assert!(other.reserve(0xB).unwrap_err().to_string().contains("000000000000000a"));
    bench.write(&["a"]);
    bench.drive.flush(0).unwrap();
    drop(bench.drive);
    assert!(other.reserve(0xB).unwrap());
    assert_eq!(contents(&mut other, 1), ["a"]);
}

#[test]
fn a_host_takes_its_own_reservation_up_again_over_a_new_path() {
    let mut bench = Bench::new();
    assert!(bench.drive.reserve(0xA).unwrap());
    let mut again = Drive::open_reserved(bench.library.drive_from_other_host(0).unwrap(), 0xA).unwrap();
    assert_eq!(contents(&mut again, 1).len(), 0);
    assert!(matches!(bench.drive.write(b"x"), Err(DriveError::Reserved(_))));
}

#[test]
fn cartridges_of_other_generations_and_kinds_are_told_apart() {
    let mut bench = Bench::with(|config| config.model = DriveModel::of(Media::Lto7));
    for barcode in ["OLD001L5", "OLD002L6", "NEW001L8", "WRM001LX"] {
        create_cartridge(&bench.path(barcode), 8_000_000).unwrap();
    }
    let mut look = |barcode| {
        bench.mount(barcode)?;
        let medium = bench.drive.medium()?;
        Ok((medium.media, medium.kind, medium.writable, bench.drive.format_two_partitions().is_ok()))
    };
    assert_eq!(look("OLD001L5").unwrap(), (Some(Media::Lto5), CartridgeKind::Data, false, false));
    assert_eq!(look("OLD002L6").unwrap(), (Some(Media::Lto6), CartridgeKind::Data, true, true));
    assert_eq!(look("WRM001LX").unwrap(), (Some(Media::Lto7), CartridgeKind::Worm, true, false));
    assert!(matches!(look("NEW001L8"), Err(DriveError::Unusable(_))));
}

#[test]
fn product_names_give_the_generation_and_an_lto_9_load_may_take_hours() {
    let names = ["ULT3580-TD8", "ULTRIUM-HH9", "Ultrium 6-SCSI", "ULT3580-TDA", "Ultrium 10-SCSI", "03592E08"];
    assert_eq!(names.map(media::generation_of_product), [Some(8), Some(9), Some(6), Some(10), Some(10), None]);
    let load_seconds =
        |generation, recommended| timeouts::Timeouts { generation, recommended }.of(LOAD_UNLOAD).as_secs();
    assert_eq!(load_seconds(Some(9), vec![(LOAD_UNLOAD, 960)]), 9000);
    assert_eq!(load_seconds(None, Vec::new()), 9000);
    assert_eq!(load_seconds(Some(8), Vec::new()), 960);
    assert_eq!(load_seconds(Some(8), vec![(LOAD_UNLOAD, 1234)]), 1234);
}

#[test]
fn alerts_are_reported_once_and_error_counts_add_up_over_loads() {
    let mut bench = Bench::half_flushed();
    for round in 1..=2 {
        bench.strike(READ, Effect::Medium);
        assert_eq!(bench.contents(), ["a", "b"]);
        let statistics = bench.drive.poll_statistics().unwrap();
        assert_eq!(statistics.alerts, [Alert(3), Alert(5)]);
        assert_eq!((statistics.counters.uncorrected_read_errors, statistics.counters.read_bytes), (round, 2 * round));
        assert_eq!((statistics.temperature_celsius, statistics.read_compression_ratio), (Some(30), Some(1.0)));
        assert_eq!(statistics.capacity.unwrap().total_bytes, 13_000_000);
        assert_eq!(bench.drive.poll_statistics().unwrap().alerts, []);
        bench.mount("TW0001L9").unwrap();
    }
}

#[test]
fn a_cleaning_cartridge_cleans_fifty_times() {
    let mut bench = Bench::new();
    create_cartridge(&bench.path("CLN001L1"), 4_000_000).unwrap();
    for used in 0..=50 {
        bench.inject(Fault::new(Effect::Alert(20)));
        bench.put_away();
        assert!(bench.drive.poll_statistics().unwrap().needs_cleaning);
        let inventory = bench.changer.inventory().unwrap();
        bench.changer.move_cartridge(inventory.find("CLN001L1").unwrap().address, inventory.drives[0].address).unwrap();
        bench.drive.wait_for_cleaning().unwrap();
        let statistics = bench.drive.poll_statistics().unwrap();
        let spent = statistics.alerts.iter().any(|alert| alert.advice() == Advice::ReplaceCleaningCartridge);
        assert_eq!((statistics.needs_cleaning, spent), (used == 50, used == 50));
    }
}
