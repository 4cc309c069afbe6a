//! The index: a header and a tree of entries. The tree is one flat table, so nothing recurses on its depth.

mod edit;
mod entry;
mod read;
mod read_entry;
mod walk;
mod write;

use std::collections::BTreeMap;

pub use entry::{Children, Entry, Extent, File, Kind, Times, Xattrs};
pub(super) use read::{Identity, Parser};
use uuid::Uuid;
pub use walk::Walk;

use super::name::is_representable;
use super::{CREATOR, LtfsError, Time, is_legal_name};
use crate::drive::Position;

/// Directories may nest this deep.
const MAX_DEPTH: usize = 4096;
/// An index that would take more memory is refused. That is about six million files.
const MAX_MEMORY_BYTES: u64 = 2 << 30;
const MAX_VALUE_BYTES: usize = 1 << 20;
const HEADER_XML_BYTES: u64 = 1024;

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    pub creator: String,
    pub comment: Option<String>,
    pub uuid: Uuid,
    pub generation: u64,
    pub updated: Time,
    /// The index's first record.
    pub location: Position,
    /// The full index before this one on the data partition.
    pub previous: Option<Position>,
    pub lock: Lock,
    allow_policy_update: bool,
    /// The placement policy and any unknown elements, as XML.
    policy: String,
    unknown: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lock {
    Unlocked,
    Locked,
    PermanentlyLocked,
}

/// Names an entry within one [`Index`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(u32);

#[derive(Debug, Clone)]
pub struct Index {
    pub(super) header: Header,
    entries: Vec<Entry>,
    parents: Vec<EntryId>,
    /// Other writers' elements, as XML, to be written back.
    unknown: BTreeMap<EntryId, String>,
    highest_uid: u64,
    xml_bytes: u64,
    memory_bytes: u64,
}

impl EntryId {
    pub const ROOT: Self = Self(0);
}

impl Index {
    pub(super) fn new(uuid: Uuid, name: &str, now: Time) -> Self {
        let header = Header {
            creator: CREATOR.into(),
            comment: None,
            uuid,
            generation: 0,
            updated: now,
            location: Position { partition: 0, block: 0 },
            previous: None,
            lock: Lock::Unlocked,
            allow_policy_update: true,
            policy: String::new(),
            unknown: String::new(),
        };
        let root = Entry { name: name.into(), uid: 1, ..Entry::new(Kind::Directory(Children::default()), now) };
        let (xml_bytes, memory_bytes) = (root.xml_bytes(), root.memory_bytes());
        let (entries, parents) = (vec![root], vec![EntryId::ROOT]);
        Self { header, entries, parents, unknown: BTreeMap::new(), highest_uid: 1, xml_bytes, memory_bytes }
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn entry(&self, id: EntryId) -> &Entry {
        &self.entries[id.0 as usize]
    }

    /// The root is its own parent.
    pub fn parent(&self, id: EntryId) -> EntryId {
        self.parents[id.0 as usize]
    }

    /// In the order of their names. Empty unless `id` is a directory.
    pub fn children(&self, id: EntryId) -> &[EntryId] {
        match &self.entry(id).kind {
            Kind::Directory(children) => &children.0,
            _ => &[],
        }
    }

    pub fn child(&self, directory: EntryId, name: &str) -> Option<EntryId> {
        self.children(directory).get(self.rank(directory, name)).copied().filter(|id| *self.entry(*id).name == *name)
    }

    /// Looks up a path from the root, such as `a/b`. Links are not followed.
    pub fn find(&self, path: &str) -> Option<EntryId> {
        path.split('/').filter(|name| !name.is_empty()).try_fold(EntryId::ROOT, |id, name| self.child(id, name))
    }

    /// Without a leading slash. The root's is empty.
    pub fn path(&self, id: EntryId) -> String {
        let line = std::iter::successors(Some(id), |id| Some(self.parent(*id))).take_while(|id| *id != EntryId::ROOT);
        let mut names: Vec<&str> = line.map(|id| &*self.entry(id).name).collect();
        names.reverse();
        names.join("/")
    }

    /// `top` and everything below it, each directory before its contents.
    pub fn walk(&self, top: EntryId) -> Walk<'_> {
        Walk::new(self, top)
    }

    /// At least as much as the index takes on tape.
    pub fn xml_bytes(&self) -> u64 {
        HEADER_XML_BYTES + (self.header.policy.len() + self.header.unknown.len()) as u64 + self.xml_bytes
    }

