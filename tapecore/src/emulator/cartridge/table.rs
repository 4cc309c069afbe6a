//! Which records and filemarks a cartridge holds, as runs of equal objects.

use crate::scsi::reply::{Fields, ParseError};

/// An encrypted record is stored with a nonce before it and a tag after it.
pub(crate) const SEAL_BYTES: u64 = 12 + 16;
const RUN_BYTES: usize = 22;
/// Far beyond any real count or size, and far below overflow.
const SANE: u64 = 1 << 56;

/// One record or filemark.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Object {
    /// Zero for a filemark.
    pub length: u32,
    /// One more than the index of its key's label, or zero if it is not encrypted.
    pub key: u16,
    /// In the file. Zero for a record of zeros that is not stored.
    pub offset: u64,
}

impl Object {
    pub const FILEMARK: Self = Self { length: 0, key: 0, offset: 0 };

    pub fn is_filemark(self) -> bool {
        self.length == 0
    }

    pub fn stored_bytes(self) -> u64 {
        match (self.offset, self.key) {
            (0, _) => 0,
            (_, 0) => self.length.into(),
            _ => u64::from(self.length) + SEAL_BYTES,
        }
    }
}

/// What lies before a block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub blocks: u64,
    pub bytes: u64,
    pub filemarks: u64,
}

#[derive(Debug, Clone, Copy)]
struct Run {
    before: Tally,
    first: Object,
    count: u64,
}

impl Run {
    fn object(&self, index: u64) -> Object {
        Object { offset: self.first.offset + index * self.first.stored_bytes(), ..self.first }
    }

    fn tally(&self, objects: u64) -> Tally {
        Tally {
            blocks: self.before.blocks + objects,
            bytes: self.before.bytes + objects * u64::from(self.first.length),
            filemarks: self.before.filemarks + if self.first.is_filemark() { objects } else { 0 },
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Partition {
    runs: Vec<Run>,
}

impl Partition {
    pub fn end(&self) -> Tally {
        self.runs.last().map_or(Tally::default(), |run| run.tally(run.count))
    }

    /// The first run with an end for which `reaches` holds.
    fn run_where(&self, reaches: impl Fn(Tally) -> bool) -> Option<&Run> {
        self.runs.get(self.runs.partition_point(|run| !reaches(run.tally(run.count))))
    }

    pub fn object(&self, block: u64) -> Option<Object> {
        self.run_where(|end| end.blocks > block).map(|run| run.object(block - run.before.blocks))
    }

    pub fn before(&self, block: u64) -> Tally {
        self.run_where(|end| end.blocks > block).map_or(self.end(), |run| run.tally(block - run.before.blocks))
    }

    /// The block of a filemark, counted from 0.
    pub fn filemark(&self, number: u64) -> Option<u64> {
        self.run_where(|end| end.filemarks > number).map(|run| run.before.blocks + number - run.before.filemarks)
    }

    /// The block that holds a byte of the partition's data.
    pub fn block_at_byte(&self, byte: u64) -> Option<u64> {
        let run = self.run_where(|end| end.bytes > byte)?;
        Some(run.before.blocks + (byte - run.before.bytes) / u64::from(run.first.length))
    }

    /// Appends `count` equal objects, stored one after another.
    pub fn push(&mut self, first: Object, count: u64) {
        let before = self.end();
        match self.runs.last_mut() {
            Some(last) if last.object(last.count) == first => last.count += count,
            _ => self.runs.push(Run { before, first, count }),
        }
    }

    /// Discards everything from `block` on, and adds the offsets and lengths of its storage to `freed`.
    pub fn truncate(&mut self, block: u64, freed: &mut Vec<(u64, u64)>) {
        while let Some(last) = self.runs.last_mut()
            && last.before.blocks + last.count > block
        {
            let kept = block.saturating_sub(last.before.blocks);
            freed.push((last.object(kept).offset, (last.count - kept) * last.first.stored_bytes()));
            last.count = kept;
            if kept == 0 {
                self.runs.pop();
            }
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Table {
    pub key_labels: Vec<Vec<u8>>,
    pub partitions: [Partition; 2],
}

impl Table {
    /// Nothing at all for a blank cartridge.
    pub fn encode(&self) -> Vec<u8> {
        if self.partitions.iter().all(|partition| partition.runs.is_empty()) {
            return Vec::new();
        }
        let mut bytes = (self.key_labels.len() as u16).to_be_bytes().to_vec();
        for label in &self.key_labels {
            bytes.push(label.len() as u8);
            bytes.extend(label);
        }
        for partition in &self.partitions {
            bytes.extend((partition.runs.len() as u64).to_be_bytes());
            for run in &partition.runs {
                bytes.extend(run.count.to_be_bytes());
                bytes.extend(run.first.length.to_be_bytes());
                bytes.extend(run.first.key.to_be_bytes());
                bytes.extend(run.first.offset.to_be_bytes());
            }
        }
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut table = Self::default();
        if bytes.is_empty() {
            return Ok(table);
        }
        let fields = Fields::new("table of records", bytes);
        let mut rest = fields.from(2);
        for _ in 0..fields.word(0)? {
            let label = rest.slice(1, rest.size(0, 1)?)?;
            table.key_labels.push(label.to_vec());
            rest = rest.from(1 + label.len());
        }
        for partition in &mut table.partitions {
            let runs = rest.slice(8, rest.size(0, 8)?.saturating_mul(RUN_BYTES))?;
            for run in Fields::new("table of records", runs).chunks(RUN_BYTES) {
                let count = run.number(0, 8)?;
                let first = Object { length: run.number(8, 4)? as u32, key: run.word(12)?, offset: run.number(14, 8)? };
                let sane = (1..1 << 32).contains(&count)
                    && first.length < 1 << 24
                    && first.offset < SANE
                    && usize::from(first.key) <= table.key_labels.len()
                    && partition.end().bytes < SANE
                    && partition.end().blocks < 1 << 47;
                if !sane {
                    return Err(fields.invalid("a run is impossible"));
                }
                partition.push(first, count);
            }
            rest = rest.from(8 + runs.len());
        }
        Ok(table)
    }
}
