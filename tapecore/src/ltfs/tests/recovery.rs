//! Each state that a crash or damage leaves, made by hand so that its finding and its repair can be named.

use super::*;
use crate::drive::Record;

/// `old` is synced and in the index partition. The `new` files, whose index takes several records, are only synced.
fn crashed() -> (TempDir, Drive, Position) {
    let (directory, mut drive, mut volume) = formatted();
    write_batch(&mut volume, &mut drive, &["old"]).unwrap();
    volume.unmount(&mut drive).unwrap();
    let mut volume = Volume::mount(&mut drive, Access::Write).unwrap();
    let memory = drive.read_attribute(1, 0x080C).unwrap().unwrap();
    write_batch(&mut volume, &mut drive, &(0..20).map(|number| format!("new{number}")).collect::<Vec<_>>()).unwrap();
    drive.write_attribute(1, &memory).unwrap();
    (directory, drive, volume.index().header().location)
}

/// Writes a block's successors again, with the block's record changed and `dropped` blocks left off the end.
fn rewrite(drive: &mut Drive, from: Position, dropped: usize, edit: impl FnOnce(&mut Vec<u8>)) {
    drive.locate(from).unwrap();
    let (mut blocks, mut buffer) = (Vec::new(), vec![0; BLOCK as usize]);
    loop {
        match drive.read(&mut buffer).unwrap() {
            Record::Data(length) => blocks.push(buffer[..length].to_vec()),
            Record::Filemark => blocks.push(Vec::new()),
            Record::EndOfData => break,
        }
    }
    blocks.truncate(blocks.len().saturating_sub(dropped).max(1));
    edit(&mut blocks[0]);
    drive.locate(from).unwrap();
    drive.allow_overwrite().unwrap();
    for block in blocks {
        if block.is_empty() { drive.write_filemark() } else { drive.write(&block) }.unwrap();
    }
    drive.flush(0).unwrap();
}

fn replace(old: &'static str, new: &'static str) -> impl FnOnce(&mut Vec<u8>) {
    move |record| *record = String::from_utf8_lossy(record).replacen(old, new, 1).into_bytes()
}

/// Reads, recovers and extends the volume. Returns what the mount found and did.
fn recover(drive: &mut Drive, file_count: usize) -> (Vec<Finding>, Vec<Repair>) {
    let ends = |drive: &mut Drive| [0, 1].map(|partition| drive.locate_end(partition).unwrap());
    let before = ends(drive);
    let expected = files(&Volume::mount(drive, Access::Read).unwrap(), drive);
    assert_eq!((expected.len(), ends(drive)), (file_count, before));

    let mut volume = Volume::mount(drive, Access::Write).unwrap();
    let report = (volume.findings().to_vec(), volume.repairs().to_vec());
    assert_eq!(files(&assert_consistent(drive), drive), expected);
    write_batch(&mut volume, drive, &["after"]).unwrap();
    volume.unmount(drive).unwrap();
    assert_eq!(files(&assert_consistent(drive), drive).len(), file_count + 1);
    report
}

#[test]
fn a_newer_data_partition_wins_whatever_cartridge_memory_says() {
    let (_directory, mut drive, _) = crashed();
    let (findings, repairs) = recover(&mut drive, 21);
    assert_eq!(findings, [Finding::IndexPartitionStale { generation: Some(2) }]);
    assert_eq!(repairs, [Repair::IndexPartitionRewritten { generation: 3 }]);
}

#[test]
fn data_after_the_last_index_is_left_behind_a_new_one() {
    for filemarks in 0..3 {
        let (_directory, mut drive, _) = crashed();
        let from = drive.locate_end(1).unwrap();
        drive.write(b"data").unwrap();
        drive.flush(filemarks).unwrap();
        let (findings, repairs) = recover(&mut drive, 21);
        assert!(findings.contains(&Finding::Unindexed { from, blocks: 1 + u64::from(filemarks) }));
        assert_eq!(repairs[0], Repair::IndexAppended { generation: 4 });
    }
}

#[test]
fn a_torn_index_counts_for_nothing_even_after_a_recovery_that_was_cut_short() {
    for filemarks in 0..2 {
        let (_directory, mut drive, index) = crashed();
        rewrite(&mut drive, index, 2, |_| {});
        drive.flush(filemarks).unwrap();
        assert!(recover(&mut drive, 1).0.contains(&Finding::TornIndex { at: index }));
    }
}

#[test]
fn a_whole_index_gets_its_missing_filemark() {
    let (_directory, mut drive, index) = crashed();
    rewrite(&mut drive, index, 1, |_| {});
    assert_eq!(recover(&mut drive, 21).1, [Repair::FilemarkAdded, Repair::IndexPartitionRewritten { generation: 3 }]);
}

