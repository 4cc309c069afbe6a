//! A library's changer. It does one thing at a time, for whichever drive's thread asks.

use std::sync::Arc;

use parking_lot::Mutex;
use tapecore::changer::{Changer, ChangerError, Element, ElementAddress, Inventory};

use super::HardwareError;
use crate::mover::board::Board;

/// From where to where, if anything is to move.
type Move = Option<(ElementAddress, ElementAddress)>;

pub(crate) struct Robot {
    pub(crate) library: String,
    changer: Mutex<Changer>,
    board: Arc<Board>,
}

/// The one cartridge with this barcode, unless a drive has it.
fn shelved(inventory: &Inventory, barcode: &str) -> Result<ElementAddress, HardwareError> {
    let mut matching = inventory.elements().filter(|element| element.barcode.as_deref() == Some(barcode));
    let only = matching.next().filter(|_| matching.next().is_none()).map(|element| element.address);
    only.filter(|&address| inventory.drives.iter().all(|drive| drive.address != address))
        .ok_or_else(|| HardwareError::NotShelved(barcode.to_owned()))
}

impl Robot {
    pub(super) fn new(library: &str, changer: Changer, board: Arc<Board>) -> Self {
        Self { library: library.to_owned(), changer: Mutex::new(changer), board }
    }

    /// Asks the changer what is where, and posts it on the board.
    pub(crate) fn look(&self) -> Result<Inventory, HardwareError> {
        self.take_inventory(&mut self.changer.lock())
    }

    pub(super) fn fetch(&self, barcode: &str, drive: ElementAddress) -> Result<(), HardwareError> {
        self.carry(|inventory| {
            // Another node may have ejected it since the last inventory.
            if inventory.mail_slots.iter().any(|slot| slot.barcode.as_deref() == Some(barcode)) {
                return Err(HardwareError::NotShelved(barcode.to_owned()));
            }
            let stranded = inventory.find(barcode).filter(|_| self.board.lock().is_stranded(barcode));
            Ok(Some((stranded.map_or_else(|| shelved(inventory, barcode), |element| Ok(element.address))?, drive)))
        })
    }

    pub(super) fn put_back(&self, drive: ElementAddress) -> Result<(), HardwareError> {
        self.carry(|inventory| match inventory.element(drive).filter(|element| element.full) {
            Some(element) => Ok(Some((drive, inventory.home_for(element).ok_or(HardwareError::NoFreeSlot)?))),
            None => Ok(None),
        })
    }

    pub(super) fn fetch_cleaner(&self, drive: ElementAddress) -> Result<String, HardwareError> {
        let mut chosen = String::new();
        self.carry(|inventory| {
            let board = self.board.lock();
            let stock = &board.libraries[&self.library].stock;
            let mut usable = stock.cleaners.difference(&stock.spent_cleaners);
            let found = usable.find_map(|barcode| Some((barcode, shelved(inventory, barcode).ok()?)));
            let (barcode, from) = found.ok_or(HardwareError::NoCleaningCartridge)?;
            chosen.clone_from(barcode);
            Ok(Some((from, drive)))
        })?;
        Ok(chosen)
    }

    /// Moves a cartridge from its slot to a free mail slot, and says which, from 1.
    pub(crate) fn export(&self, barcode: &str) -> Result<usize, HardwareError> {
        let mut number = 0;
        self.carry(|inventory| {
            let from = shelved(inventory, barcode)?;
            let position = |wanted: &dyn Fn(&Element) -> bool| inventory.mail_slots.iter().position(wanted);
            let index = position(&|slot| slot.address == from)
                .or_else(|| position(&|slot| !slot.full && slot.exception.is_none()))
                .ok_or(HardwareError::NoFreeMailSlot)?;
            number = index + 1;
            Ok(Some((from, inventory.mail_slots[index].address)).filter(|(from, to)| from != to))
        })?;
        Ok(number)
    }

    /// Moves every labelled cartridge in a mail slot to a free slot, and names them.
    pub(crate) fn import(&self) -> Result<Vec<String>, HardwareError> {
        let waiting: Vec<_> = self.look()?.mail_slots.into_iter().filter_map(|slot| slot.barcode).collect();
        for barcode in &waiting {
            self.carry(|inventory| {
                let slot = inventory.mail_slots.iter().find(|slot| slot.barcode.as_ref() == Some(barcode));
                slot.map(|slot| Ok((slot.address, inventory.home_for(slot).ok_or(HardwareError::NoFreeSlot)?)))
                    .transpose()
            })?;
        }
        Ok(waiting)
    }

    /// Plans each move on a fresh inventory, and once more if an operator has had a hand in the library even since.
    fn carry(&self, mut plan: impl FnMut(&Inventory) -> Result<Move, HardwareError>) -> Result<(), HardwareError> {
        let mut changer = self.changer.lock();
        let mut attempt = || {
            let Some((from, to)) = plan(&self.take_inventory(&mut changer)?)? else { return Ok(()) };
            let moved = changer.move_cartridge(from, to);
            // A move that was made stands, whether or not it can be seen yet.
            self.take_inventory(&mut changer).ok();
            Ok(moved?)
        };
        attempt().or_else(|error| match error {
            HardwareError::Changer(ChangerError::Stale(_)) => attempt(),
            error => Err(error),
        })
    }

    fn take_inventory(&self, changer: &mut Changer) -> Result<Inventory, HardwareError> {
        let taken = changer.inventory();
        let mut board = self.board.lock();
        let library = board.libraries.entry(self.library.clone()).or_default();
        library.error = taken.as_ref().err().map(ToString::to_string);
        let inventory = taken?;
        library.slots = inventory.slots.len();
        library.places = library.stock.sort(&inventory);
        Ok(inventory)
    }
}
