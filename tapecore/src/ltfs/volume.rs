//! A mounted volume, and the writing of its indexes.

use super::memory::Coherency;
use super::records::{self, RecordSink};
use super::survey::{self, Survey};
use super::{CONTENT_START, CREATOR, File, Finding, Header, Index, Label, LtfsError, ReadOnly, Repair, Time, scan};
use crate::drive::{Position, Tape};

/// A drive's count of the room left is an estimate, so this share of the tape is left unused.
const MARGIN_DIVISOR: u64 = 2000;
/// Drives report whole mebibytes, which is none for the index partition of a tiny virtual cartridge.
const LEAST_INDEX_ROOM: u64 = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Never writes. A crashed volume is read as of its last whole index.
    Read,
    /// As `Read`, but parses and compares both copies of the index.
    Check,
    /// As `Read`, but settles for an older index if the newest is damaged.
    ReadOlder,
    /// Recovers from a crash first.
    Write,
    /// As `Write`, but parses both copies of the index.
    Repair,
    /// As `Repair`, but gives up the files that only a damaged or lost index names. Their blocks stay on tape.
    RepairWithLoss,
}

/// What is known of a mounted cartridge. After a failed write it refuses more: mount again, which recovers.
#[derive(Debug)]
pub struct Volume {
    pub(super) label: Label,
    pub(super) index: Index,
    findings: Vec<Finding>,
    repairs: Vec<Repair>,
    read_only: Option<ReadOnly>,
    /// Set for the length of every write, and so left set by one that fails.
    pub(super) needs_mount: bool,
    /// The end of the data partition.
    pub(super) end: Position,
    /// As it was at the mount. No file is ever added there.
    index_partition_end: Position,
    /// The data partition holds something after its last index.
    pub(super) has_tail: bool,
    last_data_index: Option<Coherency>,
    highest_generation: u64,
    /// Where the index partition's index construct begins.
    copy_start: u64,
    last_copy: Option<Coherency>,
    is_copy_current: bool,
    pub(super) near_end: bool,
    pub(super) margin_bytes: u64,
    pub(super) index_room_bytes: u64,
}

impl Volume {
    pub fn mount(tape: &mut dyn Tape, access: Access) -> Result<Self, LtfsError> {
        Self::mount_checked(tape, access, |_| Ok(()))
    }

    /// Shows `check` the current index before anything is written. Its error ends the mount.
    pub fn mount_checked<E: From<LtfsError>>(
        tape: &mut dyn Tape,
        access: Access,
        check: impl FnOnce(&Index) -> Result<(), E>,
    ) -> Result<Self, E> {
        use Access::{Check, ReadOlder, Repair, RepairWithLoss, Write};
        let writes = matches!(access, Write | Repair | RepairWithLoss);
        if writes && tape.is_write_protected().map_err(LtfsError::from)? {
            return Err(LtfsError::ReadOnly(ReadOnly::Protected).into());
        }
        let thorough = matches!(access, Check | Repair | RepairWithLoss);
        let survey = Survey::take(tape, thorough, matches!(access, ReadOlder | RepairWithLoss))?;
        let Survey { label, index, index_scan, data_scan, findings, read_only, .. } = survey;
        check(&index)?;

        // Files may have extents on the index partition, and the next index there must not overwrite them.
        let in_use = index.extents().filter(|extent| extent.start.position.partition == label.index_partition);
        let used_end = in_use.map(|extent| extent.last(label.block_bytes).position.block.saturating_add(1)).max();
        let leading_mark = index_scan.last_index_block.map_or(CONTENT_START, |block| block - 1);
        let uuid = label.uuid;
        let coherency =
            |found: &scan::Found| Coherency { uuid, generation: found.generation, block: found.location.block };
        let mut volume = Self {
            read_only,
            end: data_scan.end,
            index_partition_end: index_scan.end,
            has_tail: !data_scan.is_clean() || !survey.is_data_index_current,
            last_data_index: data_scan.found.as_ref().map(coherency),
            highest_generation: data_scan.highest_generation.max(index_scan.highest_generation),
            copy_start: leading_mark.max(used_end.unwrap_or(0).min(index_scan.end.block)),
            last_copy: index_scan.found.as_ref().filter(|_| index_scan.is_clean()).map(coherency),
            is_copy_current: survey.is_index_partition_current,
            findings,
            ..Self::unwritten(label, index)
        };
        if writes {
            let is_unclosed = data_scan.found.is_some_and(|found| found.records_end == data_scan.end.block);
            volume.recover(tape, is_unclosed, data_scan.ends_torn, survey.is_data_index_current)?;
        } else {
            volume.read_only.get_or_insert(ReadOnly::Mounted);
        }
        Ok(volume)
    }

