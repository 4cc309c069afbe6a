use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::emulator::{Access, DriveModel, Effect, Fault, LibraryConfig, LoneDrive, create_full_cartridge};
use crate::scsi::command::opcode;

const BLOCK_BYTES: usize = 512 * 1024;

/// A full LTO-9 cartridge, and 500 files of 1 MiB to 2 GiB at random places on it.
struct Scene {
    _directory: tempfile::TempDir,
    lone: LoneDrive,
    drive: Drive,
    files: Vec<BlockRange>,
}

impl Scene {
    fn new(model: DriveModel, seed: u64) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (path, capacity) = (directory.path().join("FULL01L9.tape"), Media::Lto9.geometry().native_bytes);
        let blocks = create_full_cartridge(&path, capacity, BLOCK_BYTES as u32).unwrap();
        let lone = LoneDrive::new(&LibraryConfig { model, ..LibraryConfig::instant("", capacity) }).unwrap();
        lone.insert(&path, Access::ReadWrite).unwrap();
        let mut random = StdRng::seed_from_u64(seed);
        let mut file = || BlockRange {
            start: Position { partition: 1, block: random.random_range(0..blocks - 4096) },
            blocks: random.random_range(2..=4096),
        };
        let files = (0..500).map(|_| file()).collect();
        Self { _directory: directory, drive: lone.open_loaded().unwrap(), lone, files }
    }

    /// Modelled seconds of the locates to each file. Passing over a file stands in for reading it, and is not counted.
    fn positioning(&mut self, order: impl IntoIterator<Item = usize>) -> f64 {
        self.drive.locate(Position { partition: 1, block: 0 }).unwrap();
        let mut seconds = 0.0;
        for file in order.into_iter().map(|index| self.files[index]) {
            let before = self.lone.activity().positioning;
            self.drive.locate(file.start).unwrap();
            seconds += self.lone.activity().positioning - before;
            self.drive.locate(Position { block: file.last_block() + 1, ..file.start }).unwrap();
        }
        seconds
    }

    fn planned(&mut self) -> Vec<usize> {
        let order = recall_order(&mut self.drive, &self.files, BLOCK_BYTES).unwrap();
        assert!(is_permutation(&order, self.files.len()));
        order
    }
}

#[test]
fn every_method_positions_in_a_fraction_of_arrival_and_block_order() {
    let full = DriveModel::of(Media::Lto9);
    let methods = [
        ("recommended access order", full, Some((opcode::MAINTENANCE_OUT, 0x1D))),
        ("model with wrap ends", DriveModel { access_order: false, ..full }, None),
        ("model alone", DriveModel { access_order: false, wrap_ends: false, ..full }, None),
    ];
    for (method, model, generate) in methods {
        let mut scene = Scene::new(model, 1);
        scene.lone.controls().start_trace();
        let order = scene.planned();
        let sent = scene.lone.controls().take_trace().into_iter().map(|command| (command.cdb[0], command.cdb[1]));
        assert_eq!(sent.into_iter().find(|&(code, _)| code == opcode::MAINTENANCE_OUT), generate);

        let mut by_block: Vec<usize> = (0..500).collect();
        by_block.sort_by_key(|&index| scene.files[index].start);
        let (planned, arrival, block) =
            (scene.positioning(order), scene.positioning(0..500), scene.positioning(by_block));
        println!(
            "{method}: {planned:.0} s, {:.3} of arrival order ({arrival:.0} s), {:.3} of block order ({block:.0} s)",
            planned / arrival,
            planned / block
        );
        assert!(planned <= 0.35 * arrival && planned <= 0.45 * block, "{method}");
    }
}

#[test]
fn a_recommendation_that_is_refused_or_no_permutation_gives_way_to_the_model() {
    let by_model = Scene::new(DriveModel { access_order: false, ..DriveModel::default() }, 2).planned();
    let mut scene = Scene::new(DriveModel::default(), 2);
    assert_ne!(scene.planned(), by_model);
    scene.lone.controls().inject(Fault::new(Effect::Sense(5, 0x26, 0)).on_opcode(opcode::MAINTENANCE_OUT));
    assert_eq!(scene.planned(), by_model);

    // The drive claims success and hands back the list that it made for other files.
    scene.files.truncate(400);
    scene.lone.controls().inject(Fault::new(Effect::Status(0)).on_opcode(opcode::MAINTENANCE_OUT));
    assert_eq!(scene.planned().len(), 400);
}

#[test]
fn neighbours_on_one_wrap_are_read_in_block_order() {
    let tape = Serpentine::new(Media::Lto9, 1, 18_000_000_000_000, BLOCK_BYTES);
    let file = |block| BlockRange { start: Position { partition: 1, block }, blocks: 3 };
    let ranges: Vec<_> = (0..20_000).rev().map(|index| file(index * 5)).collect();
    let order = model_order(&tape, Position { partition: 0, block: 7 }, &ranges);
    assert!(order.into_iter().eq((0..20_000).rev()));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_ranges_on_any_tape_give_a_permutation(
        ranges in prop::collection::vec((0..3u8, any::<u64>(), 0..64u32, any::<u64>(), 0..64u32), 0..40),
        ends in prop::collection::vec(0..1u64 << 30, 0..6),
        bytes in any::<u64>(),
    ) {
        let ranges: Vec<_> = ranges.into_iter().map(|(partition, block, a, blocks, b)| BlockRange {
            start: Position { partition, block: block >> a },
            blocks: blocks >> b,
        }).collect();
        let tape = Serpentine::new(Media::Lto5, 1, bytes >> 20, BLOCK_BYTES).with_wrap_ends(ends);
        let order = model_order(&tape, Position { partition: 1, block: 0 }, &ranges);
        prop_assert!(is_permutation(&order, ranges.len()));
    }
}
