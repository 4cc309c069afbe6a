use crate::drive::Cause;
use crate::scsi::reply::ParseError;

/// Why the changer failed. After any failed move, take the inventory again before planning another.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ChangerError {
    /// The source is empty, the destination full or the address unknown.
    #[error("the library is not as it was last seen: {0}")]
    Stale(Cause),
    /// Unload the drive first.
    #[error("the drive still holds on to the cartridge: {0}")]
    NotEjected(Cause),
    /// A door is open, a magazine is out or the library is offline. Try again later.
    #[error("the library needs an operator: {0}")]
    NeedsOperator(Cause),
    /// The cartridge could be at either end, or in the picker.
    #[error("the robot failed: {0}")]
    Failed(Cause),
    #[error("the changer refused the command: {0}")]
    Refused(Cause),
}

impl From<ParseError> for ChangerError {
    fn from(error: ParseError) -> Self {
        Self::Failed(error.to_string().into())
    }
}
