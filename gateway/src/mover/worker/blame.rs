//! Telling a bad drive from a bad cartridge, so that neither ruins the others.

use tapecore::drive::DriveError;
use tapecore::ltfs::LtfsError;

use super::{Blame, JobError, Worker};
use crate::catalog::tape_extents::Cursor;
use crate::catalog::{cartridges, damage, repacks, verifications};
use crate::model::CartridgeState;

/// When this many cartridges fail in a row, the drive is the likelier cause, and must not ruin the rest.
const BAD_CARTRIDGES_TO_BLAME_DRIVE: usize = 3;

impl Worker {
    /// Deals with a failure that ended the work on a cartridge.
    pub(super) fn react(&mut self, barcode: &str, error: &JobError) -> Blame {
        let is_drives_error = matches!(error, JobError::Tape(LtfsError::Drive(_)));
        let blame = self.note_harm(barcode, error).unwrap_or_else(|| self.note_failure(barcode, error));
        if let Some(loaded) = &mut self.loaded {
            loaded.forget();
        }
        if blame == Blame::Cartridge(CartridgeState::Suspect) && !self.has_failed_elsewhere(barcode) {
            add_once(&mut self.bad_cartridges, barcode);
        }
        if blame == Blame::Drive {
            self.take_out_of_service(&error.to_string());
        } else if self.bad_cartridges.len() >= BAD_CARTRIDGES_TO_BLAME_DRIVE && is_drives_error {
            self.take_out_of_service(&all_failed(&self.bad_cartridges));
        } else if blame != Blame::Nothing {
            self.put_away();
        }
        blame
    }

    /// Deals with a failure that the cartridge could repeat in every drive. The second drive settles that it does.
    fn note_harm(&mut self, barcode: &str, error: &JobError) -> Option<Blame> {
        // The drive may have failed over the cartridge before, while making room for this one.
        let is_in_drive = self.loaded.as_ref().is_some_and(|loaded| loaded.barcode == barcode);
        if !is_in_drive || !matches!(error, JobError::Tape(LtfsError::Drive(error)) if error.may_harm_drives()) {
            return None;
        }
        let is_first = *self.context.board.lock().harmed.entry(barcode.to_owned()).or_insert(self.id) == self.id;
        // One drive's failure is no reason to give up a blank.
        if is_first && !self.cartridge(barcode).is_ok_and(|cartridge| cartridge.holds_our_data()) {
            return None;
        }
        let blame = self.note_failure(barcode, &JobError::Unexpected(error.to_string()));
        // It is not verified unasked, since that could harm the next drive.
        if !is_first || error.blames_cartridge() && !self.is_mounted(barcode) {
            self.doubt_all(barcode);
        }
        if is_first {
            return Some(error.blame());
        }
        self.quarantine(barcode, format!("two drives have failed on it, the second with {error}"));
        Some(blame)
    }

    /// Keeps a cartridge out of every drive for as long as it stays in the library.
    pub(super) fn quarantine(&self, barcode: &str, cause: String) {
        if !self.bay.is_fed_by_hand() {
            let mut board = self.context.board.lock();
            let library = board.libraries.entry(self.bay.library.clone()).or_default();
            library.stock.quarantined.insert(barcode.to_owned(), cause);
        }
    }

    /// Logs a failure, and stops writes to a cartridge that is to blame.
    pub(super) fn note_failure(&mut self, barcode: &str, error: &JobError) -> Blame {
        let blame = error.blame();
        self.metrics.failures.inc();
        self.upkeep.note_failure();
        if let Blame::Cartridge(state) = blame {
            tracing::error!(barcode, %error, "the cartridge is now {state}, and will not be written");
            if let Some(loaded) = self.loaded.as_mut().filter(|loaded| loaded.barcode == barcode) {
                loaded.abandon_volume();
            }
            let is_suspect = state == CartridgeState::Suspect;
            let is_all_in_doubt = error.casts_doubt_on_all()
                || is_suspect && matches!(error, JobError::Tape(_)) && !self.is_mounted(barcode);
            let (named, note) = (barcode.to_owned(), error.to_string());
            let recorded = self.write(async move |tx| {
                if cartridges::note_failure(&tx, &named, state, &note).await? && is_suspect {
                    repacks::announce_suspect(&tx, &named).await?;
                }
                if is_all_in_doubt { verifications::raise_alarm(&tx, &named).await } else { Ok(()) }
            });
            if let Err(error) = recorded {
                tracing::error!(barcode, %error, "the cartridge's state could not be recorded");
            }
            if is_all_in_doubt {
                self.doubt_all(barcode);
            }
        } else {
            tracing::warn!(barcode, %error, "work on the cartridge failed, and will be tried again");
        }
        blame
    }

    /// Has what the cache holds whole of a cartridge written again, since it could be evicted before a verification ends.
    fn doubt_all(&self, barcode: &str) {
        let named = barcode.to_owned();
        let marked = self.write(async move |tx| cartridges::set_lost_records(&tx, &named, true).await);
        let mut next = marked.map(|()| Some(Cursor::default()));
        while let Ok(Some(after)) = next {
            let (barcode, policies) = (barcode.to_owned(), self.context.upkeep.policies.clone());
            next = self.write(async move |tx| damage::record_cached(&tx, &policies, &barcode, after).await);
        }
        if let Err(error) = next {
            tracing::error!(barcode, %error, "the doubt about the cartridge's copies could not be recorded");
        }
    }

    /// Gives back a failure to read if it is to count as damage to the cartridge. Any other ends the job.
    pub(super) fn fault_of_cartridge(&mut self, barcode: &str, error: JobError) -> Result<JobError, JobError> {
        if !error.blames_cartridge() {
            return Err(error);
        }
        if matches!(error, JobError::Tape(LtfsError::Drive(_))) && !self.has_failed_elsewhere(barcode) {
            add_once(&mut self.unread_cartridges, barcode);
        }
        if self.unread_cartridges.len() >= BAD_CARTRIDGES_TO_BLAME_DRIVE {
            let cause = all_failed(&std::mem::take(&mut self.unread_cartridges));
            return Err(DriveError::Hardware(cause.into()).into());
        }
        let is_unreadable = match &error {
            JobError::Tape(LtfsError::Drive(error)) => error.is_unreadable(),
            error => matches!(error, JobError::Tape(LtfsError::DamagedIndex { .. })),
        };
        if is_unreadable && self.context.board.lock().may_hand_over(barcode, self.id) {
            self.note_failure(barcode, &error);
            return Err(JobError::ForAnotherDrive);
        }
        Ok(error)
    }

    /// Returns the cartridge to its slot, from where the work that still waits for it takes it to another drive.
    pub(super) fn hand_over(&mut self, barcode: &str) {
        tracing::warn!(barcode, "another drive will try to read the cartridge");
        self.put_away();
        self.context.board.lock().handed_over.insert(barcode.to_owned(), self.id);
        self.context.upkeep.wake();
    }

    fn has_failed_elsewhere(&self, barcode: &str) -> bool {
        let board = self.context.board.lock();
        [&board.handed_over, &board.harmed].iter().any(|drives| drives.get(barcode).is_some_and(|id| *id != self.id))
    }
}

fn add_once(barcodes: &mut Vec<String>, barcode: &str) {
    if !barcodes.iter().any(|known| known == barcode) {
        barcodes.push(barcode.to_owned());
    }
}

fn all_failed(barcodes: &[String]) -> String {
    format!("cartridges {} all failed in it", barcodes.join(", "))
}
