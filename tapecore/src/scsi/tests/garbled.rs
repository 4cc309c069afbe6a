//! Whole drivers over a link that cuts and changes replies.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::parse_every_way;
use crate::changer::Changer;
use crate::drive::{Drive, Key, KeyId, Tape};
use crate::emulator::tests::{Bench, at};
use crate::order::{BlockRange, recall_order};
use crate::scsi::{BoxedTransport, Completion, Data, Transport, TransportError};

/// Cuts `bytes` short, or changes a few of them, mostly near the start where the lengths are.
pub(super) fn garble(bytes: &mut [u8], random: &mut StdRng) -> usize {
    if bytes.is_empty() || random.random_ratio(1, 4) {
        return random.random_range(0..=bytes.len());
    }
    for _ in 0..random.random_range(1..4) {
        let reach = bytes.len().min(1 << random.random_range(2..9));
        bytes[random.random_range(0..reach)] = [0, 0xFF, 0x80, random.random()][random.random_range(0..4)];
    }
    bytes.len()
}

struct Garbling(BoxedTransport, StdRng);

impl Transport for Garbling {
    fn execute(&mut self, cdb: &[u8], mut data: Data<'_>, timeout: Duration) -> Result<Completion, TransportError> {
        let mut completion = self.0.execute(cdb, data.reborrow(), timeout)?;
        if self.1.random_ratio(1, 5) {
            let length = garble(&mut completion.sense, &mut self.1);
            completion.sense.truncate(length);
            parse_every_way(&completion.sense);
            if let Data::In(buffer) = data {
                completion.transferred = garble(&mut buffer[..completion.transferred], &mut self.1);
                parse_every_way(&buffer[..completion.transferred]);
            }
        }
        Ok(completion)
    }

    fn max_transfer_bytes(&self) -> usize {
        self.0.max_transfer_bytes()
    }

    fn pause(&mut self, _: Duration) {}
}

fn exercise(drive: &mut Drive) {
    let key = Key { id: KeyId::parse(b"000000000001").unwrap(), secret: [1; 32] };
    drive.set_keys(vec![key.clone()]);
    let _ = (drive.load(), drive.reserve(1), drive.reservation_holder(), drive.medium(), drive.format_two_partitions());
    let _ = (drive.set_compression(false), drive.reserve_before_end(1), drive.encrypt_with(Some(key.id)));
    for _ in 0..4 {
        let _ = (drive.locate_end(1), drive.write(b"record"), drive.flush(1), drive.space_filemarks(-1));
    }
    let _ = (drive.unload(), drive.load(), drive.locate(at(1, 0)), drive.read(&mut [0; 3]), drive.read(&mut [0; 64]));
    let _ = (drive.read(&mut [0; 64]), drive.read_attribute(0, 9), drive.capacity(1), drive.poll_statistics());
    let ranges = [0, 4].map(|block| BlockRange { start: at(1, block), blocks: 1 });
    let _ = (recall_order(drive, &ranges, 4096), drive.wrap_ends(1), drive.partition_count(), drive.position());
}

#[test]
fn no_cut_or_changed_reply_makes_a_driver_panic_or_hang() {
    let mut opened = 0;
    for seed in 0..200 {
        println!("seed {seed}");
        let bench = Bench::new();
        let garbling = |transport| Box::new(Garbling(transport, StdRng::seed_from_u64(seed)));
        if let Ok(mut changer) = Changer::open(garbling(bench.library.changer())) {
            let _ = [(); 3].map(|()| changer.inventory());
        }
        if let Ok(mut drive) = Drive::open(garbling(bench.library.drive(0).unwrap())) {
            exercise(&mut drive);
            opened += 1;
        }
    }
    assert!(opened > 100, "only {opened} drives got far enough to be tested");
}
