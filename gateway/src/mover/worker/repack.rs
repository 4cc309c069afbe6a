//! What a repack asks of a drive beside reading objects: holding the cartridge against the catalogue, and erasing it.

use tapecore::drive::Tape;
use tapecore::ltfs::{Contents, Label, Volume};

use super::{JobError, Worker};

use crate::catalog::repacks::{self, Repack};
use crate::model::HoldCause;
use crate::mover::report::Activity;
use crate::witness::{Comparison, Conclusion, LeaveToErase};

impl Worker {
    /// Queues the records that must outlive the cartridge, and notes early what will stop its erasure.
    pub(super) fn carry_records(&mut self, repack: &Repack) -> Result<(), JobError> {
        let barcode = &repack.barcode;
        let (outcome, failure) = match self.begin_reading(barcode) {
            Ok(_) => (self.with_records(barcode, |worker, volume| worker.compare(repack, volume))?, None),
            Err(error) if error.blames_cartridge() => (Err(format!("it cannot be mounted: {error}")), Some(error)),
            Err(JobError::Ahead) => {
                let barcode = barcode.clone();
                return Ok(self.write(async move |tx| repacks::cancel(&tx, &barcode).await)?);
            }
            Err(error) => return Err(error),
        };
        if let Ok(conclusion) = &outcome {
            let mut holds = if let Conclusion::Hold(holds) = conclusion { holds.clone() } else { Vec::new() };
            // Its objects have yet to move.
            holds.retain(|hold| !matches!(hold.cause, HoldCause::Needed | HoldCause::InDoubt));
            let barcode = barcode.clone();
            self.write(async move |tx| repacks::hold(&tx, &barcode, holds).await)?;
        }
        self.runtime.block_on(self.context.end_records(repack, outcome.err()))?;
        failure.map_or(Ok(()), Err)
    }

    fn compare(&mut self, repack: &Repack, volume: &Volume) -> Result<Conclusion, JobError> {
        // What can be read is carried forward even if some cannot.
        let indexed = match self.cartridge(&repack.barcode)?.has_indexed_records() {
            true => Ok(()),
            false => self.index_records(&repack.barcode, volume),
        };
        if indexed.as_ref().is_err_and(|error| !error.blames_cartridge()) {
            return indexed.map(|()| Conclusion::Wait);
        }
        let (context, runtime) = (self.context.clone(), self.runtime.clone());
        let mut comparison =
            runtime.block_on(Comparison::begin(&context.catalog, &context.upkeep.policies, repack, volume))?;
        self.read_lines(volume, &mut |lines| Ok(runtime.block_on(comparison.add(lines))?))?;
        indexed?;
        Ok(runtime.block_on(comparison.conclude())?)
    }

    /// Looks for the deletions that an erasure is held for.
    pub(super) fn look_for_deletions(&mut self, barcode: &str) -> Result<(), JobError> {
        let outcome = match self.begin_reading(barcode) {
            Ok(_) => self.with_records(barcode, |worker, volume| worker.index_records(barcode, volume)).map(drop),
            Err(error) => Err(error),
        };
        if outcome.as_ref().is_err_and(|error| !error.blames_cartridge()) {
            return outcome;
        }
        let barcode = barcode.to_owned();
        // It has given what it can.
        self.write(async move |tx| repacks::note_indexed(&tx, &barcode).await)?;
        outcome
    }

    pub(super) fn compare_and_erase(&mut self, repack: &Repack) -> Result<(), JobError> {
        let (cartridge, barcode) = (self.cartridge(&repack.barcode)?, repack.barcode.clone());
        let contents = self.load(&barcode)?;
        // It is blank already if an earlier erasure was cut off before it could be recorded.
        if contents != Contents::Blank {
            let label = self.expect_volume(&cartridge, contents)?;
            self.show(Activity::Reading);
            match self.with_records(&barcode, |worker, volume| worker.compare(repack, volume))? {
                Ok(Conclusion::Erase(leave)) if self.is_still_due(&barcode)? => self.erase(&label, leave)?,
                Ok(Conclusion::Wait) => {
                    return Ok(self.write(async move |tx| repacks::await_records(&tx, &barcode).await)?);
                }
                Ok(Conclusion::Hold(holds)) => {
                    holds.iter().for_each(|hold| tracing::warn!(barcode, "the cartridge is not erased, since {hold}"));
                    return Ok(self.write(async move |tx| repacks::hold(&tx, &barcode, holds).await)?);
                }
                Ok(Conclusion::Erase(_)) | Err(_) => return Ok(()),
            }
        }
        tracing::info!(barcode, "the cartridge is erased, and counts as blank");
        Ok(self.write(move |tx| async move { repacks::note_erased(&tx, &barcode).await })?)
    }

    /// Asked in a write, which a node that has lost its place cannot make. A cancel comes too late from here on.
    fn is_still_due(&self, barcode: &str) -> Result<bool, JobError> {
        let (barcode, context) = (barcode.to_owned(), self.context.clone());
        Ok(self.write(async move |tx| match repacks::get(&tx, &barcode).await? {
            Some(repack) => context.may_erase(&tx, &repack).await,
            None => Ok(false),
        })?)
    }

    /// The only place where a volume with data is erased.
    fn erase(&mut self, loaded: &Label, leave: LeaveToErase) -> Result<(), JobError> {
        if loaded.uuid != leave.volume() {
            return Err(JobError::Unexpected("another volume was compared than the one that is loaded".to_owned()));
        }
        if let Some(loaded) = &mut self.loaded {
            loaded.abandon_volume();
            loaded.forget();
        }
        self.show(Activity::Formatting);
        Ok(self.bay.drive.format_two_partitions()?)
    }
}
