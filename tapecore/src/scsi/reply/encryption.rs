//! Pages of the tape data encryption protocol.

use super::{Fields, ParseError};

fn page(bytes: &[u8], code: u16) -> Result<Fields<'_>, ParseError> {
    let page = Fields::new("encryption page", bytes).bounded_by(2, 2)?;
    if page.word(0)? == code { Ok(page) } else { Err(page.invalid("it is another page")) }
}

/// The key's id among key-associated descriptors: the authenticated one, or else the plain one.
pub(crate) fn parse_key_label(descriptors: Fields<'_>) -> Option<Vec<u8>> {
    let of_kind = |kind| descriptors.entries(4, |entry| entry.size(2, 2)).find(|entry| entry.byte(0) == Ok(kind));
    of_kind(1).or_else(|| of_kind(0)).map(|entry| entry.from(4).all().to_vec())
}

/// The drive's number for AES-256-GCM, if it offers that.
pub(crate) fn parse_aes_gcm_index(bytes: &[u8]) -> Result<Option<u8>, ParseError> {
    let mut algorithms = page(bytes, 0x0010)?.from(20).entries(4, |entry| entry.size(2, 2));
    let found = algorithms.find(|entry| entry.word(10) == Ok(32) && entry.number(20, 4) == Ok(0x0001_0014));
    found.map(|entry| entry.byte(0)).transpose()
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct EncryptionStatus {
    pub encrypting: bool,
    pub decrypting: bool,
    pub key_label: Option<Vec<u8>>,
}

impl EncryptionStatus {
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let page = page(bytes, 0x0020)?;
        Ok(Self {
            encrypting: page.byte(5)? == 2,
            decrypting: matches!(page.byte(6)?, 2 | 3),
            key_label: parse_key_label(page.from(24)),
        })
    }
}

/// The block before the head.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct NextBlock {
    pub encrypted: bool,
    pub key_label: Option<Vec<u8>>,
}

impl NextBlock {
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let page = page(bytes, 0x0021)?;
        Ok(Self { encrypted: matches!(page.byte(12)? & 0x0F, 4..=6), key_label: parse_key_label(page.from(16)) })
    }
}
