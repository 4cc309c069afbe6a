//! Reading the windows of recopies from one cartridge into the cache.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use tapecore::ltfs::ExtentReader;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::tend::{Read, run_of};
use super::{JobError, Worker};
use crate::cache::Cache;
use crate::catalog::recopies::{self, Recopy, Shunned};
use crate::catalog::tape_extents::TapeExtent;
use crate::catalog::{CatalogError, cache_extents, damage};
use crate::model::Id;

const LONGEST_RUN: u64 = 32 << 20;
/// Enough for small objects to share their syncs, and for the drive not to wait for the disk.
const MOST_RUNS_UNDER_WAY: usize = 256;
const MOST_BYTES_UNDER_WAY: u64 = 2 * LONGEST_RUN;
const WINDOWS_PER_WRITE: usize = 128;

/// Chunks on their way to the cache.
struct Keeping {
    cache: Cache,
    runtime: Handle,
    under_way: VecDeque<(u64, JoinHandle<Result<(), String>>)>,
    refusal: Option<String>,
}

impl Worker {
    pub(super) fn fetch_windows(&mut self, barcode: &str, windows: &[Recopy]) -> Result<(), JobError> {
        let (cache, runtime) = (self.context.cache.clone(), self.runtime.clone());
        let mut keeping = Keeping { cache, runtime, under_way: VecDeque::new(), refusal: None };
        let mut reached = windows.len();
        let outcome = match self.begin_reading(barcode) {
            Ok(mut reader) => {
                self.read_windows(barcode, windows, &mut reader, &mut keeping).map(|count| reached = count)
            }
            Err(error) if error.blames_cartridge() => self.condemn(barcode, windows).and(Err(error)),
            Err(error) => return Err(error),
        };
        keeping.wait_until(0, 0);
        self.context.upkeep.note_kept(keeping.refusal);
        for page in windows[..reached].chunks(WINDOWS_PER_WRITE) {
            let page: Vec<_> = page.iter().map(|window| (window.blob, window.copy)).collect();
            self.write(move |tx| async move {
                for window in page {
                    recopies::advance(&tx, window, &Shunned::new()).await?;
                }
                Ok(())
            })?;
        }
        outcome
    }

    /// Gives how many of the windows it came to.
    fn read_windows(
        &mut self,
        barcode: &str,
        windows: &[Recopy],
        reader: &mut ExtentReader,
        keeping: &mut Keeping,
    ) -> Result<usize, JobError> {
        for (number, window) in windows.iter().enumerate() {
            for (extent, range) in self.lacking(barcode, window)? {
                if !self.fetch_range(reader, keeping, window.blob, &extent, range)? {
                    return Ok(number + 1);
                }
            }
        }
        Ok(windows.len())
    }

    /// False if the job is to end.
    fn fetch_range(
        &mut self,
        reader: &mut ExtentReader,
        keeping: &mut Keeping,
        blob: Id,
        extent: &TapeExtent,
        mut rest: Range<u64>,
    ) -> Result<bool, JobError> {
        let run_bytes = LONGEST_RUN.min(self.context.cache.shares().capacity / 16).max(1);
        while !rest.is_empty() {
            let chunks = self.next_chunks(blob, rest.start..rest.end.min(rest.start + run_bytes))?;
            let Some((first, last)) = chunks.first().zip(chunks.last()) else { break };
            let (mut start, mut run) = (first.offset, Vec::new());
            rest.start = last.end();
            for chunk in chunks {
                match self.read_or_record(reader, blob, extent, chunk)? {
                    Read::Good(data) => run.push(data.into()),
                    Read::Bad(_) => {
                        keeping.keep(blob, std::mem::replace(&mut start, chunk.end()), std::mem::take(&mut run))
                    }
                }
            }
            keeping.keep(blob, start, run);
            if keeping.refusal.is_some() || self.context.must_yield(self.id) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// What the cache lacks of a window and this cartridge may have.
    fn lacking(&self, barcode: &str, window: &Recopy) -> Result<Vec<(TapeExtent, Range<u64>)>, CatalogError> {
        let db = self.context.catalog.read();
        let gaps =
            self.runtime.block_on(cache_extents::missing(db, window.blob, window.done..window.until, usize::MAX))?;
        let sources = self.runtime.block_on(damage::good_sources(db, window.blob))?;
        let here = sources.into_iter().filter(|(_, source)| source.extent.barcode == barcode);
        let overlaps = here.flat_map(|(good, source)| {
            gaps.iter().map(move |gap| (source.extent.clone(), gap.start.max(good.start)..gap.end.min(good.end)))
        });
        Ok(overlaps.filter(|(_, range)| !range.is_empty()).collect())
    }

    /// Counts what was wanted of a cartridge that will not mount as damaged, so that other copies are tried.
    fn condemn(&self, barcode: &str, windows: &[Recopy]) -> Result<(), JobError> {
        for page in windows.chunks(WINDOWS_PER_WRITE) {
            let mut runs = Vec::new();
            for window in page {
                let lacking = self.lacking(barcode, window)?;
                runs.extend(lacking.iter().map(|(extent, _)| run_of(window.blob, extent, extent.range.clone())));
            }
            self.record_damage(runs);
        }
        Ok(())
    }
}

impl Keeping {
    fn keep(&mut self, blob: Id, offset: u64, chunks: Vec<Bytes>) {
        if chunks.is_empty() {
            return;
        }
        let (cache, bytes) = (self.cache.clone(), chunks.iter().map(|chunk| chunk.len() as u64).sum());
        let kept = async move { cache.keep_recalled(blob, offset, chunks).await.map_err(|error| error.to_string()) };
        self.under_way.push_back((bytes, self.runtime.spawn(kept)));
        self.wait_until(MOST_RUNS_UNDER_WAY, MOST_BYTES_UNDER_WAY);
    }

    fn wait_until(&mut self, runs: usize, bytes: u64) {
        while (self.under_way.len() > runs || self.under_way.iter().map(|(bytes, _)| bytes).sum::<u64>() > bytes)
            && let Some((_, oldest)) = self.under_way.pop_front()
        {
            let kept = self.runtime.block_on(oldest).unwrap_or_else(|error| Err(error.to_string()));
            self.refusal = self.refusal.take().or(kept.err());
        }
    }
}
