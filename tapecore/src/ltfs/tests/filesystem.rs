use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::io::Errno;

use super::*;

const ROOT: u64 = 1;

fn started(capacity_bytes: u64) -> (TempDir, FileSystem) {
    let (directory, mut drive) = blank(capacity_bytes);
    let volume = Volume::format(&mut drive, &small_blocks()).unwrap();
    (directory, FileSystem::start(Box::new(drive), volume).unwrap())
}

fn reopened(directory: &TempDir) -> Drive {
    emulator::open_cartridge(&directory.path().join("BLANK1L9.tape"), emulator::Access::ReadOnly).unwrap()
}

fn errno<T: std::fmt::Debug>(result: std::io::Result<T>) -> Errno {
    Errno::from_io_error(&result.unwrap_err()).unwrap()
}

#[test]
fn any_writes_truncations_and_renames_read_back_before_and_after_an_unmount() {
    for seed in 0..4 {
        let (mut random, mut model) = (StdRng::seed_from_u64(seed), BTreeMap::<String, Vec<u8>>::new());
        let (directory, files) = started(100_000_000);
        for step in 0..150u8 {
            let [name, other] = [0; 2].map(|_| random.random_range(0..4).to_string());
            let inode = files.lookup(ROOT, &name).or_else(|_| files.create(ROOT, &name, NewEntry::File)).unwrap().inode;
            let (offset, length) = (random.random_range(0..1_100_000usize), random.random_range(0..200_000usize));
            let content = model.entry(name.clone()).or_default();
            match random.random_range(0..10) {
                0..5 => {
                    let data: Vec<u8> = [step, 1, 2, 3, 4, 5, 6].repeat(length / 7);
                    files.write(inode, offset as u64, &data).unwrap();
                    content.resize(content.len().max(offset + data.len()), 0);
                    content[offset..offset + data.len()].copy_from_slice(&data);
                }
                5 => {
                    files.set_length(inode, offset as u64).unwrap();
                    content.resize(offset, 0);
                }
                6 => {
                    files.rename((ROOT, &name), (ROOT, &other), true).unwrap();
                    let moved = model.remove(&name).unwrap();
                    model.insert(other, moved);
                }
                7 => files.sync().unwrap(),
                _ => {
                    let expected = &content[offset.min(content.len())..content.len().min(offset + length)];
                    assert!(files.read(inode, offset as u64, length).unwrap() == expected, "seed {seed}, step {step}");
                }
            }
        }
        files.finish().unwrap();
        let drive = &mut reopened(&directory);
        let volume = assert_consistent(drive);
        let on_tape = |id: &EntryId| (volume.index().path(*id), read(&volume, drive, *id));
        assert!(model == volume.index().children(EntryId::ROOT).iter().map(on_tape).collect(), "seed {seed}");
    }
}

#[test]
fn writers_that_interleave_get_long_extents_and_a_sync_marks_their_files() {
    let (directory, files) = started(200_000_000);
    let inodes = ["a", "b"].map(|name| files.create(ROOT, name, NewEntry::File).unwrap().inode);
    inodes.iter().for_each(|inode| files.open_to_write(*inode).unwrap());
    for piece in 0..160 {
        inodes.iter().for_each(|inode| files.write(*inode, piece << 17, &[piece as u8; 1 << 17]).unwrap());
    }
    files.close_after_writing(inodes[0]).unwrap();
    files.sync().unwrap();
    let volume = Volume::mount(&mut reopened(&directory), Access::Read).unwrap();
    for (name, is_open) in [("a", false), ("b", true)] {
        let file = volume.index().entry(volume.index().find(name).unwrap()).file().unwrap();
        assert_eq!((file.length, file.open_for_write), (160 << 17, is_open));
        assert!(file.extents.len() <= 3, "{} extents", file.extents.len());
    }
    files.finish().unwrap();
}

#[test]
fn a_full_tape_refuses_more_and_keeps_all_that_it_took() {
    let (directory, files) = started(8_000_000);
    let inode = files.create(ROOT, "file", NewEntry::File).unwrap().inode;
    let taken = (0..100).take_while(|piece| files.write(inode, piece * 100_000, &[7; 100_000]).is_ok()).count();
    assert_eq!(errno(files.write(inode, 1 << 30, &[7; 100_000])), Errno::NOSPC);
    files.finish().unwrap();
    let drive = &mut reopened(&directory);
    let volume = assert_consistent(drive);
    assert!(taken > 40 && read(&volume, drive, volume.index().find("file").unwrap()) == vec![7; taken * 100_000]);
}

#[test]
fn changes_that_would_spoil_the_tree_are_refused() {
    let (directory, files) = started(100_000_000);
    let outer = files.create(ROOT, "cafe\u{301}", NewEntry::Directory).unwrap().inode;
    let inner = files.create(outer, "inner", NewEntry::Directory).unwrap().inode;
    assert_eq!(errno(files.create(ROOT, "café", NewEntry::File)), Errno::EXIST);
    assert_eq!(errno(files.create(ROOT, "\u{1f}", NewEntry::File)), Errno::INVAL);
    assert_eq!(errno(files.create(ROOT, "link", NewEntry::Symlink("\u{ffff}"))), Errno::INVAL);
    assert_eq!(errno(files.remove(ROOT, "café")), Errno::NOTEMPTY);
    assert_eq!(errno(files.rename((ROOT, "café"), (inner, "loop"), true)), Errno::INVAL);
    assert_eq!(errno(files.set_xattr(inner, "big", Some(&[0; 5000]))), Errno::RANGE);
    files.finish().unwrap();

    let mut drive = reopened(&directory);
    let volume = assert_consistent(&mut drive);
    let files = FileSystem::start(Box::new(drive), volume).unwrap();
    assert_eq!(errno(files.create(ROOT, "new", NewEntry::File)), Errno::ROFS);
    assert_eq!(files.list(files.lookup(ROOT, "café").unwrap().inode).unwrap().len(), 3);
    files.finish().unwrap();
}
