//! Where a blob's bytes lie on tape, as manifests say it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Piece, Version};

/// A version whose bytes are on cartridges that this site did not write.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Adopted {
    pub version: Version,
    #[serde(with = "stored_pieces")]
    pub pieces: Vec<Piece>,
    pub runs: Vec<Run>,
}

/// A range of a blob that is contiguous on one volume.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub copy: u8,
    pub offset: u64,
    pub length: u64,
    pub barcode: String,
    pub volume: Uuid,
    /// Of the file or pack, from the root of the volume.
    pub path: String,
    /// Physical partition, block, and byte within the block. Absent for a hole, which reads as zeros.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<(u8, u64, u32)>,
}

impl Run {
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.length)
    }
}

/// Each piece is `[length, chunk length, base64 of the sums]`.
pub(crate) mod stored_pieces {
    use base64::prelude::{BASE64_STANDARD, Engine};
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
