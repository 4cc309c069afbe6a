//! SCSI as tape drives and changers speak it: commands, replies, sense data and the path to a device.

pub mod command;
mod discovery;
pub(crate) mod exchange;
pub mod reply;
mod sense;
mod sg;
#[cfg(test)]
mod tests;
mod transport;

pub use discovery::{Attached, OpenError, discover, lacks_sg_driver, open_node, open_serial};
pub use sense::{Sense, SenseKey};
pub use transport::{BoxedTransport, Completion, Data, Transport, TransportError, status};
