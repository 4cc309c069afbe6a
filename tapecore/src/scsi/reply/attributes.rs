//! Attributes in cartridge memory.

use super::{Fields, ParseError};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct RawAttribute {
    pub id: u16,
    /// The format in the low two bits, and 0x80 if read-only.
    pub flags: u8,
    pub value: Vec<u8>,
}

/// The whole attributes of a list. One that the allocation length cut off is left out.
pub(crate) fn parse_attributes(bytes: &[u8]) -> Result<Vec<RawAttribute>, ParseError> {
    let list = Fields::new("attribute list", bytes).bounded_by(0, 4)?;
    list.from(4)
        .entries(5, |entry| entry.size(3, 2))
        .map(|entry| {
            Ok(RawAttribute { id: entry.word(0)?, flags: entry.byte(2)?, value: entry.from(5).all().to_vec() })
        })
        .collect()
}

pub(crate) fn parse_attribute_ids(bytes: &[u8]) -> Result<Vec<u16>, ParseError> {
    Fields::new("list of attribute ids", bytes).bounded_by(0, 4)?.from(4).chunks(2).map(|id| id.word(0)).collect()
}

pub(crate) fn attribute_list<'a>(attributes: impl IntoIterator<Item = &'a RawAttribute>) -> Vec<u8> {
    let mut list = vec![0; 4];
    for attribute in attributes {
        list.extend(attribute.id.to_be_bytes());
        list.push(attribute.flags);
        list.extend((attribute.value.len() as u16).to_be_bytes());
        list.extend(&attribute.value);
    }
    let length = list.len() as u32 - 4;
    list[..4].copy_from_slice(&length.to_be_bytes());
    list
}
