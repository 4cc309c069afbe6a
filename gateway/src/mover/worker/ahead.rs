//! Writing an upload to tape while it is still arriving. It is read from the cache, where it is staged as any other.

use std::time::{Duration, Instant};

use tapecore::ltfs::Volume;

use super::{JobError, Worker};
use crate::catalog::tape_queue::Lane;
use crate::layout::{self, WrittenAhead};
use crate::model::Id;
use crate::mover::report::Activity;

/// All that a client may keep a drive waiting for, which is about what the drive's buffer bridges.
const PATIENCE: Duration = Duration::from_secs(2);
/// For our own disk, to sync an upload that has arrived and to record it.
const TIME_TO_STORE: Duration = Duration::from_secs(30);

impl Worker {
    /// Gives the blob and where it lies, if there was an upload, it kept ahead of the drive, and it succeeded.
    pub(super) fn write_ahead(
        &mut self,
        volume: &mut Volume,
        barcode: &str,
        lane: &Lane,
    ) -> Result<Option<(Id, WrittenAhead)>, JobError> {
        let Some(inflow) = self.context.awaiting.take_inflow(lane, &self.bay.library, barcode) else { return Ok(None) };
        self.show(Activity::Writing);
        let (context, metrics, mut patience) = (&self.context, &self.metrics, PATIENCE);
        let chunks = (0..).map_while(|number| {
            let asked = Instant::now();
            let chunk = inflow.chunk(number, patience).filter(|_| !context.board.stopping().is_cancelled())?;
            patience = patience.saturating_sub(asked.elapsed());
            let data = context.cache.directory().read(&inflow.extent, chunk).ok()?;
            metrics.written_bytes.inc_by(data.len() as u64);
            Some(data)
        });
        let written = layout::write_ahead(volume, &mut self.bay.drive, inflow.size(), chunks)?;
        let stored = written.and_then(|written| Some((inflow.blob(TIME_TO_STORE)?, written)));
        if stored.is_none() {
            tracing::info!(barcode, "an upload that was written as it arrived has failed, fallen behind or not fitted");
        }
        Ok(stored)
    }
}
