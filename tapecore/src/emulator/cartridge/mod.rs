//! A cartridge in one file.
//!
//! Records are appended to the file as they come, and nothing that the last commit names is ever overwritten. A
//! commit appends a new table, syncs, writes one copy of the root, syncs, and only then writes the other copy and
//! frees what was discarded. A crash at any instant therefore leaves the last commit or the new one, and what was
//! not committed is lost as a drive's buffer would be.

mod create;
mod format;
mod table;

use std::fs::{File, OpenOptions};
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub(super) use create::create;
pub use create::{create_cartridge, create_full_cartridge, is_cartridge_file};
use format::{HEAP_OFFSET, Header, Root};
use rustix::fs::{Advice, FallocateFlags};
use table::Table;
pub(super) use table::{Object, Partition, SEAL_BYTES};

use super::Access;
use super::lock::Locked;
use super::mechanics::{Lane, Spot};
use crate::drive::Position;
use crate::scsi::reply::RawAttribute;

/// Writeback is started this often, so that a flush finds little left to do.
const WRITEBACK_BYTES: u64 = 16 << 20;
const INDEX_WRAPS: u32 = 2;
const GUARD_WRAPS: u32 = 2;

#[derive(Debug)]
pub(super) struct Cartridge {
    file: Locked,
    access: Access,
    durable: bool,
    pub write_protected: bool,
    pub header: Header,
    /// As last committed.
    root: Root,
    /// The copy of the root that is not known to be on disk, and so is the one to risk.
    spare_root: usize,
    table: Table,
    /// Where the uncommitted objects begin.
    unflushed: Option<Position>,
    /// Storage of discarded records, which the last commit may still name.
    freed: Vec<(u64, u64)>,
    end: u64,
    written_back: u64,
}

impl Cartridge {
    /// A file without write permission is a cartridge with its tab set.
    pub fn open(path: &Path, access: Access, durable: bool) -> io::Result<Self> {
        let metadata = std::fs::metadata(path)?;
        if !metadata.is_file() {
            return Err(format::invalid("it is not a file"));
        }
        let write_protected = access == Access::ReadOnly || metadata.permissions().readonly();
        let file = OpenOptions::new().read(true).write(!write_protected).open(path)?;
        let file = if access == Access::ReadOnly { Locked::not_at_all(file) } else { Locked::alone(file)? };
        let header = Header::read(&file)?;
        let (root, copy, table) = read_commit(&file)?;
        let end = root.end();
        let cartridge = Self {
            file,
            access,
            durable,
            write_protected,
            header,
            root,
            spare_root: 1 - copy,
            table,
            unflushed: None,
            freed: Vec::new(),
            end,
            written_back: end,
        };
        if !write_protected {
            // After a kill, the root that was just read may be in the page cache alone.
            cartridge.sync()?;
        }
        Ok(cartridge)
    }

    pub fn root(&self) -> &Root {
        &self.root
    }

    pub fn partition_count(&self) -> u8 {
        1 + u8::from(self.root.partitioned)
    }

    pub fn partition(&self, partition: u8) -> &Partition {
        &self.table.partitions[usize::from(partition)]
    }

    pub fn has_unflushed(&self) -> bool {
        self.unflushed.is_some()
    }

    pub fn lacks_end_of_data(&self, partition: u8) -> bool {
        self.root.missing_end[usize::from(partition)] && self.unflushed.is_none_or(|at| at.partition != partition)
    }

    /// The index partition of a small cartridge gets more than its share, to stay of use.
    pub fn lane(&self, partition: u8) -> Lane {
        let (capacity, wraps) = (self.header.capacity_bytes, self.header.media.geometry().wraps);
        let bytes_of = |some: u32| capacity / u64::from(wraps) * u64::from(some);
        let index_bytes = bytes_of(INDEX_WRAPS).max((capacity / 8).clamp(2_000_000, 64_000_000));
        match (self.root.partitioned, partition) {
            (false, _) => Lane { first_wrap: 0, wraps, bytes: capacity },
            (true, 0) => Lane { first_wrap: 0, wraps: INDEX_WRAPS, bytes: index_bytes },
            (true, _) => Lane {
                first_wrap: INDEX_WRAPS + GUARD_WRAPS,
                wraps: wraps - INDEX_WRAPS - GUARD_WRAPS,
                bytes: capacity - index_bytes - bytes_of(GUARD_WRAPS),
            },
        }
    }

    /// The physical end of a partition, which lies a little past early warning.
    pub fn last_byte(&self, partition: u8) -> u64 {
        let bytes = self.lane(partition).bytes;
        bytes + (bytes / 200).clamp(4 << 20, 2 << 30)
    }

    /// Bytes left before early warning.
    pub fn remaining_bytes(&self, partition: u8) -> u64 {
        self.lane(partition).bytes.saturating_sub(self.partition(partition).end().bytes)
    }

    pub fn spot(&self, at: Position) -> Spot {
        let byte = self.partition(at.partition).before(at.block).bytes;
        self.lane(at.partition).spot(&self.header.media.geometry(), byte)
    }

    pub fn key_label(&self, object: Object) -> Option<&[u8]> {
        self.table.key_labels.get(usize::from(object.key).checked_sub(1)?).map(Vec::as_slice)
    }

    /// Fills `buffer` from the start of what is stored for a record.
    pub fn read(&self, object: Object, buffer: &mut [u8]) -> io::Result<()> {
        if object.offset == 0 {
            buffer.fill(0);
            return Ok(());
        }
        self.file.read_exact_at(buffer, object.offset)
    }

