//! The SMC driver: what is where in a library, and moving cartridges.

mod driver;
mod error;
mod inventory;
#[cfg(test)]
mod tests;

pub use crate::scsi::reply::{Element, ElementAddress};
pub use driver::Changer;
pub use error::ChangerError;
pub use inventory::Inventory;
