//! A changer's elements: its pickers, slots, mail slots and drives.

use super::{Fields, ParseError, text};

/// The changer's number for a place that can hold a cartridge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct ElementAddress(pub u16);

impl std::fmt::Display for ElementAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ElementKind {
    Picker = 1,
    Slot = 2,
    MailSlot = 3,
    Drive = 4,
}

#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Element {
    pub address: ElementAddress,
    pub full: bool,
    /// `None` if the element is empty, or the cartridge has no readable label.
    pub barcode: Option<String>,
    /// Where the cartridge came from. It may have been taken since.
    pub source: Option<ElementAddress>,
    /// The serial of the drive here, where the changer tells.
    pub serial: Option<String>,
    /// The picker can reach it. A drive with its tape threaded often says no.
    pub accessible: bool,
    /// An operator put the cartridge here.
    pub imported: bool,
    /// The changer reports a fault here, such as a missing drive or magazine, with this sense code and qualifier.
    pub exception: Option<(u8, u8)>,
    /// The changer recognises a cleaning cartridge.
    pub cleaning: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ElementRange {
    pub first: u16,
    pub count: u16,
}

/// Mode page 1D.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ElementLayout {
    pub pickers: ElementRange,
    pub slots: ElementRange,
    pub mail_slots: ElementRange,
    pub drives: ElementRange,
}

impl ElementLayout {
    /// From a MODE SENSE (6) reply.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let reply = Fields::new("element address page", bytes).bounded_by(0, 1)?;
        let page = reply.from(4 + reply.size(3, 1)?);
        if page.byte(0)? & 0x3F != 0x1D {
            return Err(page.invalid("it is another page"));
        }
        let range = |at| Ok(ElementRange { first: page.word(at)?, count: page.word(at + 2)? });
        Ok(Self { pickers: range(2)?, slots: range(6)?, mail_slots: range(10)?, drives: range(14)? })
    }
}

/// The elements of one kind in a READ ELEMENT STATUS reply.
pub(crate) fn parse_elements(bytes: &[u8], kind: ElementKind) -> Result<Vec<Element>, ParseError> {
    let mut rest = Fields::new("element status", bytes).bounded_by(5, 3)?.from(8);
    let mut elements = Vec::new();
    while let Ok(page) = rest.bounded_by(5, 3) {
        rest = rest.from(page.all().len());
        if page.byte(0)? != kind as u8 {
            continue;
        }
        let entry_length = page.size(2, 2)?;
        if entry_length < 12 {
            return Err(page.invalid("its entries are too short"));
        }
        for entry in page.from(8).all().chunks(entry_length) {
            // tgt cuts the end off its last entry, and what matters may still be there.
            let entry = Fields::new("element status", entry);
            elements.extend(parse_element(entry, page.flag(1, 0x80)?, page.flag(1, 0x40)?).ok());
        }
    }
    Ok(elements)
}

fn parse_element(entry: Fields<'_>, primary_tag: bool, alternate_tag: bool) -> Result<Element, ParseError> {
    let full = entry.flag(2, 0x01)?;
    let tag = if primary_tag { text(entry.slice(12, 32)?) } else { String::new() };
    let (source_flags, source) = (entry.byte(9).unwrap_or(0), entry.word(10).ok());
    let identifier = entry.from(12 + 36 * (usize::from(primary_tag) + usize::from(alternate_tag)));
    Ok(Element {
        address: ElementAddress(entry.word(0)?),
        full,
        barcode: Some(tag).filter(|tag| full && !tag.is_empty()),
        source: source.filter(|_| full && source_flags & 0x80 != 0).map(ElementAddress),
        serial: parse_drive_serial(identifier),
        accessible: entry.flag(2, 0x08)?,
        imported: entry.flag(2, 0x02)?,
        exception: entry.flag(2, 0x04)?.then_some((entry.byte(4)?, entry.byte(5)?)),
        cleaning: full && source_flags & 0x07 == 2,
    })
}

/// Usually vendor, product and serial; on some libraries the serial alone.
fn parse_drive_serial(identifier: Fields<'_>) -> Option<String> {
    let (is_ascii, kind) = (identifier.byte(0).ok()? & 0x0F == 2, identifier.byte(1).ok()? & 0x0F);
    let stated = identifier.size(3, 1).ok()?;
    let value = identifier.from(4).limit(stated);
    let serial = text(value.from(if kind == 1 && stated > 24 { 24 } else { 0 }).all());
    // Part of a serial could match the wrong drive. A cut through the padding loses nothing.
    let whole = value.all().len() == stated || matches!(value.all().last(), Some(b' ' | 0));
    Some(serial).filter(|serial| is_ascii && whole && !serial.is_empty())
}
