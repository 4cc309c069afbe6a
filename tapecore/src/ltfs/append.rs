//! Adding files to a volume.

use super::records::RecordSink;
use super::{Entry, EntryId, Index, Label, Location, LtfsError, Volume};
use crate::drive::{DriveError, Tape};

/// Room is kept for this many indexes: the next sync, a last one after it, and a recovery.
pub(super) const RESERVED_INDEXES: u64 = 3;
/// What an entry with long names and attributes may add to the index after the room was asked for.
const ENTRY_ALLOWANCE_BYTES: u64 = 16 << 10;
/// Drives round the room down to this, and every tape has more than that beyond its early warning.
const ROUNDING_BYTES: u64 = 1 << 20;

/// Writes data at the end of a volume and names it in the index. Unless [`Self::sync`] succeeds, no index will ever
/// list a part of a file: entries are added once their data is written, and dropping the appender forgets them.
pub struct Appender<'a> {
    volume: &'a mut Volume,
    tape: &'a mut dyn Tape,
    sink: RecordSink,
    unsynced: EntryId,
    /// The drive's last estimate, less what was written since.
    remaining_bytes: u64,
    bytes_since_estimate: u64,
}

impl Volume {
    /// Moves to the end of the data partition, and keeps the drive until the appender is synced or dropped.
    pub fn appender<'a>(&'a mut self, tape: &'a mut dyn Tape) -> Result<Appender<'a>, LtfsError> {
        self.check_writable(tape)?;
        self.go_to_end(tape)?;
        let remaining_bytes = tape.capacity(self.end.partition)?.remaining_bytes;
        let (sink, unsynced) = (RecordSink::new(self.end, self.label.block_bytes), self.index.mark());
        Ok(Appender { volume: self, tape, sink, unsynced, remaining_bytes, bytes_since_estimate: 0 })
    }
}

impl Appender<'_> {
    pub fn label(&self) -> &Label {
        &self.volume.label
    }

    /// With the entries that were added so far.
    pub fn index(&self) -> &Index {
        &self.volume.index
    }

    /// How much file data still fits, if `entry_bytes` more are to go into the index.
    pub fn room(&self, entry_bytes: u64) -> u64 {
        let index_bytes = self.index().xml_bytes() + entry_bytes;
        let is_index_full = index_bytes + ENTRY_ALLOWANCE_BYTES > self.volume.index_room_bytes;
        if self.volume.near_end || is_index_full || self.index().is_overgrown() {
            return 0;
        }
        self.remaining_bytes.saturating_sub(self.volume.margin_bytes + RESERVED_INDEXES * index_bytes)
    }

    /// How much fits before one last index, for a file that ends the volume.
    pub fn final_room(&self) -> u64 {
        (self.remaining_bytes + ROUNDING_BYTES).saturating_sub(self.index().xml_bytes() + ENTRY_ALLOWANCE_BYTES)
    }

    /// Asks the drive again how much is left. If it compresses, that is more than the bytes written suggest.
    pub fn update_room(&mut self) -> Result<(), LtfsError> {
        if self.bytes_since_estimate > 0 {
            let (partition, held_bytes) = (self.sink.next.partition, u64::from(self.sink.held_bytes()));
            // The estimate may leave out what is still in the drive's buffer.
            let capacity = self.guarded(|_, tape| tape.flush(0).and_then(|_| tape.capacity(partition)))?;
            (self.remaining_bytes, self.bytes_since_estimate) =
                (capacity.remaining_bytes.saturating_sub(held_bytes), 0);
        }
        Ok(())
    }

    /// Appends bytes directly after those of the last call, and returns where the first of them lies.
    pub fn write(&mut self, data: &[u8]) -> Result<Location, LtfsError> {
        // Recovery examines what follows a filemark. A spacer keeps a file that imitates an index away from there.
        if !self.volume.has_tail && self.sink.held_bytes() == 0 && matches!(data.first(), Some(b'<' | 0xEF | ..=b' ')) {
            self.guarded(|sink, tape| sink.write(tape, &[0; 512]).and_then(|()| sink.end_record(tape)))?;
        }
        let start = Location { position: self.sink.next, byte_offset: self.sink.held_bytes() };
        self.guarded(|sink, tape| sink.write(tape, data))?;
        self.remaining_bytes = self.remaining_bytes.saturating_sub(data.len() as u64);
        self.bytes_since_estimate += data.len() as u64;
        Ok(start)
    }

    /// Ends the run of contiguous bytes, so that the next write starts a block.
    pub fn end_run(&mut self) -> Result<(), LtfsError> {
        self.guarded(RecordSink::end_record)
    }

    /// Names data that was written. Directories on the path are made as needed.
    pub fn add(&mut self, path: &str, entry: Entry) -> Result<EntryId, LtfsError> {
        let written = Location { position: self.sink.next, byte_offset: self.sink.held_bytes() };
        let mut ends =
            entry.file().into_iter().flat_map(|file| &file.extents).map(|e| e.last(self.label().block_bytes));
        if ends.any(|last| last >= written && last.position.partition == written.position.partition) {
            return Err(LtfsError::bad_path(path, "has an extent that was never written"));
        }
        self.volume.index.insert(path, entry)
    }

    /// For a file system, which keeps a tree of its own and has written all that its extents name.
    pub(super) fn replace_tree(&mut self, mut index: Index) {
        index.header = self.volume.index.header.clone();
        self.unsynced = index.mark();
        self.volume.index = index;
    }

    /// Writes one index to the data partition. When it returns, all that was added survives a power loss.
    pub fn sync(mut self) -> Result<(), LtfsError> {
        self.end_run()?;
        self.volume.needs_mount = true;
        self.volume.append_index(self.tape)?;
        self.volume.needs_mount = false;
        self.unsynced = self.volume.index.mark();
        Ok(())
    }

    fn guarded<T>(
        &mut self,
        write: impl FnOnce(&mut RecordSink, &mut dyn Tape) -> Result<T, DriveError>,
    ) -> Result<T, LtfsError> {
        if std::mem::replace(&mut self.volume.needs_mount, true) {
            return Err(LtfsError::NeedsMount);
        }
        let value = write(&mut self.sink, self.tape)?;
        self.volume.has_tail |= self.volume.end != self.sink.next;
        (self.volume.needs_mount, self.volume.end) = (false, self.sink.next);
        self.volume.near_end |= self.sink.near_end;
        Ok(value)
    }
}

impl Drop for Appender<'_> {
    fn drop(&mut self) {
        self.volume.index.roll_back(self.unsynced);
    }
}
