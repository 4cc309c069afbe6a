//! Tape motion, from geometry.
//!
//! A partition is a run of wraps, each one pass of the head along the whole tape, in alternating directions. A
//! small cartridge has the same tape and the same wraps, and fewer bytes on each. To read at some spot, the tape
//! must arrive there at speed and in that wrap's direction, so a locate aims at a point a run-up before the spot,
//! stopping and turning as often as that takes. The head changes wraps while the tape travels.

use std::time::{Duration, Instant};

use super::clock::Clock;
use crate::drive::Geometry;

const RUN_UP_METRES: f64 = 6.0;
/// Stopping the reels and getting them back to speed.
const TURN_SECONDS: f64 = 1.5;
/// Changing to locate speed and back, and finding the servo position.
const SETTLE_SECONDS: f64 = 1.0;
const WRAP_STEP_SECONDS: f64 = 1.0;
const BAND_STEP_SECONDS: f64 = 2.5;
const BANDS: u32 = 4;
pub(super) const BACKHITCH_SECONDS: f64 = 3.0;
pub(super) const ROBOT_MOVE_SECONDS: f64 = 12.0;
/// The buffer, as time at full speed.
const BUFFER_SECONDS: f64 = 2.5;
/// The drive follows a slower host down to this share of its full speed.
const SLOWEST_SPEED: f64 = 0.44;
/// A host that was late may catch up by this much, so that coarse sleeps do not lower the rate.
const CATCH_UP: Duration = Duration::from_millis(100);

/// What one drive has done, in modelled seconds whatever the time scale.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Activity {
    pub loading: f64,
    pub unloading: f64,
    pub positioning: f64,
    pub reading: f64,
    pub writing: f64,
    /// Stopping and backing up after a flush, or because the host fell behind.
    pub backhitching: f64,
    pub loads: u64,
    pub locates: u64,
    pub flushes: u64,
    /// Times that the host let the buffer run empty or full in mid-stream. Counted only when a rate is set.
    pub stops: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

/// A place on the tape.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Spot {
    pub wrap: u32,
    /// From the beginning of the tape.
    pub metres: f64,
}

impl Spot {
    /// Even wraps run away from the beginning of the tape.
    fn direction(self) -> f64 {
        if self.wrap.is_multiple_of(2) { 1.0 } else { -1.0 }
    }
}

/// The wraps of one partition.
#[derive(Debug, Clone, Copy)]
pub(super) struct Lane {
    pub first_wrap: u32,
    pub wraps: u32,
    /// Up to early warning.
    pub bytes: u64,
}

impl Lane {
    pub fn spot(self, geometry: &Geometry, byte: u64) -> Spot {
        let passes = (byte as f64 / self.bytes as f64).min(0.999_999_999) * f64::from(self.wraps);
        let wrap = self.first_wrap + passes as u32;
        let along = if wrap.is_multiple_of(2) { passes.fract() } else { 1.0 - passes.fract() };
        Spot { wrap, metres: along * geometry.length_metres }
    }
}

pub(super) fn seek_seconds(geometry: &Geometry, from: Spot, to: Spot) -> f64 {
    let travel = to.metres - to.direction() * RUN_UP_METRES - from.metres;
    let turns = u8::from(travel * from.direction() < 0.0) + u8::from(travel * to.direction() < 0.0);
    let winding = travel.abs() / geometry.locate_metres_per_second + f64::from(turns) * TURN_SECONDS;

    let band = |spot: Spot| spot.wrap * BANDS / geometry.wraps;
    let stepping = if from.wrap == to.wrap { 0.0 } else { WRAP_STEP_SECONDS };
    let stepping = stepping + if band(from) == band(to) { 0.0 } else { BAND_STEP_SECONDS };

    let wrap_seconds = geometry.native_bytes as f64 / f64::from(geometry.wraps) / geometry.bytes_per_second as f64;
    let read_speed = geometry.length_metres / wrap_seconds;
    let locating = winding.max(stepping) + SETTLE_SECONDS + RUN_UP_METRES / read_speed;

    // Something just ahead on the same wrap is reached by reading on.
    let ahead = (to.metres - from.metres) * from.direction();
    if from.wrap == to.wrap && ahead >= 0.0 { locating.min(ahead / read_speed) } else { locating }
}

/// A transfer in progress, held to the library's rate.
#[derive(Debug, Clone, Copy)]
pub(super) struct Stream {
    /// When the tape has carried all that was asked of it.
    due: Instant,
    /// How much longer the buffer can make up for the host.
    slack_seconds: f64,
}

impl Stream {
    pub fn start() -> Self {
        Self { due: Instant::now(), slack_seconds: BUFFER_SECONDS }
    }

    /// Waits as long as the bytes take. True if the drive had to stop for want of them.
    pub fn carry(&mut self, clock: &Clock, bytes: u64, rate: u64) -> bool {
        let now = Instant::now();
        let seconds = bytes as f64 / rate as f64;
        let start = self.due.max(now.checked_sub(CATCH_UP).unwrap_or(now));
        self.slack_seconds -= (start - self.due).as_secs_f64();
        let stopped = self.slack_seconds < 0.0;
        let gained = seconds / SLOWEST_SPEED - seconds;
        self.slack_seconds = if stopped { BUFFER_SECONDS } else { (self.slack_seconds + gained).min(BUFFER_SECONDS) };
        self.due = start + Duration::from_secs_f64(seconds);
        clock.wait_until(self.due);
        stopped
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::Media;
    use crate::emulator::LibraryConfig;

    #[test]
    fn the_average_locate_from_the_beginning_is_near_the_published_figure() {
        let geometry = Media::Lto9.geometry();
        let lane = Lane { first_wrap: 0, wraps: geometry.wraps, bytes: geometry.native_bytes };
        let targets = (1..=9973).map(|n| lane.spot(&geometry, geometry.native_bytes / 9974 * n));
        let total: f64 = targets.map(|to| seek_seconds(&geometry, lane.spot(&geometry, 0), to)).sum();
        assert!((45.0..50.0).contains(&(total / 9973.0)), "{}", total / 9973.0);
    }

    #[test]
    fn stepping_back_costs_two_turns_and_a_neighbouring_wrap_is_near() {
        let geometry = Media::Lto9.geometry();
        let here = Spot { wrap: 10, metres: 500.0 };
        assert!(seek_seconds(&geometry, here, Spot { metres: 499.9, ..here }) > 2.0 * TURN_SECONDS);
        assert!(seek_seconds(&geometry, here, Spot { wrap: 12, metres: 510.0 }) < 4.0);
        assert!(seek_seconds(&geometry, here, Spot { metres: 1000.0, ..here }) > 40.0);
    }

    #[test]
    fn a_host_that_pauses_longer_than_the_buffer_lasts_stops_the_drive() {
        let clock = Clock::new(&LibraryConfig::new(""));
        clock.skip_waits();
        let late_by = |seconds| Stream { due: Instant::now() - Duration::from_secs(seconds), ..Stream::start() };
        assert!(late_by(3).carry(&clock, 1000, 1_000_000));
        let mut ahead = Stream { due: Instant::now() + Duration::from_secs(3600), ..Stream::start() };
        assert!(!ahead.carry(&clock, 1000, 1_000_000));
    }
}
