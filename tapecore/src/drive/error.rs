/// Why a tape operation failed, sorted by what the caller should do next.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum DriveError {
    /// The cartridge is at fault: use another copy, or write to another cartridge.
    #[error("medium error: {0}")]
    Medium(String),
    /// The drive is at fault: take it out of service and move its work.
    #[error("drive failure: {0}")]
    Hardware(String),
    /// A reset, a deferred error or a broken link: everything since the last flush is void.
    #[error("the tape position and unflushed writes are lost: {0}")]
    PositionLost(String),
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
    Refused(String),
}
