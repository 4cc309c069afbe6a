//! Real waits for modelled time.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::LibraryConfig;

#[derive(Debug)]
pub(super) struct Clock {
    time_scale: f64,
    pub mount_time: Option<Duration>,
    pub rate: Option<u64>,
    skipping: Mutex<bool>,
    woken: Condvar,
}

impl Clock {
    pub fn new(config: &LibraryConfig) -> Self {
        Self {
            time_scale: config.time_scale,
            mount_time: config.mount_time,
            rate: config.rate,
            skipping: Mutex::new(false),
            woken: Condvar::new(),
        }
    }

    pub fn real(&self, modelled_seconds: f64) -> Duration {
        Duration::from_secs_f64(modelled_seconds * self.time_scale)
    }

    pub fn spend(&self, modelled_seconds: f64) {
        self.wait_until(Instant::now() + self.real(modelled_seconds));
    }

    pub fn wait_until(&self, deadline: Instant) {
        let mut skipping = self.skipping.lock();
        while !*skipping && Instant::now() < deadline {
            self.woken.wait_until(&mut skipping, deadline);
        }
    }

    pub fn has_reached(&self, deadline: Instant) -> bool {
        *self.skipping.lock() || Instant::now() >= deadline
    }

    pub fn skip_waits(&self) {
        *self.skipping.lock() = true;
        self.woken.notify_all();
    }
}
