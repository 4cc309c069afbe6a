//! What an operator can ask of one drive.

use super::Store;
pub(crate) use crate::mover::Errand;
use crate::mover::HardwareError;

impl Store {
    pub(crate) fn has_drive(&self, serial: &str) -> bool {
        self.mover.has_drive(serial)
    }

    /// Waits for the drive's present job to end, and then for the errand.
    pub(crate) async fn run_errand(&self, serial: &str, errand: Errand) -> Result<(), HardwareError> {
        self.mover.run_errand(serial, errand).await
    }
}
