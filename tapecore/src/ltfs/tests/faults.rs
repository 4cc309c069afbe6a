//! Faults that the emulator injects into the commands of a volume's life.

use super::*;
use crate::drive::DriveError;
use crate::emulator::{Effect, Fault, LibraryConfig, LoneDrive};
use crate::scsi::command::opcode;

const CAPACITY_BYTES: u64 = 100_000_000;
const BATCHES: [&[&str]; 2] = [&["a", "b", "c", "d", "e", "f", "g"], &["h"]];

fn lone_drive() -> (TempDir, LoneDrive) {
    let directory = TempDir::new().unwrap();
    let (path, config) =
        (directory.path().join("TW0001L9.tape"), LibraryConfig::instant(directory.path(), CAPACITY_BYTES));
    emulator::create_cartridge(&path, CAPACITY_BYTES).unwrap();
    let lone = LoneDrive::new(&config).unwrap();
    lone.insert(&path, emulator::Access::ReadWrite).unwrap();
    (directory, lone)
}

/// What a server does with a cartridge for which it has recorded the UUID.
fn take_up(drive: &mut Drive) -> Result<Volume, LtfsError> {
    match probe(drive)? {
        Contents::Ltfs(_) => Volume::mount(drive, Access::Write),
        _ => Volume::format(drive, &small_blocks()),
    }
}

fn live(drive: &mut Drive, synced: &mut usize) -> Result<(), LtfsError> {
    let mut volume = take_up(drive)?;
    for batch in BATCHES {
        write_batch(&mut volume, drive, batch)?;
        *synced += 1;
    }
    volume.unmount(drive)
}

/// Runs `work` with a fault at one command, and then restarts. False if the work had fewer commands.
fn strike(lone: &LoneDrive, effect: Effect, step: u64, work: impl FnOnce(&mut Drive)) -> bool {
    let (mut drive, controls) = (lone.open_loaded().unwrap(), lone.controls());
    let first = controls.command_count();
    controls.inject(Fault::new(effect).after(step));
    work(&mut drive);
    let has_struck = controls.command_count() > first + step;
    controls.clear_faults();
    controls.restore_power();
    has_struck
}

fn assert_recovers(lone: &LoneDrive, synced: usize, what: &str) {
    let drive = &mut lone.open_loaded().unwrap();
    take_up(drive).unwrap_or_else(|error| panic!("{what}: {error}"));
    let found = files(&assert_consistent(drive), drive);
    // A sync that reported a failure may still have reached the tape, but only whole.
    assert!(
        (synced..=BATCHES.len().min(synced + 1)).any(|count| found == BATCHES[..count].concat()),
        "{what}: {found:?}"
    );
}

#[test]
fn no_fault_at_any_command_of_a_format_a_batch_or_an_unmount_loses_a_synced_file() {
    let cuts = [(0, false), (2, true), (u64::MAX, false)];
    let cuts = cuts.map(|(keep, torn)| Effect::PowerCut { keep, torn });
    for effect in cuts.into_iter().chain([Effect::Reset, Effect::Deferred, Effect::Twice]) {
        for step in 0.. {
            let ((_directory, lone), mut synced) = (lone_drive(), 0);
            // A label with a record twice is not provably ours, so that cartridge is rightly left alone.
            if effect == Effect::Twice {
                take_up(&mut lone.open_loaded().unwrap()).unwrap();
            }
            if !strike(&lone, effect, step, |drive| _ = live(drive, &mut synced)) {
                assert!(step > 50 && synced == BATCHES.len());
                break;
            }
            assert_recovers(&lone, synced, &format!("{effect:?} at command {step}"));
        }
    }
}

