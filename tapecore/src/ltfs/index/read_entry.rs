//! Reading the tree of an index.

use std::io::BufRead;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::read::partition;
use super::{Children, Entry, EntryId, Extent, File, Index, Kind, MAX_DEPTH, MAX_MEMORY_BYTES, Times, Xattrs};
use crate::drive::Position;
use crate::ltfs::name::is_readable_name;
use crate::ltfs::xml::{Reader, XmlError, excerpt, required};
use crate::ltfs::{Label, Location, Time};

/// An entry whose element has not ended yet.
#[derive(Default)]
struct Draft {
    id: u32,
    is_directory: bool,
    name: Option<Box<str>>,
    uid: Option<u64>,
    read_only: Option<bool>,
    created: Option<Time>,
    changed: Option<Time>,
    modified: Option<Time>,
    accessed: Option<Time>,
    backed_up: Option<Time>,
    xattrs: Option<Xattrs>,
    length: Option<u64>,
    extents: Option<Box<[Extent]>>,
    target: Option<Box<str>>,
    open_for_write: Option<bool>,
    children: Option<Vec<EntryId>>,
    in_contents: bool,
}

pub(super) struct TreeReader<'a> {
    label: &'a Label,
    /// Format 1.0 has no uids and no file offsets.
    is_first_format: bool,
    index: Index,
    packed_xattrs: Vec<u8>,
    extents: Vec<Extent>,
    /// Memory that open drafts hold, which the index does not count yet.
    draft_bytes: u64,
}

impl<'a> TreeReader<'a> {
    pub fn new(label: &'a Label, is_first_format: bool) -> Self {
        let blank = Index::new(label.uuid, "", Time::EPOCH);
        let index = Index { entries: Vec::new(), parents: Vec::new(), xml_bytes: 0, memory_bytes: 0, ..blank };
        Self { label, is_first_format, index, packed_xattrs: Vec::new(), extents: Vec::new(), draft_bytes: 0 }
    }

    /// Starts inside the root's element.
    pub fn read<R: BufRead>(mut self, xml: &mut Reader<R>) -> Result<Index, XmlError> {
        let mut open = vec![self.begin(EntryId::ROOT, true)];
        while let Some(draft) = open.last_mut() {
            let step = match (xml.child()?, draft.in_contents) {
                (true, false) => self.field(xml, draft),
                (true, true) if matches!(xml.name(), "file" | "directory") => {
                    let child = self.begin(EntryId(draft.id), xml.name() == "directory");
                    draft.children.get_or_insert_default().push(EntryId(child.id));
                    open.push(child);
                    if open.len() > MAX_DEPTH {
                        return Err(XmlError(format!("its directories nest more than {MAX_DEPTH} deep")));
                    }
                    continue;
                }
                (true, true) => xml.skip(),
                (false, true) => {
                    draft.in_contents = false;
                    continue;
                }
                (false, false) => match self.end(draft) {
                    Ok(()) => {
                        open.pop();
                        continue;
                    }
                    failed => failed,
                },
            };
            step.map_err(|error| match draft.name.as_deref() {
                Some(name) if draft.id != 0 => XmlError(format!("in \"{}\": {error}", excerpt(name))),
                _ => error,
            })?;
        }
        Ok(self.index)
    }

    fn begin(&mut self, parent: EntryId, is_directory: bool) -> Draft {
        let id = self.index.mark().0;
        self.index.entries.push(Entry::new(Kind::File(File::default()), Time::EPOCH));
        self.index.parents.push(parent);
        Draft { id, is_directory, ..Draft::default() }
    }

    fn check_memory(&self, more: usize) -> Result<(), XmlError> {
        if self.index.memory_bytes + self.draft_bytes + more as u64 > MAX_MEMORY_BYTES {
            return Err(XmlError(format!("the index needs more than {} GiB of memory", MAX_MEMORY_BYTES >> 30)));
        }
        Ok(())
    }

    fn field<R: BufRead>(&mut self, xml: &mut Reader<R>, draft: &mut Draft) -> Result<(), XmlError> {
        match (xml.name(), draft.is_directory) {
            ("name", _) => xml.once(&mut draft.name, |xml| match xml.decoded_name(draft.id == 0)? {
                name if name.is_empty() || is_readable_name(&name) => Ok(name),
                name => Err(XmlError(format!("\"{}\" is no valid <name>", excerpt(&name)))),
            }),
            ("fileuid", _) => xml.once(&mut draft.uid, Reader::number),
            ("readonly", _) => xml.once(&mut draft.read_only, Reader::boolean),
            ("creationtime", _) => xml.once(&mut draft.created, Reader::time),
            ("changetime", _) => xml.once(&mut draft.changed, Reader::time),
            ("modifytime", _) => xml.once(&mut draft.modified, Reader::time),
            ("accesstime", _) => xml.once(&mut draft.accessed, Reader::time),
            ("backuptime", _) => xml.once(&mut draft.backed_up, Reader::time),
            ("extendedattributes", _) => {
                xml.once(&mut draft.xattrs, |xml| self.xattrs(xml))?;
                self.draft_bytes += draft.xattrs.as_ref().map_or(0, Xattrs::packed_bytes) as u64;
                Ok(())
            }
            ("length", false) => xml.once(&mut draft.length, Reader::number),
            ("extentinfo", false) => xml.once(&mut draft.extents, |xml| self.extents(xml)),
            ("symlink", false) => xml.once(&mut draft.target, |xml| xml.decoded_name(false)),
            ("openforwrite", false) => xml.once(&mut draft.open_for_write, Reader::boolean),
            ("contents", true) => {
                draft.in_contents = true;
                xml.once(&mut draft.children, |_| Ok(Vec::new()))
            }
            _ => {
                let element = xml.verbatim()?;
                self.index.unknown.entry(EntryId(draft.id)).or_default().push_str(&element);
                self.index.xml_bytes += element.len() as u64;
                self.index.memory_bytes += 2 * element.len() as u64;
                self.check_memory(0)
            }
        }
    }

