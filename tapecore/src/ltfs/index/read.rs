//! Reading an index as a stream, in two steps: who it says it is, and then its tree.

use std::io::BufRead;

use uuid::Uuid;

use super::read_entry::TreeReader;
use super::{Header, Index, Lock};
use crate::drive::Position;
use crate::ltfs::xml::{Reader, XmlError, required};
use crate::ltfs::{Label, Time};

const MAX_UNKNOWN_BYTES: usize = 16 << 20;

/// What tells an index from file data that looks like one, and places it in the volume's history.
#[derive(Debug, Clone, Copy)]
pub(in crate::ltfs) struct Identity {
    pub uuid: Uuid,
    pub location: Position,
    pub generation: u64,
    pub incremental: bool,
}

#[derive(Default)]
struct Fields {
    creator: Option<String>,
    comment: Option<String>,
    uuid: Option<Uuid>,
    generation: Option<u64>,
    updated: Option<Time>,
    location: Option<Position>,
    previous: Option<Position>,
    allow_policy_update: Option<bool>,
    policy: Option<String>,
    highest_uid: Option<u64>,
    lock: Option<Lock>,
    unknown: String,
    tree: Option<Index>,
}

pub(in crate::ltfs) struct Parser<'a, R> {
    xml: Reader<R>,
    label: &'a Label,
    fields: Fields,
    incremental: bool,
    /// An index of an unknown version is still recognised, so that it is never taken for file data.
    version: Result<String, XmlError>,
}

impl Index {
    /// Reads a full index of the volume that has this label.
    pub fn read(source: impl BufRead, label: &Label) -> Result<Self, XmlError> {
        Parser::open(source, label)?.finish()
    }
}

impl<'a, R: BufRead> Parser<'a, R> {
    /// Fails unless the root element is that of an index.
    pub fn open(source: R, label: &'a Label) -> Result<Self, XmlError> {
        let mut xml = Reader::new(source);
        if !xml.child()? || !matches!(xml.name(), "ltfsindex" | "ltfsincrementalindex") {
            return Err(XmlError("the root element is not <ltfsindex>".into()));
        }
        let (incremental, version) = (xml.name() != "ltfsindex", xml.version());
        Ok(Self { xml, label, fields: Fields::default(), incremental, version })
    }

    /// Reads no further than it must.
    pub fn identify(&mut self) -> Result<Identity, XmlError> {
        loop {
            if let Fields { uuid: Some(uuid), location: Some(location), generation: Some(generation), .. } = self.fields
            {
                return Ok(Identity { uuid, location, generation, incremental: self.incremental });
            }
            if !self.xml.child()? {
                return Err(XmlError("<volumeuuid>, <generationnumber> or <location> is missing".into()));
            }
            self.field()?;
        }
    }

    /// Reads the header, and skips the tree if that comes last, as it does in every known writer's indexes.
    pub fn header(mut self) -> Result<Header, XmlError> {
        self.version.clone()?;
        while self.xml.child()? && (self.xml.name() != "directory" || self.fields.previous.is_none()) {
            self.field()?;
        }
        self.fields.header()
    }

    pub fn finish(mut self) -> Result<Index, XmlError> {
        self.version.clone()?;
        while self.xml.child()? {
            self.field()?;
        }
        self.xml.finish()?;
        let mut index = required(self.fields.tree.take(), "directory")?;
        index.highest_uid = index.highest_uid.max(self.fields.highest_uid.unwrap_or(0));
        index.header = self.fields.header()?;
        Ok(index)
    }

    fn field(&mut self) -> Result<(), XmlError> {
        let (xml, fields, label) = (&mut self.xml, &mut self.fields, self.label);
        match xml.name() {
            "creator" => xml.once(&mut fields.creator, |xml| xml.text().map(str::to_owned)),
            "comment" => xml.once(&mut fields.comment, |xml| xml.text().map(str::to_owned)),
            "volumeuuid" => xml.once(&mut fields.uuid, Reader::uuid),
            "generationnumber" => xml.once(&mut fields.generation, Reader::number),
            "updatetime" => xml.once(&mut fields.updated, Reader::time),
            "location" => xml.once(&mut fields.location, |xml| position(xml, label)),
            "previousgenerationlocation" => xml.once(&mut fields.previous, |xml| position(xml, label)),
            "allowpolicyupdate" => xml.once(&mut fields.allow_policy_update, Reader::boolean),
            "dataplacementpolicy" => xml.once(&mut fields.policy, Reader::verbatim),
            "highestfileuid" => xml.once(&mut fields.highest_uid, Reader::number),
            "volumelockstate" => xml.once(&mut fields.lock, |xml| xml.value(lock)),
            "directory" => {
                let is_first_format = self.version.as_ref().is_ok_and(|version| version.starts_with("1."));
                xml.once(&mut fields.tree, |xml| TreeReader::new(label, is_first_format).read(xml))
            }
            _ if fields.unknown.len() > MAX_UNKNOWN_BYTES => Err(XmlError("it has too many unknown elements".into())),
            _ => xml.verbatim().map(|element| fields.unknown.push_str(&element)),
        }
    }
}

impl Fields {
    fn header(self) -> Result<Header, XmlError> {
        Ok(Header {
            creator: required(self.creator, "creator")?,
            comment: self.comment.filter(|comment| !comment.is_empty()),
            uuid: required(self.uuid, "volumeuuid")?,
            generation: required(self.generation, "generationnumber")?,
            updated: required(self.updated, "updatetime")?,
            location: required(self.location, "location")?,
            previous: self.previous,
            lock: self.lock.unwrap_or(Lock::Unlocked),
            allow_policy_update: self.allow_policy_update.unwrap_or(true),
            policy: self.policy.unwrap_or_default(),
            unknown: self.unknown,
        })
    }
}

fn lock(text: &str) -> Option<Lock> {
    match text {
        "unlocked" => Some(Lock::Unlocked),
        "locked" => Some(Lock::Locked),
        "permlocked" => Some(Lock::PermanentlyLocked),
        _ => None,
    }
}

pub(super) fn partition<R: BufRead>(xml: &mut Reader<R>, label: &Label) -> Result<u8, XmlError> {
    let letter = xml.letter()?;
    label.partition(letter).ok_or_else(|| XmlError(format!("there is no partition {letter}")))
}

fn position<R: BufRead>(xml: &mut Reader<R>, label: &Label) -> Result<Position, XmlError> {
    let (mut number, mut block) = (None, None);
    while xml.child()? {
        match xml.name() {
            "partition" => xml.once(&mut number, |xml| partition(xml, label))?,
            "startblock" => xml.once(&mut block, Reader::number)?,
            _ => xml.skip()?,
        }
    }
    Ok(Position { partition: required(number, "partition")?, block: required(block, "startblock")? })
}
