//! Telling a download that comes as many ranges from a look at one part, and reading ahead of the first.

use std::collections::HashMap;
use std::ops::Range;

use super::ranges::Ranges;
use crate::model::Id;

const BLOBS_REMEMBERED: usize = 4096;
const RANGES_REMEMBERED: usize = 64;
/// Adjacent requests that add up to this much are taken for a download of all the rest.
const CONVINCING_BYTES: u64 = 32 << 20;
/// Below that, reading ahead goes this many times as far as the requests have.
const GROWTH: u64 = 4;

/// The recent requests for blobs that have been found cold.
#[derive(Default)]
pub(super) struct Sequences {
    blobs: HashMap<Id, Sequence>,
    clock: u64,
}

#[derive(Default)]
struct Sequence {
    requested: Ranges,
    ahead_until: u64,
    last_used: u64,
}

impl Sequences {
    pub(super) fn knows(&self, blob: Id) -> bool {
        self.blobs.contains_key(&blob)
    }

    /// Notes a request, and says what to read ahead of it, which is at most `window` bytes and may pass the blob's end.
    pub(super) fn note(&mut self, blob: Id, range: Range<u64>, cold: bool, window: u64) -> Option<Range<u64>> {
        if !self.knows(blob) && self.blobs.len() >= BLOBS_REMEMBERED {
            let recent = self.clock.saturating_sub(BLOBS_REMEMBERED as u64 / 2);
            self.blobs.retain(|_, sequence| sequence.last_used > recent);
        }
        self.clock += 1;
        let sequence = self.blobs.entry(blob).or_default();
        sequence.last_used = self.clock;
        if sequence.requested.len() >= RANGES_REMEMBERED {
            sequence.requested = Ranges::default();
        }

        let seen_before = sequence
            .requested
            .from(range.start)
            .next()
            .is_some_and(|seen| seen.start == range.start && seen.end >= range.end);
        if seen_before && cold && sequence.ahead_until > range.end {
            // What was read for it has been evicted since, or this is a retry. Either way the count starts again.
            *sequence = Sequence { last_used: self.clock, ..Sequence::default() };
        }
        let run = sequence.requested.insert(range.clone());
        if run == range || seen_before {
            return None;
        }
        let length = run.end - run.start;
        let depth = if length >= CONVINCING_BYTES { window } else { (length * GROWTH).min(window) };
        // Topping up only when half is used lets the drive stream, and not stop for every request.
        if !cold && sequence.ahead_until >= run.end + depth / 2 {
            return None;
        }
        sequence.ahead_until = run.end + depth;
        Some(run.end..sequence.ahead_until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const WINDOW: u64 = 1000 * MIB;

    fn note(sequences: &mut Sequences, mib: Range<u64>, cold: bool) -> Option<Range<u64>> {
        sequences
            .note(Id(1), mib.start * MIB..mib.end * MIB, cold, WINDOW)
            .map(|ahead| ahead.start / MIB..ahead.end / MIB)
    }

    #[test]
    fn scattered_and_repeated_ranges_are_not_read_ahead() {
        let mut sequences = Sequences::default();
        for range in [5..6, 100..101, 5..6, 50..90] {
            assert_eq!(note(&mut sequences, range, true), None);
        }
    }

    #[test]
    fn reading_ahead_grows_and_is_topped_up_at_half() {
        let mut sequences = Sequences::default();
        assert_eq!(note(&mut sequences, 8..16, true), None);
        assert_eq!(note(&mut sequences, 0..8, true), Some(16..80));
        assert_eq!(note(&mut sequences, 16..32, false), Some(32..1032));
        assert_eq!(note(&mut sequences, 32..500, false), None);
        assert_eq!(note(&mut sequences, 500..600, false), Some(600..1600));
    }
}