#[test]
fn the_index_partition_is_rebuilt_from_any_state() {
    let damages: [fn(&mut Drive); 6] = [
        |drive| rewrite(drive, at(0, 3), usize::MAX, |_| {}),
        |drive| rewrite(drive, at(0, 4), usize::MAX, |_| {}),
        |drive| rewrite(drive, at(0, 5), 2, |_| {}),
        |drive| rewrite(drive, at(0, 5), 1, |_| {}),
        |drive| rewrite(drive, at(0, 5), 0, |record| record.fill(0)),
        |drive| rewrite(drive, at(0, 5), 0, replace("<length>", "<lenght>")),
    ];
    for damage in damages {
        let (_directory, mut drive, _) = crashed();
        Volume::mount(&mut drive, Access::Write).unwrap();
        damage(&mut drive);
        assert_eq!(recover(&mut drive, 21).1, [Repair::IndexPartitionRewritten { generation: 3 }]);
        assert_eq!(assert_consistent(&mut drive).index().header().location, at(0, 5));
    }
}

#[test]
fn a_damaged_newest_index_is_never_passed_over_silently() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |record| replace("<length>", "<lenght>")(record),
        |record| replace("2.4.0", "3.0.0")(record),
        |record| replace("<startblock>", "<startblock>1")(record),
        |record| record.fill(0),
    ];
    for damage in damages {
        let (_directory, mut drive, index) = crashed();
        rewrite(&mut drive, index, 0, damage);
        for access in [Access::Read, Access::Write] {
            assert!(
                matches!(Volume::mount(&mut drive, access), Err(LtfsError::DamagedIndex { at, .. }) if at == index)
            );
        }
        assert_eq!(files(&Volume::mount(&mut drive, Access::ReadOlder).unwrap(), &mut drive), ["old"]);
        Volume::mount(&mut drive, Access::RepairWithLoss).unwrap();
        assert_eq!(files(&assert_consistent(&mut drive), &mut drive), ["old"]);
    }
}

#[test]
fn the_index_partition_stands_in_for_a_damaged_index() {
    let (_directory, mut drive, index) = crashed();
    Volume::mount(&mut drive, Access::Write).unwrap();
    rewrite(&mut drive, index, 0, |record| record.fill(0));
    assert_eq!(recover(&mut drive, 21).1[0], Repair::IndexAppended { generation: 4 });
}

#[test]
fn a_volume_that_lost_a_synced_index_is_read_but_not_written() {
    let (_directory, mut drive, index) = crashed();
    Volume::mount(&mut drive, Access::Write).unwrap();
    rewrite(&mut drive, at(1, index.block - 2), usize::MAX, |_| {});
    let volume = Volume::mount(&mut drive, Access::Read).unwrap();
    assert!(volume.findings().contains(&Finding::IndexLost { at: index, generation: 3 }));
    assert_eq!(files(&volume, &mut drive).len(), 21);
    assert!(matches!(Volume::mount(&mut drive, Access::Write), Err(LtfsError::ReadOnly(ReadOnly::IndexLost))));
}

#[test]
fn locks_and_write_errors_keep_a_volume_read_only() {
    let (_directory, mut drive, index) = crashed();
    rewrite(&mut drive, index, 0, replace(">unlocked<", ">locked<"));
    assert!(matches!(Volume::mount(&mut drive, Access::Write), Err(LtfsError::ReadOnly(ReadOnly::Locked))));
    let mut lock = drive.read_attribute(0, 0x1623).unwrap().unwrap();
    lock.value = vec![4];
    drive.write_attribute(0, &lock).unwrap();
    assert!(matches!(Volume::mount(&mut drive, Access::Write), Err(LtfsError::ReadOnly(ReadOnly::WriteError))));
    let mut volume = Volume::mount(&mut drive, Access::Read).unwrap();
    assert!(volume.appender(&mut drive).is_err());
}

#[test]
fn a_file_that_imitates_the_next_index_is_not_taken_for_it() {
    let (_directory, mut drive, mut volume) = formatted();
    write_batch(&mut volume, &mut drive, &["real"]).unwrap();
    let mut forged = Index::new(UUID, "forged", Time::now());
    (forged.header.generation, forged.header.location) = (9, volume.data_end());
    let mut out = volume.appender(&mut drive).unwrap();
    forged.write(&out.label().clone(), |xml| out.write(xml).map(drop)).unwrap();
    out.end_run().unwrap();
    drop(out);
    recover(&mut drive, 1);
}
