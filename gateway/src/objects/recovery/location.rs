//! Choosing, from all the places where a blob was found, the ones for the catalogue.

use std::collections::{BTreeMap, HashMap};

use tapecore::drive::Position;
use tapecore::ltfs::Location;
use uuid::Uuid;

use crate::catalog::found::Place;
use crate::catalog::tape_extents::TapeExtent;
use crate::model::{Piece, Run, Time};

/// The barcode of each volume that can still be read, now or once it is fetched.
pub(super) type Volumes = HashMap<Uuid, String>;

#[derive(Debug, Clone)]
pub(super) struct Located {
    pub(super) pieces: Vec<Piece>,
    /// By copy and offset, each with when it was written.
    pub(super) runs: Vec<(Run, Time)>,
    /// Every copy that has a run is whole. If not, they only cover the blob together.
    pub(super) has_whole_copies: bool,
}

/// `None` unless every byte is somewhere. Of a copy that was written twice, as by a repack, the later one is taken.
pub(super) fn locate(places: &[Place], size: u64, volumes: &Volumes) -> Option<Located> {
    let places: Vec<_> = places.iter().filter(|place| place.pieces.last().map_or(0, Piece::end) == size).collect();
    let pieces = places.iter().max_by_key(|place| place.written)?.pieces.clone();
    let mut copies: BTreeMap<u8, Vec<(Run, Time)>> = BTreeMap::new();
    for (run, written) in places.iter().flat_map(|place| place.runs.iter().map(|run| (run, place.written))) {
        if let Some(barcode) = volumes.get(&run.volume).filter(|_| run.length > 0 || size == 0) {
            copies.entry(run.copy).or_default().push((Run { barcode: barcode.clone(), ..run.clone() }, written));
        }
    }
    for runs in copies.values_mut() {
        runs.sort_by_key(|(run, written)| (run.offset, *written, run.volume, run.at));
    }
    let runs: Vec<_> = copies.values().flat_map(|runs| chain(runs, size)).collect();
    if !runs.is_empty() || size == 0 {
        return Some(Located { pieces, runs, has_whole_copies: true });
    }

    let mut parts: Vec<_> = copies.into_values().flatten().collect();
    parts.sort_by_key(|(run, _)| run.offset);
    let mut covered = 0;
    parts.retain(|(run, _)| {
        let extends = run.offset <= covered && covered < run.end();
        covered = if extends { run.end() } else { covered };
        extends
    });
    (covered == size).then_some(Located { pieces, runs: parts, has_whole_copies: false })
}

/// Runs that follow each other exactly from 0 to `size`, or none. `runs` are by offset, and then the latest last.
fn chain(runs: &[(Run, Time)], size: u64) -> Vec<(Run, Time)> {
    let mut leading_to_end = HashMap::new();
    for found in runs.iter().rev() {
        if found.0.end() == size || leading_to_end.contains_key(&found.0.end()) {
            leading_to_end.entry(found.0.offset).or_insert(found);
        }
    }
    let next = |(run, _): &&(Run, Time)| leading_to_end.get(&run.end()).copied().filter(|_| run.end() < size);
    std::iter::successors(leading_to_end.get(&0).copied(), next).cloned().collect()
}

impl Located {
    pub(super) fn extents(&self) -> Vec<TapeExtent> {
        // A hole takes the place of the data before it, so that the order of recalls is not disturbed.
        let mut last = Position { partition: 0, block: 0 };
        let extent = |(run, written_at): &(Run, Time)| {
            let start = match run.at {
                Some((partition, block, byte_offset)) => {
                    Location { position: Position { partition, block }, byte_offset }
                }
                None => Location::hole(last),
            };
            last = start.position;
            let (copy, range, barcode, path) = (run.copy, run.offset..run.end(), run.barcode.clone(), run.path.clone());
            TapeExtent {
                copy,
                range,
                barcode,
                start: last,
                byte_offset: start.byte_offset,
                path,
                written_at: *written_at,
            }
        };
        self.runs.iter().map(extent).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each run is its copy, range and volume. A later volume was written later, and volume 0 is erased.
    fn chosen(runs: &[(u8, std::ops::Range<u64>, u8)]) -> Option<Vec<u8>> {
        let volume = |number: u8| Uuid::from_u128(number.into());
        let place = |(copy, range, number): &(u8, std::ops::Range<u64>, u8)| {
            let (barcode, path, length) = (String::new(), String::new(), range.end - range.start);
            let run =
                Run { copy: *copy, offset: range.start, length, barcode, volume: volume(*number), path, at: None };
            let pieces = vec![Piece { offset: 0, length: 9, chunk_bytes: 1, sums: vec![] }];
            Place { pieces, runs: vec![run], written: Time((*number).into()) }
        };
        let volumes = (1..9).map(|number| (volume(number), number.to_string())).collect();
        let located = locate(&runs.iter().map(place).collect::<Vec<_>>(), 9, &volumes)?;
        Some(located.extents().iter().map(|extent| extent.barcode.parse().unwrap()).collect())
    }

    #[test]
    fn the_latest_whole_chain_of_each_copy_is_taken() {
        assert_eq!(chosen(&[(1, 0..9, 3), (1, 0..4, 1), (1, 4..9, 2), (2, 0..9, 4)]), Some(vec![3, 4]));
        assert_eq!(chosen(&[(1, 0..4, 1), (1, 4..9, 2), (1, 0..5, 3), (2, 0..5, 4)]), Some(vec![1, 2]));
        assert_eq!(chosen(&[(1, 0..5, 1), (2, 4..9, 2)]), Some(vec![1, 2]));
        assert_eq!(chosen(&[(1, 0..4, 1), (2, 5..9, 2), (3, 0..9, 0)]), None);
    }
}
