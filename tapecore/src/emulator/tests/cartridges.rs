//! The `.tape` file.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};

use super::*;
use crate::drive::DriveError;

const HEAP: usize = 4096 + 2 * 32768;

fn read_only(path: &std::path::Path) -> Vec<String> {
    contents(&mut open_cartridge(path, Access::ReadOnly).unwrap(), 1)
}

/// A commit writes the heap, then one root, then the other, with a sync between each two.
#[test]
fn a_crash_at_any_stage_of_a_commit_leaves_the_old_state_or_the_new() {
    let mut bench = Bench::with(|config| config.durable = true);
    let path = bench.path("TW0001L9");
    bench.write(&["first", "old"]);
    bench.drive.locate(at(1, 1)).unwrap();
    let old = fs::read(&path).unwrap();
    bench.write(&["new"]);
    bench.drive.flush(0).unwrap();
    let new = fs::read(&path).unwrap();

    let crashed = bench.directory.path().join("crashed");
    let roots = [4096..4096 + 32768, 4096 + 32768..HEAP];
    for length in old.len()..=new.len() {
        fs::write(&crashed, [&old, &new[old.len()..length]].concat()).unwrap();
        assert_eq!(read_only(&crashed), ["first", "old"]);
    }
    for root in roots {
        for written in 0..100 {
            let mut bytes = [&old[..HEAP], &new[HEAP..]].concat();
            bytes[root.start..][..written].copy_from_slice(&new[root.start..][..written]);
            let whole = bytes[root.clone()] == new[root.clone()];
            fs::write(&crashed, bytes).unwrap();
            assert_eq!(read_only(&crashed), ["first", if whole { "new" } else { "old" }]);
        }
    }
}

#[test]
fn damage_to_a_cartridge_file_is_refused_or_harmless_and_never_an_older_state() {
    let mut bench = Bench::new();
    for record in ["a", "b"] {
        bench.write(&[record]);
        bench.drive.flush(0).unwrap();
    }
    let whole = fs::read(bench.path("TW0001L9")).unwrap();
    let damaged = bench.directory.path().join("damaged");
    let last_table = whole.len() - 62..whole.len();
    for offset in (0..52).chain(4096..4096 + 84).chain(36864..36864 + 84).chain(last_table) {
        let mut bytes = whole.clone();
        bytes[offset] ^= 0x81;
        fs::write(&damaged, bytes).unwrap();
        match open_cartridge(&damaged, Access::ReadOnly) {
            Ok(mut drive) => {
                assert_eq!((contents(&mut drive, 1), offset / 4096 % 8), (vec!["a".into(), "b".into()], 1))
            }
            Err(error) => assert!(matches!(error, EmulatorError::Invalid { .. }), "{error}"),
        }
    }
    for length in [0, 10, 5000, whole.len() - 1] {
        fs::write(&damaged, &whole[..length]).unwrap();
        assert!(matches!(open_cartridge(&damaged, Access::ReadWrite), Err(EmulatorError::Invalid { .. })));
    }
}

#[test]
fn records_are_stored_raw_in_one_run_and_a_format_removes_them() {
    let mut bench = Bench::new();
    let path = bench.path("TW0001L9");
    bench.write(&["recognisable"; 1000]);
    bench.drive.flush(0).unwrap();
    let bytes = fs::read(&path).unwrap();
    assert_eq!(bytes[HEAP..][..12_000], *"recognisable".repeat(1000).as_bytes());
    assert!(bytes.len() < HEAP + 12_000 + 64);

    fs::OpenOptions::new().write(true).open(&path).unwrap().write_all_at(b"R", HEAP as u64).unwrap();
    assert_eq!(bench.contents()[0], "Recognisable");
    bench.drive.format_two_partitions().unwrap();
    assert_eq!(fs::read(&path).unwrap().len(), HEAP);
}

#[test]
fn a_reader_beside_a_server_changes_nothing_and_notices_a_rewrite() {
    let mut bench = Bench::new();
    let path = bench.path("TW0001L9");
    bench.write(&["flushed"]);
    bench.drive.flush(0).unwrap();
    bench.write(&["buffered"]);
    let before = fs::read(&path).unwrap();
    let mut reader = open_cartridge(&path, Access::ReadOnly).unwrap();
    assert_eq!(contents(&mut reader, 1), ["flushed"]);
    assert!(matches!(reader.write(b"x"), Err(DriveError::WriteProtected)));
    assert_eq!(fs::read(&path).unwrap(), before);

    bench.drive.flush(0).unwrap();
    assert_eq!(contents(&mut reader, 1), ["flushed"]);
    bench.drive.format_two_partitions().unwrap();
    bench.write(&["another"]);
    reader.locate(at(1, 0)).unwrap();
    assert!(matches!(reader.read(&mut [0; 16]), Err(DriveError::PositionLost(_))));
}

#[test]
fn a_writer_and_a_server_keep_each_other_out() {
    let Bench { drive, changer, library, directory } = Bench::new();
    let (path, config) = (directory.path().join("TW0002L9.tape"), library.config().clone());
    assert!(matches!(open_cartridge(&path, Access::ReadWrite), Err(EmulatorError::InUse { .. })));
    drop((drive, changer, library));
    let writer = open_cartridge(&path, Access::ReadWrite).unwrap();
    assert!(matches!(VirtualLibrary::open(config.clone()), Err(EmulatorError::InUse { .. })));
    drop(writer);
    VirtualLibrary::open(config).unwrap();
}

#[test]
fn a_file_without_write_permission_is_write_protected() {
    let mut bench = Bench::new();
    fs::set_permissions(bench.path("TW0002L9"), fs::Permissions::from_mode(0o444)).unwrap();
    assert!(!bench.drive.is_write_protected().unwrap());
    bench.mount("TW0002L9").unwrap();
    assert!(bench.drive.is_write_protected().unwrap() && !bench.drive.medium().unwrap().writable);
    assert!(matches!(bench.drive.format_two_partitions(), Err(DriveError::WriteProtected)));
}

#[test]
fn a_blank_drive_has_one_empty_partition_and_never_replaces_a_file() {
    let directory = tempfile::tempdir().unwrap();
    let mut drive = blank_drive(directory.path(), 4_000_000).unwrap();
    assert_eq!((drive.partition_count().unwrap(), contents(&mut drive, 0).len()), (1, 0));
    assert!(is_cartridge_file(&directory.path().join("BLANK1L9.tape")) && !is_cartridge_file(directory.path()));
    assert!(blank_drive(directory.path(), 4_000_000).is_err());
}
