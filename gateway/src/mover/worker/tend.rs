//! A drive's share of upkeep: the most pressing piece of work that the catalogue has for one cartridge.

use std::ops::Range;

use tapecore::ltfs::ExtentReader;

use super::{Blame, JobError, Worker};
use crate::catalog::damage::{self, Run};
use crate::catalog::repacks::{self, Repack};
use crate::catalog::tape_extents::TapeExtent;
use crate::catalog::{CatalogError, blobs, cartridges, recopies, verifications};
use crate::model::{Chunk, Id, RepackPhase};
use crate::mover::metrics::METRICS;
use crate::mover::report::Activity;

const WINDOWS_PER_JOB: usize = 2000;

/// What reading a chunk gave, short of a failure that ends the job.
pub(super) enum Read {
    Good(Vec<u8>),
    /// The cartridge is to blame, and is now suspect.
    Bad(String),
}

impl Worker {
    pub(super) fn tend(&mut self, barcode: &str) -> Result<(), JobError> {
        let outcome = self.tend_to(barcode);
        self.context.upkeep.note_served(barcode);
        outcome
    }

    fn tend_to(&mut self, barcode: &str) -> Result<(), JobError> {
        let (catalog, runtime) = (self.context.catalog.clone(), self.runtime.clone());
        let db = catalog.read();
        match runtime.block_on(repacks::get(db, barcode))? {
            Some(repack) if repack.phase == RepackPhase::Records => return self.carry_records(&repack),
            Some(repack) if repack.holds.is_empty() && runtime.block_on(self.context.may_erase(db, &repack))? => {
                return self.compare_and_erase(&repack);
            }
            _ => {}
        }
        if self.cartridge(barcode)?.is_unindexed()
            && runtime.block_on(repacks::all(db))?.iter().any(Repack::seeks_deletions)
        {
            return self.look_for_deletions(barcode);
        }
        let windows = runtime.block_on(recopies::fetching_from(db, barcode, WINDOWS_PER_JOB))?;
        if !windows.is_empty() && self.context.upkeep.pause().is_none() {
            return self.fetch_windows(barcode, &windows);
        }
        match runtime.block_on(verifications::ongoing(db))?.into_iter().find(|it| it.barcode == barcode) {
            Some(verification) => self.verify(verification),
            None if runtime.block_on(cartridges::unwitnessed(db))?.iter().any(|it| it == barcode) => {
                self.witness(barcode)
            }
            None => Ok(()),
        }
    }

    pub(super) fn begin_reading(&mut self, barcode: &str) -> Result<ExtentReader, JobError> {
        let label = self.mount_to_read(barcode)?;
        self.show(Activity::Reading);
        Ok(ExtentReader::new(label.block_bytes))
    }

    /// The first chunks of `range`. None are left at its end, or if the blob is gone.
    pub(super) fn next_chunks(&self, blob: Id, range: Range<u64>) -> Result<Vec<Chunk>, CatalogError> {
        self.runtime.block_on(blobs::next_chunks(self.context.catalog.read(), blob, range))
    }

    /// Reads a chunk. A bad one is recorded, which has its copy written again.
    pub(super) fn read_or_record(
        &mut self,
        reader: &mut ExtentReader,
        blob: Id,
        extent: &TapeExtent,
        chunk: Chunk,
    ) -> Result<Read, JobError> {
        match self.read_chunk(reader, extent, chunk) {
            Ok(data) => {
                self.unread_cartridges.clear();
                Ok(Read::Good(data))
            }
            Err(error) => {
                let fault = self.fault_of_cartridge(&extent.barcode, error)?;
                self.note_failure(&extent.barcode, &fault);
                self.record_damage(vec![run_of(blob, extent, chunk.offset..chunk.end())]);
                Ok(Read::Bad(fault.to_string()))
            }
        }
    }

    /// What is not recorded now is found again by the next read.
    pub(super) fn record_damage(&self, runs: Vec<Run>) {
        METRICS.damage_found.inc_by(runs.len() as u64);
        let policies = self.context.upkeep.policies.clone();
        let recorded = self.write(move |tx| async move {
            for run in &runs {
                damage::record(&tx, &policies, run).await?;
            }
            Ok(())
        });
        match recorded {
            Ok(()) => self.context.upkeep.wake(),
            Err(error) => tracing::error!(%error, "damage could not be recorded"),
        }
    }
}

impl JobError {
    pub(super) fn blames_cartridge(&self) -> bool {
        matches!(self.blame(), Blame::Cartridge(_))
    }
}

pub(super) fn run_of(blob: Id, extent: &TapeExtent, range: Range<u64>) -> Run {
    Run { blob, copy: extent.copy, barcode: extent.barcode.clone(), range }
}
