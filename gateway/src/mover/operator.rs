//! What an operator can ask of drives and robots.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::hardware::{Errand, HardwareError, Robot, Supply};
use super::{Mover, inventory};

impl Mover {
    pub(crate) fn has_drive(&self, serial: &str) -> bool {
        self.context.board.lock().drives.iter().any(|drive| drive.name == serial)
    }

    /// Waits for the drive's present job to end, and then for the errand.
    pub(crate) async fn run_errand(&self, serial: &str, errand: Errand) -> Result<(), HardwareError> {
        let (reply, outcome) = oneshot::channel();
        {
            let mut board = self.context.board.lock();
            let drive = board.drives.iter_mut().find(|drive| drive.name == serial);
            let drive = drive.ok_or_else(|| HardwareError::UnknownDrive(serial.to_owned()))?;
            if drive.care.errand.is_some() {
                return Err(HardwareError::Failed(format!("drive {serial} has another request waiting")));
            }
            (drive.care.errand, drive.must_yield) = (Some((errand, reply)), true);
        }
        let outcome = self.context.board.stopping().run_until_cancelled(outcome).await.and_then(Result::ok);
        outcome.unwrap_or_else(|| Err(HardwareError::Failed("the server is shutting down".to_owned())))
    }

    /// Moves a cartridge from its slot to a mail slot, and says which, from 1. It then counts as absent.
    pub(crate) async fn export(&self, barcode: &str) -> Result<usize, HardwareError> {
        let library = self.context.board.lock().library_with(barcode).cloned();
        let library = library.ok_or_else(|| HardwareError::NotShelved(barcode.to_owned()))?;
        let robot = self.robots().find(|robot| robot.library == library).ok_or(HardwareError::NoRobot)?;
        let barcode = barcode.to_owned();
        self.with_robot(robot, move |robot| robot.export(&barcode)).await
    }

    /// Moves what is in the mail slots of every library to free slots, and names it.
    pub(crate) async fn import(&self) -> Result<Vec<String>, HardwareError> {
        let mut imported = Vec::new();
        for robot in self.robots() {
            imported.extend(self.with_robot(robot, Robot::import).await?);
        }
        self.wake();
        Ok(imported)
    }

    fn robots(&self) -> impl Iterator<Item = &Arc<Robot>> {
        self.libraries
            .iter()
            .filter_map(|library| if let Supply::Robot(robot) = &library.supply { Some(robot) } else { None })
    }

    /// The catalogue knows of the moves by the time that this returns.
    async fn with_robot<T: Send + 'static>(
        &self,
        robot: &Arc<Robot>,
        work: impl FnOnce(&Robot) -> Result<T, HardwareError> + Send + 'static,
    ) -> Result<T, HardwareError> {
        let failed = |error: &dyn ToString| HardwareError::Failed(error.to_string());
        let working = Arc::clone(robot);
        let outcome = tokio::task::spawn_blocking(move || work(&working)).await.map_err(|error| failed(&error))?;
        inventory::record(&self.context, &robot.library).await.map_err(|error| failed(&error))?;
        outcome
    }
}
