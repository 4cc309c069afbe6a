//! Persistent reservations, which keep every other host away from a drive.

use super::error::optional;
use super::{Drive, DriveError};
use crate::scsi::Data;
use crate::scsi::command::{Command, ReserveAction, put};
use crate::scsi::reply::parse_reservation_holder;

impl Drive {
    /// Reserves the drive under a key that stays the same for this host, and is not zero. The reservation outlives
    /// a crash, and the same key takes it up again. False if the drive has no reservations.
    pub fn reserve(&mut self, key: u64) -> Result<bool, DriveError> {
        if optional(self.reserve_out(ReserveAction::RegisterRegardless, 0, key))?.is_none() {
            return Ok(false);
        }
        match self.reserve_out(ReserveAction::Reserve, key, 0) {
            Err(DriveError::Reserved(_)) => match self.reservation_holder()? {
                // Ours, made over another path before a restart.
                Some(holder) if holder == key => self.reserve_out(ReserveAction::PreemptAndAbort, key, key)?,
                holder => {
                    let cause = format!("its reservation key is {:016x}", holder.unwrap_or(0));
                    return Err(DriveError::Reserved(cause.into()));
                }
            },
            result => result?,
        }
        self.reservation_key = Some(key);
        Ok(true)
    }

    /// Gives up a reservation made by [`Drive::reserve`], if there is one.
    pub fn release(&mut self) -> Result<(), DriveError> {
        let Some(key) = self.reservation_key.take() else {
            return Ok(());
        };
        self.reserve_out(ReserveAction::Release, key, 0)?;
        self.reserve_out(ReserveAction::RegisterRegardless, 0, 0)
    }

    /// The key under which the drive is reserved.
    pub fn reservation_holder(&mut self) -> Result<Option<u64>, DriveError> {
        match optional(self.query(&Command::read_reservation(24), 24))? {
            Some(reply) => Ok(parse_reservation_holder(&reply)?),
            None => Ok(None),
        }
    }

    fn reserve_out(&mut self, action: ReserveAction, own_key: u64, other_key: u64) -> Result<(), DriveError> {
        let mut parameters = [0; 24];
        put(&mut parameters, 0, 8, own_key);
        put(&mut parameters, 8, 8, other_key);
        self.run(&Command::reserve(action), Data::Out(&parameters)).map(drop)
    }
}
