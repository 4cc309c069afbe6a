//! A recall session: what is wanted of one blob, where tape has it, and the ring that it comes through.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tapecore::ring::Ring;
use tokio::sync::watch;

use super::ranges::Ranges;
use super::{ReadError, Recalls, keeper};
use crate::cache::Pin;
use crate::catalog::tape_extents::{Source, TapeExtent};
use crate::model::Id;

pub(crate) struct Session {
    pub(crate) blob: Id,
    pub(super) ring: Ring,
    state: Mutex<State>,
    changed: watch::Sender<()>,
    _pin: Pin,
}

#[derive(Default)]
struct State {
    /// The best first.
    sources: Vec<Source>,
    /// What GETs have asked for. It stays wanted when they leave.
    wanted: Ranges,
    /// What the drive that is producing reads for a restore.
    restoring: Ranges,
    /// The end of the last chunk read, from which going on is cheapest.
    head: u64,
    producing: bool,
    keeping: bool,
    /// Whether it has readers on other nodes, who have only the cache.
    relayed: bool,
    /// Why the last run could not be kept, until one can.
    unkept_because: Option<ReadError>,
    faults: Vec<Fault>,
}

/// A part of the blob that one cartridge failed to give.
struct Fault {
    barcode: String,
    range: Range<u64>,
    error: ReadError,
}

/// The next bytes to read, and the extent that holds them.
#[derive(Debug, Clone)]
pub(crate) struct Need {
    pub(crate) extent: TapeExtent,
    pub(crate) range: Range<u64>,
}

impl Session {
    pub(super) fn new(blob: Id, ring: Ring, mut sources: Vec<Source>, pin: Pin) -> Self {
        sources.sort_by_key(Source::drawbacks);
        let state = Mutex::new(State { sources, ..State::default() });
        Self { blob, ring, state, changed: watch::Sender::new(()), _pin: pin }
    }

    /// Takes in where tape has the blob now. What a cartridge failed to give is forgotten along with its extent.
    pub(super) fn set_sources(&self, mut sources: Vec<Source>) {
        sources.sort_by_key(Source::drawbacks);
        let mut state = self.state.lock();
        if state.sources != sources {
            state.faults.retain(|fault| sources.iter().any(|source| source.extent.barcode == fault.barcode));
            state.sources = sources;
            self.trim_wanted(&mut state);
        }
    }

