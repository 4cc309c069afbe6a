//! Scenarios that seeds have found faults with, spelt out so that they outlast changes to what a seed means.

use tapecore::emulator::{Effect, Fault};
use tapecore::scsi::command::opcode;

use super::model::{Name, PLAIN};
use super::scenario::{Burst, Ending, Life, Request, Settings};
use super::workshop::Workshop;
use crate::seams::machine::{Failure, Mishap};

/// Stores an object and flushes it, goes on with `then`, and audits. No cartridge may end up suspect.
fn play(settings: &Settings, size: usize, then: Vec<Burst>, ending: Ending) {
    let bursts = [vec![burst(None, put(size)), burst(None, Request::Flush)], then].concat();
    let workshop = Workshop::new();
    let site = workshop.site(settings, 0);
    site.live(&Life { bursts, ending, relapse: None });
    assert_eq!(site.tally.borrow().get("suspect cartridges"), None);
}

fn put(size: usize) -> Request {
    Request::Put { name: Name { bucket: PLAIN, key: size.to_string() }, parts: vec![size], restorable: false }
}

fn burst(mishap: Option<Mishap>, request: Request) -> Burst {
    Burst { mishaps: mishap.into_iter().collect(), requests: vec![request] }
}

#[test]
fn a_cartridge_that_its_first_batch_fills_can_be_read_before_it_is_unloaded() {
    play(&Settings { drives: 4, cartridge_megabytes: 6, ..Settings::PLAIN }, 5 << 20, Vec::new(), Ending::GoesOn);
}

#[test]
fn a_volume_whose_unmount_failed_is_made_consistent() {
    let reset = Mishap::Library(Fault::new(Effect::Reset).on_opcode(opcode::WRITE));
    play(&Settings::PLAIN, 100, vec![burst(Some(reset), Request::Tidy)], Ending::Stops);
}

#[test]
fn an_evicted_file_does_not_return_after_a_power_cut() {
    let mut then: Vec<Burst> = (1..5).map(|number| burst(None, put(100_000 + number))).collect();
    then.extend([burst(None, Request::Flush), burst(None, Request::Evict)]);
    play(&Settings::PLAIN, 100_000, then, Ending::LosesPower);
}

#[test]
fn a_file_whose_closing_could_not_be_committed_is_removed_all_the_same() {
    // The first commit opens the file.
    let failure = Mishap::Disk { failure: Failure::Commit, after: 1, times: 2 };
    let abandon = Request::Abandon { name: Name { bucket: PLAIN, key: "left".to_owned() }, size: 100_000 };
    play(&Settings::PLAIN, 100, vec![burst(Some(failure), abandon), burst(None, Request::Evict)], Ending::GoesOn);
}
