//! What waits for a drive, and roughly how long it will take. The scheduler makes no use of these estimates.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Activity, LibraryReport, Store};
use crate::catalog::restores::TIERS;
use crate::catalog::survey::{self, RestoreLoad};
use crate::catalog::{CatalogError, cartridges, tape_queue};
use crate::config::LibraryConfig;
use crate::model::{Tier, Time};

const MOST_QUEUES: usize = 50;
/// Of each direction, so that a million waiting objects cost no more to show than these.
const MOST_MEASURED: u64 = 50_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Queues {
    pub(crate) restores: Vec<RestoreQueue>,
    pub(crate) writes: Vec<WriteQueue>,
    /// Set if more is waiting behind what is listed.
    pub(crate) truncated: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct RestoreQueue {
    pub(crate) barcode: String,
    pub(crate) tier: Tier,
    pub(crate) objects: u64,
    pub(crate) bytes: u64,
    pub(crate) since: Time,
    /// Absent while no drive of this node can reach the cartridge.
    pub(crate) expected_seconds: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct WriteQueue {
    pub(crate) pool: String,
    pub(crate) copy: u8,
    pub(crate) objects: u64,
    pub(crate) bytes: u64,
    pub(crate) since: Time,
    pub(crate) expected_seconds: Option<u64>,
}

#[derive(Debug, Clone, Copy)]
struct Pace {
    swap_seconds: f64,
    seek_seconds: f64,
    bytes_per_second: f64,
}

impl Pace {
    /// Round figures for a recent LTO drive in a small library.
    const REAL: Self = Self { swap_seconds: 150.0, seek_seconds: 50.0, bytes_per_second: 300e6 };

    fn of(library: &LibraryConfig) -> Self {
        library.as_virtual().map_or(Self::REAL, |settings| Self {
            swap_seconds: settings
                .mount_time
                .map_or(Self::REAL.swap_seconds * settings.time_scale, |time| time.as_secs_f64()),
            seek_seconds: Self::REAL.seek_seconds * settings.time_scale,
            bytes_per_second: settings.rate.map_or(Self::REAL.bytes_per_second, |rate| rate as f64),
        })
    }

    /// Reading in tape order shortens each seek as the places get denser. The power fits the emulator's LTO-9.
    fn seconds(self, swap: bool, places: u64, bytes: u64) -> f64 {
        let seeking = self.seek_seconds * (places as f64).powf(0.6);
        f64::from(u8::from(swap)) * self.swap_seconds + seeking + bytes as f64 / self.bytes_per_second
    }
}

/// One library's working drives, each with the seconds of work that it has been given.
struct Forecast {
    pace: Pace,
    drives: Vec<f64>,
    drive_of: HashMap<String, usize>,
}

impl Forecast {
    fn new(pace: Pace, library: &LibraryReport) -> Self {
        let working = library.drives.iter().filter(|drive| drive.activity != Activity::OutOfService);
        let mounted = working.clone().enumerate().filter(|(_, drive)| drive.activity != Activity::Loading);
        let drive_of = mounted.filter_map(|(index, drive)| Some((drive.barcode.clone()?, index))).collect();
        Self { pace, drives: vec![0.0; working.count()], drive_of }
    }

    fn first_free(&self) -> Option<usize> {
        (0..self.drives.len()).min_by(|&one, &two| self.drives[one].total_cmp(&self.drives[two]))
    }

    /// One mount serves all of a cartridge's queues.
    fn read(&mut self, barcode: &str, load: &RestoreLoad) -> Option<f64> {
        let holder = self.drive_of.get(barcode).copied();
        let drive = holder.or_else(|| self.first_free())?;
        self.drive_of.insert(barcode.to_owned(), drive);
        self.drives[drive] += self.pace.seconds(holder.is_none(), load.places, load.bytes);
        Some(self.drives[drive])
    }

    fn write(&mut self, due_in: Duration, bytes: u64) -> Option<f64> {
        let drive = self.first_free()?;
        self.drives[drive] = self.drives[drive].max(due_in.as_secs_f64()) + self.pace.seconds(true, 1, bytes);
        Some(self.drives[drive])
    }
}

impl Store {
    pub(crate) async fn queues(&self, libraries: &[LibraryConfig]) -> Result<Queues, CatalogError> {
        let db = self.catalog.read();
        let pace = |name: &str| libraries.iter().find(|library| library.name == name).map_or(Pace::REAL, Pace::of);
        let reports = self.mover.libraries();
        let mut forecasts: HashMap<_, _> =
            reports.iter().map(|it| (&it.name, Forecast::new(pace(&it.name), it))).collect();
        let whole = |seconds: f64| seconds.ceil() as u64;

        let (mut restores, mut budget) = (Vec::new(), MOST_MEASURED);
        for (barcode, tier, since) in survey::restore_queues(db, MOST_QUEUES).await? {
            let Some(load) = survey::restore_load(db, &barcode, tier, budget).await? else { continue };
            budget -= load.objects;
            let library = cartridges::get(db, &barcode).await?.filter(|it| it.present).map(|it| it.library);
            let expected = library.and_then(|library| forecasts.get_mut(&library)?.read(&barcode, &load));
            let tier = TIERS.get(usize::from(tier)).copied().unwrap_or_default();
            let RestoreLoad { objects, bytes, .. } = load;
            restores.push(RestoreQueue { barcode, tier, objects, bytes, since, expected_seconds: expected.map(whole) });
        }

        let blocked = self.mover.is_migration_blocked();
        let mut writes = Vec::new();
        for load in survey::write_loads(db, tape_queue::flush_mark(db).await?, MOST_MEASURED).await? {
            let forecast = forecasts.values_mut().max_by_key(|forecast| forecast.drives.len()).filter(|_| !blocked);
            let expected_seconds =
                forecast.and_then(|it| it.write(load.last_due - self.catalog.now(), load.bytes)).map(whole);
            let survey::WriteLoad { pool, copy, objects, bytes, since, .. } = load;
            writes.push(WriteQueue { pool, copy, objects, bytes, since, expected_seconds });
        }
        let measured: u64 = writes.iter().map(|queue| queue.objects).sum();
        Ok(Queues {
            truncated: budget == 0 || restores.len() == MOST_QUEUES || measured == MOST_MEASURED,
            restores,
            writes,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_spreads_over_the_drives_and_a_mounted_cartridge_needs_no_swap() {
        let pace = Pace { swap_seconds: 100.0, seek_seconds: 10.0, bytes_per_second: 1.0 };
        let mut forecast = Forecast { pace, drives: vec![0.0; 2], drive_of: [("A".to_owned(), 1)].into() };
        let load = RestoreLoad { objects: 1, bytes: 5, places: 1 };
        let ends = ["A", "B", "C", "B"].map(|barcode| forecast.read(barcode, &load).unwrap());
        assert_eq!(ends, [15.0, 115.0, 130.0, 130.0]);
        assert_eq!(forecast.write(Duration::from_secs(1000), 5), Some(1115.0));

        let mut no_drives = Forecast { pace, drives: Vec::new(), drive_of: HashMap::new() };
        assert_eq!(no_drives.read("A", &load), None);
    }
}
