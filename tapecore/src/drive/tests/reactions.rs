//! One test for each kind of condition that a drive reports.

use super::*;

fn sense((key, asc, ascq): (u8, u8, u8)) -> Effect {
    Effect::Sense(key, asc, ascq)
}

#[test]
fn short_blocks_filemarks_and_both_ends_of_the_data_are_no_errors() {
    let mut bench = Bench::new();
    bench.write(&["short"]);
    bench.drive.flush(1).unwrap();
    assert_eq!(bench.drive.space_filemarks(-2).unwrap(), Spaced::AtBeginning);
    let records = [(); 3].map(|()| bench.drive.read(&mut [0; 64]).unwrap());
    assert_eq!(records, [Record::Data(5), Record::Filemark, Record::EndOfData]);
    assert_eq!(bench.drive.space_filemarks(1).unwrap(), Spaced::AtEndOfData);
    assert!(matches!(bench.drive.locate(at(1, 3)), Err(DriveError::PastEndOfData)));
    assert_eq!(bench.drive.position().unwrap(), at(1, 2));
}

#[test]
fn a_write_that_warns_has_succeeded_and_is_not_sent_again() {
    for code in [(0, 0x00, 0x02), (0, 0x00, 0x07)] {
        let mut bench = Bench::new();
        bench.strike(WRITE, sense(code));
        assert_eq!(bench.drive.write(b"a").unwrap(), Appended::NearEnd);
        assert_eq!(bench.drive.write(b"b").unwrap(), Appended::NearEnd, "the warning may come only once");
        assert_eq!(bench.contents(), ["a", "b"]);
    }
}

#[test]
fn cleaning_requests_and_recovered_errors_are_successes_that_are_counted() {
    let cases =
        [((0, 0x00, 0x17), true, 0), ((0, 0x82, 0x82), true, 0), ((1, 0x17, 0), false, 1), ((1, 0x37, 0), false, 0)];
    for (code, needs_cleaning, recovered) in cases {
        let mut bench = Bench::new();
        bench.strike(WRITE, sense(code));
        assert_eq!(bench.drive.write(b"a").unwrap(), Appended::Ok);
        let statistics = bench.drive.poll_statistics().unwrap();
        assert_eq!((statistics.needs_cleaning, statistics.counters.recovered_errors), (needs_cleaning, recovered));
        assert_eq!(bench.contents(), ["a"]);
    }
}

#[test]
fn a_missing_end_mark_is_never_taken_for_the_end_of_data() {
    for code in [(8, 0x14, 0x03), (3, 0x14, 0x03)] {
        let mut bench = Bench::half_flushed();
        for opcode in [LOCATE, SPACE, READ] {
            bench.strike(opcode, sense(code));
        }
        assert!(matches!(bench.drive.locate_end(1), Err(DriveError::MissingEndOfData)));
        assert!(matches!(bench.drive.space_filemarks(1), Err(DriveError::MissingEndOfData)));
        assert!(matches!(bench.drive.read(&mut [0; 4]), Err(DriveError::MissingEndOfData)));
    }
}

#[test]
fn the_physical_end_leaves_the_record_unwritten() {
    let mut bench = Bench::half_flushed();
    bench.strike(WRITE, sense((0xD, 0x00, 0x02)));
    assert!(matches!(bench.drive.write(b"c"), Err(DriveError::EndOfTape)));
    assert_eq!(bench.contents(), ["a", "b"]);
}

#[test]
fn a_busy_drive_is_waited_for_but_not_for_ever() {
    let not_ready = [(2, 0x04, 0x01), (2, 0x04, 0x04), (2, 0x04, 0x07), (2, 0x30, 0x03)].map(sense);
    for effect in not_ready.into_iter().chain([Effect::Status(0x08), Effect::Status(0x28)]) {
        let mut bench = Bench::new();
        bench.inject(Fault::new(effect).on_opcode(WRITE).times(50));
        bench.write(&["a"]);
        assert_eq!(bench.contents(), ["a"]);
        bench.inject(Fault::new(effect).always());
        assert!(bench.drive.load().unwrap_err().blames_drive());
    }
}