#[test]
fn power_may_fail_again_at_any_command_of_a_recovery() {
    let cut = Effect::PowerCut { keep: u64::MAX, torn: true };
    for step in 0.. {
        let (_directory, lone) = lone_drive();
        strike(&lone, cut, u64::MAX / 2, |drive| {
            let mut volume = take_up(drive).unwrap();
            write_batch(&mut volume, drive, BATCHES[0]).unwrap();
            // Two records of data, a filemark and one record of the index.
            let torn = volume.data_end().block + 4;
            lone.controls().inject(Fault::new(cut).at_blocks(1, torn..=torn));
            write_batch(&mut volume, drive, BATCHES[1]).unwrap_err();
        });
        let has_struck = strike(&lone, cut, step, |drive| {
            if let Ok(volume) = take_up(drive) {
                assert!(volume.findings().contains(&Finding::MissingEndOfData { partition: 1 }));
                assert!(volume.findings().iter().any(|finding| matches!(finding, Finding::TornIndex { .. })));
            }
        });
        assert_recovers(&lone, 1, &format!("command {step}"));
        if !has_struck {
            break;
        }
    }
}

#[test]
fn an_index_with_a_record_twice_stays_torn_when_its_recovery_is_cut_short() {
    for step in 0.. {
        let (_directory, lone) = lone_drive();
        let drive = &mut lone.open_loaded().unwrap();
        let mut volume = take_up(drive).unwrap();
        write_batch(&mut volume, drive, BATCHES[0]).unwrap();
        // After two records of data and a filemark.
        let first = volume.data_end().block + 3;
        lone.controls().inject(Fault::new(Effect::Twice).at_blocks(1, first..=first));
        write_batch(&mut volume, drive, BATCHES[1]).unwrap_err();

        let has_struck =
            strike(&lone, Effect::PowerCut { keep: u64::MAX, torn: false }, step, |drive| _ = take_up(drive));
        assert_recovers(&lone, 1, &format!("command {step}"));
        if !has_struck {
            break;
        }
    }
}

#[test]
fn after_a_failed_write_a_volume_writes_nothing_more() {
    let (_directory, lone) = lone_drive();
    let drive = &mut lone.open_loaded().unwrap();
    let mut volume = take_up(drive).unwrap();
    lone.controls().inject(Fault::new(Effect::Medium).on_opcode(opcode::WRITE).after(1));
    assert!(matches!(write_batch(&mut volume, drive, &["a"]), Err(LtfsError::Drive(DriveError::Medium(_)))));
    assert_eq!(volume.index().find("a"), None);
    assert!(matches!(write_batch(&mut volume, drive, &["b"]), Err(LtfsError::NeedsMount)));
    assert!(matches!(volume.unmount(drive), Err(LtfsError::NeedsMount)));
}

#[test]
fn either_partition_is_enough_if_the_others_label_or_index_is_unreadable() {
    for (partition, block) in [(0, 0), (0, 5), (1, 2), (1, 10)] {
        let (_directory, lone) = lone_drive();
        let drive = &mut lone.open_loaded().unwrap();
        let mut volume = take_up(drive).unwrap();
        write_batch(&mut volume, drive, &["a"]).unwrap();
        volume.unmount(drive).unwrap();
        lone.controls()
            .inject(Fault::new(Effect::Medium).on_opcode(opcode::READ).at_blocks(partition, block..=block).always());
        let volume = Volume::mount(drive, Access::Read).unwrap();
        assert!(!volume.findings().is_empty());
        assert_eq!(files(&volume, drive), ["a"]);
    }
}

#[test]
fn adjacent_reads_neither_move_the_head_nor_read_a_block_twice() {
    let (_directory, lone) = lone_drive();
    let (drive, data) = (&mut lone.open_loaded().unwrap(), content("long").repeat(4));
    let mut volume = take_up(drive).unwrap();
    let mut out = volume.appender(drive).unwrap();
    let start = out.write(&data).unwrap();
    out.sync().unwrap();

    lone.controls().start_trace();
    let (mut reader, mut read) = (ExtentReader::new(BLOCK), vec![0; data.len()]);
    for range in [0..100, 100..100, 100..4096, 4096..13_000, 13_000..data.len()] {
        reader.read(drive, start, range.start as u64, &mut read[range]).unwrap();
    }
    let trace = lone.controls().take_trace();
    let count = |code| trace.iter().filter(|command| command.cdb[0] == code).count();
    assert!(read == data);
    assert_eq!((count(opcode::READ), count(opcode::LOCATE)), (data.len().div_ceil(4096), 1));
}
