//! What a tape does.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::drive::{Appended, Attribute, AttributeFormat, DriveError, Media, Spaced};

#[derive(Debug, Clone)]
enum Step {
    Write(usize),
    Filemark,
    Flush,
    Locate(u8, u64),
    Space(i32),
    PowerCut,
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => prop_oneof![Just(5000), 1..9usize].prop_map(Step::Write),
        2 => Just(Step::Filemark),
        2 => Just(Step::Flush),
        2 => (0..2u8, 0..9u64).prop_map(|(partition, block)| Step::Locate(partition, block)),
        2 => (-3..4).prop_map(Step::Space),
        1 => Just(Step::PowerCut),
        1 => Just(Step::Restart),
    ]
}

/// Where spacing ends on a list of objects.
fn space(objects: &[String], from: usize, count: i32) -> (usize, Spaced) {
    let marks = |range: std::ops::Range<usize>| range.filter(|&block| objects[block] == "|");
    let nth = (count.unsigned_abs() as usize).saturating_sub(1);
    let at_mark = |block| (block, Spaced::AtFilemark);
    match count {
        0 => at_mark(from),
        1.. => marks(from..objects.len()).nth(nth).map_or((objects.len(), Spaced::AtEndOfData), |at| at_mark(at + 1)),
        _ => marks(0..from).rev().nth(nth).map_or((0, Spaced::AtBeginning), at_mark),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn a_cartridge_holds_exactly_what_was_flushed(steps in prop::collection::vec(step(), 1..60)) {
        let mut bench = Bench::new();
        let mut buffered: [Vec<String>; 2] = Default::default();
        let mut flushed = buffered.clone();
        let mut head = at(1, 0);
        for (number, step) in steps.into_iter().enumerate() {
            let objects = &mut buffered[usize::from(head.partition)];
            match step {
                Step::Write(_) | Step::Filemark => {
                    let object = if let Step::Write(length) = step {
                        let record = char::from(b'0' + number as u8).to_string().repeat(length);
                        bench.write(&[&record]);
                        record
                    } else {
                        bench.drive.write_filemark().unwrap();
                        "|".to_owned()
                    };
                    objects.truncate(head.block as usize);
                    objects.push(object);
                    head.block += 1;
                }
                Step::Flush => drop(bench.drive.flush(0).unwrap()),
                Step::Locate(partition, block) => {
                    head = at(partition, block.min(buffered[usize::from(partition)].len() as u64));
                    let located = bench.drive.locate(at(partition, block));
                    prop_assert_eq!(matches!(located, Err(DriveError::PastEndOfData)), head.block < block);
                }
                Step::Space(count) => {
                    let (block, spaced) = space(objects, head.block as usize, count);
                    prop_assert_eq!(bench.drive.space_filemarks(count).unwrap(), spaced);
                    head.block = block as u64;
                }
                Step::PowerCut | Step::Restart => {
                    bench.library.controls().cut_power();
                    if matches!(step, Step::Restart) {
                        bench = bench.restart(|_| {});
                    }
                    bench.library.controls().restore_power();
                    bench.drive.load().unwrap();
                    (buffered, head) = (flushed.clone(), at(0, 0));
                }
            }
            if !matches!(step, Step::Write(_) | Step::Filemark) {
                flushed = buffered.clone();
            }
            prop_assert_eq!(bench.drive.position().unwrap(), head);
        }
        prop_assert_eq!([contents(&mut bench.drive, 0), contents(&mut bench.drive, 1)], buffered);
    }
}

#[test]
fn a_record_longer_than_the_buffer_is_reported_and_passed() {
    let mut bench = Bench::new();
    bench.write(&["0123456789", "next"]);
    bench.drive.locate(at(1, 0)).unwrap();
    assert!(matches!(bench.drive.read(&mut [0; 9]), Err(DriveError::RecordTooLong { length: 10 })));
    assert_eq!(bench.drive.read(&mut [0; 4]).unwrap(), Record::Data(4));
}

#[test]
fn warnings_come_in_order_and_leave_room_before_the_end() {
    // Early warning is at 13.6 and 13.9 MB, and the programmable one 3 MB before it.
    for (media, before_warning) in [(Media::Lto5, 42), (Media::Lto9, 43)] {
        let mut bench = Bench::with(|config| config.model = DriveModel::of(media));
        let total = bench.drive.capacity(1).unwrap().total_bytes;
        assert!((12_000_000..13_600_000).contains(&total), "{total}");
        assert!(bench.drive.capacity(0).unwrap().total_bytes >= 1 << 20);
        assert!(bench.drive.reserve_before_end(3_000_000).unwrap());

        let record = vec![7; 250_000];
        let results: Vec<_> = std::iter::from_fn(|| bench.drive.write(&record).ok()).take(100).collect();
        let quiet = results.iter().take_while(|&&appended| appended == Appended::Ok).count();
        assert_eq!(quiet, before_warning);
        assert!(results[quiet..].iter().all(|&appended| appended == Appended::NearEnd));
        assert!(results.len() as u64 * 250_000 >= total + (3 << 20));
        assert!(matches!(bench.drive.write(&record), Err(DriveError::EndOfTape)));
        assert_eq!(bench.drive.flush(1).unwrap(), Appended::NearEnd);
        assert_eq!(bench.drive.capacity(1).unwrap().remaining_bytes, 0);

        bench.drive.locate(at(1, 45)).unwrap();
        assert_eq!(bench.drive.write(&record).unwrap(), Appended::NearEnd);
        bench.drive.locate(at(1, 5)).unwrap();
        assert_eq!(bench.drive.write(&record).unwrap(), Appended::Ok);
    }
}

#[test]
fn cartridge_memory_persists_without_flushing_the_buffer() {
    let mut bench = Bench::new();
    let reference = |bench: &mut Bench| bench.drive.read_attribute(0, 0x0009).unwrap().unwrap().value;
    let before = reference(&mut bench);
    bench.write(&["kept"]);
    bench.drive.flush(0).unwrap();
    let after = reference(&mut bench);
    assert_ne!(before, after);

    bench.write(&["lost"]);
    let attribute = Attribute { id: 0x080C, format: AttributeFormat::Binary, value: vec![1, 2, 3] };
    bench.drive.write_attribute(1, &attribute).unwrap();
    assert!(bench.drive.write_attribute(0, &Attribute { id: 0x0009, ..attribute.clone() }).is_err());
    let mut bench = bench.restart(|_| {});
    assert_eq!(bench.drive.read_attribute(1, 0x080C).unwrap(), Some(attribute));
    assert_eq!(bench.drive.read_attribute(0, 0x080C).unwrap(), None);
    assert_eq!(reference(&mut bench), after);
    assert_eq!(bench.contents(), ["kept"]);
}

#[test]
fn a_power_cut_can_leave_part_of_the_buffer_without_an_end_mark() {
    let mut bench = Bench::new();
    bench.write(&["a", "b", "c"]);
    bench.inject(Fault::new(Effect::PowerCut { keep: 2, torn: true }));
    assert!(bench.drive.flush(1).is_err());
    let mut bench = bench.restart(|_| {});
    assert!(matches!(bench.drive.locate_end(1), Err(DriveError::MissingEndOfData)));
    assert_eq!(bench.drive.position().unwrap(), at(1, 2));
    assert!(matches!(bench.drive.read(&mut [0; 8]), Err(DriveError::MissingEndOfData)));
    bench.drive.flush(1).unwrap();
    assert_eq!(bench.contents(), ["a", "b", "|"]);
}

#[test]
fn modelled_time_is_accounted_at_any_time_scale() {
    let mut bench = Bench::new();
    bench.drive.write(&vec![0; 4_000_000]).unwrap();
    bench.drive.locate(at(1, 0)).unwrap();
    bench.put_away();
    let activity = bench.library.activity(0);
    assert_eq!((activity.loads, activity.flushes, activity.locates), (1, 1, 2));
    assert_eq!((activity.writing, activity.written_bytes), (0.01, 4_000_000));
    assert!(activity.positioning > 5.0 && activity.loading >= 17.0 && activity.unloading >= 30.0);
    assert_eq!(bench.library.robot_seconds(), 24.0);
}
