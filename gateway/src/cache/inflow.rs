//! An upload on its way into the cache, as a drive sees it that writes it while it arrives.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::catalog::cache_extents::Extent;
use crate::model::{CHUNK_BYTES, Chunk, Id};

const CHUNK: u64 = CHUNK_BYTES as u64;

pub(crate) struct Inflow {
    /// Where all of it will lie.
    pub(crate) extent: Extent,
    began: Instant,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Of the chunks that can be read. The last comes only once the client has sent all, and it has been verified.
    sums: Vec<u64>,
    has_ended: bool,
    blob: Option<Id>,
}

/// The upload's end of an inflow. Dropping it says that the upload is over, and has failed unless it is `stored`.
pub(crate) struct Source(pub(super) Arc<Inflow>);

impl Source {
    pub(super) fn new(extent: Extent) -> Self {
        Self(Arc::new(Inflow { extent, began: Instant::now(), state: Mutex::default(), changed: Condvar::new() }))
    }

    pub(crate) fn stored(self, blob: Id) {
        self.0.state.lock().blob = Some(blob);
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        self.0.state.lock().has_ended = true;
        self.0.changed.notify_all();
    }
}

impl Inflow {
    pub(crate) fn size(&self) -> u64 {
        self.extent.range.end
    }

    /// `sums` are those of all the chunks that are in the file. Whether their number has doubled.
    pub(super) fn publish(&self, sums: &[u64]) -> bool {
        let mut state = self.state.lock();
        let before = state.sums.len();
        state.sums.extend(sums.iter().skip(before));
        self.changed.notify_all();
        state.sums.len().checked_ilog2() > before.checked_ilog2()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.state.lock().has_ended
    }

    pub(crate) fn outruns(&self, bytes_per_second: u64) -> bool {
        let state = self.state.lock();
        !state.has_ended
            && outruns(state.sums.len() as u64 * CHUNK, self.size(), self.began.elapsed(), bytes_per_second)
    }

    /// Blocks for at most `patience`. `None` if the chunk is late, or the upload has failed.
    pub(crate) fn chunk(&self, number: usize, patience: Duration) -> Option<Chunk> {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.sums.len() <= number && !state.has_ended, patience);
        let sum = *state.sums.get(number).filter(|_| !state.has_ended || state.blob.is_some())?;
        let offset = number as u64 * CHUNK;
        Some(Chunk { offset, length: (self.size() - offset).min(CHUNK) as u32, sum: Some(sum) })
    }

    /// Blocks for at most `patience`. The blob that the upload became, if it did.
    pub(crate) fn blob(&self, patience: Duration) -> Option<Id> {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| !state.has_ended, patience);
        state.blob
    }
}

/// A burst says little, so an upload is judged once it is a second of the drive's time ahead, or nearly half done.
fn outruns(arrived: u64, size: u64, elapsed: Duration, bytes_per_second: u64) -> bool {
    let is_ahead = arrived > 0 && arrived + CHUNK > bytes_per_second.min(size / 2);
    is_ahead && arrived as f64 >= elapsed.as_secs_f64() * bytes_per_second as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_upload_that_is_both_faster_and_well_ahead_outruns_a_drive() {
        let judge =
            |megabytes: u64, millis| outruns(megabytes << 20, 4 << 30, Duration::from_millis(millis), 400 << 20);
        assert!(judge(500, 1000) && judge(2000, 4000));
        assert!(!judge(500, 2000), "too slow");
        assert!(!judge(20, 1), "a burst");
    }
}
