//! Faults of the power, the library and the disk, chosen by chance.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tapecore::emulator::{Device, Effect, Fault};
use tapecore::scsi::command::opcode;

use crate::seams::machine::{Failure, Mishap};

pub(super) trait Mishaps {
    fn power_cut(&mut self) -> Mishap;

    /// Of the library or the disk.
    fn mishap(&mut self) -> Mishap;

    fn library_fault(&mut self) -> Mishap {
        std::iter::repeat_with(|| self.mishap()).find(|mishap| matches!(mishap, Mishap::Library(_))).unwrap()
    }
}

impl Mishaps for StdRng {
    fn power_cut(&mut self) -> Mishap {
        let effect = Effect::PowerCut { keep: pick(self, &[0, 0, 1, 2, 3, 100]), torn: self.random_ratio(1, 3) };
        match self.random_range(0..4) {
            0 | 1 => Mishap::PowerCut { after: self.random_range(0..16) },
            2 => Mishap::Library(Fault::new(effect).after(self.random_range(0..80))),
            _ => Mishap::Library(aimed(self, effect, &[opcode::WRITE, opcode::WRITE_FILEMARKS])),
        }
    }

    fn mishap(&mut self) -> Mishap {
        use opcode::{LOAD_UNLOAD, LOCATE, READ, READ_POSITION, WRITE, WRITE_ATTRIBUTE, WRITE_FILEMARKS};
        let writes = [WRITE, WRITE_FILEMARKS];
        let disk = |failure, after, times| Mishap::Disk { failure, after, times };
        let (few, some) = (self.random_range(0..3), self.random_range(0..12));
        Mishap::Library(match self.random_range(0..16) {
            0 => return disk(Failure::FullCache, few, 1 + some),
            1 => return disk(Failure::FullDisk, some, 1 + 3 * few),
            2 => return disk(Failure::Fsync, few, 1),
            3 => return disk(Failure::Commit, some, 1 + few),
            4 | 5 => aimed(self, Effect::Medium, &writes),
            6 => aimed(self, Effect::Medium, &[READ, READ, LOCATE, LOAD_UNLOAD]),
            7 => aimed(self, Effect::Deferred, &[WRITE, WRITE_FILEMARKS, READ_POSITION]),
            8 => aimed(self, Effect::Reset, &[WRITE, WRITE_FILEMARKS, READ_POSITION, READ, WRITE_ATTRIBUTE]),
            9 => Fault::new(Effect::Reset).after(self.random_range(0..60)),
            // Early warning, well before the drive's own estimate.
            10 => aimed(self, Effect::Sense(0, 0x00, 0x02), &writes),
            11 => Fault::new(Effect::Hardware)
                .on_device(Device::Changer)
                .on_opcode(opcode::MOVE_MEDIUM)
                .after(few.into())
                .times(pick(self, &[1, 2, 4])),
            12 => Fault::new(Effect::LinkLost { ran: self.random() }).after(self.random_range(0..60)),
            13 => aimed(self, Effect::CorruptData, &[READ]),
            14 => aimed(self, Effect::Twice, &writes),
            _ => aimed(self, Effect::Hardware, &[WRITE, READ, LOCATE]),
        })
    }
}

fn aimed(rng: &mut StdRng, effect: Effect, opcodes: &[u8]) -> Fault {
    Fault::new(effect).on_opcode(pick(rng, opcodes)).after(rng.random_range(0..10))
}

fn pick<T: Copy>(rng: &mut StdRng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}
