//! Where the simulation of `objects/simulation` steps in. Outside the library's own tests, all goes straight through.

#[cfg(test)]
pub(crate) mod machine;
mod timepiece;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use tapecore::emulator::Controls;

pub(crate) use self::timepiece::{Reading, Timepiece, timepiece};

/// What is about to be done to a file.
#[derive(Debug, Clone)]
#[cfg_attr(not(test), expect(dead_code, reason = "only a simulation reads the ranges"))]
pub(crate) enum Io {
    Create,
    Write(Range<u64>),
    Sync,
    Remove,
    /// Makes the names in a directory durable.
    SyncDirectory,
    /// Commits a transaction of the catalogue.
    Commit,
}

/// Runs `perform`, which does `io` to `path`.
#[cfg_attr(not(test), expect(unused_variables))]
pub(crate) fn disk<T>(path: &Path, io: Io, perform: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    #[cfg(test)]
    if let Some(machine) = machine::Machine::holding(path) {
        return machine.disk(path, io, perform);
    }
    perform()
}

/// To be told of each virtual library that is opened.
#[cfg_attr(not(test), expect(unused_variables))]
pub(crate) fn plug_in(path: &Path, controls: &Controls) {
    #[cfg(test)]
    if let Some(machine) = machine::Machine::holding(path) {
        machine.plug_in(controls);
    }
}

/// A number of things that each start of the server opens, which a simulation does many thousands of times.
pub(crate) const fn fewer(usual: u32, simulated: u32) -> u32 {
    if cfg!(test) { simulated } else { usual }
}

/// A wait between two tries, which a simulation has no time for.
pub(crate) fn rest(duration: Duration) -> Duration {
    if cfg!(test) { duration / 500 } else { duration }
}
