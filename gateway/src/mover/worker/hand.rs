//! Asking a person for a cartridge. Without a barcode reader, only its label says which one was inserted.

use std::time::{Duration, Instant};

use tapecore::drive::DriveStatus;
use tapecore::ltfs::{self, Contents, Label};

use super::mount::describe;
use super::{Blame, JobError, Worker};
use crate::catalog::cartridges::Cartridge;
use crate::model::{CartridgeState, Time};
use crate::mover::hardware::HardwareError;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The job ends after this long, and is planned again if the cartridge is still the one most wanted.
const PATIENCE: Duration = Duration::from_secs(5);

impl Worker {
    /// Waits a while for the cartridge, and ejects any other.
    pub(super) fn receive(&mut self, wanted: &Cartridge) -> Result<(), JobError> {
        let began = Instant::now();
        while began.elapsed() < PATIENCE && !self.context.must_yield(self.id) {
            if self.bay.drive.status()? == DriveStatus::Loaded {
                let complaint = match self.examine(wanted) {
                    Ok(()) => {
                        self.post(|drive| drive.care.request = None);
                        self.last_complaint = None;
                        return Ok(());
                    }
                    Err(error) if error.blame() == Blame::Drive => return Err(error),
                    Err(error) => error.to_string(),
                };
                self.bay.drive.unload()?;
                self.last_complaint = Some(complaint);
            }
            self.ask_for(wanted);
            std::thread::sleep(POLL_INTERVAL);
        }
        Err(HardwareError::NotInserted(wanted.barcode.clone()).into())
    }

    fn examine(&mut self, wanted: &Cartridge) -> Result<(), JobError> {
        self.bay.make_ready()?;
        let contents = ltfs::probe(&mut self.bay.drive)?;
        let is_wanted = match (&contents, wanted.volume) {
            (Contents::Blank, _) if is_unused(wanted) => match self.bay.obstacle_to_writing()? {
                Some(obstacle) => return Err(JobError::Unexpected(obstacle.to_owned())),
                None => true,
            },
            (Contents::Ltfs(Label { uuid, .. }) | Contents::Unfinished { uuid }, Some(volume)) => *uuid == volume,
            _ => false,
        };
        if is_wanted { Ok(()) } else { Err(JobError::Foreign(describe(&contents))) }
    }

    fn ask_for(&self, wanted: &Cartridge) {
        let (barcode, drive) = (&wanted.barcode, &self.bay.name);
        let mut request = if is_unused(wanted) {
            format!("Insert a blank cartridge into drive {drive}, and write {barcode} on it")
        } else {
            format!("Insert cartridge {barcode} into drive {drive}")
        };
        if let Some(complaint) = &self.last_complaint {
            request = format!("{request}. The last one was ejected: {complaint}");
        }
        self.post(|drive| {
            if drive.care.standing_request() != Some(&request) {
                tracing::warn!("{request}");
            }
            drive.care.request = Some((request, Time::now()));
        });
    }
}

fn is_unused(cartridge: &Cartridge) -> bool {
    matches!(cartridge.state, CartridgeState::Blank | CartridgeState::Formatting)
}
