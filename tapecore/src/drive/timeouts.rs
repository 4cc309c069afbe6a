//! How long each command may take. An expiry makes the kernel reset the device, so these are generous.

use std::time::Duration;

use crate::scsi::command::opcode;

/// A new LTO-9 cartridge is calibrated on its first load, and again by a format, for up to 132 minutes.
pub(super) const LONGEST_LOAD: Duration = Duration::from_secs(9000);

#[derive(Debug, Default)]
pub(super) struct Timeouts {
    pub generation: Option<u8>,
    /// The drive's own figures, in seconds. An opcode with service actions appears more than once.
    pub recommended: Vec<(u8, u64)>,
}

impl Timeouts {
    pub fn of(&self, code: u8) -> Duration {
        let own = self.recommended.iter().filter(|&&(candidate, _)| candidate == code).map(|&(_, seconds)| seconds);
        let timeout = Duration::from_secs(own.max().unwrap_or_else(|| self.usual_seconds(code)).max(60));
        let may_calibrate = matches!(code, opcode::LOAD_UNLOAD | opcode::FORMAT_MEDIUM | opcode::SET_CAPACITY)
            && self.generation.is_none_or(|generation| generation == 9);
        if may_calibrate { timeout.max(LONGEST_LOAD) } else { timeout }
    }

    fn usual_seconds(&self, code: u8) -> u64 {
        let by_generation: [u64; 6] = match code {
            opcode::WRITE => [1920, 1920, 1920, 1680, 1680, 1560],
            opcode::WRITE_FILEMARKS => [1740, 1740, 1920, 1680, 1680, 1680],
            opcode::READ => [1920, 1920, 2340, 2340, 2340, 2340],
            opcode::LOCATE | opcode::SPACE => [2700, 2940, 2940, 2940, 2940, 3940],
            opcode::REWIND => [780, 780, 780, 660, 660, 600],
            opcode::LOAD_UNLOAD => [1020, 1020, 1020, 960, 960, 960],
            opcode::FORMAT_MEDIUM => [1980, 3840, 3240, 3240, 3240, 3240],
            opcode::SET_CAPACITY => [960; 6],
            // These may wait for the write buffer to drain or for the tape to move.
            opcode::MODE_SELECT | opcode::SECURITY_IN | opcode::SECURITY_OUT | opcode::MAINTENANCE_OUT => [300; 6],
            _ => [60; 6],
        };
        let known = self.generation.and_then(|generation| by_generation.get(usize::from(generation).checked_sub(5)?));
        known.or(by_generation.iter().max()).copied().unwrap_or(60)
    }
}
