//! Writing an index as a stream.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Entry, EntryId, File, Index, Kind, Lock};
use crate::drive::Position;
use crate::ltfs::xml::{self, Writer};
use crate::ltfs::{FORMAT_VERSION, Label};

const PIECE_BYTES: usize = 64 << 10;
const DIRECTORY_END: &str = "</contents></directory>\n";

impl Index {
    /// Hands the XML to `emit` piece by piece.
    pub fn write<E>(&self, label: &Label, mut emit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let mut xml = Writer::document("ltfsindex", FORMAT_VERSION);
        self.write_header(&mut xml, label);
        let mut open_directories = 0;
        for (id, depth) in self.walk(EntryId::ROOT) {
            (depth..open_directories).for_each(|_| xml.raw(DIRECTORY_END));
            let entry = self.entry(id);
            write_entry(&mut xml, entry, self.unknown.get(&id).map_or("", String::as_str), label);
            open_directories = depth + usize::from(entry.is_directory());
            if xml.bytes.len() >= PIECE_BYTES {
                emit(&xml.bytes)?;
                xml.bytes.clear();
            }
        }
        (0..open_directories).for_each(|_| xml.raw(DIRECTORY_END));
        // No newline follows, so that an index is whole only once its last record is on tape.
        xml.raw("</ltfsindex>");
        emit(&xml.bytes)
    }

    fn write_header(&self, xml: &mut Writer, label: &Label) {
        let header = &self.header;
        xml.text("creator", &header.creator);
        if let Some(comment) = &header.comment {
            xml.text("comment", comment);
        }
        xml.value("volumeuuid", header.uuid);
        xml.value("generationnumber", header.generation);
        xml.time("updatetime", header.updated);
        for (tag, position) in [("location", Some(header.location)), ("previousgenerationlocation", header.previous)] {
            if let Some(position) = position {
                xml.raw(&format!("<{tag}>"));
                write_position(xml, position, label);
                xml.raw(&format!("</{tag}>"));
            }
        }
        xml.value("allowpolicyupdate", header.allow_policy_update);
        xml.raw(&header.policy);
        xml.value("highestfileuid", self.highest_uid);
        let lock = match header.lock {
            Lock::Unlocked => "unlocked",
            Lock::Locked => "locked",
            Lock::PermanentlyLocked => "permlocked",
        };
        xml.text("volumelockstate", lock);
        xml.raw(&header.unknown);
        xml.raw("\n");
    }
}

fn write_position(xml: &mut Writer, position: Position, label: &Label) {
    xml.value("partition", label.letter(position.partition));
    xml.value("startblock", position.block);
}

/// Leaves a directory open for its contents.
fn write_entry(xml: &mut Writer, entry: &Entry, unknown: &str, label: &Label) {
    xml.raw(if entry.is_directory() { "<directory>" } else { "<file>" });
    xml.name("name", &entry.name);
    if !entry.is_directory() {
        xml.value("length", entry.file().map_or(0, |file| file.length));
    }
    xml.value("readonly", entry.read_only);
    xml.time("creationtime", entry.times.created);
    xml.time("changetime", entry.times.changed);
    xml.time("modifytime", entry.times.modified);
    xml.time("accesstime", entry.times.accessed);
    xml.time("backuptime", entry.times.backed_up);
    xml.value("fileuid", entry.uid);
    if !entry.xattrs.is_empty() {
        xml.raw("<extendedattributes>");
        entry.xattrs.iter().for_each(|(key, value)| write_xattr(xml, key, value));
        xml.raw("</extendedattributes>");
    }
    match &entry.kind {
        Kind::Directory(_) => {}
        Kind::File(file) => write_extents(xml, file, label),
        Kind::Symlink(target) => xml.name("symlink", target),
    }
    xml.raw(unknown);
    xml.raw(if entry.is_directory() { "<contents>\n" } else { "</file>\n" });
}

fn write_xattr(xml: &mut Writer, key: &str, value: &[u8]) {
    xml.raw("<xattr>");
    xml.name("key", key);
    match str::from_utf8(value) {
        Ok("") => xml.raw("<value/>"),
        Ok(text) if xml::is_text(text) => xml.text("value", text),
        _ => xml.text_with("value", " type=\"base64\"", &BASE64_STANDARD.encode(value)),
    }
    xml.raw("</xattr>");
}

fn write_extents(xml: &mut Writer, file: &File, label: &Label) {
    if !file.extents.is_empty() {
        xml.raw("<extentinfo>");
        for extent in &file.extents {
            xml.raw("<extent>");
            xml.value("fileoffset", extent.file_offset);
            write_position(xml, extent.start.position, label);
            xml.value("byteoffset", extent.start.byte_offset);
            xml.value("bytecount", extent.length);
            xml.raw("</extent>");
        }
        xml.raw("</extentinfo>");
    }
    if file.open_for_write {
        xml.value("openforwrite", true);
    }
}
