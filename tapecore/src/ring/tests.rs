use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn block(byte: u8) -> Bytes {
    Bytes::from(vec![byte; 10])
}

fn keep_all(ring: &Ring) {
    while let Some(run) = ring.unkept(u64::MAX) {
        ring.mark_kept(&run);
    }
}

#[test]
fn readers_share_a_block_without_copying_it() {
    let ring = Budget::new(100, 0).ring();
    let pushed = block(1);
    ring.push(0, pushed.clone());
    for _ in 0..2 {
        let Read::Data(data) = ring.reader(0).read(0) else { panic!("the block is in the ring") };
        assert_eq!(data.as_ptr(), pushed.as_ptr());
    }
}

#[test]
fn only_the_keeper_holds_up_the_producer() {
    let ring = Budget::new(20, 0).ring();
    let mut stalled = ring.reader(0);
    assert!(ring.try_push(0, &block(0)) && ring.try_push(10, &block(1)));
    assert!(!ring.try_push(20, &block(2)));
    keep_all(&ring);
    assert!(ring.try_push(20, &block(2)));
    assert_eq!(stalled.read(0), Read::Expelled);
    assert_eq!(stalled.read(0), Read::Absent);
    assert_eq!(stalled.read(25), Read::Data(block(2).slice(5..)));
}

#[test]
fn a_waiting_producer_goes_on_once_another_ring_is_kept() {
    let budget = Budget::new(10, 0);
    let (first, second) = (budget.ring(), budget.ring());
    first.push(0, block(0));
    std::thread::scope(|scope| {
        scope.spawn(|| second.push(0, block(1)));
        keep_all(&first);
    });
    assert_eq!((first.block(0), second.block(0)), (None, Some(block(1))));
}

#[test]
fn the_margin_behind_a_reader_outlasts_newer_blocks_that_nobody_wants() {
    let budget = Budget::new(30, 10);
    let (read, unread) = (budget.ring(), budget.ring());
    let mut reader = read.reader(0);
    read.push(0, block(0));
    keep_all(&read);
    assert_eq!(reader.read(0), Read::Data(block(0)));
    for number in 0..10 {
        unread.push(number * 10, block(9));
        keep_all(&unread);
    }
    assert_eq!(reader.read(0), Read::Data(block(0)));
}

struct Object {
    bytes: Bytes,
    block_bytes: usize,
    ring: Ring,
    head: usize,
    in_hand: Option<Run>,
    cache: BTreeMap<usize, Bytes>,
    readers: Vec<Client>,
}

struct Client {
    reader: Reader,
    start: usize,
    received: Vec<u8>,
}

impl Object {
    fn step(&mut self, rng: &mut StdRng, may_join: bool) {
        match rng.random_range(0..8) {
            0 | 1 if self.head < self.bytes.len() => {
                let block = self.bytes.slice(self.head..(self.head + self.block_bytes).min(self.bytes.len()));
                if self.ring.try_push(self.head as u64, &block) {
                    self.head += block.len();
                }
            }
            2 => match self.in_hand.take() {
                None => self.in_hand = self.ring.unkept(rng.random_range(1..100)),
                Some(run) => {
                    let offsets = (run.offset as usize..).step_by(self.block_bytes);
                    self.cache.extend(offsets.zip(run.blocks.iter().cloned()));
                    self.ring.mark_kept(&run);
                }
            },
            3 if may_join && self.readers.len() < 6 => {
                let start = if rng.random() { 0 } else { rng.random_range(0..self.bytes.len()) };
                self.readers.push(Client { reader: self.ring.reader(start as u64), start, received: Vec::new() });
            }
            _ if !self.readers.is_empty() => {
                let client = rng.random_range(0..self.readers.len());
                self.read(client, rng.random_range(1..40));
            }
            _ => {}
        }
    }

    fn read(&mut self, client: usize, at_most: usize) {
        let client = &mut self.readers[client];
        let position = client.start + client.received.len();
        let data = match client.reader.read(position as u64) {
            Read::Data(data) => data,
            _ if position >= self.head => return,
            Read::Absent | Read::Expelled => {
                let start = position - position % self.block_bytes;
                self.cache.get(&start).expect("a block left the ring before it was kept").slice(position - start..)
            }
        };
        client.received.extend(&data[..at_most.min(data.len())]);
    }

    fn is_done(&self) -> bool {
        self.readers.iter().all(|client| client.start + client.received.len() == self.bytes.len())
    }
}

#[test]
fn every_reader_gets_exactly_the_objects_bytes_under_any_interleaving() {
    for seed in 0..300 {
        let mut rng = StdRng::seed_from_u64(seed);
        let budget = Budget::new(rng.random_range(32..200), rng.random_range(0..50));
        let mut objects: Vec<Object> = (0..rng.random_range(1..4))
            .map(|_| Object {
                bytes: (0..rng.random_range(1..600)).map(|_| rng.random::<u8>()).collect(),
                block_bytes: rng.random_range(1..32),
                ring: budget.ring(),
                head: 0,
                in_hand: None,
                cache: BTreeMap::new(),
                readers: Vec::new(),
            })
            .collect();
        for step in 0..200_000 {
            if step > 500 && objects.iter().all(Object::is_done) {
                break;
            }
            let object = rng.random_range(0..objects.len());
            objects[object].step(&mut rng, step < 500);
            assert!(budget.used_bytes() <= budget.capacity_bytes(), "seed {seed} overran the budget");
        }
        for object in &objects {
            for client in &object.readers {
                assert_eq!(client.received, object.bytes[client.start..], "seed {seed}");
            }
        }
        drop(objects);
        assert_eq!(budget.used_bytes(), 0, "seed {seed} leaked");
    }
}
