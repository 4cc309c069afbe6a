//! Encryption in the drive. It holds one key at a time, so the driver swaps keys as reads and writes need them.

use super::error::optional;
use super::{Drive, DriveError, Key, KeyId, Position};
use crate::scsi::Data;
use crate::scsi::command::{Command, put};
use crate::scsi::reply::{EncryptionStatus, NextBlock, parse_aes_gcm_index, text};

/// What the drive does to the next record written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Writes {
    #[default]
    Unknown,
    /// Nothing that we asked for. A library may still encrypt on its own.
    Plain,
    With(KeyId),
}

#[derive(Debug, Default)]
pub(super) struct Encryption {
    keys: Vec<Key>,
    wanted: Option<KeyId>,
    writes: Writes,
    /// The key of ours that the drive may hold.
    sent: Option<KeyId>,
}

impl Encryption {
    pub fn forget_state(&mut self) {
        self.writes = Writes::Unknown;
    }

    fn key(&self, id: KeyId) -> Result<Key, DriveError> {
        self.keys.iter().find(|key| key.id == id).cloned().ok_or(DriveError::MissingKey { id: id.to_string() })
    }
}

impl Drive {
    /// The keys at hand. A read finds the one that it needs by the id on tape.
    pub fn set_keys(&mut self, keys: Vec<Key>) {
        self.encryption.keys = keys;
    }

    /// Encrypts the records written from now on, or stops doing so. If the drive will not, writes fail too.
    pub fn encrypt_with(&mut self, key: Option<KeyId>) -> Result<(), DriveError> {
        self.encryption.wanted = key;
        self.load_writing_key()
    }

    /// Makes further writes use the key of the cartridge's first record, or none if that is plain, and says which.
    pub fn adopt_cartridge_key(&mut self) -> Result<Option<KeyId>, DriveError> {
        self.encrypt_with(None)?;
        if self.encryption.keys.is_empty() {
            return Ok(None);
        }
        // Some drives know nothing about a record's key until they have tried to read it without.
        self.clear_key()?;
        match self.read_first_record(0) {
            // The other partition has the same key.
            Err(error) if error.is_unreadable() => self.read_first_record(1).map_err(|second| match second {
                DriveError::Refused(_) => error,
                second => second,
            })?,
            read => read?,
        }
        let key = self.encryption.sent;
        self.encrypt_with(key).map(|()| key)
    }

    fn read_first_record(&mut self, partition: u8) -> Result<(), DriveError> {
        self.move_to(Position { partition, block: 0 })?;
        match self.read_record(&mut [0; 4096]) {
            Ok(_) | Err(DriveError::RecordTooLong { .. } | DriveError::MissingEndOfData) => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub fn can_encrypt(&mut self) -> Result<bool, DriveError> {
        Ok(self.algorithm_index()?.is_some())
    }

    /// The key of the record before the head, if that is encrypted. An id that is not of our form is given as text.
    pub fn key_of_next_record(&mut self) -> Result<Option<String>, DriveError> {
        let Some(reply) = optional(self.query(&Command::encryption_in(0x0021, 512), 512))? else {
            return Ok(None);
        };
        let next = NextBlock::parse(&reply)?;
        Ok(next.encrypted.then(|| text(&next.key_label.unwrap_or_default())))
    }

    fn algorithm_index(&mut self) -> Result<Option<u8>, DriveError> {
        let reply = optional(self.query(&Command::encryption_in(0x0010, 1024), 1024))?;
        Ok(reply.and_then(|reply| parse_aes_gcm_index(&reply).ok()?))
    }

    fn encryption_status(&mut self) -> Result<Option<EncryptionStatus>, DriveError> {
        let reply = optional(self.query(&Command::encryption_in(0x0020, 512), 512))?;
        Ok(reply.and_then(|reply| EncryptionStatus::parse(&reply).ok()))
    }

    pub(super) fn load_writing_key(&mut self) -> Result<(), DriveError> {
        match (self.encryption.wanted, self.encryption.writes) {
            (None, Writes::Plain) => Ok(()),
            (Some(wanted), Writes::With(held)) if wanted == held => Ok(()),
            (Some(wanted), _) => self.send_key(Some(&self.encryption.key(wanted)?), true),
            (None, _) => {
                // A key that a crashed program left behind would make data that nobody can read. Only encryption
                // that a library manages may stay, and that refuses to be turned off.
                if self.encryption_status()?.is_some_and(|status| status.encrypting) {
                    match self.send_key(None, false) {
                        Err(DriveError::Refused(_)) if self.encryption.sent.is_none() => {}
                        result => result?,
                    }
                }
                self.encryption.writes = Writes::Plain;
                Ok(())
            }
        }
    }

    /// After a read was refused for want of a key. `first_try` is false if the key has been sent already.
    pub(super) fn load_key_of_next_block(&mut self, first_try: bool) -> Result<(), DriveError> {
        let Some(label) = self.key_of_next_record()? else {
            // The drive was told to read nothing but encrypted records.
            return if first_try {
                self.send_key(None, false)
            } else {
                Err(DriveError::Refused("it cannot decrypt the record, and does not say why".into()))
            };
        };
        match KeyId::parse(label.as_bytes()) {
            Some(id) if first_try => self.send_key(Some(&self.encryption.key(id)?), false),
            _ => Err(DriveError::MissingKey { id: label }),
        }
    }

    pub(super) fn clear_key(&mut self) -> Result<(), DriveError> {
        if self.encryption.sent.is_some() { self.send_key(None, false) } else { Ok(()) }
    }

    fn send_key(&mut self, key: Option<&Key>, encrypt: bool) -> Result<(), DriveError> {
        let unable = || DriveError::Refused("it does not offer AES-256-GCM for this cartridge".into());
        let index = self.algorithm_index()?.ok_or_else(unable)?;
        self.encryption.writes = Writes::Unknown;
        let mut page = key_page(key, encrypt, index);
        let sent = self.run(&Command::set_encryption(page.len()), Data::Out(&page));
        page.fill(0);
        sent?;
        self.encryption.sent = key.map(|key| key.id);

        let id = key.map(|key| key.id).filter(|_| encrypt);
        let in_force = self.encryption_status()?.is_some_and(|status| {
            (status.encrypting, status.decrypting) == (encrypt, key.is_some())
                && id.is_none_or(|id| status.key_label.as_deref() == Some(id.bytes()))
        });
        if !in_force {
            return Err(DriveError::Refused(
                "it did not take the encryption key; does the library manage keys?".into(),
            ));
        }
        self.encryption.writes = id.map_or(Writes::Plain, Writes::With);
        Ok(())
    }
}

fn key_page(key: Option<&Key>, encrypt: bool, algorithm_index: u8) -> Vec<u8> {
    let mut page = Vec::with_capacity(68);
    page.resize(20, 0);
    put(&mut page, 0, 2, 0x0010);
    page[4] = 0x40;
    page[8] = algorithm_index;
    if let Some(key) = key {
        // Cleared on unload; reads plain and encrypted records alike.
        page[5..8].copy_from_slice(&[0x04, if encrypt { 2 } else { 0 }, 3]);
        put(&mut page, 18, 2, 32);
        page.extend(key.secret);
        // Drives take a label only together with encryption.
        if encrypt {
            page.extend([1, 0, 0, 12]);
            page.extend(key.id.bytes());
        }
    }
    let length = page.len() as u64 - 4;
    put(&mut page, 2, 2, length);
    page
}