#[test]
fn an_unloaded_cartridge_is_loaded_and_a_drive_that_needs_an_operator_fails() {
    let mut bench = Bench::new();
    bench.drive.unload().unwrap();
    assert_eq!(bench.drive.status().unwrap(), DriveStatus::Ejected);
    assert!(matches!(bench.drive.locate(at(1, 0)), Err(DriveError::NoCartridge)));
    // Some drives call themselves empty for a while after the robot has let go.
    bench.inject(Fault::new(sense((2, 0x3A, 0x00))).times(5));
    let (loaded, sent) = bench.traced(Drive::load);
    assert!(loaded.is_ok() && sent.contains(&LOAD_UNLOAD));

    for code in [(2, 0x04, 0x03), (2, 0x04, 0x12)] {
        bench.strike(TEST_UNIT_READY, sense(code));
        assert!(bench.drive.load().unwrap_err().blames_drive());
    }
}

#[test]
fn a_reset_or_a_changed_cartridge_voids_the_buffer_until_the_position_is_proved() {
    for (effect, left) in [(Effect::Reset, &["a", "c"][..]), (sense((6, 0x28, 0x00)), &["a", "b", "c"])] {
        let mut bench = Bench::half_flushed();
        bench.strike(WRITE, effect);
        assert!(matches!(bench.drive.write(b"x"), Err(DriveError::PositionLost(_))));
        bench.drive.position().unwrap();
        bench.assert_refuses_to_write();
        assert!(bench.drive.read(&mut [0; 4]).is_err() && bench.drive.space_filemarks(1).is_err());
        bench.drive.locate_end(1).unwrap();
        bench.write(&["c"]);
        assert_eq!(bench.contents(), left);
    }
}

#[test]
fn a_drive_that_calls_a_freshly_erased_tape_changed_still_formats_it() {
    for erasures_before in [0, 1] {
        let mut bench = Bench::half_flushed();
        bench.inject(Fault::new(sense((6, 0x28, 0x00))).on_opcode(TEST_UNIT_READY).after(erasures_before));
        let (formatted, sent) = bench.traced(Drive::format_two_partitions);
        assert!(formatted.is_ok() && sent.iter().filter(|&&opcode| opcode == TEST_UNIT_READY).count() == 3);
        assert_eq!(bench.contents().len(), 0);
    }
}

#[test]
fn changed_settings_are_put_back_before_the_command_goes_again() {
    let mut bench = Bench::half_flushed();
    bench.other_host().set_block_protection(false).unwrap();
    let (written, sent) = bench.traced(|drive| drive.write(b"c"));
    assert!(written.is_ok() && sent.contains(&MODE_SELECT));
    for code in [(6, 0x2A, 0x01), (6, 0x2A, 0x02), (6, 0x3F, 0x01), (6, 0x2A, 0x11), (6, 0x2A, 0x12)] {
        bench.strike(WRITE, sense(code));
        let (written, sent) = bench.traced(|drive| drive.write(b"d"));
        assert!(written.is_ok() && sent.contains(&MODE_SENSE) && sent.contains(&SECURITY_IN));
    }
    assert_eq!(bench.contents().concat(), "abcddddd");
}

#[test]
fn a_lost_reservation_stops_the_writing_and_is_not_taken_back() {
    let taken_away = [(6, 0x2A, 0x03), (6, 0x2A, 0x04), (6, 0x2A, 0x05)].map(sense);
    for effect in taken_away.into_iter().chain([Effect::Status(0x18)]) {
        let mut bench = Bench::half_flushed();
        assert!(bench.drive.reserve(7).unwrap());
        bench.strike(WRITE, effect);
        let (written, sent) = bench.traced(|drive| drive.write(b"c"));
        assert!(matches!(written, Err(DriveError::Reserved(_))) && !sent.contains(&RESERVE_OUT));
        bench.assert_refuses_to_write();
    }
}

#[test]
fn a_write_error_blames_the_cartridge_and_voids_the_buffer() {
    for effect in [Effect::Medium, sense((3, 0x50, 0x00)), sense((3, 0x3B, 0x00))] {
        let mut bench = Bench::half_flushed();
        bench.strike(WRITE, effect);
        let error = bench.drive.write(b"c").unwrap_err();
        assert!(error.blames_cartridge() && !error.blames_drive());
        bench.assert_refuses_to_write();
    }
}