    fn end(&mut self, draft: &mut Draft) -> Result<(), XmlError> {
        let created = required(draft.created, "creationtime")?;
        let times = Times {
            created,
            changed: required(draft.changed, "changetime")?,
            modified: required(draft.modified, "modifytime")?,
            accessed: required(draft.accessed, "accesstime")?,
            backed_up: draft.backed_up.unwrap_or(created),
        };
        let uid = match self.is_first_format {
            true if draft.id == 0 => 1,
            true => self.index.highest_uid + 1,
            false => required(draft.uid, "fileuid")?,
        };
        if uid == 0 || (uid == 1) != (draft.id == 0) {
            return Err(XmlError(format!("{uid} is no valid <fileuid> here")));
        }
        let (read_only, kind) = (required(draft.read_only, "readonly")?, self.kind(draft)?);
        let (name, xattrs) = (required(draft.name.take(), "name")?, draft.xattrs.take().unwrap_or_default());
        self.draft_bytes -= xattrs.packed_bytes() as u64;
        let entry = Entry { name, uid, read_only, times, xattrs, kind };
        self.index.highest_uid = self.index.highest_uid.max(uid);
        self.index.xml_bytes += entry.xml_bytes();
        self.index.memory_bytes += entry.memory_bytes();
        self.index.entries[draft.id as usize] = entry;
        self.check_memory(0)
    }

    fn kind(&self, draft: &mut Draft) -> Result<Kind, XmlError> {
        if draft.is_directory {
            let mut children = required(draft.children.take(), "contents")?;
            children.sort_by_key(|id| &self.index.entry(*id).name);
            return Ok(Kind::Directory(Children(children)));
        }
        let file = File {
            length: required(draft.length, "length")?,
            extents: draft.extents.take().unwrap_or_default(),
            open_for_write: draft.open_for_write.unwrap_or(false),
        };
        match draft.target.take() {
            Some(_) if !file.extents.is_empty() => Err(XmlError("a link has extents".into())),
            Some(target) => Ok(Kind::Symlink(target)),
            None if file.has_sound_extents() => Ok(Kind::File(file)),
            None => Err(XmlError("its extents overlap or pass the end of the file".into())),
        }
    }

    fn xattrs<R: BufRead>(&mut self, xml: &mut Reader<R>) -> Result<Xattrs, XmlError> {
        self.packed_xattrs.clear();
        while xml.child()? {
            if xml.name() != "xattr" {
                xml.skip()?;
                continue;
            }
            let (mut key, mut value) = (None, None);
            while xml.child()? {
                match xml.name() {
                    "key" => xml.once(&mut key, |xml| xml.decoded_name(false))?,
                    "value" => xml.once(&mut value, xattr_value)?,
                    _ => xml.skip()?,
                }
            }
            Xattrs::pack(&mut self.packed_xattrs, &required(key, "key")?, &required(value, "value")?);
            self.check_memory(3 * self.packed_xattrs.len())?;
        }
        Ok(Xattrs::from_packed(&self.packed_xattrs))
    }

    fn extents<R: BufRead>(&mut self, xml: &mut Reader<R>) -> Result<Box<[Extent]>, XmlError> {
        self.extents.clear();
        while xml.child()? {
            if xml.name() != "extent" {
                xml.skip()?;
                continue;
            }
            let extent = self.extent(xml)?;
            self.extents.extend((extent.length > 0).then_some(extent));
            self.check_memory(3 * size_of_val(&self.extents[..]))?;
        }
        self.extents.sort_unstable_by_key(|extent| extent.file_offset);
        Ok(self.extents[..].into())
    }

    fn extent<R: BufRead>(&self, xml: &mut Reader<R>) -> Result<Extent, XmlError> {
        let (mut file_offset, mut number, mut block, mut byte_offset, mut length) = (None, None, None, None, None);
        while xml.child()? {
            match xml.name() {
                "fileoffset" => xml.once(&mut file_offset, Reader::number)?,
                "partition" => xml.once(&mut number, |xml| partition(xml, self.label))?,
                "startblock" => xml.once(&mut block, Reader::number)?,
                "byteoffset" => xml.once(&mut byte_offset, Reader::number)?,
                "bytecount" => xml.once(&mut length, Reader::number)?,
                _ => xml.skip()?,
            }
        }
        let following = self.is_first_format.then(|| self.extents.last().map_or(0, Extent::file_end));
        let position = Position { partition: required(number, "partition")?, block: required(block, "startblock")? };
        let byte_offset = required(byte_offset, "byteoffset")?;
        Ok(Extent {
            file_offset: required(file_offset.or(following), "fileoffset")?,
            start: Location { position, byte_offset: 0 }.advanced(byte_offset, self.label.block_bytes),
            length: required(length, "bytecount")?,
        })
    }
}

fn xattr_value<R: BufRead>(xml: &mut Reader<R>) -> Result<Vec<u8>, XmlError> {
    match xml.attribute("type").as_deref() {
        None | Some("text") => xml.text().map(Vec::from),
        Some("base64") => {
            xml.value(|text| BASE64_STANDARD.decode(text.split_ascii_whitespace().collect::<String>()).ok())
        }
        Some(other) => Err(XmlError(format!("\"{}\" is no type of attribute value", excerpt(other)))),
    }
}
