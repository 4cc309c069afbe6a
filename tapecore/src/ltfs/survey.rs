//! Deciding, without writing, which index is the current one and what is wrong with the volume.

use super::label::Start;
use super::memory::{self, Coherency};
use super::scan::{Found, Scan};
use super::{CONTENT_START, EntryId, File, Finding, Index, Label, Lock, LtfsError, ReadOnly};
use crate::drive::{DriveError, Position, Tape};

pub(super) struct Survey {
    pub label: Label,
    pub index: Index,
    pub index_scan: Scan,
    pub data_scan: Scan,
    pub findings: Vec<Finding>,
    pub read_only: Option<ReadOnly>,
    /// The index partition ends in the current index and points to the data partition's last one.
    pub is_index_partition_current: bool,
    /// The data partition's last whole index is as new as any that the volume has had.
    pub is_data_index_current: bool,
}

impl Survey {
    /// `thorough` parses both copies of the index; `accept_loss` settles for an older index than the newest.
    pub fn take(tape: &mut dyn Tape, thorough: bool, accept_loss: bool) -> Result<Self, LtfsError> {
        let mut findings = Vec::new();
        let label = read_labels(tape, &mut findings)?;
        let label_lost = !findings.is_empty();
        if label.block_bytes as usize > tape.max_record_bytes() {
            return Err(LtfsError::BlockSize { bytes: label.block_bytes.into(), most: tape.max_record_bytes() });
        }
        let mut index_scan = scan_index_partition(tape, &label)?;
        let mut first = index_scan.found.as_mut().and_then(|found| found.index.take());
        let voucher = first.as_ref().map(Index::header).filter(|_| !thorough);
        let mut data_scan = Scan::of(tape, &label, label.data_partition(), voucher)?;
        let second = data_scan.found.as_mut().and_then(|found| found.index.take());

        let last_data_index = data_scan.found.as_ref().map(|found| (found.location, found.generation));
        let data_generation = last_data_index.map_or(0, |(_, generation)| generation);
        let first_header = first.as_ref().map(|index| index.header().clone());
        let pointer = first_header.as_ref().and_then(|header| header.previous);
        let is_matched = first_header.as_ref().is_some_and(|header| {
            header.generation >= data_generation && pointer.is_some() && pointer == last_data_index.map(|last| last.0)
        });
        if let (Some(first), Some(second)) = (&first, &second)
            && first.header().generation == data_generation
            && !first.has_same_tree(second)
        {
            findings.push(Finding::CopiesDiffer { generation: data_generation });
        }
        let is_ahead = first_header.as_ref().is_some_and(|header| header.generation > data_generation);
        let current = if is_matched || is_ahead { first.take() } else { second };
        let generation = current.as_ref().map_or(0, |index| index.header().generation);

        findings.extend(index_scan.findings.iter().chain(data_scan.findings.iter().rev()).cloned());
        // Damage costs nothing if the other partition has the same generation. The data partition is written first.
        let hidden = findings.iter().find_map(|finding| match finding {
            Finding::DamagedIndex { at, generation: own, cause } => {
                let is_copy = at.partition == label.index_partition || (is_ahead && Some(*at) <= pointer);
                let is_covered = current.is_some() && own.map_or(is_copy, |own| own <= generation);
                (!is_covered).then(|| LtfsError::DamagedIndex { at: *at, cause: cause.clone() })
            }
            _ => None,
        });
        let index = match (current, hidden) {
            (Some(index), hidden) if accept_loss || hidden.is_none() => index,
            (_, hidden) => return Err(hidden.unwrap_or(LtfsError::NoIndex)),
        };

        findings.extend(describe_ends(&index_scan, &data_scan));
        findings.extend(extents_past_end(&index, &label, [index_scan.end, data_scan.end]));
        let is_index_partition_current = is_matched && index_scan.is_clean();
        if !is_index_partition_current {
            findings.push(Finding::IndexPartitionStale { generation: first_header.map(|header| header.generation) });
        }
        let remembered = Coherency::read(tape, label.data_partition())?.filter(|memory| memory.uuid == label.uuid);
        let witnesses = [
            pointer.filter(|_| is_ahead && !is_matched).map(|at| (at, generation)),
            remembered
                .filter(|memory| memory.generation > data_scan.highest_generation)
                .map(|memory| (Position { block: memory.block, ..data_scan.end }, memory.generation)),
        ];
        let is_explained = |lost: &Position| {
            findings.iter().any(|finding| matches!(finding, Finding::DamagedIndex { at, .. } if at == lost))
        };
        let lost = witnesses.into_iter().flatten().find(|(at, _)| !is_explained(at));
        findings.extend(lost.map(|(at, generation)| Finding::IndexLost { at, generation }));

        let read_only = [
            memory::write_error(tape)?,
            (index.header().lock != Lock::Unlocked).then_some(ReadOnly::Locked),
            // Whatever was written next would be taken for the missing data.
            findings
                .iter()
                .any(|finding| matches!(finding, Finding::ExtentsPastEnd { .. }))
                .then_some(ReadOnly::DataLost),
            label_lost.then_some(ReadOnly::LabelLost),
            (lost.is_some() && !accept_loss).then_some(ReadOnly::IndexLost),
        ];
        Ok(Self {
            label,
            index,
            index_scan,
            data_scan,
            findings,
            read_only: read_only.into_iter().flatten().next(),
            is_index_partition_current,
            is_data_index_current: lost.is_none() && (is_matched || !is_ahead),
        })
    }
}

