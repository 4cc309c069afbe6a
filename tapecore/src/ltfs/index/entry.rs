//! One file, directory or link.

use super::EntryId;
use crate::ltfs::{Location, Time};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub name: Box<str>,
    /// Given by the index when the entry is inserted.
    pub uid: u64,
    pub read_only: bool,
    pub times: Times,
    pub xattrs: Xattrs,
    pub kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Times {
    pub created: Time,
    pub changed: Time,
    pub modified: Time,
    pub accessed: Time,
    pub backed_up: Time,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Kind {
    Directory(Children),
    File(File),
    Symlink(Box<str>),
}

/// A directory's entries in the order of their names. Only an index fills it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Children(pub(super) Vec<EntryId>);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct File {
    pub length: u64,
    /// In file order, none empty, none overlapping. What they leave out reads as zeros.
    pub extents: Box<[Extent]>,
    /// Its writer had not finished.
    pub open_for_write: bool,
}

/// A run of a file's bytes that is contiguous on tape.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub file_offset: u64,
    pub start: Location,
    pub length: u64,
}

/// Extended attributes, packed into one allocation because an index may hold millions of them.
///
/// Each key and each value is preceded by its length, seven bits to a byte.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Xattrs(Box<[u8]>);

impl Entry {
    /// An entry with every time set to `time`. It gets its name when it is inserted.
    pub fn new(kind: Kind, time: Time) -> Self {
        let times = Times { created: time, changed: time, modified: time, accessed: time, backed_up: time };
        Self { name: "".into(), uid: 0, read_only: false, times, xattrs: Xattrs::default(), kind }
    }

    pub fn file(&self) -> Option<&File> {
        match &self.kind {
            Kind::File(file) => Some(file),
            _ => None,
        }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.kind, Kind::Directory(_))
    }

    fn extent_count(&self) -> usize {
        self.file().map_or(0, |file| file.extents.len())
    }

    fn target(&self) -> &str {
        match &self.kind {
            Kind::Symlink(target) => target,
            _ => "",
        }
    }

    /// At least as much as the entry takes in a written index.
    pub(super) fn xml_bytes(&self) -> u64 {
        const TAGS: usize = 560;
        const EXTENT: usize = 220;
        const XATTR: usize = 84;
        let escaped = |text: &[u8]| {
            text.len()
                + 4 * text.iter().filter(|byte| matches!(byte, ..b' ' | b'&' | b'<' | b'>' | b':' | b'%')).count()
        };
        let xattr = |(key, value): (&[u8], &[u8])| XATTR + escaped(key) + escaped(value).max(value.len() * 4 / 3);
        let texts = escaped(self.name.as_bytes()) + escaped(self.target().as_bytes());
        (TAGS + texts + EXTENT * self.extent_count() + self.xattrs.pairs().map(xattr).sum::<usize>()) as u64
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        const ALLOCATIONS: usize = 64;
        let owned = self.name.len() + self.target().len() + self.xattrs.0.len();
        (size_of::<Self>() + ALLOCATIONS + owned + size_of::<Extent>() * self.extent_count()) as u64
    }
}

impl File {
    /// A file that is these runs of tape, one after the other.
    pub fn of_runs(runs: impl IntoIterator<Item = (Location, u64)>) -> Self {
        let mut file_length = 0;
        let extent = |(start, length)| {
            file_length += length;
            Extent { file_offset: file_length - length, start, length }
        };
        let extents = runs.into_iter().filter(|(_, length)| *length > 0).map(extent).collect();
        Self { length: file_length, extents, open_for_write: false }
    }

    pub(super) fn has_sound_extents(&self) -> bool {
        self.extents.windows(2).all(|pair| pair[0].file_end() <= pair[1].file_offset)
            && self.extents.iter().all(|extent| extent.length > 0 && extent.file_end() <= self.length)
    }
}

impl Extent {
    pub fn file_end(&self) -> u64 {
        self.file_offset.saturating_add(self.length)
    }

    /// Where its last byte lies.
    pub fn last(&self, block_bytes: u32) -> Location {
        self.start.advanced(self.length.saturating_sub(1), block_bytes)
    }
}

impl Xattrs {
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.pairs().map(|(key, value)| (str::from_utf8(key).unwrap_or_default(), value))
    }

    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.pairs().find(|(known, _)| *known == key.as_bytes()).map(|(_, value)| value)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &self.0[..];
        let mut field = move || {
            let (digits, after) = rest.split_at(rest.iter().position(|byte| *byte < 0x80)? + 1);
            let length = digits.iter().rev().fold(0, |length, digit| length << 7 | usize::from(digit & 0x7f));
            let (field, after) = after.split_at(length);
            rest = after;
            Some(field)
        };
        std::iter::from_fn(move || field().zip(field()))
    }

    pub(super) fn pack(packed: &mut Vec<u8>, key: &str, value: &[u8]) {
        for field in [key.as_bytes(), value] {
            let mut length = field.len();
            while length >= 0x80 {
                packed.push(length as u8 | 0x80);
                length >>= 7;
            }
            packed.push(length as u8);
            packed.extend_from_slice(field);
        }
    }

    pub(super) fn packed_bytes(&self) -> usize {
        self.0.len()
    }

    pub(super) fn from_packed(packed: &[u8]) -> Self {
        Self(packed.into())
    }
}

impl<K: AsRef<str>, V: AsRef<[u8]>> FromIterator<(K, V)> for Xattrs {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let mut packed = Vec::new();
        pairs.into_iter().for_each(|(key, value)| Self::pack(&mut packed, key.as_ref(), value.as_ref()));
        Self(packed.into())
    }
}
