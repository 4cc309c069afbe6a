//! A blob is the immutable bytes of an object. It is a run of pieces, one for each uploaded part, and each piece is cut
//! into chunks that have a checksum each. Chunks restart at every piece so that completing an upload reads no data.

use std::ops::Range;

/// The chunk length of new pieces.
pub const CHUNK_BYTES: u32 = 2 << 20;

/// CRC-64/NVME, the checksum of chunks.
pub fn chunk_sum(data: &[u8]) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, data)
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Piece {
    /// Where the piece starts in its blob.
    pub offset: u64,
    pub length: u64,
    /// The length of every chunk but the last. Never 0.
    pub chunk_bytes: u32,
    /// One for each chunk, or none at all for data that another program wrote.
    pub sums: Vec<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Chunk {
    /// Where the chunk starts in its blob.
    pub offset: u64,
    pub length: u32,
    pub sum: Option<u64>,
}

impl Piece {
    /// Those that are not empty, which are all that tell one blob's bytes from another's.
    pub(crate) fn filled(pieces: &[Self]) -> Vec<Self> {
        pieces.iter().filter(|piece| piece.length > 0).cloned().collect()
    }

    pub fn end(&self) -> u64 {
        self.offset + self.length
    }

    /// The chunks that hold any byte of `range`, which counts from the start of the blob.
    pub fn chunks(&self, range: Range<u64>) -> impl Iterator<Item = Chunk> + '_ {
        let chunk_bytes = u64::from(self.chunk_bytes);
        let start = range.start.clamp(self.offset, self.end()) - self.offset;
        let end = range.end.clamp(self.offset, self.end()) - self.offset;
        let numbers = if start < end { start / chunk_bytes..end.div_ceil(chunk_bytes) } else { 0..0 };
        numbers.map(move |number| Chunk {
            offset: self.offset + number * chunk_bytes,
            length: (self.length - number * chunk_bytes).min(chunk_bytes) as u32,
            sum: self.sums.get(number as usize).copied(),
        })
    }

    /// The sums as they are stored: eight bytes each, big-endian.
    pub fn packed_sums(&self) -> Vec<u8> {
        self.sums.iter().flat_map(|sum| sum.to_be_bytes()).collect()
    }

    pub fn unpack_sums(packed: &[u8]) -> Vec<u64> {
        packed.as_chunks::<8>().0.iter().map(|sum| u64::from_be_bytes(*sum)).collect()
    }
}

impl Chunk {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.length)
    }

    pub fn matches(&self, data: &[u8]) -> bool {
        data.len() == self.length as usize && self.sum.is_none_or(|sum| sum == chunk_sum(data))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_selects_the_chunks_that_it_touches() {
        let piece = Piece { offset: 100, length: 25, chunk_bytes: 10, sums: vec![7, 8, 9] };
        let spans = |range| piece.chunks(range).map(|c| (c.offset, c.length, c.sum.unwrap())).collect::<Vec<_>>();
        assert_eq!(spans(0..1000), [(100, 10, 7), (110, 10, 8), (120, 5, 9)]);
        assert_eq!(spans(119..121), [(110, 10, 8), (120, 5, 9)]);
        assert_eq!(spans(110..120), [(110, 10, 8)]);
        assert_eq!(spans(125..130), []);
        assert_eq!(spans(0..100), []);
    }
}
