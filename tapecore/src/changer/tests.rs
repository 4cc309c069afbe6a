use std::time::Duration;

use super::*;
use crate::emulator::tests::Bench;
use crate::emulator::{Device, Effect, Fault};
use crate::scsi::command::opcode::{MOVE_MEDIUM, READ_ELEMENT_STATUS};
use crate::scsi::{BoxedTransport, Completion, Data, Sense, Transport, TransportError};

const SLOT: ElementAddress = ElementAddress(4097);
const MAIL_SLOT: ElementAddress = ElementAddress(16);

/// Changes READ ELEMENT STATUS as some library would. With false, the command is refused.
struct Quirky(BoxedTransport, fn(&mut [u8]) -> bool);

impl Transport for Quirky {
    fn execute(&mut self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Result<Completion, TransportError> {
        let mut cdb = cdb.to_vec();
        if cdb[0] == READ_ELEMENT_STATUS && !self.1(&mut cdb) {
            return Ok(Completion { status: 2, sense: Sense::new(5, 0x24, 0).to_bytes(), transferred: 0 });
        }
        self.0.execute(&cdb, data, timeout)
    }

    fn max_transfer_bytes(&self) -> usize {
        self.0.max_transfer_bytes()
    }
}

#[test]
fn the_inventory_of_a_large_library_survives_its_quirks() {
    let mut bench = Bench::with(|config| config.cartridges = 1);
    for number in 0..1300 {
        std::fs::write(bench.path(&format!("X{number:05}L9")), "").unwrap();
    }
    let plain = bench.changer.inventory().unwrap();
    assert_eq!(plain.elements().filter(|element| element.barcode.is_some()).count(), 1301);
    let inventory =
        |quirk| Changer::open(Box::new(Quirky(bench.library.changer(), quirk))).unwrap().inventory().unwrap();

    let fussy = |cdb: &mut [u8]| {
        let (all_types, tags_with_identifiers) = (cdb[1] & 0x0F == 0, cdb[1] & 0x10 != 0 && cdb[6] & 1 != 0);
        !all_types && !tags_with_identifiers && u16::from_be_bytes([cdb[4], cdb[5]]) <= 1000 && cdb[7] == 0
    };
    assert_eq!(inventory(fussy), plain);
    let ignores_the_count = |cdb: &mut [u8]| {
        cdb[4..6].fill(0xFF);
        true
    };
    assert_eq!(inventory(ignores_the_count), plain);
    let cuts_entries_short = |cdb: &mut [u8]| {
        cdb[8..10].copy_from_slice(&5000u16.to_be_bytes());
        true
    };
    assert_eq!(inventory(cuts_entries_short), plain);
    let without_serials = inventory(|cdb| cdb[6] & 1 == 0);
    assert_eq!((&without_serials.slots, &without_serials.drives[0].serial), (&plain.slots, &None));
}

#[test]
fn a_move_that_the_library_contradicts_asks_for_a_new_inventory() {
    let mut bench = Bench::new();
    for (from, to) in [(MAIL_SLOT, ElementAddress(17)), (SLOT, ElementAddress(256)), (SLOT, ElementAddress(9))] {
        assert!(matches!(bench.changer.move_cartridge(from, to), Err(ChangerError::Stale(_))));
    }
    bench.inject(Fault::new(Effect::Sense(6, 0x28, 0x01)).on_device(Device::Changer).times(2));
    assert!(matches!(bench.changer.move_cartridge(SLOT, MAIL_SLOT), Err(ChangerError::Stale(_))));
    assert_eq!(bench.changer.inventory().unwrap().find("TW0002L9").unwrap().address, SLOT);
}

#[test]
fn robot_faults_are_sorted_and_a_move_is_never_repeated_blindly() {
    let mut bench = Bench::new();
    let mut outcome = |effect| {
        bench.inject(Fault::new(effect).on_opcode(MOVE_MEDIUM));
        bench.changer.move_cartridge(SLOT, MAIL_SLOT).unwrap_err()
    };
    assert!(matches!(outcome(Effect::Sense(2, 0x3B, 0x11)), ChangerError::NeedsOperator(_)));
    assert!(matches!(outcome(Effect::Sense(2, 0x3B, 0x12)), ChangerError::NeedsOperator(_)));
    assert!(matches!(outcome(Effect::Sense(5, 0x3B, 0x90)), ChangerError::NotEjected(_)));
    assert!(matches!(outcome(Effect::Hardware), ChangerError::Failed(_)));
    assert!(matches!(outcome(Effect::LinkLost { ran: true }), ChangerError::Failed(_)));
    assert_eq!(bench.changer.inventory().unwrap().mail_slots[0].barcode.as_deref(), Some("TW0002L9"));
}

#[test]
fn a_library_that_is_becoming_ready_is_waited_for() {
    let mut bench = Bench::new();
    bench.inject(Fault::new(Effect::Sense(2, 0x04, 0x01)).on_device(Device::Changer).times(600));
    bench.changer.rescan().unwrap();
    assert!(bench.changer.inventory().unwrap().find("TW0002L9").is_some());
}

#[test]
fn a_cartridge_whose_slot_was_taken_goes_to_another() {
    let mut bench = Bench::new();
    bench.changer.move_cartridge(SLOT, ElementAddress(4096)).unwrap();
    bench.put_away();
    assert_eq!(bench.changer.inventory().unwrap().find("TW0001L9").unwrap().address, SLOT);
}
