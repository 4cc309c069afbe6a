//! Where a block lies along the tape, and what it costs to get there.

use crate::drive::{Media, Position};

/// The index partition and the guard after it.
const WRAPS_BEFORE_DATA: u32 = 4;
/// What a locate costs besides winding, in seconds: at all, for another wrap or band, and for each reversal.
const ANY_LOCATE: f64 = 3.0;
const OTHER_WRAP: f64 = 0.5;
const OTHER_BAND: f64 = 1.0;
const REVERSAL: f64 = 3.0;

/// A model of one partition, from which to estimate seeks.
#[derive(Debug, Clone)]
pub struct Serpentine {
    partition: u8,
    wraps: u32,
    /// To wind from one end of the tape to the other.
    end_to_end_seconds: f64,
    blocks_per_wrap: f64,
    /// The last block of each full wrap, as far as known.
    wrap_ends: Vec<u64>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    wrap: u32,
    /// From 0 at the beginning of the tape to 1 at its end.
    pub along: f64,
}

impl Place {
    pub fn runs_forward(self) -> bool {
        self.wrap.is_multiple_of(2)
    }
}

impl Serpentine {
    /// Estimates from the partition's size, which holds while blocks are full and do not compress.
    pub fn new(media: Media, partition: u8, partition_bytes: u64, block_bytes: usize) -> Self {
        let geometry = media.geometry();
        let wraps = geometry.wraps - if partition == 0 { 0 } else { WRAPS_BEFORE_DATA };
        Self {
            partition,
            wraps,
            end_to_end_seconds: geometry.length_metres / geometry.locate_metres_per_second,
            blocks_per_wrap: partition_bytes.max(1) as f64 / f64::from(wraps) / block_bytes.max(1) as f64,
            wrap_ends: Vec::new(),
        }
    }

    /// Takes the drive's word for where wraps end. Its last figure is only the end of data, and is left out.
    pub fn with_wrap_ends(mut self, mut ends: Vec<u64>) -> Self {
        ends.pop();
        ends.sort_unstable();
        if let Some(&last) = ends.last() {
            self.blocks_per_wrap = (last as f64 + 1.0) / ends.len() as f64;
        }
        Self { wrap_ends: ends, ..self }
    }

    /// Other partitions hold little, and that near the beginning of the tape.
    pub(super) fn place(&self, at: Position) -> Place {
        if at.partition != self.partition {
            return Place { wrap: 0, along: 0.0 };
        }
        let wrap = self.wrap_ends.partition_point(|&end| end < at.block);
        let first = wrap.checked_sub(1).map_or(0, |previous| self.wrap_ends[previous] + 1);
        let length = self.wrap_ends.get(wrap).map_or(self.blocks_per_wrap, |&end| (end - first) as f64 + 1.0);
        let passes = wrap as f64 + (at.block - first) as f64 / length;
        let place = Place { wrap: passes as u32, along: passes.fract() };
        if place.runs_forward() { place } else { Place { along: 1.0 - place.along, ..place } }
    }

    pub(super) fn cost(&self, from: Place, to: Place) -> f64 {
        let winds_forward = if to.along == from.along { from.runs_forward() } else { to.along > from.along };
        let reversals = u8::from(winds_forward != from.runs_forward()) + u8::from(winds_forward != to.runs_forward());
        let band = |place: Place| u64::from(place.wrap) * 4 / u64::from(self.wraps);
        let fixed = match (from.wrap == to.wrap, band(from) == band(to)) {
            (true, _) if reversals == 0 => 0.0,
            (true, _) => ANY_LOCATE,
            (false, true) => ANY_LOCATE + OTHER_WRAP,
            (false, false) => ANY_LOCATE + OTHER_WRAP + OTHER_BAND,
        };
        fixed + f64::from(reversals) * REVERSAL + (to.along - from.along).abs() * self.end_to_end_seconds
    }

    /// The seconds that a locate is expected to take.
    pub fn seek_seconds(&self, from: Position, to: Position) -> f64 {
        self.cost(self.place(from), self.place(to))
    }
}
