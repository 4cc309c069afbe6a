//! What LTFS keeps in cartridge memory. A volume works without any of it, so a drive's refusal is no error.

use uuid::Uuid;

use super::{FORMAT_VERSION, ReadOnly};
use crate::drive::{Attribute, AttributeFormat, DriveError, Tape};

const OUR_VENDOR: &[u8] = b"Tapewell";
pub(super) const CHANGE_REFERENCE: u16 = 0x0009;
const VENDOR: u16 = 0x0800;
const APPLICATION: u16 = 0x0801;
const APPLICATION_VERSION: u16 = 0x0802;
const VOLUME_NAME: u16 = 0x0803;
const NAME_ENCODING: u16 = 0x0805;
const BARCODE: u16 = 0x0806;
const MEDIA_POOL: u16 = 0x0808;
const FORMAT: u16 = 0x080B;
const COHERENCY: u16 = 0x080C;
const LOCK: u16 = 0x1623;
pub(super) const ATTRIBUTES: [u16; 11] = [
    CHANGE_REFERENCE,
    VENDOR,
    APPLICATION,
    APPLICATION_VERSION,
    VOLUME_NAME,
    NAME_ENCODING,
    BARCODE,
    MEDIA_POOL,
    FORMAT,
    COHERENCY,
    LOCK,
];

/// Where a partition's last index was when the volume was last written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Coherency {
    pub uuid: Uuid,
    pub generation: u64,
    pub block: u64,
}

fn read(tape: &mut dyn Tape, partition: u8, id: u16) -> Result<Option<Vec<u8>>, DriveError> {
    match tape.read_attribute(partition, id) {
        Err(DriveError::Refused(_)) => Ok(None),
        other => Ok(other?.map(|attribute| attribute.value)),
    }
}

fn write(tape: &mut dyn Tape, partition: u8, attribute: Attribute) -> Result<(), DriveError> {
    match tape.write_attribute(partition, &attribute) {
        Err(DriveError::Refused(_)) => Ok(()),
        other => other,
    }
}

impl Coherency {
    pub fn read(tape: &mut dyn Tape, partition: u8) -> Result<Option<Self>, DriveError> {
        let parse = |value: Vec<u8>| {
            let number = |start: usize| Some(u64::from_be_bytes(*value.get(start..)?.first_chunk()?));
            let uuid = Uuid::try_parse_ascii(value.get(32..68)?).ok()?;
            (value[0] == 8 && value[27..32] == *b"LTFS\0").then_some(())?;
            Some(Self { uuid, generation: number(9)?, block: number(17)? })
        };
        Ok(read(tape, partition, COHERENCY)?.and_then(parse))
    }

    pub fn write(&self, tape: &mut dyn Tape, partition: u8) -> Result<(), DriveError> {
        // Generation 0 marks a format in progress. No reader trusts it, since a change reference of 0 is unusable.
        let current = if self.generation == 0 { None } else { read(tape, 0, CHANGE_REFERENCE)? };
        let reference = current.unwrap_or_default().iter().fold(0, |value: u64, byte| value << 8 | u64::from(*byte));
        let mut value = vec![8];
        for number in [reference, self.generation, self.block] {
            value.extend(number.to_be_bytes());
        }
        value.extend(43u16.to_be_bytes());
        value.extend(format!("LTFS\0{}\0\u{1}", self.uuid).bytes());
        write(tape, partition, Attribute { id: COHERENCY, format: AttributeFormat::Binary, value })
    }
}

pub(super) fn write_error(tape: &mut dyn Tape) -> Result<Option<ReadOnly>, DriveError> {
    Ok(matches!(read(tape, 0, LOCK)?.as_deref(), Some([2 | 4 | 5 | 6])).then_some(ReadOnly::WriteError))
}

/// Whether Tapewell was the last to format the cartridge as LTFS, which can be told without reading any block.
pub fn was_formatted_by_tapewell(tape: &mut dyn Tape) -> Result<bool, DriveError> {
    Ok(read(tape, 0, VENDOR)?.as_deref() == Some(OUR_VENDOR))
}

/// Tells library software what the cartridge is, without a load.
pub(super) fn describe(tape: &mut dyn Tape, barcode: &str, name: &str) -> Result<(), DriveError> {
    use AttributeFormat::{Ascii, Binary, Text};
    let name = &name[..name.floor_char_boundary(159)];
    let barcode = if barcode.is_ascii() { barcode } else { "" };
    let attributes: [(u16, AttributeFormat, usize, &[u8]); 9] = [
        (VENDOR, Ascii, 8, OUR_VENDOR),
        (APPLICATION, Ascii, 32, b"LTFS"),
        (APPLICATION_VERSION, Ascii, 8, env!("CARGO_PKG_VERSION").as_bytes()),
        (VOLUME_NAME, Text, 160, name.as_bytes()),
        (NAME_ENCODING, Binary, 1, &[0x81]),
        (BARCODE, Ascii, 32, barcode.as_bytes()),
        (MEDIA_POOL, Text, 160, b""),
        (FORMAT, Ascii, 16, FORMAT_VERSION.as_bytes()),
        (LOCK, Binary, 1, &[0]),
    ];
    for (id, format, length, content) in attributes {
        let mut value = content.to_vec();
        value.resize(length, if format == Ascii { b' ' } else { 0 });
        write(tape, 0, Attribute { id, format, value })?;
    }
    Ok(())
}
