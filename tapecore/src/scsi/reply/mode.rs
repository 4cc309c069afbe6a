//! Mode pages, which are changed by reading, editing and selecting them.

use super::{Fields, ParseError};

/// One page, with the header that MODE SENSE (10) puts before it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ModePage {
    pub medium_type: u8,
    pub write_protected: bool,
    pub buffered: bool,
    pub density: u8,
    /// Zero for blocks of any length.
    pub block_length: u64,
    /// From the page code on, so that offsets are those of the manuals.
    pub bytes: Vec<u8>,
}

impl ModePage {
    /// Fails unless the reply holds the page asked for, with at least `needed` bytes.
    pub fn parse(bytes: &[u8], page: u8, subpage: u8, needed: usize) -> Result<Self, ParseError> {
        let reply = Fields::new("mode page", bytes).bounded_by(0, 2)?;
        let descriptor = reply.from(8).limit(reply.size(6, 2)?);
        let body = reply.from(8 + reply.size(6, 2)?);
        let has_subpage = body.flag(0, 0x40)?;
        if body.byte(0)? & 0x3F != page || (has_subpage && body.byte(1)? != subpage) {
            return Err(reply.invalid("it is another page"));
        }
        let body = match (has_subpage, subpage) {
            (true, _) => body.bounded_by(2, 2)?,
            (false, 0) => body.bounded_by(1, 1)?,
            // mhvtl leaves the subpage bit out, and the length is then in no one place.
            (false, _) => body.limit(32),
        };
        body.slice(0, needed)?;
        Ok(Self {
            medium_type: reply.byte(2)?,
            write_protected: reply.flag(3, 0x80)?,
            buffered: reply.flag(3, 0x70)?,
            density: descriptor.byte(0).unwrap_or(0),
            block_length: descriptor.number(5, 3).unwrap_or(0),
            bytes: body.all().to_vec(),
        })
    }

    /// Data for MODE SELECT (10), which also asks for buffered writes and blocks of any length.
    pub fn to_select(&self) -> Vec<u8> {
        let mut data = vec![0, 0, self.medium_type, 0x10, 0, 0, 0, 8, self.density, 0, 0, 0, 0, 0, 0, 0];
        data.extend(&self.bytes);
        data[16] &= 0x7F;
        data
    }
}