    /// Whether a writer has since discarded data from under this reader, which holds no lock.
    pub fn was_rewritten(&self, partition: u8) -> bool {
        let rewrites = |root: &Root| root.rewrites[usize::from(partition)];
        self.access == Access::ReadOnly
            && !Root::read(&self.file).is_ok_and(|(root, _)| rewrites(&root) == rewrites(&self.root))
    }

    /// Buffers a record, or with a key's label the sealed form of one.
    pub fn write(&mut self, at: Position, stored: &[u8], key_label: Option<&[u8]>) -> io::Result<()> {
        let key = key_label.map_or(Ok(0), |label| self.key_number(label))?;
        let length = stored.len() as u64 - if key == 0 { 0 } else { SEAL_BYTES };
        self.file.write_all_at(stored, self.end)?;
        self.append(at, Object { length: length as u32, key, offset: self.end }, 1);
        self.end += stored.len() as u64;
        if self.durable && self.end - self.written_back >= WRITEBACK_BYTES {
            // Linux starts writing the dirty pages, and frees those that it has written since. It is only a hint.
            let start = self.written_back.saturating_sub(4 * WRITEBACK_BYTES);
            let _ = rustix::fs::fadvise(&*self.file, start, NonZeroU64::new(self.end - start), Advice::DontNeed);
            self.written_back = self.end;
        }
        Ok(())
    }

    fn key_number(&mut self, label: &[u8]) -> io::Result<u16> {
        let labels = &mut self.table.key_labels;
        let index = labels.iter().position(|known| known == label).unwrap_or(labels.len());
        let number = u16::try_from(index + 1).map_err(|_| io::Error::other("the cartridge has too many keys"))?;
        if index == labels.len() {
            labels.push(label.to_vec());
        }
        Ok(number)
    }

    /// Buffers objects that need no storage, or whose storage is written.
    pub fn append(&mut self, at: Position, first: Object, count: u64) {
        let partition = &mut self.table.partitions[usize::from(at.partition)];
        partition.truncate(at.block, &mut self.freed);
        partition.push(first, count);
        self.unflushed.get_or_insert(at);
    }

    /// After a failure the file is whole, but this value must not be used again.
    pub fn flush(&mut self) -> io::Result<()> {
        self.flush_ending(false)
    }

    fn flush_ending(&mut self, torn: bool) -> io::Result<()> {
        let Some(from) = self.unflushed.take() else { return Ok(()) };
        let partition = usize::from(from.partition);
        self.root.missing_end[partition] = torn;
        self.root.rewrites[partition] += u64::from(!self.freed.is_empty());
        self.commit_table()
    }

    /// Loses all but the first `keep` unflushed objects. With `torn`, no end-of-data mark follows those.
    pub fn drop_unflushed(&mut self, keep: u64, torn: bool) -> io::Result<()> {
        let Some(from) = self.unflushed else { return Ok(()) };
        if keep > 0 || torn {
            self.table.partitions[usize::from(from.partition)]
                .truncate(from.block.saturating_add(keep), &mut self.freed);
            return self.flush_ending(torn);
        }
        self.table = self.root.read_table(&self.file)?;
        self.freed.clear();
        (self.unflushed, self.end, self.written_back) = (None, self.root.end(), self.root.end());
        Ok(())
    }

    /// Cartridge memory survives, but for what belonged to the second partition.
    pub fn format(&mut self, partitioned: bool) -> io::Result<()> {
        (self.table, self.unflushed) = (Table::default(), None);
        self.freed.clear();
        self.root.partitioned = partitioned;
        self.root.missing_end = [false; 2];
        self.root.rewrites = self.root.rewrites.map(|count| count + 1);
        self.root.attributes[1].clear();
        self.commit_table()
    }

    pub fn store_attributes(&mut self, partition: u8, attributes: Vec<RawAttribute>) -> io::Result<()> {
        self.root.attributes[usize::from(partition)] = attributes;
        self.commit_root()
    }

    /// A cartridge that is only read stays unchanged, so the count is saved with the next commit.
    pub fn count_load(&mut self) {
        self.root.loads += 1;
    }

    fn commit_table(&mut self) -> io::Result<()> {
        let table = self.table.encode();
        let offset = if table.is_empty() { HEAP_OFFSET } else { self.end };
        self.file.write_all_at(&table, offset)?;
        self.sync()?;
        self.freed.push((self.root.table_offset, self.root.table_bytes));
        self.root.point_to_table(offset, &table);
        self.root.changes += 1;
        self.commit_root()?;

        (self.end, self.written_back) = (self.root.end(), self.root.end());
        // Giving space back is a courtesy, and not every file system can.
        let _ = self.file.set_len(self.end);
        for (offset, length) in self.freed.drain(..).filter(|&(_, length)| length >= 4096) {
            let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = rustix::fs::fallocate(&*self.file, hole, offset, length);
        }
        Ok(())
    }

    pub fn commit_root(&mut self) -> io::Result<()> {
        self.root.sequence += 1;
        self.root.write(&self.file, self.spare_root)?;
        self.sync()?;
        // With both copies equal, damage to one cannot quietly bring an older state back.
        self.spare_root = 1 - self.spare_root;
        self.root.write(&self.file, self.spare_root)
    }

    fn sync(&self) -> io::Result<()> {
        if self.durable { self.file.sync_data() } else { Ok(()) }
    }
}

/// A writer may commit, and free the old table, between our reading the root and the table.
fn read_commit(file: &File) -> io::Result<(Root, usize, Table)> {
    let (mut root, mut copy) = Root::read(file)?;
    loop {
        let error = match root.read_table(file) {
            Ok(table) => return Ok((root, copy, table)),
            Err(error) => error,
        };
        let tried = root.sequence;
        (root, copy) = Root::read(file)?;
        if root.sequence == tried {
            return Err(error);
        }
    }
}