/// One readable label is enough to read the volume.
fn read_labels(tape: &mut dyn Tape, findings: &mut Vec<Finding>) -> Result<Label, LtfsError> {
    let mut read = |tape: &mut dyn Tape, partition| {
        let cause = match Label::read(tape, partition) {
            Ok(Start::Whole(label)) => return Ok(Ok(label)),
            Ok(Start::Blank | Start::Unmarked) => "it is blank".to_owned(),
            Ok(Start::Cut(_)) => "its formatting was cut short".to_owned(),
            Ok(Start::Other(cause)) => cause,
            Err(LtfsError::Drive(error @ DriveError::Medium(_))) => error.to_string(),
            Err(error) => return Err(error),
        };
        findings.push(Finding::LabelUnreadable { partition, cause: cause.clone() });
        Ok(Err(cause))
    };
    let first = read(tape, 0)?;
    if tape.partition_count()? != 2 {
        return Err(LtfsError::NotLtfs(first.err().unwrap_or("it does not have two partitions".into())));
    }
    match (first, read(tape, 1)?) {
        (Ok(first), Ok(second)) if !first.agrees_with(&second) => Err(LtfsError::NotLtfs("its labels differ".into())),
        (Ok(label), _) | (_, Ok(label)) => Ok(label),
        (Err(cause), _) => Err(LtfsError::NotLtfs(cause)),
    }
}

/// The data partition is enough, so a flaw in the medium here does not end the mount.
fn scan_index_partition(tape: &mut dyn Tape, label: &Label) -> Result<Scan, LtfsError> {
    match Scan::of(tape, label, label.index_partition, None) {
        Err(LtfsError::Drive(error @ DriveError::Medium(_))) => {
            let at = Position { partition: label.index_partition, block: CONTENT_START };
            let findings = vec![Finding::DamagedIndex { at, generation: None, cause: error.to_string() }];
            Ok(Scan { findings, ..Scan::nothing(Position { block: u64::MAX, ..at }) })
        }
        other => other,
    }
}

fn describe_ends(index_scan: &Scan, data_scan: &Scan) -> Vec<Finding> {
    let mut findings = Vec::new();
    for scan in [index_scan, data_scan] {
        findings.extend((!scan.has_end_mark).then_some(Finding::MissingEndOfData { partition: scan.end.partition }));
        let unclosed = scan.found.as_ref().filter(|found| found.records_end == scan.end.block);
        findings.extend(unclosed.map(|found| Finding::MissingFilemark { index: found.location }));
    }
    let indexed = data_scan.found.as_ref().map_or(CONTENT_START, |Found { records_end, .. }| records_end + 1);
    if indexed < data_scan.end.block {
        let from = Position { block: indexed, ..data_scan.end };
        findings.push(Finding::Unindexed { from, blocks: data_scan.end.block - indexed });
    }
    findings
}

pub(super) fn passes_end(file: &File, label: &Label, ends: [Position; 2]) -> bool {
    let is_past = |at: Position| ends.iter().any(|end| end.partition == at.partition && end.block <= at.block);
    file.extents.iter().any(|extent| is_past(extent.last(label.block_bytes).position))
}

fn extents_past_end(index: &Index, label: &Label, ends: [Position; 2]) -> Option<Finding> {
    let is_cut = |id: &EntryId| index.entry(*id).file().is_some_and(|file| passes_end(file, label, ends));
    let mut cut = index.walk(EntryId::ROOT).map(|(id, _)| id).filter(is_cut);
    let first_path = index.path(cut.next()?);
    Some(Finding::ExtentsPastEnd { files: 1 + cut.count() as u64, first_path })
}