    /// A volume whose partitions hold only their labels.
    pub(super) fn unwritten(label: Label, index: Index) -> Self {
        Self {
            end: Position { partition: label.data_partition(), block: CONTENT_START },
            index_partition_end: Position { partition: label.index_partition, block: CONTENT_START },
            label,
            index,
            findings: Vec::new(),
            repairs: Vec::new(),
            read_only: None,
            needs_mount: false,
            has_tail: false,
            last_data_index: None,
            highest_generation: 0,
            copy_start: CONTENT_START,
            last_copy: None,
            is_copy_current: false,
            near_end: false,
            margin_bytes: 0,
            index_room_bytes: 0,
        }
    }

    pub fn label(&self) -> &Label {
        &self.label
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    /// What was wrong when the volume was mounted. Empty if it was consistent.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    pub fn repairs(&self) -> &[Repair] {
        &self.repairs
    }

    pub fn read_only(&self) -> Option<ReadOnly> {
        self.read_only
    }

    /// The block after the last one of the data partition.
    pub fn data_end(&self) -> Position {
        self.end
    }

    /// Whether none of a file's extents passes the end of the recorded data.
    pub fn holds_all_of(&self, file: &File) -> bool {
        !survey::passes_end(file, &self.label, [self.index_partition_end, self.end])
    }

    /// Leaves the volume consistent. Writes nothing if it is so already, or was mounted read-only.
    pub fn unmount(mut self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        if self.read_only.is_some() {
            return Ok(());
        }
        self.check_writable(tape)?;
        self.settle(tape)
    }

    /// Hands `visit` the header of each full index, from the current one back to the first, until it returns false.
    pub fn history(&self, tape: &mut dyn Tape, mut visit: impl FnMut(&Header) -> bool) -> Result<(), LtfsError> {
        let mut header = self.index.header().clone();
        let mut goes_on = visit(&header);
        while let Some(at) = header.previous.filter(|_| goes_on) {
            let points_back = header.location.partition == self.label.index_partition || at < header.location;
            if at.partition != self.label.data_partition() || !points_back {
                let cause = "its back pointer does not point back".into();
                return Err(LtfsError::DamagedIndex { at: header.location, cause });
            }
            let earlier = scan::read_at(tape, &self.label, at, |parser| parser.header())?;
            goes_on = earlier.generation == header.generation || visit(&earlier);
            header = earlier;
        }
        Ok(())
    }

    /// The same volume as it was at an earlier generation, read-only.
    pub fn at_generation(self, tape: &mut dyn Tape, generation: u64) -> Result<Self, LtfsError> {
        let mut location = None;
        self.history(tape, |header| {
            location = (header.generation == generation).then_some(header.location);
            header.generation > generation
        })?;
        let at = location.ok_or(LtfsError::NoSuchGeneration(generation))?;
        let index = scan::read_at(tape, &self.label, at, |parser| parser.finish())?;
        Ok(Self { index, read_only: Some(ReadOnly::Mounted), ..self })
    }

    fn recover(
        &mut self,
        tape: &mut dyn Tape,
        is_unclosed: bool,
        ends_torn: bool,
        is_index_current: bool,
    ) -> Result<(), LtfsError> {
        if let Some(reason) = self.read_only {
            return Err(LtfsError::ReadOnly(reason));
        }
        self.measure(tape)?;
        if is_unclosed {
            self.go_to_end(tape)?;
            let mut sink = RecordSink::new(self.end, self.label.block_bytes);
            sink.close(tape)?;
            (self.end, self.has_tail) = (sink.next, !is_index_current);
            self.repairs.push(Repair::FilemarkAdded);
        }
        if ends_torn {
            self.go_to_end(tape)?;
            tape.write(scan::ABANDONED)?;
            self.end.block += 1;
        }
        let (had_tail, was_current) = (self.has_tail, self.is_copy_current);
        self.settle(tape)?;
        let generation = self.index.header.generation;
        self.repairs.extend(had_tail.then_some(Repair::IndexAppended { generation }));
        self.repairs.extend((had_tail || !was_current).then_some(Repair::IndexPartitionRewritten { generation }));
        self.update_memory(tape)
    }

