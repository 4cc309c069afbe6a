//! Telling a drive that reads badly from a cartridge that does: what one drive cannot read, a second gets to try.

use tapecore::ltfs::LtfsError;

use super::{BAD_CARTRIDGES_TO_BLAME_DRIVE, JobError, Worker};

impl Worker {
    /// Gives back a failure to read if it is to count as damage to the cartridge. Any other ends the job.
    pub(super) fn fault_of_cartridge(&mut self, barcode: &str, error: JobError) -> Result<JobError, JobError> {
        if !error.blames_cartridge() || self.is_to_blame(barcode, &error) {
            return Err(error);
        }
        if matches!(&error, JobError::Tape(LtfsError::Drive(error)) if error.is_unreadable())
            && self.context.board.lock().may_hand_over(barcode, self.id)
        {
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

    /// Whether the drive has now failed on so many cartridges that the error is to end its job, and its service.
    fn is_to_blame(&mut self, barcode: &str, error: &JobError) -> bool {
        if matches!(error, JobError::Tape(LtfsError::Drive(_)))
            && !self.unread_cartridges.iter().any(|it| it == barcode)
        {
            self.unread_cartridges.push(barcode.to_owned());
        }
        let is_to_blame = self.unread_cartridges.len() >= BAD_CARTRIDGES_TO_BLAME_DRIVE;
        if is_to_blame {
            self.bad_cartridges = std::mem::take(&mut self.unread_cartridges);
        }
        is_to_blame
    }
}
