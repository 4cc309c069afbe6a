//! The driver, against faults injected into the emulator.

mod features;
mod reactions;
mod reference;

use super::*;
use crate::emulator::tests::{Bench, at, contents};
use crate::emulator::{Effect, Fault};
use crate::scsi::command::opcode::*;

impl Bench {
    /// With `a` flushed and `b` buffered.
    fn half_flushed() -> Self {
        let mut bench = Self::new();
        bench.write(&["a"]);
        bench.drive.flush(0).unwrap();
        bench.write(&["b"]);
        bench
    }

    fn strike(&self, opcode: u8, effect: Effect) {
        self.inject(Fault::new(effect).on_opcode(opcode));
    }

    /// The result of `work`, and the opcodes that it sent.
    fn traced<T>(&mut self, work: impl FnOnce(&mut Drive) -> T) -> (T, Vec<u8>) {
        self.library.controls().start_trace();
        let result = work(&mut self.drive);
        (result, self.library.controls().take_trace().into_iter().map(|command| command.cdb[0]).collect())
    }

    fn other_host(&self) -> Drive {
        Drive::open(self.library.drive_from_other_host(0).unwrap()).unwrap()
    }

    fn assert_refuses_to_write(&mut self) {
        let (results, sent) = self.traced(|drive| [drive.write(b"x"), drive.write_filemark(), drive.flush(0)]);
        assert!(results.iter().all(Result::is_err) && sent.is_empty(), "{results:?} after sending {sent:02X?}");
    }
}
