//! What an inventory means: which cartridges can be used, and which must be left alone.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use tapecore::changer::{Element, Inventory};
use tapecore::drive::CartridgeKind;

use super::suits;
use crate::mover::report::Place;

/// What is known of a library besides where its usable cartridges are.
#[derive(Debug, Default)]
pub(in crate::mover) struct Stock {
    /// Of this node's drives.
    pub(super) generations: Vec<Option<u8>>,
    /// The serials of drives that could not be opened, and why.
    pub(in crate::mover) unopened: Vec<(String, String)>,
    /// Cartridges in mail slots, which are on their way in or out.
    pub(in crate::mover) mail: HashMap<String, Place>,
    /// Cartridges that are never loaded, by barcode or by place, and why.
    pub(super) set_aside: BTreeMap<String, &'static str>,
    /// Cartridges that were loaded and turned out not to take writes. Leaving the library clears that.
    pub(in crate::mover) unwritable: BTreeMap<String, &'static str>,
    /// Cartridges that might damage a drive, and why. Ejecting one clears that.
    pub(in crate::mover) quarantined: BTreeMap<String, String>,
    /// The cleaning cartridges that are in slots.
    pub(super) cleaners: BTreeSet<String>,
    pub(in crate::mover) spent_cleaners: BTreeSet<String>,
}

impl Stock {
    /// Takes in an inventory, and gives the places of the cartridges that can be used.
    pub(super) fn sort(&mut self, inventory: &Inventory) -> HashMap<String, Place> {
        let mut counts: HashMap<&str, usize> = HashMap::new();
        for barcode in inventory.elements().filter_map(|element| element.barcode.as_deref()) {
            *counts.entry(barcode).or_default() += 1;
        }
        self.unwritable.retain(|barcode, _| counts.contains_key(barcode.as_str()));
        self.spent_cleaners.retain(|barcode| counts.contains_key(barcode.as_str()));
        (self.mail, self.set_aside, self.cleaners) = Default::default();

        let mut places = HashMap::new();
        for (element, place) in placed(inventory).filter(|(element, _)| element.full) {
            let Some(barcode) = element.barcode.clone() else {
                self.set_aside.insert(format!("in {place}"), "it has no readable barcode");
                continue;
            };
            let kind = if element.cleaning { CartridgeKind::Cleaning } else { CartridgeKind::from_barcode(&barcode) };
            let readable = self.generations.iter().any(|&generation| suits(generation, &barcode, false));
            let obstacle = match kind {
                _ if counts[barcode.as_str()] > 1 => Some("another has the same barcode"),
                CartridgeKind::Worm => Some("it is WORM, which cannot hold LTFS"),
                CartridgeKind::Data if !readable && !self.generations.is_empty() => {
                    Some("no drive takes its generation")
                }
                _ => None,
            };
            if let Some(obstacle) = obstacle {
                self.set_aside.insert(barcode, obstacle);
            } else if matches!(place, Place::MailSlot(_)) {
                self.mail.insert(barcode, place);
            } else if kind == CartridgeKind::Cleaning {
                self.cleaners.extend(Some(barcode).filter(|_| !matches!(place, Place::Drive(_))));
            } else {
                places.insert(barcode, place);
            }
        }
        self.quarantined.retain(|barcode, _| places.contains_key(barcode));
        places
    }
}

fn placed(inventory: &Inventory) -> impl Iterator<Item = (&Element, Place)> {
    let name = |element: &Element| element.serial.clone().unwrap_or_else(|| element.address.to_string());
    let pickers = inventory.pickers.iter().map(|element| (element, Place::Picker));
    let mail_slots = inventory.mail_slots.iter().zip((1..).map(Place::MailSlot));
    let slots = inventory.slots.iter().zip((1..).map(Place::Slot));
    let drives = inventory.drives.iter().map(move |element| (element, Place::Drive(name(element))));
    pickers.chain(mail_slots).chain(slots).chain(drives)
}

#[cfg(test)]
mod tests {
    use tapecore::changer::{Changer, ElementAddress};
    use tapecore::emulator::{LibraryConfig, VirtualLibrary};

    use super::*;
    use crate::config::DriveName;
    use crate::mover::hardware::element_of;

    fn inventory() -> Inventory {
        let directory = tempfile::tempdir().unwrap();
        let library = VirtualLibrary::open(LibraryConfig::instant(directory.path(), 4_000_000)).unwrap();
        Changer::open(library.changer()).unwrap().inventory().unwrap()
    }

    #[test]
    fn only_data_cartridges_with_a_barcode_of_their_own_that_a_drive_reads_are_used() {
        let mut inventory = inventory();
        let barcodes = ["GOOD01L7", "TWIN01L7", "TWIN01L7", "WORM01LX", "NEW001L9", "OLD001L4", "CLN001L1", "READ01L5"];
        for (slot, barcode) in inventory.slots.iter_mut().zip(barcodes) {
            slot.barcode = Some(barcode.to_owned());
        }
        inventory.slots[8].full = true;
        (inventory.mail_slots[1].full, inventory.mail_slots[1].barcode) = (true, Some("MAIL01L7".to_owned()));

        let mut stock = Stock { generations: vec![Some(7)], ..Stock::default() };
        let places = stock.sort(&inventory);
        assert_eq!(places, HashMap::from([("GOOD01L7".into(), Place::Slot(1)), ("READ01L5".into(), Place::Slot(8))]));
        assert_eq!(
            Vec::from_iter(stock.set_aside.keys()),
            ["NEW001L9", "OLD001L4", "TWIN01L7", "WORM01LX", "in slot 9"]
        );
        assert_eq!((stock.mail["MAIL01L7"].clone(), stock.cleaners.len()), (Place::MailSlot(2), 1));
        assert!(!suits(Some(7), "READ01L5", true) && suits(Some(7), "SHORT1", true) && suits(None, "NEW001L9", true));
    }

    #[test]
    fn a_drive_is_matched_by_serial_or_by_the_operator_and_never_by_order() {
        let mut inventory = inventory();
        let find = |inventory: &Inventory, serial: &str, element| {
            element_of(&DriveName { serial: serial.to_owned(), element }, inventory).ok()
        };
        inventory.drives[1].serial = Some("00TWDRIVE2".to_owned());
        assert_eq!(find(&inventory, "TWDRIVE2", None), Some(ElementAddress(257)));
        assert_eq!(find(&inventory, "TWDRIVE2", Some(256)), None);
        inventory.drives[1].serial = None;
        assert_eq!(find(&inventory, "TWDRIVE2", None), None);
        assert_eq!(find(&inventory, "TWDRIVE2", Some(4096)), None);
        assert_eq!(find(&inventory, "TWDRIVE2", Some(257)), Some(ElementAddress(257)));
        inventory.drives.remove(0);
        assert_eq!(find(&inventory, "TWDRIVE2", None), Some(ElementAddress(257)));
    }
}
