//! What a drive's thread does between jobs: reading the drive's logs, acting on them, and the operator's errands.

use std::time::{Duration, Instant};

use tapecore::drive::{Advice, Alert, DriveError};

use super::{JobError, Worker};
use crate::model::Time;
use crate::mover::hardware::{Errand, HardwareError};
use crate::mover::report::Activity;

const POLL_WHEN_BUSY: Duration = Duration::from_secs(5);
const POLL_WHEN_IDLE: Duration = Duration::from_secs(30);
/// Cleaning wears the head and the cartridge, so a drive that keeps asking is left to the operator.
const BETWEEN_CLEANINGS: Duration = Duration::from_hours(24);

#[derive(Default)]
pub(super) struct Upkeep {
    /// `None` when a poll is due at once.
    polled: Option<Instant>,
    /// There has been work since then.
    worked: bool,
    cleaned: Option<Instant>,
}

impl Upkeep {
    pub(super) fn note_work(&mut self) {
        self.worked = true;
    }

    /// The alerts that go with a failure are worth having now.
    pub(super) fn note_failure(&mut self) {
        self.polled = None;
    }
}

impl Worker {
    pub(super) fn look_after_drive(&mut self) {
        self.gauges.publish_counters(&self.bay.drive.counters());
        let interval = if self.upkeep.worked { POLL_WHEN_BUSY } else { POLL_WHEN_IDLE };
        if self.upkeep.polled.is_none_or(|polled| polled.elapsed() >= interval) {
            self.check_health();
        }
        let (errand, wants_cleaning) = {
            let drive = &mut self.context.board.lock().drives[self.id];
            drive.care.lacks_encryption = self.bay.lacks_encryption;
            (drive.care.errand.take(), drive.care.needs_cleaning && drive.out_of_service.is_none())
        };
        if let Some((errand, reply)) = errand {
            let outcome = match errand {
                Errand::Clean => self.clean(),
                Errand::Enable => self.enable(),
            };
            // The operator may have stopped waiting.
            let _ = reply.send(outcome.map_err(|error| HardwareError::Failed(error.to_string())));
        } else if wants_cleaning && self.may_clean_unasked() {
            match self.clean() {
                Ok(()) => {}
                Err(JobError::Hardware(HardwareError::NoCleaningCartridge)) => {}
                Err(error) => tracing::warn!(%error, "the drive could not be cleaned"),
            }
        } else {
            return;
        }
        self.show(Activity::Idle);
        self.context.board.wake();
    }

    fn may_clean_unasked(&self) -> bool {
        self.bay.features.auto_clean
            && !self.context.board.stopping().is_cancelled()
            && self.upkeep.cleaned.is_none_or(|cleaned| cleaned.elapsed() >= BETWEEN_CLEANINGS)
            && self.context.board.lock().has_cleaner(&self.bay.library)
    }

    fn check_health(&mut self) {
        let was_in_service = self.is_in_service();
        let barcode = self.loaded.as_ref().map(|loaded| loaded.barcode.clone());
        match (self.read_logs(), barcode) {
            (Err(_), _) if !was_in_service => {}
            // A reset or a deferred error, after which nothing that was known about the tape holds.
            (Err(error), Some(barcode)) => _ = self.react(&barcode, &error.into()),
            (Err(error), None) if error.blames_drive() => self.take_out_of_service(&error.to_string()),
            (Err(error), None) => tracing::warn!(%error, "the drive's logs could not be read"),
            (Ok(_), _) if was_in_service && !self.is_in_service() => self.put_away(),
            (Ok(_), _) => {}
        }
        self.upkeep.polled = Some(Instant::now());
    }

    pub(super) fn is_in_service(&self) -> bool {
        self.context.board.lock().drives[self.id].out_of_service.is_none()
    }

    /// Polls, publishes and takes note of alerts, which the drive gives only once. It moves no cartridge.
    pub(super) fn read_logs(&mut self) -> Result<Vec<Alert>, DriveError> {
        (self.upkeep.polled, self.upkeep.worked) = (Some(Instant::now()), false);
        let statistics = self.bay.drive.poll_statistics()?;
        self.gauges.publish(&statistics);
        self.post(|drive| drive.care.needs_cleaning = statistics.needs_cleaning);
        let barcode = self.loaded.as_ref().map(|loaded| loaded.barcode.clone());
        for &alert in &statistics.alerts {
            let cause = format!("the drive raised TapeAlert {} ({})", alert.0, alert.name());
            tracing::warn!(barcode, "{cause}");
            self.post(|drive| drive.care.alerts.extend([(alert, Time::now())]));
            match (alert.advice(), &barcode) {
                (Advice::RetireCartridge, Some(barcode)) => {
                    self.note_failure(barcode, &JobError::Unexpected(cause));
                }
                (Advice::BrokenCartridge, Some(barcode)) => {
                    self.quarantine(barcode, cause.clone());
                    self.note_failure(barcode, &JobError::Unexpected(cause));
                }
                (Advice::FailDrive, _) if self.is_in_service() => {
                    tracing::error!("the drive is out of service: {cause}");
                    self.post(|drive| drive.out_of_service = Some(cause));
                }
                _ => {}
            }
        }
        Ok(statistics.alerts)
    }

    fn clean(&mut self) -> Result<(), JobError> {
        if self.bay.is_fed_by_hand() {
            return Err(HardwareError::NoRobot.into());
        }
        self.unload()?;
        self.show(Activity::Cleaning);
        let cleaner = match self.bay.fetch_cleaner() {
            Err(error @ HardwareError::NoCleaningCartridge) => return Err(error.into()),
            fetched => fetched,
        };
        self.upkeep.cleaned = Some(Instant::now());
        let alerts = match &cleaner {
            Ok(_) => self.bay.drive.wait_for_cleaning().and_then(|()| self.read_logs()),
            Err(_) => Ok(Vec::new()),
        };
        // Even a failed move may have left the cartridge in the drive.
        let returned = self.bay.put_back();
        if returned.is_err() {
            self.note_loaded(self.bay.holds().unwrap_or(None));
        }
        let cleaner = cleaner?;
        if alerts?.iter().any(|alert| alert.advice() == Advice::ReplaceCleaningCartridge) {
            let mut board = self.context.board.lock();
            board.libraries.entry(self.bay.library.clone()).or_default().stock.spent_cleaners.insert(cleaner.clone());
            self.upkeep.cleaned = None;
            return Err(HardwareError::Failed(format!("the cleaning cartridge {cleaner} is spent")).into());
        }
        self.gauges.count_cleaning();
        tracing::info!(cleaner, "the drive was cleaned");
        Ok(returned?)
    }

    fn enable(&mut self) -> Result<(), JobError> {
        if self.is_in_service() {
            return Ok(());
        }
        self.bay.reclaim()?;
        self.note_loaded(None);
        // These are the alerts of the trouble that has been seen to.
        self.read_logs()?;
        self.bad_cartridges.clear();
        self.failed_unloads = 0;
        self.post(|drive| drive.out_of_service = None);
        tracing::info!("the drive is back in service");
        Ok(())
    }
}
