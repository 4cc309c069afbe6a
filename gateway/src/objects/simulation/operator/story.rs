//! The words in which an operator's story is told.

use crate::objects::simulation::model::Name;
use crate::objects::simulation::scenario::Settings;
use crate::seams::machine::Mishap;

/// Has Object Lock, with a default retention.
pub(super) const LOCKED: &str = "locked";
/// The keys that a bucket's lifecycle rule, once it has one, expires.
pub(super) const RULED_PREFIX: &str = "tmp/";
/// Of that rule, and of the default retention.
pub(super) const PERIOD_DAYS: u32 = 30;
/// In the minutes by which a clock is set.
pub(super) const DAY: i64 = 1440;

#[derive(Debug, Clone)]
pub(in super::super) struct Story {
    pub(in super::super) settings: Settings,
    pub(super) steps: Vec<Step>,
    pub(super) finale: Finale,
}

/// The server is started for a request or a command, and stopped for a chore.
#[derive(Debug, Clone)]
pub(super) enum Step {
    Client(Request),
    Operator(Command),
    Offline(Chore),
    /// Strikes during the following steps, at the latest before the next stop.
    Mishap(Mishap),
    PowerCut,
}

/// A client makes the bucket that it writes to if there is none.
#[derive(Debug, Clone)]
pub(super) enum Request {
    Put(Name, usize),
    /// Without a version, which with versioning leaves a delete marker.
    Delete(Name),
    /// Counted from the latest.
    DeleteVersion(Name, usize),
    /// A copy onto itself, which shares the bytes.
    Rewrite(Name),
    Copy(Name, Name),
    Move(Name, Name),
    Revise(Name, Revision),
    Read(Name),
    /// Enables versioning, or suspends it if it is enabled.
    SwitchVersioning(&'static str),
    SetLifecycle(&'static str),
    /// With all that it lists.
    RemoveBucket(&'static str),
    /// With no settings, as a backup program does unasked.
    MakeBareBucket(&'static str),
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Revision {
    Tag,
    Retain { days: u32 },
    Hold(bool),
}

#[derive(Debug, Clone)]
pub(super) enum Command {
    Flush,
    /// A flush that meets the end of its cartridge.
    FillCartridge,
    Evict,
    /// Lets the drives, upkeep and lifecycle rules do what they want to.
    Wait,
    SetPolicy(&'static str, Policy),
    Repack(Choice, Sequel),
    /// Counted among the cartridges that hold data.
    Eject(usize),
    ReturnAll,
    /// Of the whole disk, at one instant.
    Snapshot,
    BackUp,
    /// Only if the clock is right.
    ConfirmClock,
    /// Sets the clock this many minutes off the true time. Zero sets it right.
    SetClock(i64),
    PassDays(u32),
    PassMinutes(u32),
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Policy {
    Copies(u8),
    /// The only copy goes to a pool of its own.
    Offsite,
    MigrateAtOnce,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Choice {
    /// Counted among the cartridges that hold data.
    One(usize),
    Every,
    Below(u8),
    /// What `tapewell repack` takes by itself.
    Usual,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sequel {
    Await,
    Leave,
    /// After this many steps of upkeep.
    Cancel(u32),
    Retire,
    RetireAndDestroy,
}

#[derive(Debug, Clone)]
pub(super) enum Chore {
    /// Puts the last snapshot's catalogue back, and perhaps its cache.
    RestoreSnapshot {
        with_cache: bool,
    },
    /// `tapewell rebuild --backup`, with the last one.
    RestoreBackup,
    RollForward,
    /// Loses the catalogue, and rebuilds it from the cartridges in the library.
    Rebuild,
    /// The same, on a new server that was started once by mistake.
    RebuildAfterFirstStart,
    /// The same, with one cartridge at a time, in an order that the number decides.
    RebuildPiecemeal(u64),
    LoseCache,
    /// Takes out the used cartridges whose bits are set.
    Vault(u32),
    VaultAllButOffsite,
    VaultOffsite,
    ReturnAll,
    Relabel(usize),
    SwapLabels(usize),
    SetClock(i64),
    PassDays(u32),
    /// Nothing then witnesses how much time has passed.
    Reboot,
}

/// Either way, all cartridges then come back, and a new server is rebuilt from them alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Finale {
    /// The server is lost as it is.
    Fire,
    /// It is first rolled forward and flushed, and must then show what the new one does.
    Handover,
}
