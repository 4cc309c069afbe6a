//! Handing out ids. They are microseconds on a clock that never goes back, so a catalogue that was restored from a
//! snapshot goes on after all that its lost future handed out.

use super::clock::LEAP_MILLIS;
use crate::model::{Id, Time, Version};

/// A burst of writes may take ids this far ahead of their clock.
const BURST_MILLIS: i64 = 1000;
/// Two measures of one leap differ by less.
const SAME_LEAP_MILLIS: i64 = 60_000;
/// Ids that are further ahead than this for no known reason were not put there by a small step of the clock.
const UNEXPLAINED_MILLIS: i64 = 3_600_000;
const SCATTER_MILLIS: i64 = 365 * 86_400_000;
/// Whatever clocks do, they take ids no further. Beyond it there is still room to count for ever.
const LAST_PACED_MILLIS: i64 = i64::MAX / 4 / 1000;

/// Whether a wrong clock has taken ids ahead of this time. They then no longer order the writes of two catalogues.
pub(crate) fn is_ahead_of(id: Id, time: Time) -> bool {
    (id.0 / 1000).saturating_sub(time.0) > LEAP_MILLIS
}

/// Whether the dates of two versions allow that the one with the lower id was the later write.
pub(crate) fn may_be_reversed(lower: &Version, higher: &Version, now: Time) -> bool {
    // Neither a date that may be too early nor one in the future is a witness.
    if lower.backdated || higher.modified.0.saturating_sub(now.0) > BURST_MILLIS {
        return true;
    }
    let leap = |it: &Version| it.modified.0.saturating_sub(it.witnessed.unwrap_or(it.modified).0);
    // Dates that one leap has moved are still in order.
    let has_other_leap = leap(lower).abs_diff(leap(higher)) > BURST_MILLIS.unsigned_abs();
    let earliest = higher.witnessed.filter(|_| has_other_leap).unwrap_or(higher.modified);
    // An id that kept to the clock is believed, since dates from two nodes cross by a moment.
    lower.modified > earliest && (higher.id.0 / 1000).saturating_sub(earliest.0) > BURST_MILLIS
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Pace {
    pub(super) time: Time,
    /// How much of `time` is a leap forward that nobody has confirmed.
    pub(super) leap_millis: i64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Sequence {
    pub(super) last: Id,
    /// How far ids run ahead of the clock.
    pub(super) offset_millis: i64,
    /// The leap that is in `last`.
    pub(super) leap_millis: i64,
}

impl Sequence {
    /// The first id of a write. Chance picks its place in the millisecond, so two copies of a catalogue differ.
    pub(super) fn start(&mut self, pace: Pace) -> Id {
        // A leap that was taken back stays in the ids. Every copy of the catalogue works out the same offset from it.
        let taken_back = self.leap_millis - pace.leap_millis;
        if taken_back > SAME_LEAP_MILLIS {
            self.offset_millis = self.offset_millis.saturating_add(taken_back);
        }
        self.leap_millis = pace.leap_millis;
        // As after a rebuild. Nothing tells how far another copy has counted from here, so this one goes elsewhere.
        let scatter = if self.lead(pace) > UNEXPLAINED_MILLIS { rand::random_range(0..SCATTER_MILLIS) } else { 0 };
        self.keep_up(pace);
        self.offset_millis = self.offset_millis.saturating_add(scatter);

        let tick = self.millis(pace) * 1000;
        self.last.0 = if tick > self.last.0 {
            tick + rand::random_range(0..1000)
        } else {
            self.last.0 + rand::random_range(1..=16)
        };
        self.last
    }

    pub(super) fn next(&mut self) -> Id {
        self.last.0 += 1;
        self.last
    }

    pub(super) fn skip_past(&mut self, id: Id, pace: Pace) {
        self.last = self.last.max(id);
        self.keep_up(pace);
    }

    /// A leap forward will not be taken back any more, and one backward must not take the ids with it.
    pub(super) fn after_confirmation(self, setback_millis: i64) -> Self {
        Self { offset_millis: self.offset_millis.saturating_add(setback_millis), leap_millis: 0, ..self }
    }

    fn keep_up(&mut self, pace: Pace) {
        let lead = self.lead(pace);
        if lead > BURST_MILLIS {
            self.offset_millis = self.offset_millis.saturating_add(lead);
        }
    }

    fn lead(&self, pace: Pace) -> i64 {
        self.last.0 / 1000 - self.millis(pace)
    }

    fn millis(&self, pace: Pace) -> i64 {
        pace.time.0.saturating_add(self.offset_millis).clamp(0, LAST_PACED_MILLIS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400_000;
    const NOW: i64 = 20_000 * DAY;

    fn at(time: i64, leap_millis: i64) -> Pace {
        Pace { time: Time(time + leap_millis), leap_millis }
    }

    #[test]
    fn a_snapshot_goes_on_after_its_lost_future_though_the_clock_was_once_ahead() {
        for restored_after in [5000, 3 * DAY] {
            let mut snapshot = Sequence::default();
            let leapt = snapshot.start(at(NOW, DAY));
            let mut future = snapshot;
            let lost = [1000, restored_after - 1].map(|later| future.start(at(NOW + later, 0)));
            assert!(leapt < lost[0] && lost[1] < snapshot.start(at(NOW + restored_after, 0)));
        }
    }

    #[test]
    fn two_writes_may_be_reversed_only_if_a_clock_was_wrong_between_them() {
        let version = |(time, leap, offset): (i64, i64, i64)| {
            let (id, witnessed) = ((NOW + time + leap + offset) * 1000, (leap > 0).then_some(Time(NOW + time)));
            let record = serde_json::json!({
                "id": id, "revision": id, "bucket": "b", "bucket_id": 1, "key": "k", "owner": "root",
                "modified": Time(NOW + time + leap), "witnessed": witnessed,
            });
            serde_json::from_value::<Version>(record).unwrap()
        };
        for leap in [5000, 200_000, 400 * DAY] {
            for (lower, higher, is_in_doubt) in [
                ((10, 0, 0), (0, leap, 0), true),
                ((10, 0, 0), (0, 0, leap), true),
                ((10, leap / 2, 0), (0, leap, 0), true),
                ((0, 0, 0), (10, leap, 0), false),
                ((0, 0, 0), (10, 0, leap), false),
                ((0, leap, 0), (10, leap, 0), false),
                ((10, 0, 0), (0, 0, 20), false),
            ] {
                let is_reversed = may_be_reversed(&version(lower), &version(higher), Time(NOW + 500 * DAY));
                assert_eq!(is_reversed, is_in_doubt, "{lower:?} {higher:?}");
            }
            assert!(may_be_reversed(&version((10, 0, 0)), &version((leap, 0, 0)), Time(NOW + 20)));
        }
    }

    #[test]
    fn two_rebuilds_with_one_clock_share_no_id() {
        let rebuilt = Sequence { last: Id((NOW + DAY) * 1000), ..Sequence::default() };
        let ids = [rebuilt; 2].map(|mut ids| (0..100).map(move |later| ids.start(at(NOW + later, 0))));
        let ids: std::collections::BTreeSet<Id> = ids.into_iter().flatten().collect();
        assert!(ids.len() == 200 && ids.first() > Some(&rebuilt.last));
    }

    #[test]
    fn ids_rise_and_stay_in_range_whatever_the_clock_does() {
        let mut ids = Sequence::default();
        for pace in [at(NOW, 2_900_000 * DAY), at(NOW, 0), at(-NOW, 0)].into_iter().cycle().take(1000) {
            let (before, first) = (ids.last, ids.start(pace));
            assert!(before < first && ids.next().0 == first.0 + 1 && first.0 < i64::MAX / 2);
        }
    }
}
