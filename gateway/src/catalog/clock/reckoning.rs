//! Working out what time it must be from a time that was believed and the uptime since, and judging the wall clock by it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::Time;
use crate::seams::Reading;

/// A wall clock that is further than this from the reckoning has leapt.
pub(in crate::catalog) const LEAP_MILLIS: i64 = 5 * 60_000;
/// The two clocks are not read at one instant, nor to the same precision.
const NOISE_MILLIS: i64 = 1000;
/// Nothing witnesses the time between two boots, so this much of it is taken on trust: a long weekend.
const TRUST_MILLIS: i64 = 4 * 86_400_000;
/// Trust is earned back this many times as fast as witnessed time passes, which suits a machine that is off at night.
const TRUST_REGAINED: i64 = 4;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Reckoning {
    pub(super) time: Time,
    boot: Uuid,
    uptime_millis: i64,
    /// The machine was off for an unknown while, so `time` is only the earliest that it can be.
    has_gap: bool,
    trusted_millis: i64,
    /// How far the wall clock is ahead of `time`, if it has leapt. Otherwise 0.
    pub(super) leap_millis: i64,
    /// The catalogue may hold times from a clock that was wrong.
    pub(super) is_unsettled: bool,
}

impl Reckoning {
    pub(super) fn believing(Reading { wall, boot, uptime_millis }: Reading) -> Self {
        Self { boot, uptime_millis, has_gap: false, ..Self::no_earlier_than(wall) }
    }

    pub(super) fn no_earlier_than(time: Time) -> Self {
        let boot = Uuid::nil();
        Self { time, boot, uptime_millis: 0, has_gap: true, trusted_millis: 0, leap_millis: 0, is_unsettled: true }
    }

    pub(super) fn advance(&mut self, reading: Reading) {
        if reading.boot != self.boot || reading.uptime_millis < self.uptime_millis.saturating_sub(NOISE_MILLIS) {
            (self.boot, self.uptime_millis, self.has_gap) = (reading.boot, reading.uptime_millis, true);
        }
        let uptime = reading.uptime_millis.max(self.uptime_millis);
        let (passed, seconds) = (uptime - self.uptime_millis, uptime / 1000 - self.uptime_millis / 1000);
        (self.time.0, self.uptime_millis) = (self.time.0.saturating_add(passed), uptime);
        self.trusted_millis = self.trusted_millis.saturating_sub(passed.saturating_mul(TRUST_REGAINED)).max(0);

        let lead = self.lead(reading.wall);
        // A reboot does not turn a leap that was seen into time spent off.
        let has_same_leap = self.leap_millis > 0 && lead > self.leap_millis - LEAP_MILLIS;
        if self.has_gap && !has_same_leap && (-LEAP_MILLIS..=TRUST_MILLIS - self.trusted_millis).contains(&lead) {
            (self.time, self.has_gap) = (self.time.max(reading.wall), false);
            self.trusted_millis += lead.max(0);
        }

        let lead = self.lead(reading.wall);
        if lead.abs() > LEAP_MILLIS {
            (self.leap_millis, self.is_unsettled) = (lead, true);
        } else {
            // A millisecond a second follows any honest drift, while small steps still add up to a leap.
            (self.time.0, self.leap_millis) = (self.time.0 + lead.clamp(-seconds, seconds), 0);
        }
    }

    /// The earlier of the two times.
    pub(super) fn witnessed(&self, wall: Time) -> Time {
        if self.lead(wall) > NOISE_MILLIS { self.time } else { wall }
    }

    /// The later of the two times.
    pub(super) fn stamp(&self, wall: Time) -> Time {
        if self.lead(wall) < -NOISE_MILLIS { self.time } else { wall }
    }

    /// Whether `wall` is behind, and the machine was off, so that nothing says how much later than the stamp it is.
    pub(super) fn is_backdating(&self, wall: Time) -> bool {
        self.has_gap && self.lead(wall) < 0
    }

    pub(super) fn lead(&self, wall: Time) -> i64 {
        wall.0.saturating_sub(self.time.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: i64 = 60_000;
    const DAY: i64 = 1440 * MINUTE;

    struct Site {
        reading: Reading,
        reckoning: Reckoning,
        truth: Time,
    }

    impl Site {
        fn new() -> Self {
            let reading = Reading { wall: Time(20_000 * DAY), boot: Uuid::new_v4(), uptime_millis: DAY };
            Self { reading, reckoning: Reckoning::believing(reading), truth: reading.wall }
        }

        /// Whether the clock is held after `passed` has truly passed and it was set forward by `shift`.
        fn run(&mut self, passed: i64, shift: i64) -> bool {
            self.truth.0 += passed;
            self.reading.uptime_millis += passed;
            self.reading.wall.0 += passed + shift;
            self.reckoning.advance(self.reading);
            self.reckoning.leap_millis != 0
        }

        fn reboot(&mut self, off: i64, shift: i64) -> bool {
            self.reading.boot = Uuid::new_v4();
            self.run(off, shift)
        }

        fn witnessed(&self) -> Time {
            self.reckoning.witnessed(self.reading.wall)
        }
    }

    #[test]
    fn a_leap_either_way_holds_until_the_clock_is_right() {
        for leap in [6 * MINUTE, DAY, 4000 * DAY, -6 * MINUTE, -4000 * DAY] {
            let mut site = Site::new();
            assert!(!site.run(400 * DAY, 0) && site.run(0, leap) && site.run(30 * DAY, 0));
            assert_eq!(site.witnessed(), site.truth.min(site.reading.wall));
            assert_eq!(site.reckoning.stamp(site.reading.wall), site.truth.max(site.reading.wall));
            assert!(!site.run(MINUTE, -leap));
            assert_eq!(site.witnessed(), site.truth);
        }
    }

    #[test]
    fn small_steps_add_up_but_drift_does_not() {
        let mut site = Site::new();
        assert_eq!((1..100).find(|_| site.run(1000, MINUTE)), Some(6));
        assert!(site.witnessed() - site.truth < std::time::Duration::from_secs(1));
        let mut site = Site::new();
        assert!((0..1000).all(|_| !site.run(DAY, 20_000)));
        assert_eq!(site.witnessed(), site.reading.wall);
    }

    #[test]
    fn weekends_off_are_believed_but_not_a_fortnight_nor_reboots_that_each_gain_days() {
        let mut site = Site::new();
        assert!((0..50).all(|_| !site.reboot(3 * DAY, 0) && !site.run(4 * DAY, 0)));
        assert_eq!(site.witnessed(), site.truth);
        assert!(site.reboot(14 * DAY, 0) && site.run(100 * DAY, 0) && site.reboot(MINUTE, 0));
        let mut site = Site::new();
        assert!(!site.reboot(MINUTE, 3 * DAY) && site.reboot(MINUTE, 3 * DAY));
    }

    #[test]
    fn a_reboot_hides_no_leap_and_a_clock_that_is_put_right_after_one_is_believed() {
        let mut site = Site::new();
        assert!(site.run(0, DAY) && site.reboot(MINUTE, 0) && site.reboot(MINUTE, 0));
        assert!(site.witnessed() <= site.truth && !site.run(0, -DAY));
        for wrong in [4000 * DAY, -20_000 * DAY] {
            let mut site = Site::new();
            assert!(site.reboot(DAY, wrong) && !site.run(MINUTE, -wrong));
            assert_eq!(site.witnessed(), site.truth);
        }
    }
}
