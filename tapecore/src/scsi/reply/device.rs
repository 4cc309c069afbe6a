//! What a device says about itself.

use super::{Fields, ParseError, text};

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DeviceKind {
    Drive,
    Changer,
    Other,
}

impl DeviceKind {
    pub(crate) fn from_code(code: u8) -> Self {
        match code {
            1 => Self::Drive,
            8 => Self::Changer,
            _ => Self::Other,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
pub struct Identity {
    pub kind: DeviceKind,
    pub vendor: String,
    pub product: String,
    pub revision: String,
    /// Empty if the device has none.
    pub serial: String,
}

impl Identity {
    /// From standard INQUIRY data, which has no serial.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let reply = Fields::new("INQUIRY reply", bytes).bounded_by(4, 1)?;
        Ok(Self {
            kind: DeviceKind::from_code(reply.byte(0)? & 0x1F),
            vendor: text(reply.slice(8, 8)?),
            product: text(reply.slice(16, 16)?),
            revision: text(reply.slice(32, 4)?),
            serial: String::new(),
        })
    }

    /// For a device without page 80.
    pub(crate) fn set_serial_from_designator(&mut self, page: &[u8]) {
        let designator = parse_designator(page).ok().flatten().unwrap_or_default();
        self.serial = designator.strip_prefix(&self.product).unwrap_or(&designator).trim().to_owned();
    }
}

/// The whole body of a page of vital product data.
pub(crate) fn parse_vital_page(bytes: &[u8], code: u8) -> Result<&[u8], ParseError> {
    let page = Fields::new("vital product data", bytes);
    if page.byte(1)? != code {
        return Err(page.invalid("it is another page"));
    }
    page.slice(4, page.size(2, 2)?)
}

pub(crate) fn parse_serial(bytes: &[u8]) -> Result<String, ParseError> {
    parse_vital_page(bytes, 0x80).map(text)
}

/// What follows the vendor's name in the vendor designator of page 83: usually the product, then the serial.
pub(crate) fn parse_designator(bytes: &[u8]) -> Result<Option<String>, ParseError> {
    let body = Fields::new("device identification", parse_vital_page(bytes, 0x83)?);
    let found = body.entries(4, |entry| entry.size(3, 1)).find(|entry| entry.all()[1] & 0x3F == 1);
    Ok(found.map(|entry| text(entry.from(12).all())))
}

/// Identifies a device. `inquire` gives its standard data for `None`, or else a vital page if it will.
pub(crate) fn identify<E: From<ParseError>>(
    mut inquire: impl FnMut(Option<u8>) -> Result<Option<Vec<u8>>, E>,
) -> Result<Identity, E> {
    let mut identity = Identity::parse(&inquire(None)?.unwrap_or_default())?;
    let listed = inquire(Some(0x00))?.unwrap_or_default();
    let has = |page| parse_vital_page(&listed, 0x00).map_or(true, |pages| pages.contains(&page));
    if has(0x80)
        && let Some(page) = inquire(Some(0x80))?
    {
        identity.serial = parse_serial(&page)?;
    } else if has(0x83)
        && let Some(page) = inquire(Some(0x83))?
    {
        identity.set_serial_from_designator(&page);
    }
    Ok(identity)
}

/// The longest block, if the drive states one.
pub(crate) fn parse_block_limit(bytes: &[u8]) -> Result<Option<usize>, ParseError> {
    Ok(Some(Fields::new("READ BLOCK LIMITS reply", bytes).size(1, 3)?).filter(|&limit| limit > 0))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Density {
    pub code: u8,
    pub writable: bool,
}

pub(crate) fn parse_densities(bytes: &[u8]) -> Result<Vec<Density>, ParseError> {
    let reply = Fields::new("REPORT DENSITY SUPPORT reply", bytes).bounded_by(0, 2)?;
    reply.from(4).chunks(52).map(|entry| Ok(Density { code: entry.byte(0)?, writable: entry.flag(2, 0x80)? })).collect()
}

/// Opcodes with the seconds that the device recommends allowing them, where it says.
pub(crate) fn parse_timeouts(bytes: &[u8]) -> Result<Vec<(u8, u64)>, ParseError> {
    let reply = Fields::new("list of supported commands", bytes).bounded_by(0, 4)?;
    let entries = reply.from(4).entries(8, |entry| Ok(if entry.flag(5, 0x02)? { 12 } else { 0 }));
    let stated = entries.filter_map(|entry| Some((entry.byte(0).ok()?, entry.number(16, 4).ok()?)));
    Ok(stated.filter(|&(_, seconds)| seconds > 0).collect())
}

/// The key of the host that holds the reservation.
pub(crate) fn parse_reservation_holder(bytes: &[u8]) -> Result<Option<u64>, ParseError> {
    let reply = Fields::new("reservation report", bytes);
    if reply.size(4, 4)? == 0 { Ok(None) } else { reply.number(8, 8).map(Some) }
}
