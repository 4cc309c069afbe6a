//! A day of mixed load on 5,000 cartridges, the same for every run.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tapecore::drive::Position;
use tapecore::order::BlockRange;

use super::BLOCK_BYTES;
use crate::model::{Tier, Time};
use crate::mover::scheduler::Urgency;

const DAY: i64 = 86_400_000;
const CARTRIDGES: u32 = 5000;
/// Someone opens a few files of one project, within a minute.
const BROWSINGS: usize = 1000;
/// A project is restored: its files lie on a few cartridges, and are asked for in key order.
const RESTORES: usize = 100;
const FILES_PER_RESTORE: usize = 150;
const CARTRIDGES_PER_RESTORE: usize = 5;
/// Of 1 GB each.
const WRITES: usize = 50_000;
const GIGABYTE_BLOCKS: u64 = 1_000_000_000 / BLOCK_BYTES;

#[derive(Debug, Clone)]
pub(super) struct Request {
    pub(super) arrived: Time,
    pub(super) urgency: Urgency,
    /// Absent for a write.
    pub(super) barcode: Option<String>,
    pub(super) range: BlockRange,
}

/// In order of arrival.
pub(super) fn day(cartridge_blocks: u64) -> Vec<Request> {
    let mut rng = StdRng::seed_from_u64(1);
    // Four reads in five go to a fifth of the cartridges.
    let barcode = |rng: &mut StdRng| {
        let among = if rng.random_bool(0.75) { CARTRIDGES / 5 } else { CARTRIDGES };
        Some(format!("R{:05}", rng.random_range(0..among)))
    };
    let file = |rng: &mut StdRng| BlockRange {
        start: Position { partition: 1, block: rng.random_range(0..cartridge_blocks - 2 * GIGABYTE_BLOCKS) },
        blocks: rng.random_range(GIGABYTE_BLOCKS / 10..2 * GIGABYTE_BLOCKS),
    };

    let mut requests = Vec::new();
    for _ in 0..BROWSINGS {
        let (began, barcode) = (rng.random_range(0..DAY), barcode(&mut rng));
        for _ in 0..rng.random_range(1..=5) {
            let arrived = Time(began + rng.random_range(0..60_000));
            requests.push(Request { arrived, urgency: Urgency::Get, barcode: barcode.clone(), range: file(&mut rng) });
        }
    }
    for _ in 0..RESTORES {
        let tier = [Tier::Expedited, Tier::Standard, Tier::Standard, Tier::Bulk, Tier::Bulk][rng.random_range(0..5)];
        let (began, barcodes) = (rng.random_range(0..DAY), [(); CARTRIDGES_PER_RESTORE].map(|()| barcode(&mut rng)));
        for arrived in (began..).step_by(20).take(FILES_PER_RESTORE).map(Time) {
            let barcode = barcodes.choose(&mut rng).cloned().flatten();
            requests.push(Request { arrived, urgency: Urgency::Restore(tier), barcode, range: file(&mut rng) });
        }
    }
    for _ in 0..WRITES {
        let range = BlockRange { blocks: GIGABYTE_BLOCKS, ..file(&mut rng) };
        requests.push(Request {
            arrived: Time(rng.random_range(0..DAY)),
            urgency: Urgency::Migration,
            barcode: None,
            range,
        });
    }
    requests.sort_by_key(|request| request.arrived);
    requests
}
