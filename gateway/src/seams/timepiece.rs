//! A machine's two clocks: the wall clock, which can be set, and the time since it booted, which cannot.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;

use crate::model::Time;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) wall: Time,
    /// Uptimes compare only within one boot.
    pub(crate) boot: Uuid,
    pub(crate) uptime_millis: i64,
}

pub(crate) trait Timepiece: Send + Sync {
    fn read(&self) -> Reading;

    /// Takes in the time for which the machine was suspended. Too slow to do at every reading.
    fn catch_up(&self) {}
}

/// That of the machine which holds `path`.
#[cfg_attr(not(test), expect(unused_variables))]
pub(crate) fn timepiece(path: Option<&Path>) -> Arc<dyn Timepiece> {
    #[cfg(test)]
    if let Some(machine) = path.and_then(super::machine::Machine::holding) {
        return machine;
    }
    Arc::new(Kernel::new())
}

struct Kernel {
    boot: Uuid,
    /// An instant, and the uptime then.
    base: parking_lot::Mutex<(Instant, Duration)>,
}

impl Kernel {
    /// Without `/proc`, every start counts as a new boot.
    fn new() -> Self {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok().and_then(|id| id.trim().parse().ok());
        let (boot, uptime) = boot.zip(uptime()).unwrap_or_else(|| (Uuid::new_v4(), Duration::ZERO));
        Self { boot, base: (Instant::now(), uptime).into() }
    }
}

impl Timepiece for Kernel {
    fn read(&self) -> Reading {
        let (instant, uptime) = *self.base.lock();
        let uptime_millis = i64::try_from((uptime + instant.elapsed()).as_millis()).unwrap_or(i64::MAX);
        Reading { wall: Time::now(), boot: self.boot, uptime_millis }
    }

    fn catch_up(&self) {
        let Some(uptime) = uptime() else { return };
        let mut base = self.base.lock();
        if uptime > base.1 + base.0.elapsed() + Duration::from_secs(1) {
            *base = (Instant::now(), uptime);
        }
    }
}

/// `CLOCK_BOOTTIME`, which unlike an [`Instant`] means the same to the next process.
fn uptime() -> Option<Duration> {
    let seconds = fs::read_to_string("/proc/uptime").ok()?.split_whitespace().next()?.parse().ok()?;
    Duration::try_from_secs_f64(seconds).ok()
}
