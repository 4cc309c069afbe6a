//! Optional drive features. The driver remembers what was asked for, and sets it again after a reset.

use super::error::optional;
use super::{Drive, DriveError};
use crate::scsi::Data;
use crate::scsi::command::{Command, opcode, put};
use crate::scsi::reply::ModePage;

/// Block protection is given up where its four bytes would keep blocks of this size off the link.
const USUAL_BLOCK_BYTES: usize = 512 * 1024;
const CRC32C: u8 = 2;

/// What is in force, unless `stale`.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Settings {
    protection: bool,
    compression: Option<bool>,
    early_warning_megabytes: u16,
    append_only: bool,
    removal_prevented: bool,
    stale: bool,
    refreshing: bool,
}

impl Drive {
    pub(super) fn checksum_bytes(&self) -> usize {
        if self.settings.protection { 4 } else { 0 }
    }

    pub(super) fn distrust_settings(&mut self) {
        self.settings.stale = true;
        self.encryption.forget_state();
    }

    /// Runs before every command, so that no record moves under settings other than those asked for.
    pub(super) fn refresh_settings(&mut self, before: &Command) -> Result<(), DriveError> {
        if self.settings.refreshing || !matches!(before.opcode(), opcode::READ | opcode::WRITE | opcode::LOCATE) {
            return Ok(());
        }
        self.settings.refreshing = true;
        let result = self.refresh_until_stable(before.opcode() == opcode::WRITE);
        self.settings.refreshing = false;
        result
    }

    fn refresh_until_stable(&mut self, for_writing: bool) -> Result<(), DriveError> {
        for _ in 0..4 {
            if std::mem::take(&mut self.settings.stale) {
                self.apply_settings().inspect_err(|_| self.settings.stale = true)?;
            }
            if for_writing {
                self.load_writing_key()?;
            }
            if !self.settings.stale {
                return Ok(());
            }
        }
        Err(self.lose(DriveError::Hardware("another host keeps changing the drive's settings".into())))
    }

    fn apply_settings(&mut self) -> Result<(), DriveError> {
        let wanted = self.settings;
        // A record is already framed for one mode, and would be garbled in the other.
        if self.select_protection(wanted.protection)? != wanted.protection {
            return Err(self.lose(DriveError::Hardware("block protection could not be set again".into())));
        }
        if let Some(on) = wanted.compression {
            self.set_compression(on)?;
        }
        if wanted.early_warning_megabytes > 0 {
            self.set_early_warning(u64::from(wanted.early_warning_megabytes) * 1_000_000)?;
        }
        if wanted.append_only {
            self.set_append_only(true)?;
        }
        if wanted.removal_prevented {
            self.prevent_removal(true)?;
        }
        Ok(())
    }

    /// Other programs do not expect checksums after their records, and these modes outlive us.
    pub(super) fn restore_defaults(&mut self) -> Result<(), DriveError> {
        let set = self.settings;
        if set.protection {
            self.set_block_protection(false)?;
        }
        if set.early_warning_megabytes > 0 {
            self.set_early_warning(0)?;
        }
        if set.append_only {
            self.set_append_only(false)?;
        }
        if set.removal_prevented {
            self.prevent_removal(false)?;
        }
        Ok(())
    }

    pub(super) fn mode_page(&mut self, page: u8, subpage: u8, needed: usize) -> Result<ModePage, DriveError> {
        let reply = self.query(&Command::mode_sense(page, subpage, 252), 252)?;
        // A drive that answers with another page, or a stump of this one, does not have it.
        ModePage::parse(&reply, page, subpage, needed).map_err(|error| DriveError::Refused(error.to_string().into()))
    }

    pub(super) fn select(&mut self, page: &ModePage) -> Result<(), DriveError> {
        let data = page.to_select();
        self.run(&Command::mode_select(data.len()), Data::Out(&data)).map(drop)
    }

    /// Edits the first 8 bytes of a page. True if the drive then shows the change.
    fn change_mode(&mut self, code: u8, subpage: u8, edit: impl Fn(&mut [u8])) -> Result<bool, DriveError> {
        let is_set = |page: &ModePage| {
            let mut edited = page.bytes.clone();
            edit(&mut edited);
            edited == page.bytes
        };
        let Some(mut page) = optional(self.mode_page(code, subpage, 8))? else {
            return Ok(false);
        };
        if is_set(&page) && page.buffered && page.block_length == 0 {
            return Ok(true);
        }
        edit(&mut page.bytes);
        optional(self.select(&page))?;
        Ok(is_set(&self.mode_page(code, subpage, 8)?))
    }

    /// Guards each record with a CRC32C from this process to the tape and back. Says whether that is now on.
    pub fn set_block_protection(&mut self, on: bool) -> Result<bool, DriveError> {
        let fits = self.transport.max_transfer_bytes() >= USUAL_BLOCK_BYTES + 4;
        self.settings.protection = self.select_protection(on && fits)?;
        Ok(self.settings.protection)
    }

    fn select_protection(&mut self, on: bool) -> Result<bool, DriveError> {
        if on && self.change_mode(0x0A, 0xF0, |page| page[4..7].copy_from_slice(&[CRC32C, 4, 0xC0]))? {
            return Ok(true);
        }
        // Whatever method an earlier program left on would add bytes to every record.
        let turn_off = |page: &mut [u8]| {
            if page[4] != 0 {
                page[4..7].fill(0);
            }
        };
        if !self.change_mode(0x0A, 0xF0, turn_off)? && optional(self.mode_page(0x0A, 0xF0, 8))?.is_some() {
            return Err(DriveError::Hardware("block protection cannot be turned off".into()));
        }
        Ok(false)
    }

    pub fn has_block_protection(&self) -> bool {
        self.settings.protection
    }

    /// Applies to the records written from now on. False if the drive did not take the setting.
    pub fn set_compression(&mut self, on: bool) -> Result<bool, DriveError> {
        let taken = self.change_mode(0x0F, 0, |page| page[2] = page[2] & 0x7F | u8::from(on) << 7)?;
        self.settings.compression = taken.then_some(on);
        Ok(taken)
    }

    pub(super) fn set_early_warning(&mut self, bytes: u64) -> Result<bool, DriveError> {
        let megabytes = u16::try_from(bytes.div_ceil(1_000_000)).unwrap_or(u16::MAX);
        let taken = self.change_mode(0x10, 0x01, |page| put(page, 6, 2, megabytes.into()))?;
        if taken {
            self.settings.early_warning_megabytes = megabytes;
        }
        Ok(taken)
    }

    /// Makes the drive refuse writes anywhere but at the end of data, unless announced. Drives take this only when
    /// empty or at the beginning of the tape, and give it up only when empty. False if it was not taken.
    pub fn set_append_only(&mut self, on: bool) -> Result<bool, DriveError> {
        let taken = self.change_mode(0x10, 0x01, |page| page[5] = page[5] & 0x0F | u8::from(on) << 4)?;
        if taken {
            self.settings.append_only = on;
        }
        Ok(taken)
    }

    /// Locks the eject button. False if the drive cannot.
    pub fn prevent_removal(&mut self, prevent: bool) -> Result<bool, DriveError> {
        self.settings.removal_prevented = false;
        let taken = optional(self.run(&Command::prevent_removal(prevent), Data::None))?.is_some();
        self.settings.removal_prevented = prevent && taken;
        Ok(taken)
    }
}
