//! Finding the last whole index of one partition.
//!
//! The scan steps back from the end, filemark by filemark, and judges each run of records between two marks. A crash
//! can leave only file data directly after an index, and unfinished indexes. Any other run was a finished index that
//! has been damaged since, and files may be lost with it.
//!
//! Cartridge memory could name the index without this seek, but it is written after the index, and a crash between
//! the two leaves it looking valid.

use super::index::{Identity, Parser};
use super::records::{self, RecordSource};
use super::{CONTENT_START, Finding, Header, Index, Label, LtfsError, XmlError};
use crate::drive::{DriveError, Position, Record, Spaced, Tape};

/// Bounds the time that a tape of nothing but filemarks can take.
const MAX_RUNS: usize = 10_000;
/// The record with which a recovery ends a torn index, since the filemark that follows makes it look finished.
pub(super) const ABANDONED: &[u8] = b"\0This index was never finished.\n";

pub(super) struct Found {
    pub location: Position,
    pub generation: u64,
    /// Absent if the other partition's index vouched for this one.
    pub index: Option<Index>,
    /// The block after its last record.
    pub records_end: u64,
}

pub(super) struct Scan {
    pub end: Position,
    pub has_end_mark: bool,
    pub found: Option<Found>,
    /// The first record of the last index, whole or not.
    pub last_index_block: Option<u64>,
    pub highest_generation: u64,
    /// The partition ends in a torn index, without a filemark.
    pub ends_torn: bool,
    /// About what follows `found`.
    pub findings: Vec<Finding>,
}

enum Run {
    Whole(Box<Found>),
    Incremental(u64),
    Torn(Option<u64>),
    Damaged(u64, String),
    /// File data, or an index that is damaged beyond recognition.
    Unknown(String),
}

impl Scan {
    /// `voucher` is the index partition's header. The index that it points to need not be parsed again.
    pub fn of(tape: &mut dyn Tape, label: &Label, partition: u8, voucher: Option<&Header>) -> Result<Self, LtfsError> {
        let (end, has_end_mark) = records::go_to_end(tape, partition)?;
        let mut scan = Self { has_end_mark, ..Self::nothing(end) };
        // The later neighbour of the run in hand, if it is closed by a filemark and is no index.
        let mut unknown: Option<Finding> = None;
        let mut run_end = end.block;
        for _ in 0..MAX_RUNS {
            if run_end <= CONTENT_START || tape.space_filemarks(-1)? != Spaced::AtFilemark {
                break;
            }
            let mark = tape.position()?;
            if mark.block < CONTENT_START || mark.block >= run_end {
                break;
            }
            let (at, is_closed) = (Position { block: mark.block + 1, ..mark }, run_end < end.block);
            let run = (at.block < run_end).then(|| judge(tape, label, at, run_end, is_closed, voucher)).transpose()?;
            let follower = unknown.take();
            if !matches!(run, Some(Run::Whole(_) | Run::Incremental(_) | Run::Damaged(..))) {
                scan.findings.extend(follower);
            }
            match run {
                Some(Run::Whole(found)) => {
                    scan.saw(at, Some(found.generation));
                    scan.found = Some(*found);
                    break;
                }
                Some(Run::Incremental(generation)) => {
                    scan.saw(at, Some(generation));
                    scan.findings.push(Finding::IncrementalIndex { at, generation });
                }
                Some(Run::Torn(generation)) => {
                    scan.saw(at, generation);
                    scan.ends_torn |= !is_closed;
                    scan.findings.push(Finding::TornIndex { at });
                }
                Some(Run::Damaged(generation, cause)) => {
                    scan.saw(at, Some(generation));
                    scan.findings.push(Finding::DamagedIndex { at, generation: Some(generation), cause });
                }
                Some(Run::Unknown(cause)) if is_closed => {
                    unknown = Some(Finding::DamagedIndex { at, generation: None, cause });
                }
                Some(Run::Unknown(_)) | None => {}
            }
            if at.block < run_end {
                records::go_to(tape, mark)?;
            }
            run_end = mark.block;
        }
        scan.findings.extend(unknown);
        Ok(scan)
    }

