//! What an operator can ask of the site to keep its data safe, and what the site reports of that.

mod health;
mod policies;
mod repack;
mod room;
mod vault;
mod verify;

pub use health::{DamagedObject, UpkeepStatus};
pub use policies::{PolicyApplied, PolicyChange, PolicyList, PolicyReport};
pub use repack::{RepackReport, RepackRequest};
pub use room::{PoolRoom, Room, Shortage};
pub use vault::Ejected;
pub use verify::{CartridgeVerified, Verified, VerifyScope};

use super::ObjectError;
use crate::catalog::CatalogError;
use crate::catalog::cartridges::Cartridge;
use crate::mover::{HardwareError, Stopping, Survey};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UpkeepError {
    #[error("there is no cartridge {0:?}; `tapewell cartridge list` shows them all")]
    NoSuchCartridge(String),
    /// Nothing was changed.
    #[error("{0}")]
    Refused(String),
    #[error("{0}. The work goes on by itself once that is put right")]
    Blocked(String),
    #[error(transparent)]
    Stopping(#[from] Stopping),
    #[error(transparent)]
    Hardware(#[from] HardwareError),
    #[error(transparent)]
    Object(#[from] ObjectError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

fn known<'a>(survey: &'a Survey, barcode: &str) -> Result<&'a Cartridge, UpkeepError> {
    survey.get(barcode).ok_or_else(|| UpkeepError::NoSuchCartridge(barcode.to_owned()))
}