    /// Fires after every chunk, and every change in what is wanted or has failed.
    pub(super) fn watch(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Asks for a range, or as much of its start as can be had. The drive passes over what the ring or the cache has.
    pub(super) fn want(&self, range: Range<u64>) {
        let mut state = self.state.lock();
        let readable = self.readable_start(&state, range.clone());
        state.wanted.insert(range.start..readable);
    }

    pub(super) fn is_wanted(&self, offset: u64) -> bool {
        self.state.lock().wanted.contains(offset)
    }

    pub(super) fn wanted(&self) -> Ranges {
        self.state.lock().wanted.clone()
    }

    /// Records that another node's drive has brought `range` into the cache.
    pub(super) fn note_cached(&self, range: Range<u64>) {
        self.state.lock().wanted.remove(range);
        self.announce();
    }

    pub(super) fn mark_relayed(&self) {
        self.state.lock().relayed = true;
    }

    pub(super) fn readable_until(&self, range: Range<u64>) -> u64 {
        self.readable_start(&self.state.lock(), range)
    }

    /// Whether any GET's data is still to come.
    pub(crate) fn is_waiting(&self) -> bool {
        !self.state.lock().wanted.is_empty()
    }

    pub(super) fn is_restoring(&self) -> bool {
        !self.state.lock().restoring.is_empty()
    }

    /// Fails if some of `range` is on no cartridge that can be read.
    pub(super) fn check(&self, range: Range<u64>) -> Result<(), ReadError> {
        let state = self.state.lock();
        let end = self.readable_start(&state, range.clone());
        if end >= range.end {
            return Ok(());
        }
        let faults = state.faults.iter().filter(|fault| fault.range.contains(&end) && state.holds(&fault.barcode, end));
        // A copy that is merely out of reach is the more hopeful thing to report.
        let fault = faults.min_by_key(|fault| !matches!(fault.error, ReadError::Unavailable { .. }));
        Err(fault.map_or_else(
            || ReadError::Damaged(format!("byte {end} is neither in the cache nor on tape")),
            |fault| fault.error.clone(),
        ))
    }

    pub(super) fn barcodes(&self) -> Vec<String> {
        self.state.lock().sources.iter().map(|source| source.extent.barcode.clone()).collect()
    }

    /// Records that a cartridge cannot give `range`. Its readers go on with another copy, or else get `error`.
    pub(crate) fn fail(&self, barcode: &str, range: Range<u64>, error: ReadError) {
        let mut state = self.state.lock();
        state.faults.retain(|fault| fault.barcode != barcode || fault.range != range);
        state.faults.push(Fault { barcode: barcode.to_owned(), range, error });
        self.trim_wanted(&mut state);
    }

    /// What lay behind a dead end is asked for again by any reader that starts there.
    fn trim_wanted(&self, state: &mut State) {
        for wanted in state.wanted.from(0).collect::<Vec<_>>() {
            let readable = self.readable_start(state, wanted.clone());
            state.wanted.remove(readable..wanted.end);
        }
        self.changed.send_replace(());
    }

    /// Replaces what is known of cartridges that are out of reach.
    pub(super) fn forget_unavailable(&self) {
        self.state.lock().faults.retain(|fault| !matches!(fault.error, ReadError::Unavailable { .. }));
    }

    pub(crate) fn has_failed_on(&self, barcode: &str) -> bool {
        self.state
            .lock()
            .faults
            .iter()
            .any(|fault| fault.barcode == barcode && matches!(fault.error, ReadError::Damaged(_)))
    }

    /// The stretch that a drive would start with on `barcode`: the first that GETs want, or else all that it holds.
    pub(crate) fn first_on(&self, barcode: &str) -> Option<Need> {
        let state = self.state.lock();
        self.first_of(&state, barcode, state.wanted.from(0).chain(std::iter::once(0..u64::MAX)))
    }

    /// What GETs need next, unless a drive is already on it. Of several copies, one that `is_loaded` is preferred.
    pub(crate) fn need(&self, is_loaded: impl Fn(&str) -> bool) -> Option<Need> {
        let state = self.state.lock();
        let wanted = state.wanted.from(state.head).chain(state.wanted.from(0)).next().filter(|_| !state.producing)?;
        let has_failed = |barcode: &str| state.faults.iter().any(|fault| fault.barcode == barcode);
        let stretches = state.sources.iter().filter_map(|source| Self::stretch(&state, source, wanted.clone()));
        stretches.min_by_key(|need| (has_failed(&need.extent.barcode), !is_loaded(&need.extent.barcode)))
    }

    /// Makes the caller the one drive that fills the ring, unless another is.
    pub(crate) fn produce(self: &Arc<Self>, recalls: &Recalls) -> Option<Producer> {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.producing, true) {
            return None;
        }
        if !std::mem::replace(&mut state.keeping, true) {
            recalls.spawn(keeper::keep(Arc::clone(self), recalls.clone()));
        }
        Some(Producer(Arc::clone(self)))
    }

    /// Waits until the keeper has dealt with all that was read, and says whether the cache took it.
    pub(crate) async fn kept(&self) -> Result<(), ReadError> {
        let mut changes = self.watch();
        while self.ring.unkept(0).is_some() && changes.changed().await.is_ok() {}
        self.state.lock().unkept_because.clone().map_or(Ok(()), Err)
    }

    /// Whether readers have only the ring to read from.
    pub(crate) fn is_uncached(&self) -> bool {
        self.state.lock().unkept_because.is_some()
    }

    pub(super) fn is_producing(&self) -> bool {
        self.state.lock().producing
    }

    pub(super) fn note_kept(&self, outcome: Result<(), ReadError>) {
        let mut state = self.state.lock();
        if outcome.is_err() && state.unkept_because.is_none() {
            // Reading far ahead would now be for nothing. Readers ask again, for no more than the ring holds.
            state.wanted = Ranges::default();
        }
        if outcome.is_err() {
            state.restoring = Ranges::default();
        }
        state.unkept_because = outcome.err();
    }

