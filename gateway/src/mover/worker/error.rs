use tapecore::drive::DriveError;
use tapecore::ltfs::{LtfsError, ReadOnly};

use crate::catalog::CatalogError;
use crate::layout::LayoutError;
use crate::model::CartridgeState;
use crate::mover::hardware::HardwareError;

#[derive(Debug, thiserror::Error)]
pub(in crate::mover) enum JobError {
    #[error(transparent)]
    Tape(#[from] LtfsError),
    #[error(transparent)]
    Hardware(HardwareError),
    #[error(transparent)]
    Layout(LayoutError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Stopping(#[from] crate::mover::Stopping),
    /// The cartridge does not hold what the catalogue says.
    #[error("{0}")]
    Unexpected(String),
    #[error("it holds what this catalogue did not write; stop the server and run `tapewell rebuild --roll-forward`")]
    Ahead,
    /// The cartridge has lost its volume.
    #[error("{0}")]
    Displaced(String),
    #[error("its newest index is generation {found}, but {synced} was once synced")]
    Shortened { found: u64, synced: u64 },
    #[error("it holds {0}")]
    Foreign(String),
    #[error("the data at byte {offset} of an object does not match its checksum")]
    Checksum { offset: u64 },
    /// No fault of the cartridge that was wanted.
    #[error("another cartridge is stuck in the drive: {0}")]
    Obstructed(String),
    #[error("this drive cannot read it, and another is to try")]
    ForAnotherDrive,
}

impl From<DriveError> for JobError {
    fn from(error: DriveError) -> Self {
        Self::Tape(error.into())
    }
}

impl From<HardwareError> for JobError {
    fn from(error: HardwareError) -> Self {
        if let HardwareError::Drive(error) = error { error.into() } else { Self::Hardware(error) }
    }
}

impl From<LayoutError> for JobError {
    fn from(error: LayoutError) -> Self {
        if let LayoutError::Tape(error) = error { error.into() } else { Self::Layout(error) }
    }
}

/// What to do about a failure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Blame {
    /// Take it out of service.
    Drive,
    /// Put it in this state, which stops writes to it.
    Cartridge(CartridgeState),
    /// Try again after a rest.
    Nothing,
}

impl JobError {
    /// Nothing has failed: a drive that is fed by hand is still without its cartridge.
    pub(super) fn is_waiting_for_operator(&self) -> bool {
        matches!(self, Self::Hardware(HardwareError::NotInserted(_)))
    }

    /// Whether more may be gone than was being read or written.
    pub(super) fn casts_doubt_on_all(&self) -> bool {
        matches!(
            self,
            Self::Displaced(_) | Self::Shortened { .. } | Self::Tape(LtfsError::NotLtfs(_) | LtfsError::NoIndex)
        ) || matches!(self, Self::Tape(LtfsError::ReadOnly(_)))
            && self.blame() == Blame::Cartridge(CartridgeState::Suspect)
    }

    pub(super) fn blame(&self) -> Blame {
        use CartridgeState::{Foreign, Full, Suspect};
        match self {
            Self::Tape(LtfsError::Drive(error)) => match error {
                _ if error.blames_drive() => Blame::Drive,
                _ if error.blames_cartridge() => Blame::Cartridge(Suspect),
                DriveError::EndOfTape | DriveError::WriteProtected => Blame::Cartridge(Full),
                DriveError::PastEndOfData | DriveError::MissingEndOfData | DriveError::RecordTooLong { .. } => {
                    Blame::Cartridge(Suspect)
                }
                _ => Blame::Nothing,
            },
            Self::Tape(LtfsError::ReadOnly(ReadOnly::Protected | ReadOnly::Locked)) => Blame::Cartridge(Full),
            Self::Tape(
                LtfsError::ReadOnly(_)
                | LtfsError::NotLtfs(_)
                | LtfsError::NoIndex
                | LtfsError::DamagedIndex { .. }
                | LtfsError::MissingData { .. },
            )
            | Self::Unexpected(_)
            | Self::Displaced(_)
            | Self::Shortened { .. }
            | Self::Checksum { .. } => Blame::Cartridge(Suspect),
            Self::Tape(LtfsError::NotBlank(_)) | Self::Foreign(_) => Blame::Cartridge(Foreign),
            _ => Blame::Nothing,
        }
    }
}
