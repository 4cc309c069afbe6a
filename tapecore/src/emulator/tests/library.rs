//! The robot and the directory.

use std::fs;
use std::time::Duration;

use super::*;
use crate::changer::{ChangerError, ElementAddress};
use crate::drive::{DriveError, DriveStatus};
use crate::scsi::command::opcode;

fn barcodes(bench: &mut Bench) -> Vec<String> {
    let inventory = bench.changer.inventory().unwrap();
    let full = inventory.elements().filter(|element| element.full);
    full.map(|element| element.barcode.clone().unwrap_or("?".to_owned())).collect()
}

#[test]
fn a_restart_finds_the_cartridge_in_its_drive() {
    let mut bench = Bench::new().restart(|_| {});
    let inventory = bench.changer.inventory().unwrap();
    let station = inventory.drive_with_serial(&bench.drive.identity().serial).unwrap();
    assert_eq!((station.barcode.as_deref(), station.source), (Some("TW0001L9"), Some(ElementAddress(4096))));
    assert_eq!(bench.drive.status().unwrap(), DriveStatus::Loaded);
    assert!(matches!(
        bench.changer.move_cartridge(station.address, ElementAddress(4096)),
        Err(ChangerError::NotEjected(_))
    ));
    bench.put_away();
    assert_eq!(bench.changer.inventory().unwrap().find("TW0001L9").unwrap().address, ElementAddress(4096));
    assert_eq!(bench.drive.status().unwrap(), DriveStatus::Empty);
    assert!(matches!(bench.drive.load(), Err(DriveError::NoCartridge)));
}

#[test]
fn the_directory_says_which_cartridges_exist() {
    let mut bench = Bench::new();
    bench.write(&["precious"]);
    bench.put_away();
    fs::rename(bench.path("TW0001L9"), bench.path("TW0004L9")).unwrap();
    fs::write(bench.path("no label"), "not a cartridge").unwrap();
    assert_eq!(barcodes(&mut bench), ["TW0004L9", "TW0002L9", "?"]);

    let mut bench = bench.restart(|config| config.cartridges = 5);
    assert_eq!(barcodes(&mut bench), ["TW0004L9", "TW0002L9", "?", "TW0003L9", "TW0005L9"]);
    bench.mount("TW0004L9").unwrap();
    assert_eq!(bench.contents(), ["precious"]);

    fs::remove_file(bench.directory.path().join("library.json")).unwrap();
    let mut bench = bench.restart(|_| {});
    assert_eq!(barcodes(&mut bench), ["TW0002L9", "TW0003L9", "TW0004L9", "TW0005L9", "?"]);
}

#[test]
fn a_file_that_is_no_cartridge_fails_to_load_and_is_left_alone() {
    let mut bench = Bench::new();
    fs::write(bench.path("JUNK01L9"), "notes").unwrap();
    assert!(matches!(bench.mount("JUNK01L9"), Err(DriveError::Unusable(_))));
    bench.mount("TW0001L9").unwrap();
    assert_eq!(fs::read(bench.path("JUNK01L9")).unwrap(), b"notes");
}

#[test]
fn two_processes_share_a_library_but_not_a_drive() {
    let mut bench = Bench::new();
    bench.write(&["shared"]);
    let other = VirtualLibrary::open(bench.library.config().clone()).unwrap();
    assert!(matches!(other.drive(0), Err(EmulatorError::InUse { .. })));
    let (mut drive, mut changer) =
        (Drive::open(other.drive(1).unwrap()).unwrap(), Changer::open(other.changer()).unwrap());
    let (first, second) = (ElementAddress(256), ElementAddress(257));
    assert!(matches!(changer.move_cartridge(first, second), Err(ChangerError::NotEjected(_))));
    bench.drive.unload().unwrap();
    changer.move_cartridge(first, second).unwrap();
    drive.load().unwrap();
    assert_eq!(contents(&mut drive, 1), ["shared"]);
    assert_eq!(bench.drive.status().unwrap(), DriveStatus::Empty);
}

#[test]
fn a_long_mount_can_be_cut_short() {
    let mut bench = Bench::new().restart(|config| config.mount_time = Some(Duration::from_secs(86_400)));
    bench.put_away();
    bench.changer.move_cartridge(ElementAddress(4096), ElementAddress(256)).unwrap();
    assert_eq!(bench.drive.status().unwrap(), DriveStatus::Busy);
    std::thread::scope(|scope| {
        let loading = scope.spawn(|| bench.drive.load());
        bench.library.skip_waits();
        loading.join().unwrap().unwrap();
    });
    assert_eq!(bench.library.activity(0).loading, 86_400.0);
}

#[test]
fn streaming_is_no_faster_than_the_rate() {
    let mut bench = Bench::with(|config| config.rate = Some(1_000_000));
    let started = std::time::Instant::now();
    bench.write(&[&*"x".repeat(10_000); 5]);
    assert!(started.elapsed() >= Duration::from_millis(50));
}

#[test]
fn a_running_library_obeys_its_faults_file() {
    let mut bench = Bench::new();
    bench.write(&["a", "b"]);
    let read = |bench: &mut Bench, block| bench.drive.locate(at(1, block)).and_then(|()| bench.drive.read(&mut [0; 4]));
    save_faults(bench.directory.path(), &[Fault::unreadable("TW0001L9", 1, 1..=1)]).unwrap();
    assert!(read(&mut bench, 0).is_ok() && matches!(read(&mut bench, 1), Err(DriveError::Medium(_))));

    let file = bench.directory.path().join("faults.json");
    fs::write(&file, r#"[{"effect": "hardware", "device": "changer", "opcode": 165, "times": 2}]"#).unwrap();
    assert!(read(&mut bench, 1).is_ok());
    let moves = [(); 3].map(|()| bench.changer.move_cartridge(ElementAddress(4097), ElementAddress(16)).is_ok());
    assert_eq!(moves, [false, false, true]);

    fs::write(&file, r#"[{"effect": "gremlins"}]"#).unwrap();
    assert!(matches!(VirtualLibrary::open(bench.library.config().clone()), Err(EmulatorError::Invalid { .. })));
}

#[test]
fn a_fault_can_wait_for_the_nth_command() {
    let mut bench = Bench::new();
    bench.inject(Fault::new(Effect::Medium).on_opcode(opcode::WRITE).after(2));
    let before = bench.library.controls().command_count();
    assert_eq!([(); 3].map(|()| bench.drive.write(b"x").is_ok()), [true, true, false]);
    assert!(bench.library.controls().command_count() >= before + 3);
}

#[test]
fn impossible_settings_are_refused_before_anything_is_made() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("library");
    let edits: [fn(&mut LibraryConfig); 7] = [
        |config| config.barcode_prefix = "../x".to_owned(),
        |config| config.barcode_prefix = "CLN".to_owned(),
        |config| config.cartridges = 10_000,
        |config| config.drives = 0,
        |config| config.capacity_bytes = 1000,
        |config| config.time_scale = f64::NAN,
        |config| config.rate = Some(0),
    ];
    for edit in edits {
        let mut config = LibraryConfig::new(&path);
        edit(&mut config);
        assert!(matches!(VirtualLibrary::open(config), Err(EmulatorError::Config(_))) && !path.exists());
    }
}
