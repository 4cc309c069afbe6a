//! Twenty drives under a day's load, run by the real scheduler and, for comparison, first come first served.
//!
//! The scheduler, its ageing, the batch size and the recall order are the server's own code, and the emulator times every
//! locate. The queues and the jobs' loops stand in for the catalogue and the drives' threads.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use tapecore::drive::Position;
use tapecore::emulator::create_full_cartridge;
use tapecore::order::BlockRange;

use super::drive::{SYNC_SECONDS, TimedDrive};
use super::load::{self, Request};
use super::{BLOCK_BYTES, CARTRIDGE_BYTES, Outcome};
use crate::catalog::tape_queue::Lane;
use crate::model::{Tier, Time};
use crate::mover::demands::WORTHWHILE_BYTES;
use crate::mover::scheduler::{self, Cartridge, Doing, DriveView, Job, Order, Urgency, Waits, Work};
use crate::mover::worker::migrate::batch_bytes;

const DRIVES: usize = 20;
const CACHE_BYTES: u64 = 50 << 40;
const KEEP_LOADED: Duration = Duration::from_mins(5);
const GATHERING: Duration = Duration::from_mins(2);
/// Between plans, when nothing else happens.
const TICK: Duration = Duration::from_secs(1);

pub fn site(scratch: &Path) -> Outcome<Value> {
    let cartridge = scratch.join("FULL01L9.tape");
    let blocks = create_full_cartridge(&cartridge, CARTRIDGE_BYTES, BLOCK_BYTES as u32)?;
    let runs = [false, true].map(|in_turn| Site::new(&cartridge, blocks, in_turn)?.run());
    Ok(Value::Array(runs.into_iter().collect::<Outcome<_>>()?))
}

struct Bay {
    drive: TimedDrive,
    doing: Doing,
    busy_until: Time,
    /// The cartridge that is on its way out.
    leaving: Option<String>,
    must_yield: bool,
    /// What is left of the job, once it has begun.
    round: Option<VecDeque<Request>>,
    unsynced: Vec<Request>,
}

struct Site {
    /// First come, first served.
    in_turn: bool,
    now: Time,
    cartridge_blocks: u64,
    bays: Vec<Bay>,
    reads: BTreeMap<String, Vec<Request>>,
    writes: VecDeque<Request>,
    /// The blocks written to each cartridge that has been begun.
    filled: BTreeMap<String, u64>,
    ageing: Waits,
    mounts: u64,
    busy_seconds: f64,
    moving_seconds: f64,
    waits: BTreeMap<String, Vec<f64>>,
}

impl Site {
    fn new(cartridge: &Path, cartridge_blocks: u64, in_turn: bool) -> Outcome<Self> {
        let bay = |_| {
            let (drive, doing) = (TimedDrive::new(cartridge)?, Doing::Nothing { since: Time(0) });
            Ok(Bay {
                drive,
                doing,
                busy_until: Time(0),
                leaving: None,
                must_yield: false,
                round: None,
                unsynced: Vec::new(),
            })
        };
        Ok(Self {
            in_turn,
            now: Time(0),
            cartridge_blocks,
            bays: (0..DRIVES).map(bay).collect::<Outcome<_>>()?,
            reads: BTreeMap::new(),
            writes: VecDeque::new(),
            filled: BTreeMap::new(),
            ageing: Waits::default(),
            mounts: 0,
            busy_seconds: 0.0,
            moving_seconds: 0.0,
            waits: BTreeMap::new(),
        })
    }

    fn run(mut self) -> Outcome<Value> {
        let mut arrivals = load::day(self.cartridge_blocks).into_iter().peekable();
        let is_working = |site: &Self| site.bays.iter().any(|bay| matches!(bay.doing, Doing::Job(_)));
        while arrivals.peek().is_some() || !self.reads.is_empty() || !self.writes.is_empty() || is_working(&self) {
            while let Some(request) = arrivals.next_if(|request| request.arrived <= self.now) {
                match request.barcode.clone() {
                    Some(barcode) => self.reads.entry(barcode).or_default().push(request),
                    None => self.writes.push_back(request),
                }
            }
            for bay in 0..DRIVES {
                while self.bays[bay].busy_until <= self.now && !matches!(self.bays[bay].doing, Doing::Nothing { .. }) {
                    self.step(bay)?;
                }
            }
            for (bay, order) in if self.in_turn { self.take_turns() } else { self.schedule() } {
                let bay = &mut self.bays[bay];
                bay.must_yield = order == Order::Yield;
                match order {
                    Order::Start(job) => (bay.doing, bay.busy_until) = (Doing::Job(job), self.now),
                    Order::Unload => (bay.doing, bay.busy_until) = (Doing::Unloading, self.now),
                    Order::Yield => {}
                }
            }
            self.now = self.now + TICK;
        }
        Ok(self.figures())
    }

