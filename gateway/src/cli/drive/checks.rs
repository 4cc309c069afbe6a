//! The steps of `tapewell drive test` that work on a loaded cartridge.

use std::error::Error;
use std::time::Instant;

use tapecore::drive::{Drive, DriveError, Key, KeyId, Position, Record, Tape};
use tapecore::ltfs::{self, Access, Contents, Entry, ExtentReader, File, Format, Kind, LtfsError, Time, Volume};
use tapecore::order::{self, BlockRange};
use uuid::Uuid;

use super::report::Finding;
use crate::config::KEY_ID_PREFIX;
use crate::config::units::format_size;

const BLOCK_BYTES: usize = ltfs::DEFAULT_BLOCK_BYTES as usize;
const FILE_NAME: &str = "drive-test";
/// Both mark what an interrupted test leaves behind, so that the next may erase it.
const VOLUME_MARK: &[u8; 4] = b"TEST";
const RECORD_MARK: &[u8] = b"tapewell drive test";

/// Blocks that do not compress, differ from each other, and cost next to nothing to make.
struct Pattern(Vec<u8>);

impl Pattern {
    fn new() -> Self {
        let mut state = 1u64;
        let word = || {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            ((state >> 32) as u32).to_le_bytes()
        };
        Self(std::iter::repeat_with(word).take(BLOCK_BYTES / 4).flatten().collect())
    }

    fn block(&mut self, number: u64) -> &[u8] {
        self.0[..RECORD_MARK.len()].copy_from_slice(RECORD_MARK);
        self.0[RECORD_MARK.len()..][..8].copy_from_slice(&number.to_be_bytes());
        &self.0
    }
}

fn at(partition: u8, block: u64) -> Position {
    Position { partition, block }
}

fn speed(bytes: u64, began: Instant) -> String {
    format!("{} at {:.0} MB/s", format_size(bytes), bytes as f64 / 1e6 / began.elapsed().as_secs_f64())
}

/// Fails unless the cartridge is blank, is left from a test, or may be overwritten.
pub(super) fn require_scratch(drive: &mut Drive, overwrite: bool) -> Result<(), Box<dyn Error>> {
    const OURS: &str = "the cartridge is one of Tapewell's, and is never used for a test; nothing was changed";
    let holds = match drive.require_partitions().is_ok().then(|| ltfs::probe(drive)) {
        Some(Ok(Contents::Blank)) => return Ok(()),
        Some(Ok(Contents::Ltfs(ltfs::Label { uuid, .. }) | Contents::Unfinished { uuid }))
            if uuid.as_bytes().starts_with(VOLUME_MARK) =>
        {
            return Ok(());
        }
        Some(Ok(Contents::Ltfs(label))) if label.creator.starts_with("Tapewell") => return Err(OURS.into()),
        Some(Err(LtfsError::Drive(DriveError::MissingKey { id }))) if id.starts_with(KEY_ID_PREFIX) => {
            return Err(OURS.into());
        }
        Some(Err(_)) if ltfs::was_formatted_by_tapewell(drive)? => return Err(OURS.into()),
        Some(Ok(Contents::Ltfs(label))) => format!("the LTFS volume {}", label.uuid),
        Some(Err(error)) => format!("something that cannot be read ({error})"),
        other => {
            let mut record = vec![0; 2 * BLOCK_BYTES];
            drive.rewind()?;
            match drive.read(&mut record) {
                Ok(Record::EndOfData) if other.is_none() => return Ok(()),
                Ok(Record::Data(_)) if record.starts_with(RECORD_MARK) => return Ok(()),
                _ => "data".to_owned(),
            }
        }
    };
    if overwrite {
        Ok(())
    } else {
        Err(format!("the cartridge holds {holds}; nothing was changed, and --overwrite erases it").into())
    }
}

/// What any tape drive can do, with nothing but sequential commands.
pub(super) fn plain_records(drive: &mut Drive) -> Finding {
    let lengths = [1024, 64 << 10, BLOCK_BYTES.min(drive.max_record_bytes())];
    let mut pattern = Pattern::new();
    drive.rewind()?;
    drive.allow_overwrite()?;
    for (number, length) in (0..).zip(lengths) {
        drive.write(&pattern.block(number)[..length])?;
    }
    drive.flush(1)?;
    drive.rewind()?;
    for (number, length) in (0..).zip(lengths) {
        // The first is read into a larger buffer, which shows whether short records arrive whole.
        let mut record = vec![0; if number == 0 { 4096 } else { length }];
        if drive.read(&mut record)? != Record::Data(length) || record[..length] != pattern.block(number)[..length] {
            return Err(format!("a record of {length} bytes came back changed").into());
        }
    }
    match [drive.read(&mut [0; 1024])?, drive.read(&mut [0; 1024])?] {
        [Record::Filemark, Record::EndOfData] => {
            Ok(Some(format!("records of up to {}", format_size(lengths[2] as u64))))
        }
        found => Err(format!("a filemark and the end of data should follow the records, not {found:?}").into()),
    }
}

pub(super) fn partitioning(drive: &mut Drive) -> Finding {
    drive.require_partitions()?;
    drive.format_two_partitions()?;
    let (index, data) = (drive.capacity(0)?.total_bytes, drive.capacity(1)?.total_bytes);
    Ok(Some(format!("{} and {}", format_size(index), format_size(data))))
}

pub(super) fn format(drive: &mut Drive, barcode: &str, volume: &mut Option<Volume>) -> Finding {
    let mut uuid = Uuid::new_v4().into_bytes();
    uuid[..4].copy_from_slice(VOLUME_MARK);
    *volume = Some(Volume::format(drive, &Format::new(Uuid::from_bytes(uuid), barcode))?);
    Ok(Some(String::new()))
}

