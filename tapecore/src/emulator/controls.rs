//! What all devices of one library share: power, time, faults and the record of commands.

use std::sync::Arc;

use parking_lot::Mutex;

use super::clock::Clock;
use super::fault::{Faults, Occasion};
use super::{Device, Effect, Fault, LibraryConfig};
use crate::scsi::TransportError;

/// A command that a device received.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Traced {
    pub device: Device,
    pub cdb: Vec<u8>,
}

/// A handle for acting on an emulated library from outside, from any thread.
#[derive(Debug, Clone)]
pub struct Controls {
    pub(super) clock: Arc<Clock>,
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    faults: Faults,
    unpowered: bool,
    power_cuts: u64,
    commands: u64,
    trace: Option<Vec<Traced>>,
}

impl Controls {
    pub(super) fn new(config: &LibraryConfig, faults: Faults) -> Self {
        Self { clock: Arc::new(Clock::new(config)), state: Arc::new(Mutex::new(State { faults, ..State::default() })) }
    }

    /// Ends every wait, now and from now on, so that a shutdown does not sit out a mount.
    pub fn skip_waits(&self) {
        self.clock.skip_waits();
    }

    pub fn inject(&self, fault: Fault) {
        self.state.lock().faults.injected.push(fault);
    }

    /// Withdraws the injected faults that have not struck yet, or always do.
    pub fn clear_faults(&self) {
        self.state.lock().faults.injected.clear();
    }

    /// Every drive loses its buffer, and no device answers until power is restored.
    pub fn cut_power(&self) {
        let mut state = self.state.lock();
        state.unpowered = true;
        state.power_cuts += 1;
    }

    pub fn restore_power(&self) {
        self.state.lock().unpowered = false;
    }

    pub fn has_power(&self) -> bool {
        !self.state.lock().unpowered
    }

    /// Commands received by all devices so far.
    pub fn command_count(&self) -> u64 {
        self.state.lock().commands
    }

    /// Records commands from now on, without bound, until [`Controls::take_trace`].
    pub fn start_trace(&self) {
        self.state.lock().trace = Some(Vec::new());
    }

    pub fn take_trace(&self) -> Vec<Traced> {
        self.state.lock().trace.take().unwrap_or_default()
    }

    /// How often power has been cut, if it is on now.
    pub(super) fn power_cuts(&self) -> Result<u64, TransportError> {
        let state = self.state.lock();
        if state.unpowered { Err(no_power()) } else { Ok(state.power_cuts) }
    }

    pub(super) fn admit(&self, occasion: &Occasion<'_>, cdb: &[u8]) -> Option<Effect> {
        let mut state = self.state.lock();
        state.commands += 1;
        if let Some(trace) = &mut state.trace {
            trace.push(Traced { device: occasion.device, cdb: cdb.to_vec() });
        }
        state.faults.strike(occasion)
    }
}

pub(super) fn no_power() -> TransportError {
    TransportError::Gone("the virtual library has no power".to_owned())
}