    pub(super) fn announce(&self) {
        self.changed.send_replace(());
    }

    /// Ends the keeper's work, unless more may come.
    pub(super) fn retire_keeper(&self) -> bool {
        let mut state = self.state.lock();
        state.keeping = state.producing || self.ring.unkept(0).is_some();
        !state.keeping
    }

    fn first_of(&self, state: &State, barcode: &str, mut ranges: impl Iterator<Item = Range<u64>>) -> Option<Need> {
        ranges.find_map(|range| {
            let mut here = state.sources.iter().filter(|source| source.extent.barcode == barcode);
            here.find_map(|source| Self::stretch(state, source, range.start.max(source.extent.range.start)..range.end))
        })
    }

    /// The end of the longest start of `range` that the copies can give between them.
    fn readable_start(&self, state: &State, range: Range<u64>) -> u64 {
        let mut end = range.start;
        while let Some(further) = state
            .sources
            .iter()
            .filter_map(|source| Self::stretch(state, source, end..range.end))
            .map(|need| need.range.end)
            .max()
        {
            end = further;
        }
        end
    }

    /// The start of `range` that one extent can give, if any.
    fn stretch(state: &State, source: &Source, range: Range<u64>) -> Option<Need> {
        let extent = &source.extent;
        let faults =
            state.faults.iter().filter(|fault| fault.barcode == extent.barcode && fault.range.end > range.start);
        let end = faults.map(|fault| fault.range.start).fold(range.end.min(extent.range.end), u64::min);
        (extent.range.contains(&range.start) && range.start < end)
            .then(|| Need { extent: extent.clone(), range: range.start..end })
    }
}

impl State {
    fn holds(&self, barcode: &str, offset: u64) -> bool {
        self.sources.iter().any(|source| source.extent.barcode == barcode && source.extent.range.contains(&offset))
    }
}

/// A drive's hold on a session.
pub(crate) struct Producer(Arc<Session>);

impl Producer {
    /// Also reads all of the blob that `barcode` holds, for a restore.
    pub(crate) fn restore_from(&self, barcode: &str) {
        let mut state = self.0.state.lock();
        let State { sources, restoring, unkept_because, .. } = &mut *state;
        *unkept_because = None;
        for source in sources.iter().filter(|source| source.extent.barcode == barcode) {
            restoring.insert(source.extent.range.clone());
        }
    }

    /// The next stretch to read from `barcode`: what GETs want before what a restore does, and onwards before back.
    pub(crate) fn next(&self, barcode: &str) -> Option<Need> {
        let state = self.0.state.lock();
        let ranges =
            [&state.wanted, &state.restoring].into_iter().flat_map(|set| set.from(state.head).chain(set.from(0)));
        self.0.first_of(&state, barcode, ranges)
    }

    /// The chunk at `offset`, if the ring still has it.
    pub(crate) fn in_ring(&self, offset: u64) -> Option<Bytes> {
        self.0.ring.block(offset)
    }

    /// Hands a checked chunk to the readers and the keeper. Blocks only while keepers are a whole budget behind.
    pub(crate) fn deliver(&self, offset: u64, chunk: Bytes) {
        let range = offset..offset + chunk.len() as u64;
        self.0.ring.push(offset, chunk);
        self.satisfy(range);
    }

    /// Deals with a chunk that is still in the ring. A restore has the keeper take it again, in case the cache lost it.
    pub(crate) fn deliver_again(&self, offset: u64, chunk: Bytes) {
        let state = self.0.state.lock();
        let for_cache = state.relayed || state.restoring.contains(offset);
        drop(state);
        if for_cache {
            self.deliver(offset, chunk);
        } else {
            self.satisfy(offset..offset + chunk.len() as u64);
        }
    }

    /// Records that readers can find `range` in the ring or the cache.
    pub(crate) fn satisfy(&self, range: Range<u64>) {
        let mut state = self.0.state.lock();
        state.wanted.remove(range.clone());
        state.restoring.remove(range.clone());
        state.head = range.end;
        self.0.announce();
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.producing = false;
        state.restoring = Ranges::default();
        self.0.announce();
    }
}
