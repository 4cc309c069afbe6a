use std::fmt;

use crate::scsi::reply::ParseError;
use crate::scsi::{Sense, SenseKey};

/// What went wrong, in words, with the sense data if a device gave any. Made from text with `into()`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cause {
    text: String,
    sense: Option<Sense>,
}

impl Cause {
    pub(crate) fn sensed(during: impl fmt::Display, sense: Sense) -> Self {
        Self { text: format!("{sense} in {during}"), sense: Some(sense) }
    }

    pub fn sense(&self) -> Option<Sense> {
        self.sense
    }
}

impl From<String> for Cause {
    fn from(text: String) -> Self {
        Self { text, sense: None }
    }
}

impl From<&str> for Cause {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Why a tape operation failed, sorted by what the caller should do next.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum DriveError {
    /// The cartridge is at fault: use another copy, or write to another cartridge.
    #[error("medium error: {0}")]
    Medium(Cause),
    /// The drive is at fault: take it out of service and move its work.
    #[error("drive failure: {0}")]
    Hardware(Cause),
    /// A reset, a deferred error or a broken link: everything since the last flush is void.
    #[error("the tape position and unflushed writes are lost: {0}")]
    PositionLost(Cause),
    /// The physical end of the partition. The record was not written.
    #[error("the physical end of the tape was reached")]
    EndOfTape,
    /// The partition has no end-of-data mark, as after an interrupted write. The head is past the last readable object.
    #[error("the end-of-data mark is missing")]
    MissingEndOfData,
    /// The target of a locate lies past the end of data, where the head now is.
    #[error("the block lies past the end of the recorded data")]
    PastEndOfData,
    /// The record did not fit the buffer. The head has passed it.
    #[error("a record of {length} bytes is longer than the read buffer")]
    RecordTooLong { length: usize },
    #[error("the cartridge is write-protected")]
    WriteProtected,
    #[error("there is no cartridge in the drive")]
    NoCartridge,
    /// The drive lacks the feature or rejected the command.
    #[error("the drive refused the command: {0}")]
    Refused(Cause),
    /// This drive cannot use the cartridge, or it is damaged: do not cycle it through other drives.
    #[error("the cartridge cannot be used: {0}")]
    Unusable(Cause),
    /// Stop and tell an operator. Taking the drive back could put two writers on one tape.
    #[error("another host has reserved the drive: {0}")]
    Reserved(Cause),
    /// Neither drive nor cartridge is at fault.
    #[error("the encryption key {id:?} is needed, and is not among the keys given; import it from your key export")]
    MissingKey { id: String },
}

impl DriveError {
    /// The cartridge should be marked suspect and take no more writes.
    pub fn blames_cartridge(&self) -> bool {
        matches!(self, Self::Medium(_) | Self::Unusable(_)) || self.lost_to(SenseKey::MEDIUM)
    }

    /// A block could not be read or found, which another drive may yet manage.
    pub fn is_unreadable(&self) -> bool {
        matches!(self, Self::Medium(Cause { sense: Some(sense), .. }) if matches!(sense.code(), (3, 0x11 | 0x14, _)))
    }

    /// The cartridge may have caused a failure that it would cause in every other drive too.
    pub fn may_harm_drives(&self) -> bool {
        match self {
            Self::Unusable(_) => true,
            // A wrong checksum on the link says nothing of the tape.
            Self::Hardware(Cause { sense: Some(sense), .. }) => {
                sense.key == SenseKey::HARDWARE && sense.code().1 != 0x10
            }
            _ => false,
        }
    }

    /// The drive should be taken out of service.
    pub fn blames_drive(&self) -> bool {
        matches!(self, Self::Hardware(_) | Self::Reserved(_)) || self.lost_to(SenseKey::HARDWARE)
    }

    fn lost_to(&self, key: SenseKey) -> bool {
        matches!(self, Self::PositionLost(cause) if cause.sense.is_some_and(|sense| sense.key == key))
    }
}

impl From<ParseError> for DriveError {
    fn from(error: ParseError) -> Self {
        Self::Hardware(error.to_string().into())
    }
}

/// Turns the refusal of an optional feature into its absence.
pub(super) fn optional<T>(result: Result<T, DriveError>) -> Result<Option<T>, DriveError> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(DriveError::Refused(_)) => Ok(None),
        Err(error) => Err(error),
    }
}