    /// Writers stop at half of what readers accept.
    pub(super) fn is_overgrown(&self) -> bool {
        self.memory_bytes > MAX_MEMORY_BYTES / 2
    }

    /// Adds an entry, and any directories that lead to it. A refusal changes nothing.
    pub(super) fn insert(&mut self, path: &str, entry: Entry) -> Result<EntryId, LtfsError> {
        let names: Vec<&str> = path.split('/').collect();
        if names.len() >= MAX_DEPTH || !names.iter().all(|name| is_legal_name(name)) {
            return Err(LtfsError::bad_path(path, "is no legal LTFS path"));
        }
        if !is_writable(&entry) {
            return Err(LtfsError::bad_path(path, "has extents, attributes or a target that LTFS cannot hold"));
        }
        let (mut at, mut missing) = (EntryId::ROOT, &names[..]);
        while let Some(child) = missing.first().and_then(|name| self.child(at, name)) {
            (at, missing) = (child, &missing[1..]);
        }
        let Some((name, directories)) = missing.split_last() else {
            return Err(LtfsError::bad_path(path, "exists already"));
        };
        if !self.entry(at).is_directory() {
            return Err(LtfsError::bad_path(path, "lies below something that is no directory"));
        }
        for name in directories {
            at = self.push(at, name, Entry::new(Kind::Directory(Children::default()), entry.times.changed));
        }
        Ok(self.push(at, name, entry))
    }

    fn push(&mut self, parent: EntryId, name: &str, mut entry: Entry) -> EntryId {
        self.highest_uid += 1;
        (entry.name, entry.uid) = (name.into(), self.highest_uid);
        if let Kind::Directory(children) = &mut entry.kind {
            children.0.clear();
        }
        let (id, rank) = (EntryId(self.entries.len() as u32), self.rank(parent, name));
        self.xml_bytes += entry.xml_bytes();
        self.memory_bytes += entry.memory_bytes();
        self.entries.push(entry);
        self.parents.push(parent);
        if let Kind::Directory(children) = &mut self.entries[parent.0 as usize].kind {
            children.0.insert(rank, id);
        }
        id
    }

    fn rank(&self, directory: EntryId, name: &str) -> usize {
        self.children(directory).partition_point(|id| *self.entry(*id).name < *name)
    }

    /// Marks the present moment for [`Self::roll_back`].
    pub(super) fn mark(&self) -> EntryId {
        EntryId(self.entries.len() as u32)
    }

    /// Forgets the entries that were inserted since `mark`.
    pub(super) fn roll_back(&mut self, mark: EntryId) {
        for entry in self.entries.drain(mark.0 as usize..) {
            self.xml_bytes -= entry.xml_bytes();
            self.memory_bytes -= entry.memory_bytes();
        }
        let mut parents: Vec<_> = self.parents.drain(mark.0 as usize..).filter(|parent| *parent < mark).collect();
        parents.sort_unstable();
        parents.dedup();
        for parent in parents {
            if let Kind::Directory(children) = &mut self.entries[parent.0 as usize].kind {
                children.0.retain(|child| *child < mark);
            }
        }
    }

    pub(super) fn extents(&self) -> impl Iterator<Item = &Extent> {
        self.entries.iter().filter_map(Entry::file).flat_map(|file| &file.extents)
    }

    /// Whether both list the same paths, with the same lengths, targets and attributes.
    pub(super) fn has_same_tree(&self, other: &Self) -> bool {
        fn outline(index: &Index) -> impl Iterator<Item = impl PartialEq + '_> {
            index.walk(EntryId::ROOT).map(|(id, depth)| {
                let entry = index.entry(id);
                let target = if let Kind::Symlink(target) = &entry.kind { Some(target) } else { None };
                (depth, &entry.name, &entry.xattrs, entry.file().map(|file| file.length), target)
            })
        }
        outline(self).eq(outline(other))
    }
}

fn is_writable(entry: &Entry) -> bool {
    let is_text = |text: &str| is_representable(text) && text.len() <= MAX_VALUE_BYTES;
    entry.xattrs.iter().all(|(key, value)| is_text(key) && value.len() <= MAX_VALUE_BYTES)
        && match &entry.kind {
            Kind::Directory(_) => true,
            Kind::File(file) => file.has_sound_extents() && i64::try_from(file.length).is_ok(),
            Kind::Symlink(target) => is_text(target),
        }
}