#[test]
fn an_unreadable_block_is_located_and_read_once_more() {
    for code in [(3, 0x11, 0x00), (3, 0x14, 0x00)] {
        let mut bench = Bench::half_flushed();
        bench.drive.locate(at(1, 0)).unwrap();
        bench.strike(READ, sense(code));
        let (record, sent) = bench.traced(|drive| drive.read(&mut [0; 4]));
        assert_eq!((record.unwrap(), sent), (Record::Data(1), vec![READ, LOCATE, READ_POSITION, READ]));

        bench.inject(Fault::new(sense(code)).on_opcode(READ).times(2));
        assert!(matches!(bench.drive.read(&mut [0; 4]), Err(DriveError::Medium(_))));
        bench.strike(LOCATE, sense(code));
        assert_eq!(bench.contents(), ["a", "b"]);
    }
}

#[test]
fn a_cartridge_that_cannot_be_used_is_failed_at_once() {
    for code in [(3, 0x30, 0x00), (5, 0x30, 0x02), (2, 0x30, 0x01), (3, 0x31, 0x00), (4, 0x52, 0x00), (4, 0x53, 0x00)] {
        let mut bench = Bench::new();
        bench.strike(TEST_UNIT_READY, sense(code));
        let (loaded, sent) = bench.traced(Drive::load);
        assert!(matches!(loaded, Err(DriveError::Unusable(_))) && sent == [TEST_UNIT_READY], "{code:X?}");
    }
}

#[test]
fn a_record_garbled_on_the_link_goes_once_more_and_then_the_drive_fails() {
    let mut bench = Bench::new();
    bench.strike(WRITE, Effect::CorruptLink);
    let (written, sent) = bench.traced(|drive| drive.write(b"a"));
    assert!(written.is_ok() && sent.ends_with(&[WRITE, READ_POSITION, WRITE]));
    bench.strike(READ, Effect::CorruptLink);
    assert_eq!(bench.contents(), ["a"]);
    assert_eq!(bench.drive.counters().link_checksum_errors, 2);

    bench.inject(Fault::new(Effect::CorruptLink).on_opcode(WRITE).times(2));
    assert!(bench.drive.write(b"b").unwrap_err().blames_drive());
    bench.drive.locate(at(1, 0)).unwrap();
    bench.inject(Fault::new(Effect::CorruptLink).on_opcode(READ).times(2));
    assert!(bench.drive.read(&mut [0; 4]).unwrap_err().blames_drive());
}

#[test]
fn a_hardware_error_blames_the_drive() {
    let mut bench = Bench::half_flushed();
    bench.strike(WRITE_FILEMARKS, Effect::Hardware);
    assert!(bench.drive.flush(1).unwrap_err().blames_drive());
    bench.assert_refuses_to_write();
    assert_eq!(bench.contents(), ["a"]);
}

#[test]
fn a_refused_command_is_not_repeated_and_an_optional_feature_is_then_absent() {
    for code in [(5, 0x20, 0x00), (5, 0x24, 0x00), (5, 0x26, 0x02)] {
        let mut bench = Bench::half_flushed();
        bench.strike(WRITE, sense(code));
        let (written, sent) = bench.traced(|drive| drive.write(b"c"));
        assert!(matches!(written, Err(DriveError::Refused(_))) && sent == [WRITE]);
        bench.strike(MODE_SELECT, sense(code));
        assert!(!bench.drive.reserve_before_end(1_000_000).unwrap());
    }
}

#[test]
fn removal_is_allowed_before_an_unload() {
    let mut bench = Bench::new();
    assert!(bench.drive.prevent_removal(true).unwrap());
    bench.strike(PREVENT_ALLOW, Effect::Status(0));
    assert!(bench.drive.unload().unwrap_err().to_string().contains("removal is prevented"));
    bench.drive.unload().unwrap();
}

#[test]
fn protection_refuses_a_write_and_two_kinds_mean_that_our_position_is_wrong() {
    let mut bench = Bench::half_flushed();
    bench.strike(WRITE, sense((7, 0x27, 0x00)));
    assert!(matches!(bench.drive.write(b"c"), Err(DriveError::WriteProtected)));
    for code in [(7, 0x30, 0x0C), (7, 0x5A, 0x02)] {
        bench.drive.locate_end(1).unwrap();
        bench.strike(WRITE, sense(code));
        assert!(matches!(bench.drive.write(b"c"), Err(DriveError::PositionLost(_))));
        bench.assert_refuses_to_write();
    }
}

