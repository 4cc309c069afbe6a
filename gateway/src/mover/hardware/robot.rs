//! A library's changer. It does one thing at a time, for whichever drive's thread asks.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tapecore::changer::{Changer, Element, ElementAddress, Inventory};

use super::HardwareError;
use crate::mover::board::Board;
use crate::mover::report::Place;

pub(crate) struct Robot {
    pub(crate) library: String,
    changer: Mutex<Changer>,
    board: Arc<Board>,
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
            let shelved = |element: &&Element| inventory.drives.iter().all(|drive| drive.address != element.address);
            let from =
                inventory.find(barcode).filter(shelved).ok_or_else(|| HardwareError::NotShelved(barcode.to_owned()))?;
            Ok(Some((from.address, drive)))
        })
    }

    pub(super) fn put_back(&self, drive: ElementAddress) -> Result<(), HardwareError> {
        self.carry(|inventory| match inventory.element(drive).filter(|element| element.full) {
            Some(element) => Ok(Some((drive, inventory.home_for(element).ok_or(HardwareError::NoFreeSlot)?))),
            None => Ok(None),
        })
    }

    /// Plans each move on a fresh inventory, since an operator may have opened the door.
    fn carry(
        &self,
        plan: impl FnOnce(&Inventory) -> Result<Option<(ElementAddress, ElementAddress)>, HardwareError>,
    ) -> Result<(), HardwareError> {
        let mut changer = self.changer.lock();
        if let Some((from, to)) = plan(&self.take_inventory(&mut changer)?)? {
            changer.move_cartridge(from, to)?;
            // The move is made, whether or not it can be seen yet.
            self.take_inventory(&mut changer).ok();
        }
        Ok(())
    }

    fn take_inventory(&self, changer: &mut Changer) -> Result<Inventory, HardwareError> {
        let taken = changer.inventory();
        let mut board = self.board.lock();
        let library = board.libraries.entry(self.library.clone()).or_default();
        library.error = taken.as_ref().err().map(ToString::to_string);
        let inventory = taken?;
        library.slots = inventory.slots.len();
        library.places = places(&inventory);
        Ok(inventory)
    }
}

fn places(inventory: &Inventory) -> HashMap<String, Place> {
    let pickers = inventory.pickers.iter().map(|element| (element, Place::Picker));
    let mail_slots = inventory.mail_slots.iter().zip((1..).map(Place::MailSlot));
    let slots = inventory.slots.iter().zip((1..).map(Place::Slot));
    let drives =
        inventory.drives.iter().map(|element| (element, Place::Drive(element.serial.clone().unwrap_or_default())));
    let all = pickers.chain(mail_slots).chain(slots).chain(drives);
    all.filter_map(|(element, place)| Some((element.barcode.clone()?, place))).collect()
}
