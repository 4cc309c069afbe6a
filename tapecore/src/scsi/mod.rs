//! SCSI as tape drives and changers speak it: commands, replies, sense data and the path to a device.

pub mod command;
pub(crate) mod exchange;
pub mod reply;
mod sense;
mod transport;

pub use sense::{Sense, SenseKey};
pub use transport::{BoxedTransport, Completion, Data, Transport, TransportError, status};
