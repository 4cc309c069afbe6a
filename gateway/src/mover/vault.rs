//! Taking a cartridge out of use, out of its drive, and out of the library.

use std::time::Duration;

use super::board::{Board, Unreachable};
use super::scheduler::Doing;
use super::{HardwareError, Mover, Stopping};
use crate::model::Time;

const POLL: Duration = Duration::from_millis(50);

/// While it lasts, no new job is given the cartridge.
struct Leaving<'a> {
    board: &'a Board,
    barcode: &'a str,
}

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.board.lock().leaving.remove(self.barcode);
        self.board.wake();
    }
}

impl Mover {
    /// Waits for the job on a cartridge to reach a boundary, and moves it to a mail slot. Says which, from 1.
    pub(crate) async fn eject(&self, barcode: &str) -> Result<usize, HardwareError> {
        let board = &self.context.board;
        if let Err(Unreachable::Elsewhere(node)) = board.reach(barcode) {
            return Err(HardwareError::Failed(format!("cartridge {barcode} is with node {node}; eject it there")));
        }
        if !board.lock().leaving.insert(barcode.to_owned()) {
            return Err(HardwareError::Failed(format!("cartridge {barcode} is being ejected already")));
        }
        let _leaving = Leaving { board, barcode };
        // The plan that is under way may still give it a job.
        let mut plans = board.plans();
        let first_informed_plan = *plans.borrow_and_update() + 2;
        loop {
            let is_informed = *plans.borrow() >= first_informed_plan;
            if !hurry_out(board, barcode)? && is_informed {
                break;
            }
            board.wake();
            let waited = board.stopping().run_until_cancelled(tokio::time::sleep(POLL)).await;
            waited.ok_or_else(|| HardwareError::Failed(Stopping.to_string()))?;
        }
        let mail_slot = self.export(barcode).await?;
        self.context.upkeep.wake();
        Ok(mail_slot)
    }
}

/// Whether a drive still has the cartridge.
fn hurry_out(board: &Board, barcode: &str) -> Result<bool, HardwareError> {
    let mut board = board.lock();
    let holder = board.drives.iter_mut().find(|drive| {
        drive.loaded.as_deref() == Some(barcode) || matches!(&drive.doing, Doing::Job(job) if job.barcode == barcode)
    });
    let Some(drive) = holder else { return Ok(false) };
    match &mut drive.doing {
        Doing::Nothing { .. } if drive.out_of_service.is_some() => {
            return Err(HardwareError::Failed(format!("it is stuck in drive {}, which has failed", drive.name)));
        }
        // The scheduler unloads what has been idle for long enough.
        Doing::Nothing { since } => *since = Time(i64::MIN),
        Doing::Job(_) => drive.must_yield = true,
        Doing::Unloading => {}
    }
    Ok(true)
}
