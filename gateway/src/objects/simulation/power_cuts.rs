//! Power is cut at every SCSI command of a site's first two batches, in turn.

use tapecore::emulator::{Effect, Fault};
use tapecore::scsi::command::opcode;

use super::campaign;
use super::model::{Name, PLAIN};
use super::scenario::{Burst, Request, Settings};
use super::site::Site;
use super::workshop::Workshop;
use crate::seams::machine::Mishap;

/// A load, a format, two batches with their syncs, and at the stop an unmount and an unload.
fn write_two_batches(site: &Site) -> Vec<u8> {
    let name = |key: &str| Name { bucket: PLAIN, key: key.to_owned() };
    let put = |key, size| Request::Put { name: name(key), parts: vec![size], restorable: false };
    let bursts = [
        vec![put("a", 600_000), put("b", 100), put("c", 3000)],
        vec![Request::Flush],
        vec![Request::Evict, put("b", 5000), put("d", 0), Request::Delete(name("c"))],
        vec![Request::Flush],
        vec![Request::Evict],
    ];
    site.machine.trace();
    let library = site.boot(async |store| {
        for requests in bursts {
            site.burst(store, &Burst { requests, ..Burst::default() }).await?;
        }
        site.machine.library()
    });
    library.flatten().iter().flat_map(|library| library.take_trace()).map(|command| command.cdb[0]).collect()
}

#[test]
fn power_is_cut_at_every_command_of_a_format_a_batch_a_sync_and_an_unmount() {
    let opcodes = write_two_batches(&Workshop::new().site(&Settings::PLAIN, 0));
    for needed in [opcode::MOVE_MEDIUM, opcode::FORMAT_MEDIUM, opcode::WRITE_FILEMARKS, opcode::ALLOW_OVERWRITE] {
        assert!(opcodes.contains(&needed), "command {needed:#x} was never sent");
    }
    let mut cuts = Vec::new();
    for number in 0..opcodes.len() {
        cuts.push((number, Effect::PowerCut { keep: 0, torn: false }));
        // After a write, the buffer may have reached the tape, or only its first block and no end-of-data mark.
        if number > 0 && matches!(opcodes[number - 1], opcode::WRITE | opcode::WRITE_FILEMARKS) {
            cuts.push((number, Effect::PowerCut { keep: 1000, torn: false }));
            cuts.push((number, Effect::PowerCut { keep: 1, torn: true }));
        }
    }
    eprintln!("{} commands", opcodes.len());
    let tally = campaign::run(
        &cuts,
        |workshop, &(number, effect)| {
            let name = format!("{effect:?} at command {number} ({:#x})", opcodes[number]);
            (name, workshop.site(&Settings::PLAIN, number as u64))
        },
        |site, &(number, effect)| {
            site.machine.arm(Mishap::Library(Fault::new(effect).after(number as u64)));
            write_two_batches(site);
            site.recover();
        },
    );
    assert_eq!(tally["power cuts"], cuts.len() as u64, "some cuts never came");
    assert_eq!(tally.get("suspect cartridges"), None);
}
