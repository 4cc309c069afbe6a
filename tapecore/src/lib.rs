//! Tape, and nothing else: SCSI drivers, a virtual library and the LTFS format.

pub mod changer;
pub mod drive;
pub mod emulator;
pub mod ltfs;
pub mod order;
pub mod ring;
pub mod scsi;
