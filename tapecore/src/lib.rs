//! Tape, and nothing else: SCSI drivers, a virtual library and the LTFS format.

pub mod drive;
pub mod ltfs;
