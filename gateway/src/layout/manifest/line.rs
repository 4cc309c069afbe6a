//! One line of a manifest, and the checksum that ends it.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use tapecore::drive::Position;
use tapecore::ltfs::Location;

use crate::model::{Change, Piece, Version};

/// Enough for the chunk sums of an object of 50 TiB.
pub const MAX_LINE_BYTES: usize = 320 << 20;
const SEAL_BYTES: usize = r#","crc":"01234567"}"#.len();
/// A reader holds a whole chunk in memory.
const MAX_CHUNK_BYTES: u32 = 64 << 20;
const MAX_KEY_BYTES: usize = 1024;

#[derive(Debug, Clone, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "lines are read one at a time")]
pub enum Line {
    Object(Box<Placed>),
    Change(Change),
}

/// An object, or one segment of it, and where its bytes lie.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename = "object")]
pub struct Placed {
    pub version: Version,
    /// Those of the whole object, even in a segment's line.
    #[serde(with = "pieces")]
    pub pieces: Vec<Piece>,
    pub copy: u32,
    pub segment: u32,
    /// The range of the object that is here.
    pub offset: u64,
    pub length: u64,
    /// Of the file or the pack's member, from the site's directory.
    pub path: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pack: Option<Packed>,
    /// Physical partition, block, and byte within the block.
    pub at: (u8, u64, u32),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Packed {
    pub number: u64,
    /// Where the member's bytes begin in the archive.
    pub offset: u64,
}

impl Placed {
    pub fn start(&self) -> Location {
        Location { position: Position { partition: self.at.0, block: self.at.1 }, byte_offset: self.at.2 }
    }

    /// The writer and the reader apply the same rules.
    pub fn check(&self) -> Result<(), &'static str> {
        let size = self.version.object.as_ref().ok_or("it is a delete marker")?.size;
        let mut end = 0;
        for piece in &self.pieces {
            if piece.offset != end || !(1..=MAX_CHUNK_BYTES).contains(&piece.chunk_bytes) {
                return Err("its pieces have gaps or an impossible chunk length");
            }
            if !piece.sums.is_empty() && piece.sums.len() as u64 != piece.length.div_ceil(piece.chunk_bytes.into()) {
                return Err("a piece has the wrong number of checksums");
            }
            end = end.saturating_add(piece.length);
        }
        if end != size || i64::try_from(size).is_err() {
            return Err("its pieces do not add up to its size");
        }
        let is_boundary = |offset: u64| {
            let piece = self.pieces.iter().find(|piece| offset < piece.end());
            piece.map_or(offset == size, |piece| (offset - piece.offset).is_multiple_of(piece.chunk_bytes.into()))
        };
        if !is_boundary(self.offset) || !is_boundary(self.offset.saturating_add(self.length)) {
            return Err("its segment does not begin and end between two chunks");
        }
        if i64::try_from(self.at.1).is_err() || self.at.0 > 1 {
            return Err("its position is on no tape");
        }
        check_key(&self.version)
    }
}

pub(super) fn check_key(version: &Version) -> Result<(), &'static str> {
    let is_sound = (1..=MAX_KEY_BYTES).contains(&version.key.len()) && (1..=255).contains(&version.bucket.len());
    if is_sound { Ok(()) } else { Err("its bucket or key is empty or too long") }
}

fn checksum(content: &[u8]) -> String {
    format!(r#","crc":"{:08x}"}}"#, crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, content))
}

/// Appends a record as one line, whose last member is the CRC-32C of all before it.
pub fn seal(out: &mut Vec<u8>, record: &impl Serialize) {
    let start = out.len();
    serde_json::to_writer(&mut *out, record).expect("records are JSON objects, and writing to memory cannot fail");
    out.pop();
    let checksum = checksum(&out[start..]);
    out.extend(checksum.bytes().chain([b'\n']));
}

/// `line` is without its newline.
pub(super) fn is_sealed(line: &[u8]) -> bool {
    let (content, seal) = line.split_at(line.len().saturating_sub(SEAL_BYTES));
    seal == checksum(content).as_bytes()
}

/// Each piece is `[length, chunk length, base64 of the sums]`.
mod pieces {
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    use super::*;

    pub fn serialize<S: Serializer>(pieces: &[Piece], serializer: S) -> Result<S::Ok, S::Error> {
        let stored = |piece: &Piece| (piece.length, piece.chunk_bytes, BASE64_STANDARD.encode(piece.packed_sums()));
        serializer.collect_seq(pieces.iter().map(stored))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Piece>, D::Error> {
        let mut end = 0u64;
        let piece = |(length, chunk_bytes, sums): (u64, u32, String)| {
            let sums = Piece::unpack_sums(&BASE64_STANDARD.decode(sums).map_err(D::Error::custom)?);
            let offset = end;
            end = end.checked_add(length).ok_or_else(|| D::Error::custom("the pieces are too long"))?;
            Ok(Piece { offset, length, chunk_bytes, sums })
        };
        Vec::deserialize(deserializer)?.into_iter().map(piece).collect()
    }
}
