//! Which drive does what next, as a pure function of what waits and what the drives are doing.
//!
//! Every demand has a rank: how long it has waited, less a handicap for its urgency, plus a bonus if its cartridge is
//! already in a drive. The handicaps put GETs before restores before migration before upkeep. Waiting makes up for any handicap in the
//! end, so nothing starves. The bonus is smaller than a step between urgencies, so among equals a loaded cartridge is
//! finished before it is swapped, but it holds up nothing more urgent. A running job keeps the rank that it started
//! with, bonus included, and is asked to yield when a demand that has no drive outranks it.

mod waits;

use std::time::Duration;

use super::hardware::suits;
pub(super) use waits::{Waits, Wish};

use crate::catalog::tape_queue::Lane;
use crate::model::{Tier, Time};

const MINUTE: i64 = 60_000;
const LOADED_BONUS: i64 = 10 * MINUTE;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Urgency {
    Get,
    Restore(Tier),
    /// Migration that a flush or a full cache is waiting for.
    Flush,
    Migration,
    /// Further copies, repairs, repacks, and verification that was asked for.
    Upkeep,
    /// For drives that have nothing else to do.
    Scrub,
}

impl Urgency {
    fn handicap(self) -> i64 {
        MINUTE
            * match self {
                Self::Get => 0,
                Self::Restore(Tier::Expedited) => 15,
                Self::Restore(Tier::Standard) => 30,
                Self::Restore(Tier::Bulk) => 45,
                Self::Flush => 60,
                Self::Migration => 75,
                Self::Upkeep => 90,
                Self::Scrub => 7 * 24 * 60,
            }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Work {
    /// All the GETs and restores that wait for this cartridge.
    Recall(String),
    /// All the inspections that wait for this cartridge.
    Inspect(String),
    /// One batch.
    Migrate(Lane),
    /// One piece of the upkeep that waits for this cartridge.
    Tend(String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Cartridge {
    pub(super) barcode: String,
    pub(super) library: String,
    /// A drive that has just failed to read it.
    pub(super) not_in: Option<usize>,
}

#[derive(Debug, Clone)]
pub(super) struct Demand {
    pub(super) work: Work,
    pub(super) urgency: Urgency,
    pub(super) since: Time,
    /// Any one of these will do, the best first.
    pub(super) cartridges: Vec<Cartridge>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Job {
    pub(super) work: Work,
    pub(super) barcode: String,
    pub(super) rank: i64,
}

/// A drive that is in service.
#[derive(Debug, Clone)]
pub(super) struct DriveView {
    pub(super) id: usize,
    pub(super) library: String,
    /// Of LTO.
    pub(super) generation: Option<u8>,
    pub(super) loaded: Option<String>,
    pub(super) doing: Doing,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Doing {
    Nothing { since: Time },
    Job(Job),
    Unloading,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Order {
    Start(Job),
    /// End the job at its next boundary.
    Yield,
    Unload,
}

impl DriveView {
    /// Whether the cartridge is in this drive or on its way there.
    fn has(&self, barcode: &str) -> bool {
        self.loaded.as_deref() == Some(barcode) || self.job().is_some_and(|job| job.barcode == barcode)
    }

    /// Whether it is in the cartridge's library, and of a generation that can do the work on it.
    fn can_do(&self, work: &Work, cartridge: &Cartridge) -> bool {
        self.library == cartridge.library
            && cartridge.not_in != Some(self.id)
            && suits(self.generation, &cartridge.barcode, matches!(work, Work::Migrate(_)))
    }

    fn job(&self) -> Option<&Job> {
        if let Doing::Job(job) = &self.doing { Some(job) } else { None }
    }

    fn idle_since(&self) -> Option<Time> {
        if let Doing::Nothing { since } = self.doing { Some(since) } else { None }
    }
}

/// The orders to give now, at most one for each drive.
pub(super) fn plan(demands: &[Demand], drives: &[DriveView], keep_loaded: Duration, now: Time) -> Vec<(usize, Order)> {
    let is_loaded = |demand: &Demand| {
        demand.cartridges.iter().any(|cartridge| drives.iter().any(|drive| drive.has(&cartridge.barcode)))
    };
    let mut ranked: Vec<(i64, &Demand)> =
        demands.iter().map(|demand| (rank(demand, is_loaded(demand), now), demand)).collect();
    ranked.sort_by_key(|(rank, _)| -rank);

    let mut plan = Plan { demands, drives: drives.to_vec(), spoken_for: Vec::new(), orders: Vec::new() };
    for (rank, demand) in ranked {
        if !plan.start(demand, now) {
            plan.make_way(demand, rank);
        }
    }
    for drive in &plan.drives {
        if drive.loaded.is_some() && drive.idle_since().is_some_and(|since| now - since >= keep_loaded) {
            plan.orders.push((drive.id, Order::Unload));
        }
    }
    plan.orders
}

fn rank(demand: &Demand, loaded: bool, now: Time) -> i64 {
    (now.0 - demand.since.0).max(0) - demand.urgency.handicap() + if loaded { LOADED_BONUS } else { 0 }
}

struct Plan<'a> {
    demands: &'a [Demand],
    /// As they will be once the orders so far are given.
    drives: Vec<DriveView>,
    /// Busy drives that a demand is already waiting for.
    spoken_for: Vec<usize>,
    orders: Vec<(usize, Order)>,
}

impl Plan<'_> {
    fn start(&mut self, demand: &Demand, now: Time) -> bool {
        let already_loaded = demand.cartridges.iter().find_map(|cartridge| {
            let holder =
                self.drives.iter().position(|drive| drive.has(&cartridge.barcode) && drive.idle_since().is_some())?;
            self.drives[holder].can_do(&demand.work, cartridge).then_some((holder, cartridge))
        });
        let shelved = || {
            demand.cartridges.iter().filter(|cartridge| !self.drives.iter().any(|drive| drive.has(&cartridge.barcode)))
        };
        let chosen = already_loaded
            .or_else(|| shelved().find_map(|cartridge| Some((self.free_drive(&demand.work, cartridge)?, cartridge))));
        let Some((index, cartridge)) = chosen else { return false };

        let job = Job { work: demand.work.clone(), barcode: cartridge.barcode.clone(), rank: rank(demand, true, now) };
        self.orders.push((self.drives[index].id, Order::Start(job.clone())));
        self.spoken_for.push(self.drives[index].id);
        self.drives[index].doing = Doing::Job(job);
        true
    }

    /// An empty drive, or else one whose cartridge nobody wants, and of those the longest idle.
    fn free_drive(&self, work: &Work, cartridge: &Cartridge) -> Option<usize> {
        let is_wanted = |barcode: &String| {
            self.demands.iter().flat_map(|demand| &demand.cartridges).any(|wanted| wanted.barcode == *barcode)
        };
        let idle = self
            .drives
            .iter()
            .enumerate()
            .filter(|(_, drive)| drive.can_do(work, cartridge) && drive.idle_since().is_some());
        idle.min_by_key(|(_, drive)| (drive.loaded.as_ref().map(is_wanted), drive.idle_since())).map(|(index, _)| index)
    }

    /// Asks the least important job that stands in a demand's way to yield, if the demand outranks it.
    fn make_way(&mut self, demand: &Demand, rank: i64) {
        let in_the_way = |drive: &&DriveView| {
            demand.cartridges.iter().any(|cartridge| {
                match self.drives.iter().find(|holder| holder.has(&cartridge.barcode)) {
                    Some(holder) => holder.id == drive.id,
                    None => drive.can_do(&demand.work, cartridge),
                }
            })
        };
        if self.drives.iter().filter_map(DriveView::job).any(|job| job.work == demand.work) {
            return;
        }
        let candidates = self.drives.iter().filter(in_the_way).filter(|drive| !self.spoken_for.contains(&drive.id));
        // A drive that is unloading has no job, and is about to be free without being asked.
        let Some(drive) = candidates.min_by_key(|drive| drive.job().map(|job| job.rank)) else { return };
        if drive.job().is_some_and(|job| job.rank < rank) {
            self.orders.push((drive.id, Order::Yield));
        }
        self.spoken_for.push(drive.id);
    }
}

#[cfg(test)]
mod tests;
