//! What there is no room for, and when there will be none.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cache::CacheError;
use crate::catalog::counters::{Counter, Totals};
use crate::catalog::{CatalogError, pool_samples, tape_queue};
use crate::config::units::{format_duration, format_size};
use crate::model::{CartridgeState, Time};
use crate::mover::Survey;
use crate::objects::{Attention, Store};

const DAY: Duration = Duration::from_hours(24);
/// Time enough to order cartridges.
const WARNING_TIME: Duration = Duration::from_hours(30 * 24);
const HORIZON_DAYS: u64 = 100 * 365;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Room {
    /// What holds writes up now.
    pub shortages: Vec<Shortage>,
    pub pools: Vec<PoolRoom>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Shortage {
    /// Data waits for tape, and no cartridge can take it.
    Cartridges,
    /// The last write was refused, since the cache had nothing that it could evict.
    Cache,
    /// The last write was refused, since the cache's file system is full.
    Disk,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PoolRoom {
    pub pool: String,
    pub blank_cartridges: u64,
    /// In the libraries. Absent until a cartridge has been formatted, which shows how much one holds.
    pub free_bytes: Option<u64>,
    /// Over the last 30 days, less what repacks have freed.
    pub growth_bytes_per_day: u64,
    /// At that rate. Absent if the pool is not growing.
    pub full_at: Option<Time>,
}

impl Shortage {
    pub(super) const ALL: [(Self, &str); 3] =
        [(Self::Cartridges, "cartridges"), (Self::Cache, "cache"), (Self::Disk, "disk")];
}

impl Store {
    pub(super) async fn room(&self, survey: &Survey, totals: &Totals) -> Result<(Room, Vec<Attention>), CatalogError> {
        let (db, now) = (self.catalog.read(), self.catalog.now());
        let (mut room, mut attention) = (Room::default(), Vec::new());
        if survey.lane_without_cartridge(&tape_queue::waiting_lanes(db).await?).is_some() {
            room.shortages.push(Shortage::Cartridges);
        }
        if let Some(refusal) = self.cache.recent_refusal() {
            let is_disk = matches!(refusal, CacheError::DiskFull);
            room.shortages.push(if is_disk { Shortage::Disk } else { Shortage::Cache });
            let cause = if is_disk { FULL_DISK.to_owned() } else { full_cache(totals) };
            attention.push(Attention::critical(format!("Writes are being refused, and reads go on: {cause}")));
        }

        let used = survey.used_by_pool();
        let usual_capacity = survey.cartridges.iter().filter(|it| it.capacity_bytes > 0).max_by_key(|it| it.written_at);
        let pools: BTreeSet<&str> =
            survey.writable().map(|it| it.pool_name()).chain(used.keys().map(String::as_str)).collect();
        for pool in pools {
            let free = survey.writable().filter(|it| it.pool_name() == pool).map(|it| match it.capacity_bytes {
                0 => usual_capacity.map(|usual| usual.capacity_bytes),
                capacity => Some(capacity.saturating_sub(it.used_bytes)),
            });
            let (free_bytes, used) = (free.sum::<Option<u64>>(), used.get(pool).copied().unwrap_or(0));
            let (since, used_then) = pool_samples::oldest(db, pool).await?.unwrap_or((now, used));
            let (growth_bytes_per_day, left) = forecast(used.saturating_sub(used_then), now - since, free_bytes);
            // A first day's burst says little about the days after it.
            if let Some(left) = left.filter(|left| *left < WARNING_TIME && now - since >= DAY) {
                attention.push(Attention::warning(format!(
                    "At {} a day, the cartridges of pool {pool} will be full in about {}. Add blank ones, or repack.",
                    format_size(growth_bytes_per_day),
                    format_duration(left),
                )));
            }
            let blank_cartridges =
                survey.writable().filter(|it| it.state == CartridgeState::Blank && it.pool_name() == pool);
            let (blank_cartridges, full_at) = (blank_cartridges.count() as u64, left.map(|left| now + left));
            room.pools.push(PoolRoom {
                pool: pool.to_owned(),
                blank_cartridges,
                free_bytes,
                growth_bytes_per_day,
                full_at,
            });
        }
        let waiting = totals.of(Counter::UnarchivedBytes);
        if let Some(free) =
            room.pools.iter().map(|pool| pool.free_bytes).sum::<Option<u64>>().filter(|free| *free < waiting)
            && !room.shortages.contains(&Shortage::Cartridges)
        {
            let (waiting, free) = (format_size(waiting), format_size(free));
            attention.push(Attention::warning(format!(
                "{waiting} waits for tape, which has room for {free}. Add blank cartridges."
            )));
        }
        Ok((room, attention))
    }
}

const FULL_DISK: &str = "the disk that holds the cache is full. Free space on it, or lower cache.capacity.";

fn full_cache(totals: &Totals) -> String {
    let unarchived = totals.of(Counter::UnarchivedBytes);
    let uses = [
        (unarchived, "is not on tape yet"),
        (totals.of(Counter::StagedBytes).saturating_sub(unarchived), "belongs to unfinished uploads"),
        (totals.of(Counter::HeldBytes), "is held by restores"),
        (totals.of(Counter::PinnedBytes), "is pinned"),
        (totals.of(Counter::RecopyHeldBytes), "is on its way between cartridges"),
    ];
    let uses: String = uses
        .iter()
        .filter(|(bytes, _)| *bytes > 0)
        .map(|(bytes, what)| format!("; {} {what}", format_size(*bytes)))
        .collect();
    format!("the cache is full{uses}.")
}

/// The growth in a day, and how long `free` bytes last at that rate. Less than a day's history counts as a day's.
fn forecast(grown: u64, during: Duration, free: Option<u64>) -> (u64, Option<Duration>) {
    let per_day = (grown as f64 / during.max(DAY).div_duration_f64(DAY)) as u64;
    let free = free.filter(|free| free.checked_div(per_day).is_some_and(|days| days < HORIZON_DAYS));
    (per_day, free.map(|free| DAY.mul_f64(free as f64 / per_day as f64)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_forecast_carries_recent_growth_forward() {
        assert_eq!(forecast(1000, 10 * DAY, Some(250)), (100, Some(DAY * 5 / 2)));
        assert_eq!(forecast(1000, DAY / 24, Some(3000)), (1000, Some(3 * DAY)));
        assert_eq!(forecast(0, 10 * DAY, Some(250)), (0, None));
        assert_eq!(forecast(10, 10 * DAY, Some(u64::MAX)), (1, None));
        assert_eq!(forecast(1000, 10 * DAY, None), (100, None));
    }
}
