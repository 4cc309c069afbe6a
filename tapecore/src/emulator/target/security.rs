//! Encryption. Records really are sealed with AES-256-GCM, so the file holds neither plain text nor keys.

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};

use super::Target;
use crate::emulator::cartridge::SEAL_BYTES;
use crate::emulator::request::{Answer, BAD_FIELD, BAD_PARAMETER, INTERNAL_FAILURE, Request, with_length};
use crate::scsi::Sense;
use crate::scsi::command::put;
use crate::scsi::reply::parse_key_label;

const ALGORITHM_INDEX: u8 = 1;
const ON: u8 = 2;
const MIXED: u8 = 3;
const NONCE_BYTES: usize = 12;
const LONGEST_LABEL: usize = 32;

#[derive(Default)]
pub(super) struct Security {
    cipher: Option<Aes256Gcm>,
    encrypt: u8,
    decrypt: u8,
    label: Vec<u8>,
    clear_on_unload: bool,
    changes: u32,
}

/// A stored record, and the label of its key.
type Sealed = (Vec<u8>, Vec<u8>);

impl Security {
    pub fn clear(&mut self) {
        *self = Self { changes: self.changes.wrapping_add(1), ..Self::default() };
    }

    pub fn unloaded(&mut self) {
        if self.clear_on_unload {
            self.clear();
        }
    }

    /// `None` unless the drive is encrypting.
    pub fn seal(&self, record: &[u8]) -> Result<Option<Sealed>, Sense> {
        let Some(cipher) = self.cipher.as_ref().filter(|_| self.encrypt == ON) else { return Ok(None) };
        let mut nonce = [0; NONCE_BYTES];
        nonce.copy_from_slice(&uuid::Uuid::new_v4().as_bytes()[4..]);
        let sealed = cipher.encrypt(&nonce.into(), Payload { msg: record, aad: &self.label });
        Ok(Some(([&nonce[..], &sealed.map_err(|_| INTERNAL_FAILURE)?].concat(), self.label.clone())))
    }

    pub fn unseal(&self, stored: &[u8], label: &[u8], record: &mut [u8]) -> Result<(), Sense> {
        let cipher = self.cipher.as_ref().filter(|_| self.decrypt != 0).ok_or(Sense::new(7, 0x74, 0x01))?;
        let whole =
            stored.split_first_chunk::<NONCE_BYTES>().filter(|_| stored.len() == record.len() + SEAL_BYTES as usize);
        let plain = whole.and_then(|(&nonce, msg)| cipher.decrypt(&nonce.into(), Payload { msg, aad: label }).ok());
        record.copy_from_slice(&plain.ok_or(Sense::new(7, 0x74, 0x03))?);
        Ok(())
    }

    pub fn admit_plain(&self) -> Result<(), Sense> {
        if self.decrypt == ON { Err(Sense::new(7, 0x74, 0x02)) } else { Ok(()) }
    }
}

fn push_label(page: &mut Vec<u8>, label: &[u8]) {
    if !label.is_empty() {
        page.extend([1, 0, 0, label.len() as u8]);
        page.extend(label);
    }
}

impl Target {
    pub(super) fn security_in(&mut self, request: &mut Request<'_>) -> Answer {
        let mut page = vec![0; 44];
        page[..2].copy_from_slice(&request.cdb[2..4]);
        match (request.cdb[1], request.number(2, 2)) {
            (0x20, 0x0010) => {
                page[20..32].copy_from_slice(&[ALGORITHM_INDEX, 0, 0, 20, 0xBA, 0x10, 0, 32, 0, 32, 0, 32]);
                put(&mut page, 40, 4, 0x0001_0014);
            }
            (0x20, 0x0020) => {
                let security = &self.security;
                page.truncate(24);
                page[5..8].copy_from_slice(&[security.encrypt, security.decrypt, ALGORITHM_INDEX]);
                put(&mut page, 8, 4, security.changes.into());
                push_label(&mut page, &security.label);
            }
            (0x20, 0x0021) => {
                let has_key = self.security.decrypt != 0;
                let tape = self.tape()?;
                let next = tape.cartridge.partition(tape.head.partition).object(tape.head.block);
                let label = next.and_then(|object| tape.cartridge.key_label(object));
                page.truncate(16);
                put(&mut page, 4, 8, tape.head.block);
                page[12] = match (next, label) {
                    (_, Some(_)) if has_key => 5,
                    (_, Some(_)) => 6,
                    (Some(object), None) if !object.is_filemark() => 3,
                    _ => 2,
                };
                push_label(&mut page, label.unwrap_or_default());
            }
            _ => return Err(BAD_FIELD.into()),
        }
        request.reply(&with_length(page, 2, 2), request.number(6, 4))
    }

    pub(super) fn security_out(&mut self, request: &Request<'_>) -> Answer {
        if (request.cdb[1], request.number(2, 2)) != (0x20, 0x0010) {
            return Err(BAD_FIELD.into());
        }
        let page = request.parameters(request.number(6, 4))?.bounded_by(2, 2)?;
        let (encrypt, decrypt, key) = (page.byte(6)?, page.byte(7)?, page.slice(20, page.size(18, 2)?)?);
        let label = parse_key_label(page.from(20 + key.len())).unwrap_or_default();
        let acceptable = matches!((encrypt, decrypt), (0 | ON, 0 | ON | MIXED))
            && page.byte(8)? == ALGORITHM_INDEX
            && label.len() <= if encrypt == ON { LONGEST_LABEL } else { 0 };
        if !acceptable {
            return Err(BAD_PARAMETER.into());
        }
        let cipher = (encrypt != 0 || decrypt != 0).then(|| Aes256Gcm::new_from_slice(key).map_err(|_| BAD_PARAMETER));
        self.security = Security {
            cipher: cipher.transpose()?,
            encrypt,
            decrypt,
            label,
            clear_on_unload: page.flag(5, 0x04)?,
            changes: self.security.changes.wrapping_add(1),
        };
        self.announce(Sense::new(6, 0x2A, 0x11), Some(request.host));
        Ok(page.all().len())
    }
}
