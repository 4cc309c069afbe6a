//! A virtual library that answers SCSI commands, with a file for each cartridge. See `docs/virtual-library.md`.

mod cartridge;
mod clock;
mod config;
mod controls;
mod error;
mod fault;
mod library;
mod lock;
mod lone;
mod mechanics;
mod port;
mod request;
mod robot;
mod shelf;
mod target;
#[cfg(test)]
pub(crate) mod tests;

pub use cartridge::{create_cartridge, create_full_cartridge, is_cartridge_file};
pub use config::{DriveModel, LibraryConfig};
pub use controls::{Controls, Traced};
pub use error::EmulatorError;
pub use fault::{Device, Effect, Fault, save_faults};
pub use library::VirtualLibrary;
pub use lone::{Access, LoneDrive, blank_drive, open_cartridge, open_paced_cartridge};
pub use mechanics::Activity;
