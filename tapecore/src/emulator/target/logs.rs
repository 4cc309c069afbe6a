//! Log pages.

use super::Target;
use crate::emulator::cartridge::Cartridge;
use crate::emulator::request::{Answer, BAD_FIELD, Request, with_length};

const PAGES: [u8; 10] = [0x00, 0x02, 0x03, 0x0C, 0x0D, 0x14, 0x17, 0x1B, 0x2E, 0x31];

#[derive(Debug, Default)]
pub(super) struct Logs {
    /// Since the last load.
    pub read_bytes: u64,
    pub written_bytes: u64,
    read_failures: u64,
    write_failures: u64,
    read_retries: u64,
    write_retries: u64,
    loads: u64,
    cleanings: u64,
    dirty: bool,
    /// Flag 1 is the lowest bit.
    alerts: u64,
}

impl Logs {
    pub fn raise(&mut self, flag: u8) {
        match flag {
            1 => self.read_retries += 1,
            2 => self.write_retries += 1,
            5 => self.read_failures += 1,
            6 => self.write_failures += 1,
            20 | 21 => self.dirty = true,
            _ => {}
        }
        self.alerts |= 1u64.checked_shl(u32::from(flag).wrapping_sub(1)).unwrap_or(0);
    }

    pub fn start_load(&mut self) {
        let Self { loads, cleanings, dirty, alerts, .. } = *self;
        *self = Self { loads: loads + 1, cleanings, dirty, alerts, ..Self::default() };
    }

    pub fn cleaned(&mut self) {
        self.cleanings += 1;
        self.dirty = false;
        self.alerts &= !(0b11 << 19);
    }
}

type Parameters = Vec<(u16, Vec<u8>)>;

fn counters(values: &[(u16, u64)]) -> Parameters {
    values.iter().map(|&(code, value)| (code, value.to_be_bytes().to_vec())).collect()
}

fn volume_statistics(cartridge: &Cartridge) -> Parameters {
    let records = |bytes: &dyn Fn(u8) -> Option<u64>| {
        let record = |partition| {
            let megabytes = bytes(partition).map_or(u32::MAX, |bytes| (bytes / 1_000_000) as u32);
            [[7, 0, 0, partition], megabytes.to_be_bytes()].concat()
        };
        (0..cartridge.partition_count()).flat_map(record).collect()
    };
    let used =
        |partition| (!cartridge.lacks_end_of_data(partition)).then(|| cartridge.partition(partition).end().bytes);
    let mut parameters = counters(&[(0x0001, cartridge.root().loads)]);
    parameters.push((0x0202, records(&|partition| Some(cartridge.lane(partition).bytes))));
    parameters.push((0x0203, records(&used)));
    parameters.push((0x0204, records(&|partition| Some(cartridge.remaining_bytes(partition)))));
    parameters
}

fn tape_capacity(cartridge: &Cartridge) -> Parameters {
    let mebibytes = |partition, bytes: u64| if partition < cartridge.partition_count() { bytes >> 20 } else { 0 };
    let remaining = |partition| mebibytes(partition, cartridge.remaining_bytes(partition));
    let total = |partition| mebibytes(partition, cartridge.lane(partition).bytes);
    counters(&[(1, remaining(0)), (2, remaining(1)), (3, total(0)), (4, total(1))])
}

impl Target {
    pub(super) fn log_sense(&mut self, request: &mut Request<'_>) -> Answer {
        let page = request.cdb[2] & 0x3F;
        let has = |page: &u8| *page != 0x17 || self.model.media.generation() > 5;
        let pages: Vec<u8> = PAGES.into_iter().filter(has).collect();
        if !pages.contains(&page) || request.cdb[3] != 0 {
            return Err(BAD_FIELD.into());
        }
        let mut reply = vec![page, 0, 0, 0];
        if page == 0 {
            reply.extend(pages);
        }
        for (code, value) in self.log_parameters(page) {
            reply.extend(code.to_be_bytes());
            reply.extend([0x60, value.len() as u8]);
            reply.extend(value);
        }
        request.reply(&with_length(reply, 2, 2), request.number(7, 2))
    }

    fn log_parameters(&mut self, page: u8) -> Parameters {
        let logs = &mut self.logs;
        match page {
            0x02 => counters(&[(3, logs.write_retries), (5, logs.written_bytes), (6, logs.write_failures)]),
            0x03 => counters(&[(3, logs.read_retries), (5, logs.read_bytes), (6, logs.read_failures)]),
            0x0C => {
                let (written, read) = (logs.written_bytes, logs.read_bytes);
                counters(&[(0, written), (1, written), (2, read), (3, read), (0x100, logs.dirty.into())])
            }
            0x0D => vec![(0, vec![0, 30])],
            0x14 => counters(&[(0, logs.loads), (1, logs.cleanings)]),
            0x1B => counters(&[(0, 100 * logs.read_bytes.min(1)), (1, 100 * logs.written_bytes.min(1))]),
            0x2E => {
                let alerts = std::mem::take(&mut logs.alerts);
                (0..64).map(|bit| (bit + 1, vec![(alerts >> bit) as u8 & 1])).collect()
            }
            0x17 => self.tape().map(|tape| volume_statistics(&tape.cartridge)).unwrap_or_default(),
            0x31 => self.tape().map(|tape| tape_capacity(&tape.cartridge)).unwrap_or_default(),
            _ => Vec::new(),
        }
    }
}
