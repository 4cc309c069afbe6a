//! Mode pages and densities.

use super::Target;
use crate::drive::{CartridgeKind, Compatibility, Media};
use crate::emulator::request::{Answer, BAD_FIELD, BAD_PARAMETER, Request, with_length};
use crate::scsi::Sense;
use crate::scsi::command::put;
use crate::scsi::reply::Fields;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Modes {
    pub protect_writes: bool,
    pub protect_reads: bool,
    pub append_only: bool,
    /// For the next format.
    pub wants_partitions: Option<bool>,
    /// It is only remembered: records are stored raw.
    pub compression_off: bool,
    early_warning_megabytes: u16,
}

impl Modes {
    pub fn early_warning_bytes(self) -> u64 {
        u64::from(self.early_warning_megabytes) * 1_000_000
    }
}

impl Target {
    fn mode_page(&mut self, code: u8, subpage: u8) -> Result<Vec<u8>, Sense> {
        let (modes, model) = (self.modes, self.model);
        let cartridge = self.tape().ok().map(|tape| &tape.cartridge);
        let is_worm = cartridge.is_some_and(|cartridge| cartridge.header.kind == CartridgeKind::Worm);
        let mut page = if subpage == 0 { vec![code, 14] } else { vec![code | 0x40, subpage, 0, 28] };
        page.resize(if subpage == 0 { 16 } else { 32 }, 0);
        match (code, subpage) {
            (0x0A, 0xF0) if model.block_protection => {
                let directions = u8::from(modes.protect_writes) << 7 | u8::from(modes.protect_reads) << 6;
                if directions != 0 {
                    page[4..7].copy_from_slice(&[2, 4, directions]);
                }
            }
            (0x0F, 0) => page[2..4].copy_from_slice(&[if modes.compression_off { 0x40 } else { 0xC0 }, 0x80]),
            (0x10, 0) => page[8] = 0x40,
            (0x10, 0x01) if model.configuration_extension => {
                page[5] = u8::from(modes.append_only) << 4;
                put(&mut page, 6, 2, modes.early_warning_megabytes.into());
            }
            (0x11, 0) => {
                page[2..7].copy_from_slice(&[u8::from(!is_worm), 0, 0x3C, 3, 9]);
                if let Some(cartridge) = cartridge {
                    page[3] = cartridge.partition_count() - 1;
                    for partition in 0..cartridge.partition_count() {
                        let gigabytes = (cartridge.lane(partition).bytes / 1_000_000_000).clamp(1, 0xFFFF);
                        put(&mut page, 8 + 2 * usize::from(partition), 2, gigabytes);
                    }
                }
            }
            (0x1D, 0) => page[2] = is_worm.into(),
            _ => return Err(BAD_FIELD),
        }
        Ok(page)
    }

    pub(super) fn mode_sense(&mut self, request: &mut Request<'_>) -> Answer {
        let mut reply = vec![0, 0, 0, 0x10, 0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0];
        if let Ok(tape) = self.tape() {
            let header = tape.cartridge.header;
            reply[2] = header.media.medium_type(header.kind);
            reply[3] |= u8::from(tape.cartridge.write_protected) << 7;
            reply[8] = header.media.density();
        }
        reply.extend(self.mode_page(request.cdb[2], request.cdb[3])?);
        request.reply(&with_length(reply, 0, 2), request.number(7, 2))
    }

    pub(super) fn mode_select(&mut self, request: &Request<'_>) -> Answer {
        let list = request.parameters(request.number(7, 2))?;
        let page = list.from(8 + list.size(6, 2)?);
        let (code, subpage) = (page.byte(0)? & 0x3F, if page.flag(0, 0x40)? { page.byte(1)? } else { 0 });
        let current = self.mode_page(code, subpage).map_err(|_| BAD_PARAMETER)?;
        // Reserved fields must be zero, and the page as long as the drive's own.
        if list.word(0)? != 0 || page.flag(0, 0x80)? || page.all().len() != current.len() {
            return Err(BAD_PARAMETER.into());
        }
        self.modes = self.edited_modes(code, subpage, page)?.ok_or(BAD_PARAMETER)?;
        self.announce(Sense::new(6, 0x2A, 0x01), Some(request.host));
        Ok(list.all().len())
    }

    /// `None` if the drive does not take what the page asks for.
    fn edited_modes(
        &self,
        code: u8,
        subpage: u8,
        page: Fields<'_>,
    ) -> Result<Option<Modes>, crate::scsi::reply::ParseError> {
        let mut modes = self.modes;
        let acceptable = match (code, subpage) {
            (0x0A, _) => {
                let on = page.byte(4)? != 0;
                (modes.protect_writes, modes.protect_reads) = (on && page.flag(6, 0x80)?, on && page.flag(6, 0x40)?);
                !on || page.word(4)? == 0x0204
            }
            (0x0F, _) => {
                modes.compression_off = !page.flag(2, 0x80)?;
                true
            }
            (0x10, 0x01) => {
                (modes.append_only, modes.early_warning_megabytes) = (page.flag(5, 0x10)?, page.word(6)?);
                match (&self.mounted, self.modes.append_only, modes.append_only) {
                    (Some(mounted), false, true) => mounted.head.block == 0,
                    (Some(_), true, false) => false,
                    _ => true,
                }
            }
            (0x11, _) => {
                modes.wants_partitions = Some(page.byte(3)? == 1);
                page.byte(4)? == 0x3C && (page.byte(3)? == 0 || (page.byte(3)? == 1 && page.word(10)? == 0xFFFF))
            }
            _ => true,
        };
        Ok(acceptable.then_some(modes))
    }

    pub(super) fn report_density(&mut self, request: &mut Request<'_>) -> Answer {
        let generation = self.model.media.generation();
        let loaded = if request.cdb[1] & 1 != 0 { Some(self.tape()?.cartridge.header.media) } else { None };
        let mut reply = vec![0; 4];
        for media in Media::ALL.into_iter().filter(|&media| loaded.is_none_or(|loaded| loaded == media)) {
            let mut entry = [0; 52];
            entry[..2].fill(media.density());
            entry[2] = match media.compatibility(generation) {
                Compatibility::None => continue,
                Compatibility::Read => 0,
                Compatibility::ReadWrite => 0x80,
            };
            put(&mut entry, 12, 4, media.geometry().native_bytes / 1_000_000);
            reply.extend(entry);
        }
        request.reply(&with_length(reply, 0, 2), request.number(7, 2))
    }
}
