//! Sense data: why a command ended in CHECK CONDITION.

use std::fmt;

use super::reply::{Fields, ParseError};

/// The class of a condition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SenseKey(pub u8);

impl SenseKey {
    pub const NO_SENSE: Self = Self(0x0);
    pub const RECOVERED: Self = Self(0x1);
    pub const NOT_READY: Self = Self(0x2);
    pub const MEDIUM: Self = Self(0x3);
    pub const HARDWARE: Self = Self(0x4);
    pub const ILLEGAL_REQUEST: Self = Self(0x5);
    pub const UNIT_ATTENTION: Self = Self(0x6);
    pub const DATA_PROTECT: Self = Self(0x7);
    pub const BLANK_CHECK: Self = Self(0x8);
    pub const ABORTED: Self = Self(0xB);
    pub const VOLUME_OVERFLOW: Self = Self(0xD);

    pub fn name(self) -> &'static str {
        match self {
            Self::NO_SENSE => "no sense",
            Self::RECOVERED => "recovered error",
            Self::NOT_READY => "not ready",
            Self::MEDIUM => "medium error",
            Self::HARDWARE => "hardware error",
            Self::ILLEGAL_REQUEST => "illegal request",
            Self::UNIT_ATTENTION => "unit attention",
            Self::DATA_PROTECT => "data protect",
            Self::BLANK_CHECK => "blank check",
            Self::ABORTED => "aborted command",
            Self::VOLUME_OVERFLOW => "volume overflow",
            _ => "unexpected condition",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sense {
    pub key: SenseKey,
    pub asc: u8,
    pub ascq: u8,
    /// It concerns an earlier, buffered command. The one that reported it did not run.
    pub deferred: bool,
    pub filemark: bool,
    pub end_of_medium: bool,
    pub wrong_length: bool,
    /// Asked for less done, in bytes or objects.
    pub information: Option<i64>,
}

impl Sense {
    pub const fn new(key: u8, asc: u8, ascq: u8) -> Self {
        Self {
            key: SenseKey(key),
            asc,
            ascq,
            deferred: false,
            filemark: false,
            end_of_medium: false,
            wrong_length: false,
            information: None,
        }
    }

    /// Key, additional sense code and qualifier, as the manuals list them.
    pub fn code(&self) -> (u8, u8, u8) {
        (self.key.0, self.asc, self.ascq)
    }

    /// Reads the fixed or the descriptor format.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let response = Fields::new("sense data", bytes).byte(0)?;
        let stated = bytes.get(7).map_or(bytes.len(), |&rest| 8 + usize::from(rest));
        let fields = Fields::new("sense data", bytes).limit(stated);
        let mut sense = match response & 0x7F {
            0x70 | 0x71 => {
                let flags = fields.byte(2)?;
                // Sense without codes is legal, and still has a key.
                let mut sense = Self::new(flags & 0x0F, fields.byte(12).unwrap_or(0), fields.byte(13).unwrap_or(0));
                sense.set_flags(flags);
                if response & 0x80 != 0 {
                    sense.information = Some(i64::from(fields.number(3, 4)? as i32));
                }
                sense
            }
            0x72 | 0x73 => Self::parse_descriptors(fields)?,
            _ => return Err(fields.invalid("its response code is unknown")),
        };
        sense.deferred = response & 0x01 != 0;
        Ok(sense)
    }

    fn parse_descriptors(fields: Fields<'_>) -> Result<Self, ParseError> {
        let mut sense = Self::new(fields.byte(1)? & 0x0F, fields.byte(2)?, fields.byte(3)?);
        for descriptor in fields.from(8).entries(2, |header| header.size(1, 1)) {
            match descriptor.byte(0)? {
                0x00 if descriptor.flag(2, 0x80)? => sense.information = Some(descriptor.number(4, 8)? as i64),
                0x04 => sense.set_flags(descriptor.byte(3)?),
                _ => {}
            }
        }
        Ok(sense)
    }

    fn set_flags(&mut self, flags: u8) {
        self.filemark = flags & 0x80 != 0;
        self.end_of_medium = flags & 0x40 != 0;
        self.wrong_length = flags & 0x20 != 0;
    }

    /// The fixed format, as a device sends it.
    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; 18];
        bytes[0] = 0x70 | u8::from(self.deferred) | u8::from(self.information.is_some()) << 7;
        bytes[2] = self.key.0 & 0x0F
            | u8::from(self.filemark) << 7
            | u8::from(self.end_of_medium) << 6
            | u8::from(self.wrong_length) << 5;
        bytes[3..7].copy_from_slice(&(self.information.unwrap_or(0) as i32).to_be_bytes());
        bytes[7] = 10;
        bytes[12] = self.asc;
        bytes[13] = self.ascq;
        bytes
    }

    /// The device is on its way to being ready, so the command is worth sending again.
    pub(crate) fn is_becoming_ready(&self) -> bool {
        matches!(self.code(), (2, 0x04, 0x00 | 0x01 | 0x04 | 0x07) | (2, 0x30, 0x03) | (2, 0x3E, 0x00))
    }

    fn meaning(&self) -> Option<&'static str> {
        Some(match (self.asc, self.ascq) {
            (0x00, 0x01) => "filemark",
            (0x00, 0x02) => "end of the partition",
            (0x00, 0x04) => "beginning of the partition",
            (0x00, 0x05) => "end of data",
            (0x00, 0x07) => "programmable early warning",
            (0x00, 0x17) | (0x82, 0x82) => "cleaning requested",
            (0x04, 0x01) => "becoming ready",
            (0x04, 0x02) => "the cartridge is not loaded",
            (0x04, 0x03) => "an operator must intervene",
            (0x04, 0x04) => "formatting",
            (0x04, 0x12) => "offline",
            (0x04, _) => "not ready",
            (0x0C, _) => "write error",
            (0x10, 0x01) => "block checksum refused",
            (0x11, _) => "unrecovered read error",
            (0x14, 0x03) => "end of data not found",
            (0x14, _) => "block not found",
            (0x15, _) => "mechanical positioning error",
            (0x20, 0x00) => "command not supported",
            (0x21, 0x01) => "no such element",
            (0x24, 0x00) => "invalid field in the command",
            (0x26, _) => "invalid field in the parameters",
            (0x27, _) => "write-protected",
            (0x28, 0x01) => "a mail slot was used",
            (0x28, _) => "the cartridge may have changed",
            (0x29, _) => "power on or reset",
            (0x2A, 0x03..=0x05) => "the reservation was taken away",
            (0x2A, 0x11..=0x13) => "the encryption settings changed",
            (0x2A, _) => "settings changed",
            (0x30, 0x03) => "a cleaning cartridge is installed",
            (0x30, 0x07) => "cleaning failed",
            (0x30, 0x0C) => "a WORM cartridge cannot be overwritten",
            (0x30, _) => "incompatible cartridge",
            (0x31, _) => "the cartridge's format is corrupt",
            (0x3A, _) => "no cartridge",
            (0x3B, 0x0D) => "the destination is full",
            (0x3B, 0x0E) => "the source is empty",
            (0x3B, 0x11 | 0x12) => "a magazine is out",
            (0x3B, 0x90) => "the drive has not ejected its cartridge",
            (0x3B, _) => "positioning error",
            (0x3F, 0x01) => "the firmware changed",
            (0x44, _) => "internal failure",
            (0x50, _) => "append error",
            (0x52, _) => "cartridge fault",
            (0x53, 0x02) => "removal is prevented",
            (0x53, _) => "load or eject failed",
            (0x5A, 0x02) => "append-only mode forbids writing here",
            (0x74, 0x01) => "no key to decrypt with",
            (0x74, 0x03) => "wrong encryption key",
            (0x74, _) => "encryption error",
            _ => return None,
        })
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let deferred = if self.deferred { "deferred " } else { "" };
        let text = self.meaning().unwrap_or(self.key.name());
        write!(f, "{text} ({deferred}sense {:X}/{:02X}/{:02X})", self.key.0, self.asc, self.ascq)
    }
}
