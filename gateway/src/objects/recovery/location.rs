//! Choosing, from all the places where a blob was found, the ones for the catalogue.

use std::collections::{BTreeMap, HashMap};

use tapecore::drive::Position;
use tapecore::ltfs::Location;
use uuid::Uuid;

use crate::catalog::adoption::StoredBlob;
use crate::catalog::found::Place;
use crate::catalog::tape_extents::TapeExtent;
use crate::model::{Id, Piece, Run, Time};

/// The volumes that can still be read, now or once they are fetched.
#[derive(Debug, Default)]
pub(super) struct Volumes {
    known: HashMap<Uuid, Shelved>,
    by_barcode: HashMap<String, Uuid>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Shelved {
    pub(super) barcode: String,
    /// Whether a repack has emptied it.
    pub(super) is_spent: bool,
    pub(super) last_batch: Option<Id>,
}

impl Volumes {
    pub(super) fn insert(&mut self, volume: Uuid, shelved: Shelved) {
        self.by_barcode.insert(shelved.barcode.clone(), volume);
        self.known.insert(volume, shelved);
    }

    pub(super) fn retain(&mut self, is_wanted: impl Fn(&Uuid) -> bool) {
        self.known.retain(|volume, _| is_wanted(volume));
    }

    /// One of the catalogue's extents, as a manifest would have it.
    pub(super) fn run_of(&self, extent: &TapeExtent) -> Option<(Run, Time)> {
        let TapeExtent { copy, range, barcode, start, byte_offset, path, written_at } = extent.clone();
        let (volume, at) = (*self.by_barcode.get(&barcode)?, Some((start.partition, start.block, byte_offset)));
        Some((
            Run { copy, offset: range.start, length: range.end - range.start, barcode, volume, path, at },
            written_at,
        ))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Located {
    pub(super) pieces: Vec<Piece>,
    /// By copy and offset, each with when it was written.
    pub(super) runs: Vec<(Run, Time)>,
    /// Every copy that has a run is whole. If not, they only cover the blob together.
    pub(super) has_whole_copies: bool,
}

/// `None` unless every byte is in one of `places`, which all have these `pieces`, or where the catalogue has it `stored`.
///
/// Of a copy that was written twice, as by a repack, the one on the volume that was written last is taken. That goes by
/// ids and not by the clock, and does not depend on which was read first.
pub(super) fn locate(
    pieces: &[Piece],
    places: &[&Place],
    stored: Option<&StoredBlob>,
    volumes: &Volumes,
) -> Option<Located> {
    let (pieces, size) = (pieces.to_vec(), pieces.last().map_or(0, Piece::end));
    let in_use: Vec<_> = stored.iter().flat_map(|it| &it.extents).filter_map(|it| volumes.run_of(it)).collect();
    let found = places.iter().flat_map(|place| place.runs.iter().map(|run| (run.clone(), place.written)));
    let mut copies: BTreeMap<u8, Vec<(Run, Time)>> = BTreeMap::new();
    for (run, written) in found.chain(in_use.iter().cloned()) {
        if let Some(shelved) = volumes.known.get(&run.volume).filter(|_| run.length > 0 || size == 0) {
            copies.entry(run.copy).or_default().push((Run { barcode: shelved.barcode.clone(), ..run }, written));
        }
    }
    let is_in_use =
        |run: &Run| in_use.iter().any(|(it, _)| (it.copy, it.volume, it.at) == (run.copy, run.volume, run.at));
    let is_sound = |run: &Run| !(is_in_use(run) && stored.is_some_and(|it| it.damaged_copies.contains(&run.copy)));
    let lasts = |run: &Run| !volumes.known[&run.volume].is_spent;
    for runs in copies.values_mut() {
        runs.sort_by_cached_key(|(run, _)| {
            let age = (volumes.known[&run.volume].last_batch, run.volume);
            (run.offset, is_sound(run), lasts(run), age, is_in_use(run), run.at)
        });
    }
    let mut whole: Vec<_> = copies.values().map(|runs| chain(runs, size)).filter(|copy| !copy.is_empty()).collect();
    // A copy that a repack dropped or moved is taken up again only for want of a better one.
    if whole.iter().any(|copy| copy.iter().all(|(run, _)| lasts(run) && is_sound(run))) {
        whole.retain(|copy| copy.iter().all(|(run, _)| lasts(run) || is_in_use(run)));
    }
    if !whole.is_empty() || size == 0 && !places.is_empty() {
        return Some(Located { pieces, runs: whole.concat(), has_whole_copies: true });
    }
    let mut parts: Vec<_> = copies.into_values().flatten().collect();
    parts.sort_by_key(|(run, _)| run.offset);
    let mut covered = 0;
    parts.retain(|(run, _)| {
        let extends = run.offset <= covered && covered < run.end();
        covered = if extends { run.end() } else { covered };
        extends
    });
    parts.sort_by_key(|(run, _)| (run.copy, run.offset));
    (covered == size && size > 0).then_some(Located { pieces, runs: parts, has_whole_copies: false })
}

/// Runs that follow each other exactly from 0 to `size`, or none. `runs` are by offset, and then the best last.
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

    /// Each run is its copy, range and volume. A later volume was written later, volume 0 is erased, and 8 emptied.
    fn chosen(runs: &[(u8, std::ops::Range<u64>, u8)]) -> Option<Vec<u8>> {
        let volume = |number: u8| Uuid::from_u128(number.into());
        let place = |(copy, range, number): &(u8, std::ops::Range<u64>, u8)| {
            let (barcode, path, length) = (String::new(), String::new(), range.end - range.start);
            let run =
                Run { copy: *copy, offset: range.start, length, barcode, volume: volume(*number), path, at: None };
            // The clock ran backwards meanwhile.
            Place { pieces: Vec::new(), runs: vec![run], written: Time(-i64::from(*number)), of: None }
        };
        let mut volumes = Volumes::default();
        for number in 1..9 {
            let shelved =
                Shelved { barcode: number.to_string(), is_spent: number == 8, last_batch: Some(Id(number.into())) };
            volumes.insert(volume(number), shelved);
        }
        let (pieces, places) = (
            [Piece { offset: 0, length: 9, chunk_bytes: 1, sums: vec![] }],
            runs.iter().map(place).collect::<Vec<_>>(),
        );
        let located = locate(&pieces, &places.iter().collect::<Vec<_>>(), None, &volumes)?;
        Some(located.extents().iter().map(|extent| extent.barcode.parse().unwrap()).collect())
    }

    #[test]
    fn the_latest_whole_chain_of_each_copy_is_taken() {
        assert_eq!(chosen(&[(1, 0..9, 3), (1, 0..4, 1), (1, 4..9, 2), (2, 0..9, 4)]), Some(vec![3, 4]));
        assert_eq!(chosen(&[(1, 0..4, 1), (1, 4..9, 2), (1, 0..5, 3), (2, 0..5, 4)]), Some(vec![1, 2]));
        assert_eq!(chosen(&[(1, 0..5, 1), (2, 4..9, 2)]), Some(vec![1, 2]));
        assert_eq!(chosen(&[(1, 0..4, 1), (2, 5..9, 2), (3, 0..9, 0)]), None);
        assert_eq!(chosen(&[(1, 0..9, 8), (1, 0..9, 1), (2, 0..9, 8)]), Some(vec![1]));
        assert_eq!(chosen(&[(1, 0..9, 8)]), Some(vec![8]));
    }
}
