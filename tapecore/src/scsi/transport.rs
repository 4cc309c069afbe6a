//! The path to one device. Real hardware and the emulator differ only below this line.

use std::time::Duration;

/// SCSI status bytes.
pub mod status {
    pub const GOOD: u8 = 0x00;
    pub const CHECK_CONDITION: u8 = 0x02;
    pub const BUSY: u8 = 0x08;
    pub const RESERVATION_CONFLICT: u8 = 0x18;
    pub const QUEUE_FULL: u8 = 0x28;
}

/// The data phase of a command. It has no `Debug`, since it may hold an encryption key.
pub enum Data<'a> {
    None,
    In(&'a mut [u8]),
    Out(&'a [u8]),
}

impl Data<'_> {
    pub(crate) fn reborrow(&mut self) -> Data<'_> {
        match self {
            Data::None => Data::None,
            Data::In(buffer) => Data::In(buffer),
            Data::Out(bytes) => Data::Out(bytes),
        }
    }

    pub(crate) fn size(&self) -> usize {
        match self {
            Data::None => 0,
            Data::In(buffer) => buffer.len(),
            Data::Out(bytes) => bytes.len(),
        }
    }
}

/// The device's answer to a command.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Completion {
    pub status: u8,
    pub sense: Vec<u8>,
    /// Bytes moved in the data phase, as the adapter counted them. Some count wrongly.
    pub transferred: usize,
}

/// A command that got no answer from the device.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    /// The command may or may not have run.
    #[error("the link to the device failed: {0}")]
    Link(String),
    /// The command may have run in part.
    #[error("the kernel had no memory for the transfer")]
    OutOfMemory,
    #[error("the device is gone: {0}")]
    Gone(String),
    /// The command never left this machine.
    #[error("the command could not be sent: {0}")]
    NotSent(String),
}

/// Carries one command at a time to one device.
pub trait Transport {
    fn execute(&mut self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Result<Completion, TransportError>;

    /// The longest data phase that this path can carry.
    fn max_transfer_bytes(&self) -> usize;

    /// Waits between polls of a device that is not ready. A model of a device waits by its own clock.
    fn pause(&mut self, duration: Duration) {
        std::thread::sleep(duration);
    }
}

pub type BoxedTransport = Box<dyn Transport + Send>;
