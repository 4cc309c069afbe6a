use super::{Element, ElementAddress};

/// Everything in a library that can hold a cartridge, each kind in address order.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize)]
pub struct Inventory {
    pub slots: Vec<Element>,
    pub mail_slots: Vec<Element>,
    pub drives: Vec<Element>,
    /// A cartridge stays in one only after a failed move.
    pub pickers: Vec<Element>,
}

impl Inventory {
    pub fn elements(&self) -> impl Iterator<Item = &Element> {
        self.drives.iter().chain(&self.slots).chain(&self.mail_slots).chain(&self.pickers)
    }

    pub fn element(&self, address: ElementAddress) -> Option<&Element> {
        self.elements().find(|element| element.address == address)
    }

    /// Where a cartridge is. Of two with one barcode, the first.
    pub fn find(&self, barcode: &str) -> Option<&Element> {
        self.elements().find(|element| element.barcode.as_deref() == Some(barcode))
    }

    /// The element of a drive. Libraries may pad a serial with zeros, or put more before it.
    pub fn drive_with_serial(&self, serial: &str) -> Option<&Element> {
        let exact = self.drives.iter().find(|drive| drive.serial.as_deref() == Some(serial));
        let mut padded =
            self.drives.iter().filter(|drive| drive.serial.as_ref().is_some_and(|listed| listed.ends_with(serial)));
        exact.or_else(|| padded.next().filter(|_| !serial.is_empty() && padded.next().is_none()))
    }

    /// Where the cartridge in `element` should go back to: the slot that it came from if that is still free, or
    /// else a free one that no other drive's cartridge came from, or else any free one.
    pub fn home_for(&self, element: &Element) -> Option<ElementAddress> {
        let free = || self.slots.iter().filter(|slot| !slot.full && slot.exception.is_none()).map(|slot| slot.address);
        let claimed = |slot| self.drives.iter().any(|drive| drive.source == Some(slot));
        free()
            .find(|&slot| Some(slot) == element.source)
            .or_else(|| free().find(|&slot| !claimed(slot)))
            .or_else(|| free().next())
    }
}