pub(super) fn write(drive: &mut Drive, volume: Option<Volume>, most_bytes: u64) -> Finding {
    let mut volume = volume.ok_or("there is no volume")?;
    let blocks = (most_bytes.min(drive.capacity(1)?.remaining_bytes / 2) / BLOCK_BYTES as u64).max(1);
    let (bytes, mut pattern) = (blocks * BLOCK_BYTES as u64, Pattern::new());
    let mut appender = volume.appender(drive)?;
    let began = Instant::now();
    let start = appender.write(pattern.block(0))?;
    for number in 1..blocks {
        appender.write(pattern.block(number))?;
    }
    appender.add(FILE_NAME, Entry::new(Kind::File(File::of_runs([(start, bytes)])), Time::now()))?;
    appender.sync()?;
    let written = speed(bytes, began);
    volume.unmount(drive)?;
    Ok(Some(written))
}

pub(super) fn read_back(drive: &mut Drive) -> Finding {
    let volume = Volume::mount(drive, Access::Read)?;
    if let Some(finding) = volume.findings().first() {
        return Err(format!("the volume is not as it was left: {finding}").into());
    }
    let file = volume.index().find(FILE_NAME).and_then(|id| volume.index().entry(id).file());
    let extent = file.and_then(|file| file.extents.first()).ok_or("the index has lost the file")?;
    drive.locate(extent.start.position)?;
    let (mut reader, mut pattern) = (ExtentReader::new(volume.label().block_bytes), Pattern::new());
    let (mut block, began) = (vec![0; BLOCK_BYTES], Instant::now());
    for number in 0..extent.length / BLOCK_BYTES as u64 {
        reader.read(drive, extent.start, number * BLOCK_BYTES as u64, &mut block)?;
        if block != pattern.block(number) {
            return Err(format!("block {number} of the file came back changed").into());
        }
    }
    Ok(Some(speed(extent.length, began)))
}

pub(super) fn cartridge_memory(drive: &mut Drive) -> Finding {
    const COHERENCY: u16 = 0x080C;
    let count = drive.attribute_ids(0)?.len();
    Ok(drive.read_attribute(1, COHERENCY)?.map(|_| format!("{count} attributes")))
}

pub(super) fn access_order(drive: &mut Drive) -> Finding {
    let Some(most) = drive.access_order_limit()? else { return Ok(None) };
    order::recall_order(drive, &[5, 0, 2].map(|block| BlockRange { start: at(1, block), blocks: 1 }), BLOCK_BYTES)?;
    Ok(Some(format!("up to {most} ranges")))
}

/// With a key that is thrown away.
pub(super) fn encryption(drive: &mut Drive) -> Finding {
    if !drive.can_encrypt()? {
        return Ok(None);
    }
    let key = Key { id: KeyId::parse(b"DRIVETEST000").ok_or("the key's id is malformed")?, secret: rand::random() };
    let end = drive.locate_end(1)?;
    drive.set_keys(vec![key.clone()]);
    let written = drive.encrypt_with(Some(key.id)).and_then(|()| drive.write(RECORD_MARK)).and_then(|_| drive.flush(1));
    drive.encrypt_with(None)?;
    written?;
    let mut read_with = |keys| {
        let mut record = [0; 1024];
        drive.set_keys(keys);
        drive.locate(end).and_then(|()| drive.read(&mut record)).map(|_| record.starts_with(RECORD_MARK))
    };
    match (read_with(Vec::new()), read_with(vec![key])?) {
        (Err(DriveError::MissingKey { .. }), true) => Ok(Some("AES-256-GCM; unreadable without the key".to_owned())),
        (Err(error), true) => Err(error.into()),
        (Ok(_), true) => Err("an encrypted record was read without its key".into()),
        (_, false) => Err("an encrypted record came back changed".into()),
    }
}

pub(super) fn append_only(drive: &mut Drive) -> Finding {
    drive.locate(at(0, 0))?;
    if !drive.set_append_only(true)? {
        return Ok(None);
    }
    drive.locate(at(1, 4))?;
    if drive.write(RECORD_MARK).and_then(|_| drive.flush(0)).is_ok() {
        return Err("the drive took the setting, and then let data be overwritten".into());
    }
    drive.locate(at(1, 4))?;
    drive.allow_overwrite()?;
    drive.flush(1)?;
    Ok(Some("an overwrite is refused unless announced".to_owned()))
}

pub(super) fn erase(drive: &mut Drive) -> Finding {
    drive.load()?;
    drive.format_two_partitions()?;
    Ok(Some(String::new()))
}

pub(super) fn statistics(drive: &mut Drive) -> Finding {
    let statistics = drive.poll_statistics()?;
    if statistics.capacity.is_none() && statistics.temperature_celsius.is_none() && statistics.alerts.is_empty() {
        return Ok(None);
    }
    let counters = statistics.counters;
    let mut facts = vec![format!(
        "errors: {} corrected, {} uncorrected, {} on the link",
        counters.corrected_read_errors.saturating_add(counters.corrected_write_errors),
        counters.uncorrected_read_errors.saturating_add(counters.uncorrected_write_errors),
        counters.link_checksum_errors,
    )];
    facts.extend(statistics.temperature_celsius.map(|degrees| format!("{degrees} °C")));
    facts.extend(statistics.power_on_hours.map(|hours| format!("on for {hours} h")));
    facts.extend(statistics.needs_cleaning.then(|| "needs cleaning".to_owned()));
    facts.extend(statistics.alerts.iter().map(|alert| format!("TapeAlert {} ({})", alert.0, alert.name())));
    Ok(Some(facts.join("; ")))
}
