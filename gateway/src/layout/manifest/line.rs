//! One line of a manifest, and the checksum that ends it.

use serde::{Deserialize, Serialize};

use crate::model::{Change, Piece, Version, stored_pieces};

/// Enough for the chunk sums of an object of 50 TiB.
pub const MAX_LINE_BYTES: usize = 320 << 20;
const SEAL_BYTES: usize = r#","crc":"01234567"}"#.len();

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
    #[serde(with = "stored_pieces")]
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