    /// Makes both partitions end in the current index.
    fn settle(&mut self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        if self.has_tail {
            self.go_to_end(tape)?;
            self.append_index(tape)?;
        }
        if !self.is_copy_current {
            records::go_to(tape, Position { partition: self.label.index_partition, block: self.copy_start })?;
            tape.allow_overwrite()?;
            self.write_index_partition_here(tape)?;
        }
        Ok(())
    }

    pub(super) fn measure(&mut self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        let margin_megabytes = tape.capacity(self.label.data_partition())?.total_bytes / MARGIN_DIVISOR / 1_000_000;
        self.margin_bytes = margin_megabytes * 1_000_000;
        tape.reserve_before_end(self.margin_bytes)?;
        let total_bytes = tape.capacity(self.label.index_partition)?.total_bytes;
        let file_bytes = (self.copy_start - CONTENT_START).saturating_mul(self.label.block_bytes.into());
        self.index_room_bytes = (total_bytes - total_bytes / 16).saturating_sub(file_bytes).max(LEAST_INDEX_ROOM);
        Ok(())
    }

    pub(super) fn check_writable(&self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        if let Some(reason) = self.read_only {
            return Err(LtfsError::ReadOnly(reason));
        }
        if self.needs_mount {
            return Err(LtfsError::NeedsMount);
        }
        match Coherency::read(tape, self.label.data_partition())? {
            Some(memory) if memory.uuid != self.label.uuid => Err(LtfsError::WrongCartridge),
            _ => Ok(()),
        }
    }

    /// Asks the drive for the end, so that nothing is overwritten even if another host has appended since the mount.
    pub(super) fn go_to_end(&self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        let (_, has_end_mark) = records::go_to_end(tape, self.end.partition)?;
        records::confirm(tape, self.end)?;
        if !has_end_mark {
            tape.allow_overwrite()?;
        }
        Ok(())
    }

    /// Writes the next generation at the end of the data partition, where the head must be.
    pub(super) fn append_index(&mut self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        self.highest_generation += 1;
        let header = &mut self.index.header;
        (header.generation, header.updated) = (self.highest_generation, Time::now());
        (header.creator, header.comment) = (CREATOR.into(), None);
        let (written, sink) = self.write_index(tape, self.end)?;
        (self.last_data_index, self.end, self.has_tail, self.is_copy_current) =
            (Some(written), sink.next, false, false);
        self.near_end |= sink.near_end;
        self.update_memory(tape)
    }

    pub(super) fn write_index_partition_here(&mut self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        let start = Position { partition: self.label.index_partition, block: self.copy_start };
        self.last_copy = Some(self.write_index(tape, start)?.0);
        self.is_copy_current = true;
        self.update_memory(tape)
    }

    fn write_index(&mut self, tape: &mut dyn Tape, start: Position) -> Result<(Coherency, RecordSink), LtfsError> {
        // Were a record lost or repeated before here, every later extent would name the wrong block.
        records::confirm(tape, start)?;
        let mut sink = RecordSink::new(start, self.label.block_bytes);
        sink.filemark(tape)?;
        records::confirm(tape, sink.next)?;
        let header = &mut self.index.header;
        header.location = sink.next;
        header.previous = self.last_data_index.map(|last| Position { block: last.block, ..self.end });
        let written = Coherency { uuid: header.uuid, generation: header.generation, block: sink.next.block };
        self.index.write(&self.label, |xml| sink.write(tape, xml))?;
        sink.close(tape)?;
        Ok((written, sink))
    }

    fn update_memory(&self, tape: &mut dyn Tape) -> Result<(), LtfsError> {
        let partitions = [self.label.data_partition(), self.label.index_partition];
        for (partition, last) in partitions.into_iter().zip([self.last_data_index, self.last_copy]) {
            last.map(|last| last.write(tape, partition)).transpose()?;
        }
        Ok(())
    }
}