    pub fn nothing(end: Position) -> Self {
        Self {
            end,
            has_end_mark: true,
            found: None,
            last_index_block: None,
            highest_generation: 0,
            ends_torn: false,
            findings: vec![],
        }
    }

    /// Whether the partition ends in the whole index construct that was found.
    pub fn is_clean(&self) -> bool {
        self.has_end_mark && self.found.as_ref().is_some_and(|found| found.records_end + 1 == self.end.block)
    }

    fn saw(&mut self, at: Position, generation: Option<u64>) {
        self.last_index_block.get_or_insert(at.block);
        self.highest_generation = self.highest_generation.max(generation.unwrap_or(0));
    }
}

fn judge(
    tape: &mut dyn Tape,
    label: &Label,
    at: Position,
    records_end: u64,
    is_closed: bool,
    voucher: Option<&Header>,
) -> Result<Run, LtfsError> {
    tape.locate(at)?;
    let mut source = RecordSource::new(tape, label.block_bytes);
    let (mut has_root, mut own) = (false, None);
    let mut parse = || -> Result<Run, XmlError> {
        let mut parser = Parser::open(&mut source, label)?;
        has_root = true;
        let Identity { uuid, location, generation, incremental } = parser.identify()?;
        if uuid != label.uuid || location != at {
            return Ok(Run::Unknown("it names another volume or another place".into()));
        }
        own = Some(generation);
        if incremental {
            return Ok(Run::Incremental(generation));
        }
        let vouches = |header: &Header| header.previous == Some(at) && header.generation >= generation;
        let index = if is_closed && voucher.is_some_and(vouches) { None } else { Some(parser.finish()?) };
        Ok(Run::Whole(Box::new(Found { location, generation, index, records_end })))
    };
    let error = match parse() {
        Ok(run) => return Ok(run),
        Err(error) => error,
    };
    let cause = match source.failure.take() {
        None => error.to_string(),
        Some(failure @ (DriveError::Medium(_) | DriveError::RecordTooLong { .. })) => failure.to_string(),
        Some(failure) => return Err(failure.into()),
    };
    // Without its closing filemark an index was never synced. A recovery that was cut short may have added that mark.
    let is_torn = has_root && (!is_closed || (source.exhausted && source.last_record_was_full()));
    Ok(match own {
        _ if is_torn || (has_root && is_abandoned(tape, label, Position { block: records_end - 1, ..at })?) => {
            Run::Torn(own)
        }
        Some(generation) => Run::Damaged(generation, cause),
        None => Run::Unknown(cause),
    })
}

fn is_abandoned(tape: &mut dyn Tape, label: &Label, last: Position) -> Result<bool, LtfsError> {
    let mut record = vec![0; label.block_bytes as usize];
    match tape.locate(last).and_then(|()| tape.read(&mut record)) {
        Ok(read) => Ok(matches!(read, Record::Data(length) if record[..length] == *ABANDONED)),
        Err(DriveError::Medium(_) | DriveError::RecordTooLong { .. }) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// Reads from the index that a back pointer names.
pub(super) fn read_at<T>(
    tape: &mut dyn Tape,
    label: &Label,
    at: Position,
    read: impl FnOnce(Parser<'_, &mut RecordSource<'_>>) -> Result<T, XmlError>,
) -> Result<T, LtfsError> {
    tape.locate(at)?;
    let mut source = RecordSource::new(tape, label.block_bytes);
    let result = Parser::open(&mut source, label).and_then(|mut parser| match parser.identify()? {
        own if own.uuid == label.uuid && own.location == at && !own.incremental => read(parser),
        _ => Err(XmlError("it is no full index of this volume".into())),
    });
    result.map_err(|error| match source.failure {
        Some(failure) => failure.into(),
        None => LtfsError::DamagedIndex { at, cause: error.to_string() },
    })
}
