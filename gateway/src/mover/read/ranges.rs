use std::collections::BTreeMap;
use std::ops::Range;

/// A set of offsets, as ranges that neither overlap nor touch.
#[derive(Debug, Clone, Default)]
pub(super) struct Ranges {
    start_by_end: BTreeMap<u64, u64>,
}

impl Ranges {
    pub(super) fn len(&self) -> usize {
        self.start_by_end.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.start_by_end.is_empty()
    }

    pub(super) fn contains(&self, offset: u64) -> bool {
        self.from(offset).next().is_some_and(|range| range.start == offset)
    }

    /// The part of the set from `offset` on.
    pub(super) fn from(&self, offset: u64) -> impl Iterator<Item = Range<u64>> + '_ {
        self.start_by_end.range(offset.saturating_add(1)..).map(move |(&end, &start)| start.max(offset)..end)
    }

    /// Returns the range that it became part of.
    pub(super) fn insert(&mut self, mut range: Range<u64>) -> Range<u64> {
        if range.is_empty() {
            return range;
        }
        while let Some((&end, &start)) =
            self.start_by_end.range(range.start..).next().filter(|(_, start)| **start <= range.end)
        {
            self.start_by_end.remove(&end);
            range = range.start.min(start)..range.end.max(end);
        }
        self.start_by_end.insert(range.end, range.start);
        range
    }

    pub(super) fn remove(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let merged = self.insert(range.clone());
        self.start_by_end.remove(&merged.end);
        for rest in [merged.start..range.start, range.end..merged.end] {
            if !rest.is_empty() {
                self.start_by_end.insert(rest.end, rest.start);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_set_of_single_offsets() {
        for seed in 0..50 {
            let mut rng = StdRng::seed_from_u64(seed);
            let (mut ranges, mut model) = (Ranges::default(), [false; 64]);
            for _ in 0..100 {
                let start = rng.random_range(0..64);
                let (range, add) = (start..rng.random_range(start..=64), rng.random());
                model[range.start as usize..range.end as usize].fill(add);
                if add {
                    ranges.insert(range);
                } else {
                    ranges.remove(range);
                }
                assert_eq!((0..64).map(|offset| ranges.contains(offset)).collect::<Vec<_>>(), model, "seed {seed}");
                let runs = model.split(|set| !set).filter(|run| !run.is_empty()).count();
                assert_eq!(ranges.len(), runs, "seed {seed}");
            }
        }
    }
}
