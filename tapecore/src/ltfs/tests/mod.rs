mod codec;
mod corpus;
mod faults;
mod filesystem;
mod recovery;
mod writing;

use tempfile::TempDir;
use uuid::Uuid;

use super::*;
use crate::drive::{Drive, Position, Tape};
use crate::emulator;

const BLOCK: u32 = 4096;
const UUID: Uuid = Uuid::from_u128(0x1234_5678_9abc_4def_8123_4567_89ab_cdef);

fn small_blocks() -> Format {
    Format { block_bytes: BLOCK, ..Format::new(UUID, "TW0001L9") }
}

fn blank(capacity_bytes: u64) -> (TempDir, Drive) {
    let directory = TempDir::new().unwrap();
    let drive = emulator::blank_drive(directory.path(), capacity_bytes).unwrap();
    (directory, drive)
}

fn formatted() -> (TempDir, Drive, Volume) {
    let (directory, mut drive) = blank(100_000_000);
    let volume = Volume::format(&mut drive, &small_blocks()).unwrap();
    (directory, drive, volume)
}

/// Differs from file to file and from block to block.
fn content(path: &str) -> Vec<u8> {
    (0..700).flat_map(|number| format!("{path}{number:05}").into_bytes()).collect()
}

fn put(out: &mut Appender<'_>, path: &str, data: &[u8]) -> Result<(), LtfsError> {
    out.end_run()?;
    let file = File::of_runs([(out.write(data)?, data.len() as u64)]);
    out.add(path, Entry::new(Kind::File(file), Time::now())).map(drop)
}

fn write_batch(volume: &mut Volume, tape: &mut dyn Tape, paths: &[impl AsRef<str>]) -> Result<(), LtfsError> {
    let mut out = volume.appender(tape)?;
    paths.iter().try_for_each(|path| put(&mut out, path.as_ref(), &content(path.as_ref())))?;
    out.sync()
}

fn read(volume: &Volume, tape: &mut dyn Tape, id: EntryId) -> Vec<u8> {
    let (mut reader, mut data) = (ExtentReader::new(volume.label().block_bytes), Vec::new());
    let mut file = reader.open(tape, volume.index().entry(id).file().unwrap());
    std::io::Read::read_to_end(&mut file, &mut data).unwrap();
    data
}

/// The paths of all files, once each is found to have its [`content`].
fn files(volume: &Volume, tape: &mut dyn Tape) -> Vec<String> {
    let index = volume.index();
    let ids = index.walk(EntryId::ROOT).map(|(id, _)| id).filter(|id| index.entry(*id).file().is_some());
    let checked = ids.inspect(|id| assert!(read(volume, tape, *id) == content(&index.path(*id)), "wrong content"));
    checked.map(|id| index.path(id)).collect()
}

fn assert_consistent(tape: &mut dyn Tape) -> Volume {
    let volume = Volume::mount(tape, Access::Check).unwrap();
    assert_eq!(volume.findings(), []);
    volume
}

fn at(partition: u8, block: u64) -> Position {
    Position { partition, block }
}
