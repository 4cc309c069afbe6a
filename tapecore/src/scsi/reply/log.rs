//! Log pages: counters, capacities and TapeAlert flags.

use super::{Fields, ParseError};

#[derive(Debug, Clone, Default)]
pub(crate) struct LogPage {
    parameters: Vec<(u16, Vec<u8>)>,
}

fn body(bytes: &[u8], page: u8) -> Result<Fields<'_>, ParseError> {
    let reply = Fields::new("log page", bytes).bounded_by(2, 2)?;
    if reply.byte(0)? & 0x3F != page {
        return Err(reply.invalid("it is another page"));
    }
    Ok(reply.from(4))
}

pub(crate) fn parse_supported_pages(bytes: &[u8]) -> Result<Vec<u8>, ParseError> {
    Ok(body(bytes, 0)?.all().iter().map(|page| page & 0x3F).collect())
}

impl LogPage {
    pub fn parse(bytes: &[u8], page: u8) -> Result<Self, ParseError> {
        let entries = body(bytes, page)?.entries(4, |entry| entry.size(3, 1));
        let parameters = entries.map(|entry| Ok((entry.word(0)?, entry.from(4).all().to_vec())));
        Ok(Self { parameters: parameters.collect::<Result<_, _>>()? })
    }

    fn value(&self, code: u16) -> Option<Fields<'_>> {
        let (_, value) = self.parameters.iter().find(|(candidate, _)| *candidate == code)?;
        Some(Fields::new("log parameter", value))
    }

    /// A counter of any width.
    pub fn number(&self, code: u16) -> Option<u64> {
        let value = self.value(code).filter(|value| !value.all().is_empty())?;
        value.number(0, value.all().len()).ok()
    }

    /// One partition's figure in a parameter that lists them all, unless the drive marks it as unknown.
    pub fn of_partition(&self, code: u16, partition: u8) -> Option<u64> {
        let mut records = self.value(code)?.entries(1, |record| record.size(0, 1));
        let record = records.find(|record| record.word(2) == Ok(partition.into()))?;
        record.number(4, 4).ok().filter(|&figure| figure != 0xFFFF_FFFF)
    }

    /// The TapeAlert flags that are set.
    pub fn raised_flags(&self) -> impl Iterator<Item = u8> {
        (1..=64).filter(|&flag| self.value(u16::from(flag)).is_some_and(|value| value.flag(0, 0x01) == Ok(true)))
    }
}
