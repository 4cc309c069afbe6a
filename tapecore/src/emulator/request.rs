//! A command as an emulated device sees it, and the ways to answer.

use crate::scsi::command::put;
use crate::scsi::reply::{Fields, ParseError};
use crate::scsi::{Data, Sense};

pub(super) const UNSUPPORTED: Sense = Sense::new(5, 0x20, 0x00);
pub(super) const BAD_FIELD: Sense = Sense::new(5, 0x24, 0x00);
pub(super) const BAD_PARAMETER: Sense = Sense::new(5, 0x26, 0x00);
pub(super) const POWER_ON: Sense = Sense::new(6, 0x29, 0x00);
pub(super) const INTERNAL_FAILURE: Sense = Sense::new(4, 0x44, 0x00);

/// The bytes transferred, or why the status is not GOOD.
pub(super) type Answer = Result<usize, Stop>;

pub(super) enum Stop {
    /// With the bytes transferred all the same.
    Sense(Sense, usize),
    Conflict,
}

impl From<Sense> for Stop {
    fn from(sense: Sense) -> Self {
        Self::Sense(sense, 0)
    }
}

impl From<ParseError> for Stop {
    fn from(_: ParseError) -> Self {
        BAD_PARAMETER.into()
    }
}

pub(super) struct Request<'a> {
    /// Padded with zeros.
    pub cdb: [u8; 16],
    pub data: Data<'a>,
    /// Which of two hosts sent it.
    pub host: usize,
    /// A fault asks for a flipped bit in what is read.
    pub corrupt_data: bool,
}

impl Request<'_> {
    pub fn number(&self, offset: usize, width: usize) -> u64 {
        self.cdb[offset..offset + width].iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    }

    /// Sends as much of `bytes` as the allocation length and the host's buffer allow.
    pub fn reply(&mut self, bytes: &[u8], allocation: u64) -> Answer {
        let Data::In(buffer) = &mut self.data else { return Err(BAD_FIELD.into()) };
        let length = bytes.len().min(buffer.len()).min(allocation as usize);
        buffer[..length].copy_from_slice(&bytes[..length]);
        Ok(length)
    }

    /// What the host sent, which must be as long as the command says.
    pub fn parameters(&self, length: u64) -> Result<Fields<'_>, Sense> {
        match self.data {
            Data::Out(bytes) if bytes.len() as u64 == length => Ok(Fields::new("parameter list", bytes)),
            _ => Err(BAD_FIELD),
        }
    }

    pub fn inquiry(&mut self, device_type: u8, product: &str, serial: &str) -> Answer {
        let reply = match (self.cdb[1] & 1, self.cdb[2]) {
            (0, 0) => {
                [&[device_type, 0x80, 6, 2, 31, 0, 0, 0], format!("TAPEWELL{product:16}0001").as_bytes()].concat()
            }
            (1, 0x00) => vec![device_type, 0x00, 0, 2, 0x00, 0x80],
            (1, 0x80) => with_length([&[device_type, 0x80, 0, 0], serial.as_bytes()].concat(), 2, 2),
            _ => return Err(BAD_FIELD.into()),
        };
        self.reply(&reply, self.number(3, 2))
    }
}

/// Fills in a length field that counts the bytes after itself.
pub(super) fn with_length(mut bytes: Vec<u8>, offset: usize, width: usize) -> Vec<u8> {
    let length = bytes.len() - offset - width;
    put(&mut bytes, offset, width, length as u64);
    bytes
}
