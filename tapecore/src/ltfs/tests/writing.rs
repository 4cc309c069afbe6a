use super::*;

#[test]
fn files_are_there_after_a_sync_and_the_volume_is_consistent_after_an_unmount() {
    let (_directory, mut drive, mut volume) = formatted();
    assert_consistent(&mut drive);
    write_batch(&mut volume, &mut drive, &["b/two", "a"]).unwrap();
    assert_eq!(files(&volume, &mut drive), ["a", "b/two"]);
    write_batch(&mut volume, &mut drive, &["b/three"]).unwrap();
    volume.unmount(&mut drive).unwrap();

    let volume = assert_consistent(&mut drive);
    assert_eq!(files(&volume, &mut drive), ["a", "b/three", "b/two"]);
    assert_eq!((volume.index().header().generation, &*volume.label().barcode), (3, "TW0001"));
    let coherency = drive.read_attribute(0, 0x080C).unwrap().unwrap().value;
    assert_eq!((coherency.len(), coherency[16], coherency[24]), (70, 3, 5));
}

#[test]
fn a_batch_that_is_dropped_is_in_no_index() {
    let (_directory, mut drive, mut volume) = formatted();
    write_batch(&mut volume, &mut drive, &["kept/one"]).unwrap();
    let mut out = volume.appender(&mut drive).unwrap();
    for path in ["kept/dropped", "dropped/two"] {
        put(&mut out, path, &content(path)).unwrap();
    }
    drop(out);
    write_batch(&mut volume, &mut drive, &["later"]).unwrap();
    put(&mut volume.appender(&mut drive).unwrap(), "last", &content("last")).unwrap();
    volume.unmount(&mut drive).unwrap();

    let volume = assert_consistent(&mut drive);
    assert_eq!(files(&volume, &mut drive), ["kept/one", "later"]);
    assert_eq!(volume.index().find("dropped"), None);
}

#[test]
fn paths_that_would_spoil_the_index_are_refused() {
    let (_directory, mut drive, mut volume) = formatted();
    let mut out = volume.appender(&mut drive).unwrap();
    put(&mut out, "a/b", b"x").unwrap();
    for path in ["a", "a/b", "a/b/c", "", "x//y", "..", "nul\0", "e\u{301}", &"n".repeat(256)] {
        assert!(matches!(put(&mut out, path, b"x"), Err(LtfsError::BadPath { .. })), "{path:?}");
    }
    let unwritten = File::of_runs([(out.write(b"x").unwrap(), 2)]);
    assert!(out.add("short", Entry::new(Kind::File(unwritten), Time::now())).is_err());
}

#[test]
fn a_volume_writes_nothing_to_a_tape_that_is_not_as_it_left_it() {
    let (_directory, mut drive, mut volume) = formatted();
    let (_other_directory, mut other) = blank(100_000_000);
    Volume::format(&mut other, &Format::new(Uuid::new_v4(), "")).unwrap();
    assert!(matches!(write_batch(&mut volume, &mut other, &["a"]), Err(LtfsError::WrongCartridge)));

    write_batch(&mut Volume::mount(&mut drive, Access::Write).unwrap(), &mut drive, &["theirs"]).unwrap();
    assert!(matches!(write_batch(&mut volume, &mut drive, &["a"]), Err(LtfsError::Misplaced { .. })));
    assert_eq!(files(&Volume::mount(&mut drive, Access::Read).unwrap(), &mut drive), ["theirs"]);
}

#[test]
fn only_a_blank_cartridge_is_formatted() {
    let is_refused = |tape: &mut Drive| matches!(Volume::format(tape, &small_blocks()), Err(LtfsError::NotBlank(_)));
    let (_directory, mut drive, volume) = formatted();
    assert_eq!(probe(&mut drive).unwrap(), Contents::Ltfs(volume.label().clone()));
    assert!(is_refused(&mut drive));

    let foreign: [fn(&mut Drive); 4] = [
        |tape| _ = tape.write(&[7; 100_000]).unwrap(),
        |tape| _ = tape.write_filemark().unwrap(),
        |tape| _ = tape.write(format!("VOL1ABC123L{:13}LTFS{:51}4", "", "").as_bytes()).unwrap(),
        |tape| {
            tape.format_two_partitions().unwrap();
            tape.locate(at(1, 0)).unwrap();
            tape.write(b"only in the second partition").unwrap();
        },
    ];
    for write in foreign {
        let (_directory, mut drive) = blank(100_000_000);
        assert_eq!(probe(&mut drive).unwrap(), Contents::Blank);
        drive.locate(at(0, 0)).unwrap();
        write(&mut drive);
        drive.flush(0).unwrap();
        assert!(matches!(probe(&mut drive).unwrap(), Contents::Foreign(_)));
        assert!(is_refused(&mut drive));
        Volume::format(&mut drive, &Format { overwrite: true, ..small_blocks() }).unwrap();
    }
}

#[test]
fn a_volume_that_is_filled_has_room_for_its_index_and_a_recovery() {
    // Large files fill the data partition, and tiny ones the index partition.
    for file_bytes in [300_000, 1] {
        let (_directory, mut drive) = blank(8_000_000);
        let mut volume = Volume::format(&mut drive, &small_blocks()).unwrap();
        let mut out = volume.appender(&mut drive).unwrap();
        let mut count = 0;
        while out.room(1000) >= file_bytes as u64 {
            put(&mut out, &format!("file{count}"), &vec![1; file_bytes]).unwrap();
            count += 1;
        }
        out.sync().unwrap();
        assert!(count > 10, "only {count} files fit");
        drive.write(b"left by a crash").unwrap();
        assert_eq!(Volume::mount(&mut drive, Access::Write).unwrap().repairs().len(), 2);
        assert_eq!(assert_consistent(&mut drive).index().children(EntryId::ROOT).len(), count);
    }
}
