//! Faults to inject, from code or from a file in the library's directory.

use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::EmulatorError;
use crate::drive::Position;
use crate::scsi::command::opcode;

const FAULTS_FILE: &str = "faults.json";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Device {
    Changer,
    /// Counted from 0.
    Drive(usize),
}

/// What happens to a command that a fault matches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Effect {
    /// The medium error that suits the command. In a write, unflushed writes are lost.
    Medium,
    /// An internal failure of a drive, or a robot that fails to move.
    Hardware,
    /// Unflushed writes are lost, and the command reports a deferred write error without running.
    Deferred,
    /// A reset just before the command: the buffer, the position, the modes and the key are lost.
    Reset,
    /// The whole library loses power just before the command. The first `keep` unflushed objects of this drive
    /// had reached the tape, and with `torn` no end-of-data mark follows them.
    PowerCut {
        keep: u64,
        torn: bool,
    },
    /// Key, code and qualifier. With keys 0 and 1 the command runs first; with any other it does not run.
    Sense(u8, u8, u8),
    /// This status byte, without running.
    Status(u8),
    /// The host never learns whether the command ran.
    LinkLost {
        ran: bool,
    },
    OutOfMemory {
        ran: bool,
    },
    /// The kernel sends the command twice, as it does when a signal interrupts it.
    Twice,
    /// A bit flips between host and drive, where block protection can see it.
    CorruptLink,
    /// A read returns a flipped bit that nothing in the drive notices.
    CorruptData,
    /// The command runs, and this TapeAlert flag goes up.
    Alert(u8),
}

/// An effect, and the commands that it strikes. Without conditions, that is the very next command.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    effect: Effect,
    device: Option<Device>,
    barcode: Option<String>,
    opcode: Option<u8>,
    partition: Option<u8>,
    /// First and last.
    blocks: Option<(u64, u64)>,
    /// Matching commands to let through first.
    #[serde(default)]
    after: u64,
    /// Once, unless given.
    times: Option<u64>,
    #[serde(default)]
    always: bool,
}

/// A command about to run.
pub(super) struct Occasion<'a> {
    pub device: Device,
    pub opcode: u8,
    pub barcode: Option<&'a str>,
    pub head: Option<Position>,
}

impl Fault {
    pub fn new(effect: Effect) -> Self {
        Self {
            effect,
            device: None,
            barcode: None,
            opcode: None,
            partition: None,
            blocks: None,
            after: 0,
            times: None,
            always: false,
        }
    }

    /// Blocks that can never be read.
    pub fn unreadable(barcode: &str, partition: u8, blocks: RangeInclusive<u64>) -> Self {
        Self::new(Effect::Medium).on_cartridge(barcode).on_opcode(opcode::READ).at_blocks(partition, blocks).always()
    }

    pub fn on_device(self, device: Device) -> Self {
        Self { device: Some(device), ..self }
    }

    /// While this cartridge is loaded, or is the one that the robot is to move.
    pub fn on_cartridge(self, barcode: &str) -> Self {
        Self { barcode: Some(barcode.to_owned()), ..self }
    }

    pub fn on_opcode(self, opcode: u8) -> Self {
        Self { opcode: Some(opcode), ..self }
    }

    /// While the head is before one of these blocks. Unless an opcode is given, only in reads and writes.
    pub fn at_blocks(self, partition: u8, blocks: RangeInclusive<u64>) -> Self {
        Self { partition: Some(partition), blocks: Some(blocks.into_inner()), ..self }
    }

    /// Lets this many matching commands through first.
    pub fn after(self, commands: u64) -> Self {
        Self { after: commands, ..self }
    }

    pub fn times(self, times: u64) -> Self {
        Self { times: Some(times), ..self }
    }

    pub fn always(self) -> Self {
        Self { always: true, ..self }
    }

    fn matches(&self, occasion: &Occasion<'_>) -> bool {
        let transfers = matches!(occasion.opcode, opcode::READ | opcode::WRITE);
        let head = occasion.head;
        self.device.is_none_or(|device| device == occasion.device)
            && self.barcode.as_deref().is_none_or(|barcode| occasion.barcode == Some(barcode))
            && self.opcode.map_or(transfers || self.blocks.is_none(), |opcode| opcode == occasion.opcode)
            && self.partition.is_none_or(|partition| head.is_some_and(|head| head.partition == partition))
            && self.blocks.is_none_or(|(first, last)| head.is_some_and(|head| (first..=last).contains(&head.block)))
    }

    /// Counts a matching command, and says whether it is one to strike.
    fn is_due(&mut self, occasion: &Occasion<'_>) -> bool {
        if !self.matches(occasion) {
            return false;
        }
        let waiting = self.after > 0;
        self.after = self.after.saturating_sub(1);
        !waiting && (self.always || self.times != Some(0))
    }
}

/// Replaces the faults file of the library at `directory`. A running library obeys it from its next command on.
pub fn save_faults(directory: &Path, faults: &[Fault]) -> Result<(), EmulatorError> {
    let (path, draft) = (directory.join(FAULTS_FILE), directory.join(".faults.new"));
    let save = || {
        fs::write(&draft, serde_json::to_vec_pretty(faults)?)?;
        fs::rename(&draft, &path)
    };
    save().map_err(EmulatorError::at(&path))
}

#[derive(Debug, Default)]
pub(super) struct Faults {
    pub injected: Vec<Fault>,
    file: Option<PathBuf>,
    /// Tells one version of the file from the next.
    stamp: Option<(u64, u64, i64, i64)>,
    from_file: Vec<Fault>,
}

impl Faults {
    pub fn watching(directory: &Path) -> Result<Self, EmulatorError> {
        let path = directory.join(FAULTS_FILE);
        let mut faults = Self { file: Some(path.clone()), ..Self::default() };
        faults.reload().map_err(EmulatorError::at(&path))?;
        Ok(faults)
    }

    fn reload(&mut self) -> io::Result<()> {
        let Some(path) = &self.file else { return Ok(()) };
        let stamp = fs::metadata(path).ok().map(|file| (file.ino(), file.size(), file.mtime(), file.mtime_nsec()));
        if std::mem::replace(&mut self.stamp, stamp) == stamp {
            return Ok(());
        }
        self.from_file.clear();
        if stamp.is_some() {
            self.from_file = serde_json::from_reader(io::BufReader::new(fs::File::open(path)?))
                .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
            tracing::warn!(?path, faults = self.from_file.len(), "the virtual library injects faults");
        }
        Ok(())
    }

    /// The effect of the first fault that is due.
    pub fn strike(&mut self, occasion: &Occasion<'_>) -> Option<Effect> {
        if let Err(error) = self.reload() {
            tracing::error!(path = ?self.file, %error, "the faults file is ignored");
        }
        let mut effect = None;
        for fault in self.injected.iter_mut().chain(&mut self.from_file) {
            if fault.is_due(occasion) && effect.is_none() {
                fault.times = Some(fault.times.unwrap_or(1).saturating_sub(1));
                effect = Some(fault.effect);
            }
        }
        self.injected.retain(|fault| fault.always || fault.times != Some(0));
        effect
    }
}