    fn views(&self) -> Vec<DriveView> {
        let loaded = |bay: &Bay| bay.leaving.clone().or(bay.drive.loaded.clone());
        let view = |(id, bay): (usize, &Bay)| DriveView {
            id,
            library: String::new(),
            generation: None,
            loaded: loaded(bay),
            doing: bay.doing.clone(),
        };
        self.bays.iter().enumerate().map(view).collect()
    }

    fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.bays.iter().filter_map(|bay| if let Doing::Job(job) = &bay.doing { Some(job) } else { None })
    }

    /// The work of migrating, and the cartridges to choose from, if a batch should start.
    fn migration(&self) -> Option<(Work, Vec<String>)> {
        let work = Work::Migrate(Lane { pool: String::new(), copy: 1 });
        let plenty = self.writes.iter().take(1000).map(|write| write.range.blocks * BLOCK_BYTES).sum::<u64>()
            >= WORTHWHILE_BYTES;
        let overdue = self.now - self.writes.front()?.arrived >= GATHERING;
        let wanted = if self.jobs().any(|job| job.work == work) { plenty } else { plenty || overdue };
        let is_free = |barcode: &String| self.jobs().all(|job| job.barcode != *barcode);
        let has_room = |blocks: u64| blocks < self.cartridge_blocks - self.cartridge_blocks / 100;
        let open = self.filled.iter().filter(|(_, blocks)| has_room(**blocks)).map(|(barcode, _)| barcode.clone());
        let mut barcodes: Vec<String> = open.filter(is_free).collect();
        if barcodes.is_empty() {
            barcodes.extend((self.filled.len()..).map(|number| format!("W{number:05}")).filter(is_free).take(1));
        }
        wanted.then_some((work, barcodes))
    }

    fn schedule(&mut self) -> Vec<(usize, Order)> {
        let cartridge = |barcode: String| Cartridge { barcode, library: String::new(), not_in: None };
        let mut wishes = Vec::new();
        for (barcode, requests) in &self.reads {
            for urgency in
                [Urgency::Get].into_iter().chain([Tier::Expedited, Tier::Standard, Tier::Bulk].map(Urgency::Restore))
            {
                if requests.iter().any(|request| request.urgency == urgency) {
                    wishes.push((Work::Recall(barcode.clone()), urgency, vec![cartridge(barcode.clone())]));
                }
            }
        }
        wishes.extend(
            self.migration()
                .map(|(work, barcodes)| (work, Urgency::Migration, barcodes.into_iter().map(cartridge).collect())),
        );
        let running: Vec<Work> = self.jobs().map(|job| job.work.clone()).collect();
        scheduler::plan(&self.ageing.age(wishes, &running, self.now), &self.views(), KEEP_LOADED, self.now)
    }

    /// The oldest request that a drive can take gets it, for itself alone. Writes still go in batches.
    fn take_turns(&self) -> Vec<(usize, Order)> {
        let views = self.views();
        let idle = || {
            views
                .iter()
                .filter_map(|view| if let Doing::Nothing { since } = view.doing { Some((since, view)) } else { None })
        };
        let Some((_, longest_idle)) = idle().min_by_key(|(since, _)| *since) else { return Vec::new() };
        let is_taken = |barcode: &String| {
            self.jobs().any(|job| job.barcode == *barcode)
                || self.bays.iter().any(|bay| bay.leaving.as_ref() == Some(barcode))
        };
        let reads = self
            .reads
            .iter()
            .map(|(barcode, requests)| (requests[0].arrived, Work::Recall(barcode.clone()), barcode.clone()));
        let write = self
            .migration()
            .zip(self.writes.front())
            .map(|((work, barcodes), write)| (write.arrived, work, barcodes[0].clone()));
        let oldest = reads.chain(write).filter(|(.., barcode)| !is_taken(barcode)).min_by_key(|(arrived, ..)| *arrived);
        let order = oldest.map(|(_, work, barcode)| {
            let holder = idle().find(|(_, view)| view.loaded.as_ref() == Some(&barcode));
            (holder.map_or(longest_idle.id, |(_, view)| view.id), Order::Start(Job { work, barcode, rank: 0 }))
        });
        order.into_iter().collect()
    }

    /// Starts the next thing that takes a drive any time, or ends its job.
    fn step(&mut self, index: usize) -> Outcome<()> {
        let bay = &mut self.bays[index];
        bay.leaving = None;
        let job = if let Doing::Job(job) = &bay.doing { Some(job.clone()) } else { None };
        let wanted = job.as_ref().map(|job| job.barcode.as_str());
        if bay.drive.loaded.as_deref() != wanted {
            bay.leaving = bay.drive.loaded.clone();
            self.mounts += u64::from(wanted.is_some());
            let seconds = bay.drive.change(wanted)?;
            self.spend(index, seconds);
            return Ok(());
        }
        let Some(job) = job else {
            bay.doing = Doing::Nothing { since: self.now };
            return Ok(());
        };

        let is_first = bay.round.is_none();
        if is_first {
            self.bays[index].round = Some(self.begin_round(index, &job)?);
        }
        let bay = &mut self.bays[index];
        let going_on = is_first || !bay.must_yield;
        match bay.round.as_mut().filter(|_| going_on).and_then(VecDeque::pop_front) {
            Some(request) => self.serve(index, &job.barcode, request),
            None => {
                self.end_round(index);
                Ok(())
            }
        }
    }

    fn begin_round(&mut self, index: usize, job: &Job) -> Outcome<VecDeque<Request>> {
        if let Work::Migrate(_) = job.work {
            let blocks = self.writes.front().map_or(1, |write| write.range.blocks);
            let most = batch_bytes(CARTRIDGE_BYTES, CACHE_BYTES, 0) / BLOCK_BYTES / blocks;
            return Ok(self.writes.drain(..self.writes.len().min(most as usize)).collect());
        }
        let mut waiting = self.reads.remove(&job.barcode).unwrap_or_default();
        if self.in_turn && waiting.len() > 1 {
            self.reads.insert(job.barcode.clone(), waiting.split_off(1));
        }
        let is_urgent = |request: &Request| matches!(request.urgency, Urgency::Get | Urgency::Restore(Tier::Expedited));
        let (urgent, others): (Vec<_>, Vec<_>) = waiting.into_iter().partition(is_urgent);
        let mut round = VecDeque::new();
        for group in [urgent, others] {
            let ranges: Vec<BlockRange> = group.iter().map(|request| request.range).collect();
            round.extend(self.bays[index].drive.order(&ranges)?.into_iter().map(|next| group[next].clone()));
        }
        Ok(round)
    }

    fn serve(&mut self, index: usize, barcode: &str, mut request: Request) -> Outcome<()> {
        if request.barcode.is_none() {
            let filled = self.filled.entry(barcode.to_owned()).or_default();
            request.range.start = Position { partition: 1, block: *filled };
            *filled += request.range.blocks;
        }
        let (positioning, moving) = self.bays[index].drive.transfer(request.range)?;
        self.moving_seconds += moving;
        self.spend(index, positioning);
        // A GET waits for its first byte, a restore for its last, and a write for its sync.
        if request.urgency == Urgency::Get {
            self.note_wait(index, &request);
        }
        self.spend(index, moving);
        match request.urgency {
            Urgency::Get => {}
            Urgency::Restore(_) => self.note_wait(index, &request),
            _ => self.bays[index].unsynced.push(request),
        }
        Ok(())
    }

    fn end_round(&mut self, index: usize) {
        for request in self.bays[index].round.iter_mut().flat_map(|left| left.drain(..).rev()) {
            match request.barcode.clone() {
                Some(barcode) => self.reads.entry(barcode).or_default().insert(0, request),
                None => self.writes.push_front(request),
            }
        }
        let synced = std::mem::take(&mut self.bays[index].unsynced);
        if synced.is_empty() {
            (self.bays[index].round, self.bays[index].doing) = (None, Doing::Nothing { since: self.now });
        } else {
            self.spend(index, SYNC_SECONDS);
            synced.iter().for_each(|write| self.note_wait(index, write));
        }
    }

    fn spend(&mut self, index: usize, seconds: f64) {
        self.busy_seconds += seconds;
        self.bays[index].busy_until = self.bays[index].busy_until + Duration::from_secs_f64(seconds);
    }

    fn note_wait(&mut self, index: usize, request: &Request) {
        let waited = self.bays[index].busy_until - request.arrived;
        self.waits.entry(format!("{:?}", request.urgency)).or_default().push(waited.as_secs_f64());
    }

    fn figures(self) -> Value {
        let percentiles = self.waits.into_iter().map(|(kind, mut waits)| {
            waits.sort_by(f64::total_cmp);
            (kind, json!([waits[waits.len() / 2], waits[waits.len() * 99 / 100]]))
        });
        json!({
            "policy": if self.in_turn { "First come, first served" } else { "Tapewell" },
            "hours": self.now.0 as f64 / 3.6e6,
            "mounts": self.mounts,
            "moving_share": self.moving_seconds / self.busy_seconds,
            "waits": Value::Object(percentiles.collect()),
        })
    }
}