fn unknown_outcomes() -> impl Iterator<Item = Effect> {
    let lost = [false, true].into_iter().flat_map(|ran| [Effect::LinkLost { ran }, Effect::OutOfMemory { ran }]);
    lost.chain([sense((0xB, 0x4B, 0x00)), Effect::Status(0x02)])
}

#[test]
fn after_an_unknown_outcome_the_position_decides_whether_a_write_goes_again() {
    for effect in unknown_outcomes() {
        let mut bench = Bench::new();
        assert!(bench.drive.set_append_only(true).unwrap());
        bench.write(&["a"]);
        bench.strike(WRITE, effect);
        let (written, sent) = bench.traced(|drive| drive.write(b"b"));
        assert!(written.is_ok() && sent.starts_with(&[WRITE, READ_POSITION]), "{effect:?}: {sent:02X?}");
        bench.strike(WRITE_FILEMARKS, effect);
        bench.drive.write_filemark().unwrap();
        bench.write(&["c"]);
        bench.strike(WRITE_FILEMARKS, effect);
        bench.drive.flush(1).unwrap();
        assert_eq!(bench.restart(|_| {}).contents().concat(), "ab|c|", "{effect:?}");
    }
}

#[test]
fn after_an_unknown_outcome_a_read_or_a_space_starts_again_from_where_it_began() {
    for effect in unknown_outcomes() {
        let mut bench = Bench::half_flushed();
        bench.drive.flush(3).unwrap();
        for opcode in [LOCATE, READ_POSITION, READ, SPACE] {
            bench.strike(opcode, effect);
        }
        assert_eq!(bench.contents().concat(), "ab|||");
        bench.drive.space_filemarks(-1).unwrap();
        assert_eq!(bench.drive.position().unwrap(), at(1, 4));
    }
}

#[test]
fn a_link_that_keeps_failing_fails_the_drive() {
    let mut bench = Bench::half_flushed();
    bench.inject(Fault::new(Effect::LinkLost { ran: false }).on_opcode(WRITE).always());
    assert!(bench.drive.write(b"c").unwrap_err().blames_drive());
    bench.assert_refuses_to_write();
}

#[test]
fn a_reset_behind_a_time_out_is_not_taken_for_an_unmoved_head() {
    let mut bench = Bench::half_flushed();
    bench.strike(WRITE, Effect::LinkLost { ran: false });
    bench.strike(READ_POSITION, Effect::Reset);
    assert!(matches!(bench.drive.write(b"c"), Err(DriveError::PositionLost(_))));
    assert_eq!(bench.contents(), ["a"]);
}

#[test]
fn a_write_that_the_kernel_sent_twice_is_caught_when_the_position_is_confirmed() {
    let mut bench = Bench::half_flushed();
    bench.strike(WRITE, Effect::Twice);
    bench.write(&["c"]);
    assert!(matches!(bench.drive.position(), Err(DriveError::PositionLost(_))));
    bench.assert_refuses_to_write();
}

#[test]
fn a_deferred_error_voids_the_buffer_whichever_command_meets_it() {
    type Operation = fn(&mut Drive) -> Result<(), DriveError>;
    let commands: [Operation; 6] = [
        |drive| drive.write(b"c").map(drop),
        |drive| drive.flush(1).map(drop),
        |drive| drive.position().map(drop),
        |drive| drive.locate(at(1, 0)),
        |drive| drive.capacity(1).map(drop),
        |drive| drive.read_attribute(0, 9).map(drop),
    ];
    for command in commands {
        let mut bench = Bench::half_flushed();
        bench.inject(Fault::new(Effect::Deferred));
        let error = command(&mut bench.drive).unwrap_err();
        assert!(matches!(error, DriveError::PositionLost(_)) && error.blames_cartridge());
        bench.assert_refuses_to_write();
        assert_eq!(bench.contents(), ["a"]);
    }
}

#[test]
fn a_deferred_error_that_a_statistics_poll_meets_also_fails_the_next_operation() {
    let mut bench = Bench::half_flushed();
    bench.strike(LOG_SENSE, Effect::Deferred);
    for _ in 0..2 {
        assert!(bench.drive.poll_statistics().is_err());
    }
    assert!(bench.drive.locate_end(1).unwrap_err().blames_cartridge());
    assert_eq!(bench.contents(), ["a"]);
}
