//! The emulated changer.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use super::Device;
use super::clock::Clock;
use super::lock::Locked;
use super::mechanics::ROBOT_MOVE_SECONDS;
use super::port::Emulated;
use super::request::{Answer, BAD_FIELD, INTERNAL_FAILURE, POWER_ON, Request, UNSUPPORTED, with_length};
use super::shelf::{FIRST_DRIVE, FIRST_MAIL_SLOT, FIRST_SLOT, MAIL_SLOTS, PICKER, Place, Shelf, State};
use crate::drive::{CartridgeKind, Position};
use crate::scsi::Sense;
use crate::scsi::command::{opcode, put};

pub(super) struct Robot {
    pub shelf: Arc<Shelf>,
    pub clock: Arc<Clock>,
    pub serial: String,
    pub drive_product: String,
    pub drive_serials: Vec<String>,
    pub was_reset: bool,
    pub modelled_seconds: Arc<parking_lot::Mutex<f64>>,
}

impl Emulated for Robot {
    fn device(&self) -> Device {
        Device::Changer
    }

    fn prepare(&mut self, request: &Request<'_>) -> (Option<String>, Option<Position>) {
        if request.cdb[0] != opcode::MOVE_MEDIUM {
            return (None, None);
        }
        let source = request.number(4, 2) as u16;
        (self.with_state(|state| Ok(state.at(source).map(|(name, _)| name.clone()))).ok().flatten(), None)
    }

    fn answer(&mut self, request: &mut Request<'_>) -> Answer {
        match request.cdb[0] {
            opcode::INQUIRY => request.inquiry(8, "VIRTUAL LIBRARY", &self.serial),
            _ if std::mem::take(&mut self.was_reset) => Err(POWER_ON.into()),
            opcode::TEST_UNIT_READY => Ok(0),
            opcode::INITIALIZE_ELEMENT_STATUS => {
                self.work(true);
                Ok(0)
            }
            opcode::MODE_SENSE_6 if request.cdb[2] == 0x1D => self.address_page(request),
            opcode::MODE_SENSE_6 => Err(BAD_FIELD.into()),
            opcode::READ_ELEMENT_STATUS => self.element_status(request),
            opcode::MOVE_MEDIUM => self.move_medium(request),
            _ => Err(UNSUPPORTED.into()),
        }
    }

    fn reset(&mut self) {
        self.was_reset = true;
    }
}

/// First address and count of each type of element, from type 1.
fn ranges(state: &State) -> [(u16, u16); 4] {
    [(PICKER, 1), (FIRST_SLOT, state.slots), (FIRST_MAIL_SLOT, MAIL_SLOTS), (FIRST_DRIVE, state.drives)]
}

/// A file whose name could not be printed on a label is a cartridge without one.
fn is_barcode(name: &str) -> bool {
    name.len() <= 32 && name.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
}

impl Robot {
    fn with_state<T>(&self, edit: impl FnOnce(&mut State) -> Result<T, Sense>) -> Result<T, Sense> {
        self.shelf.change(edit).unwrap_or_else(|error| {
            tracing::error!(directory = ?self.shelf.directory, %error, "the virtual library cannot keep its state");
            Err(INTERNAL_FAILURE)
        })
    }

    fn work(&self, in_real_time: bool) {
        *self.modelled_seconds.lock() += ROBOT_MOVE_SECONDS;
        if in_real_time {
            self.clock.spend(ROBOT_MOVE_SECONDS);
        }
    }

    fn address_page(&self, request: &mut Request<'_>) -> Answer {
        let mut reply = vec![0, 0, 0, 0, 0x1D, 18];
        for (first, count) in self.with_state(|state| Ok(ranges(state)))? {
            reply.extend(first.to_be_bytes().into_iter().chain(count.to_be_bytes()));
        }
        reply.extend([0, 0]);
        request.reply(&with_length(reply, 0, 1), request.number(4, 1))
    }

    fn element_status(&self, request: &mut Request<'_>) -> Answer {
        let state = self.with_state(|state| Ok(state.clone()))?;
        let (kind, tags) = (request.cdb[1] & 0x0F, request.cdb[1] & 0x10 != 0);
        let identifiers = request.cdb[6] & 0x01 != 0 && kind == 4;
        let &(first, count) = ranges(&state).get(usize::from(kind).wrapping_sub(1)).ok_or(BAD_FIELD)?;
        let addresses = (first.max(request.number(2, 2) as u16)..first + count).take(request.number(4, 2) as usize);
        let contents: HashMap<_, _> = state.places.iter().map(|(name, place)| (place.address, (name, place))).collect();

        let identifier_at = if tags { 48 } else { 12 };
        let entry_length = identifier_at + 4 + if identifiers { 40 } else { 0 };
        let mut reply = vec![0; 16];
        put(&mut reply, 0, 2, addresses.clone().next().unwrap_or(0).into());
        put(&mut reply, 2, 2, addresses.len() as u64);
        (reply[8], reply[9]) = (kind, u8::from(tags) << 7);
        put(&mut reply, 10, 2, entry_length as u64);
        for address in addresses {
            let mut entry = vec![0; entry_length];
            put(&mut entry, 0, 2, address.into());
            entry[2] = if kind == 1 { 0 } else { 0x08 };
            if let Some((name, place)) = contents.get(&address) {
                entry[2] |= 0x01;
                entry[9] = if CartridgeKind::from_barcode(name) == CartridgeKind::Cleaning { 2 } else { 1 };
                entry[9] |= u8::from(place.source.is_some()) << 7;
                put(&mut entry, 10, 2, place.source.unwrap_or(0).into());
                if tags && is_barcode(name) {
                    entry[12..44].copy_from_slice(format!("{name:32}").as_bytes());
                }
            }
            if identifiers && let Some(serial) = self.drive_serials.get(usize::from(address - FIRST_DRIVE)) {
                let identifier = format!("TAPEWELL{:16}{serial:16}", self.drive_product);
                entry[identifier_at..].copy_from_slice(&[&[2, 1, 0, 40], identifier.as_bytes()].concat());
            }
            reply.extend(entry);
        }
        request.reply(&with_length(with_length(reply, 13, 3), 5, 3), request.number(7, 3))
    }

    fn move_medium(&self, request: &Request<'_>) -> Answer {
        let (from, to) = (request.number(4, 2) as u16, request.number(6, 2) as u16);
        let into_drive = self.with_state(|state| self.check_move(state, from, to).map(|_| state.is_drive(to)))?;
        self.work(!(into_drive && self.clock.mount_time.is_some()));
        // Another process may have been quicker.
        self.with_state(|state| {
            let name = self.check_move(state, from, to)?;
            let source =
                if state.is_drive(from) && state.is_drive(to) { state.places[&name].source } else { Some(from) };
            state.moves += 1;
            state.places.insert(name, Place { address: to, source, arrival: state.moves });
            Ok(())
        })?;
        Ok(0)
    }

    fn check_move(&self, state: &State, from: u16, to: u16) -> Result<String, Sense> {
        if !state.can_hold(from) || !state.can_hold(to) {
            return Err(Sense::new(5, 0x21, 0x01));
        }
        let (name, _) = state.at(from).ok_or(Sense::new(5, 0x3B, 0x0E))?;
        if state.at(to).is_some() {
            return Err(Sense::new(5, 0x3B, 0x0D));
        }
        // A drive locks the file for as long as the tape is threaded.
        if state.is_drive(from) && File::open(self.shelf.path_of(name)).is_ok_and(|file| Locked::alone(file).is_err()) {
            return Err(Sense::new(5, 0x3B, 0x90));
        }
        Ok(name.clone())
    }
}
