//! Changing entries that exist. Only a mounted file system does; an appender only adds.

use super::{Entry, EntryId, Extent, File, Index, Kind, MAX_DEPTH, is_writable};

impl EntryId {
    pub(in crate::ltfs) fn number(self) -> u64 {
        self.0.into()
    }
}

impl Index {
    pub(in crate::ltfs) fn id(&self, number: u64) -> Option<EntryId> {
        (number < self.entries.len() as u64).then_some(EntryId(number as u32))
    }

    /// The entry and the directories above it.
    pub(in crate::ltfs) fn lineage(&self, id: EntryId) -> impl Iterator<Item = EntryId> {
        std::iter::successors(Some(id), |id| (*id != EntryId::ROOT).then(|| self.parent(*id)))
    }

    /// Whether a directory can take a tree that is `height` levels deep.
    pub(in crate::ltfs) fn can_nest(&self, directory: EntryId, height: usize) -> bool {
        self.lineage(directory).count() + height <= MAX_DEPTH
    }

    /// The name must be legal and free. `None` if no index could hold the entry.
    pub(in crate::ltfs) fn add_child(&mut self, directory: EntryId, name: &str, entry: Entry) -> Option<EntryId> {
        (is_writable(&entry) && self.can_nest(directory, 1)).then(|| self.push(directory, name, entry))
    }

    /// `change` leaves the name and a directory's contents alone.
    pub(in crate::ltfs) fn update<T>(&mut self, id: EntryId, change: impl FnOnce(&mut Entry) -> T) -> T {
        let entry = &mut self.entries[id.0 as usize];
        let (xml_bytes, memory_bytes) = (entry.xml_bytes(), entry.memory_bytes());
        let value = change(entry);
        self.xml_bytes = self.xml_bytes - xml_bytes + entry.xml_bytes();
        self.memory_bytes = self.memory_bytes - memory_bytes + entry.memory_bytes();
        value
    }

    /// Takes an entry out of its directory. Its id stays valid, for whoever still has it open.
    pub(in crate::ltfs) fn detach(&mut self, id: EntryId) {
        let parent = self.parent(id);
        if let Kind::Directory(children) = &mut self.entries[parent.0 as usize].kind {
            children.0.retain(|child| *child != id);
        }
    }

    pub(in crate::ltfs) fn move_to(&mut self, id: EntryId, directory: EntryId, name: &str) {
        self.detach(id);
        self.update(id, |entry| entry.name = name.into());
        self.parents[id.0 as usize] = directory;
        let rank = self.rank(directory, name);
        if let Kind::Directory(children) = &mut self.entries[directory.0 as usize].kind {
            children.0.insert(rank, id);
        }
    }
}

impl File {
    /// The same bytes, from the extents that `start..end` touches.
    pub(in crate::ltfs) fn window(&self, start: u64, end: u64) -> Self {
        let first = self.extents.partition_point(|extent| extent.file_end() <= start);
        let touched = self.extents[first..].iter().take_while(|extent| extent.file_offset < end);
        Self { extents: touched.copied().collect(), ..*self }
    }

    pub(in crate::ltfs) fn set_length(&mut self, length: u64) {
        let kept = self.extents.iter().take_while(|extent| extent.file_offset < length);
        self.extents = kept.map(|it| Extent { length: it.length.min(length - it.file_offset), ..*it }).collect();
        self.length = length;
    }

    /// Puts an extent in the place of whatever had its range.
    pub(in crate::ltfs) fn overlay(&mut self, new: Extent, block_bytes: u32) {
        let follows = |before: &Extent| {
            before.file_end() == new.file_offset && before.start.advanced(before.length, block_bytes) == new.start
        };
        self.length = self.length.max(new.file_end());
        if let Some(last) = self.extents.last_mut().filter(|last| follows(last)) {
            last.length += new.length;
            return;
        }
        let mut extents = std::mem::take(&mut self.extents).into_vec();
        let first = extents.partition_point(|extent| extent.file_end() <= new.file_offset);
        let end = extents.partition_point(|extent| extent.file_offset < new.file_end());
        let covered = &extents[first..end];
        let head = covered.first().filter(|old| old.file_offset < new.file_offset);
        let head = head.map(|old| Extent { length: new.file_offset - old.file_offset, ..*old });
        let tail = covered.last().filter(|old| old.file_end() > new.file_end()).map(|old| Extent {
            file_offset: new.file_end(),
            start: old.start.advanced(new.file_end() - old.file_offset, block_bytes),
            length: old.file_end() - new.file_end(),
        });
        extents.splice(first..end, head.into_iter().chain([new]).chain(tail));
        self.extents = extents.into();
    }
}
