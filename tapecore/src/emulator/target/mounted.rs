//! A cartridge threaded in a drive, and the time that its motion takes.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::Offered;
use crate::drive::{CartridgeKind, Geometry, Position};
use crate::emulator::Activity;
use crate::emulator::cartridge::Cartridge;
use crate::emulator::clock::Clock;
use crate::emulator::mechanics::{BACKHITCH_SECONDS, Stream, seek_seconds};
use crate::emulator::request::INTERNAL_FAILURE;
use crate::scsi::Sense;
use crate::scsi::reply::Segment;

/// What ALLOW OVERWRITE has allowed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Allowed {
    Nothing,
    Write,
    Format,
}

pub(super) struct Mounted {
    pub offered: Offered,
    pub cartridge: Cartridge,
    pub geometry: Geometry,
    pub head: Position,
    /// `None` once the load has ended.
    pub ready_at: Option<Instant>,
    /// The programmable early warning has been given.
    pub warned: bool,
    pub allowed: Allowed,
    pub access_order: Vec<Segment>,
    pub broken: bool,
    stream: Option<Stream>,
    clock: Arc<Clock>,
    activity: Arc<Mutex<Activity>>,
}

impl Mounted {
    pub fn new(offered: Offered, cartridge: Cartridge, clock: Arc<Clock>, activity: Arc<Mutex<Activity>>) -> Self {
        Self {
            offered,
            geometry: cartridge.header.media.geometry(),
            cartridge,
            head: Position { partition: 0, block: 0 },
            ready_at: None,
            warned: false,
            allowed: Allowed::Nothing,
            access_order: Vec::new(),
            broken: false,
            stream: None,
            clock,
            activity,
        }
    }

    pub fn name(&self) -> String {
        self.offered.path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
    }

    pub fn loading_sense(&self) -> Option<Sense> {
        let is_cleaning = self.cartridge.header.kind == CartridgeKind::Cleaning;
        self.ready_at.map(|_| if is_cleaning { Sense::new(2, 0x30, 0x03) } else { Sense::new(2, 0x04, 0x01) })
    }

    /// A failure of the disk under the emulator, which the host sees as a failure of the drive.
    pub fn check<T>(&mut self, result: io::Result<T>) -> Result<T, Sense> {
        result.map_err(|error| {
            tracing::error!(path = ?self.offered.path, %error, "the virtual cartridge cannot be written");
            self.broken = true;
            INTERNAL_FAILURE
        })
    }

    pub fn bytes_before_head(&self) -> u64 {
        self.cartridge.partition(self.head.partition).before(self.head.block).bytes
    }

    pub fn end_of(&self, partition: u8) -> Position {
        Position { partition, block: self.cartridge.partition(partition).end().blocks }
    }

    /// Puts buffered writes on the tape, as every command that moves it does first.
    pub fn flush(&mut self) -> Result<(), Sense> {
        if !self.cartridge.has_unflushed() {
            return Ok(());
        }
        let flushed = self.cartridge.flush();
        self.check(flushed)?;
        self.stream = None;
        self.account(|activity| {
            activity.flushes += 1;
            activity.backhitching += BACKHITCH_SECONDS;
        });
        self.clock.spend(BACKHITCH_SECONDS);
        Ok(())
    }

    pub fn drop_buffer(&mut self, keep: u64, torn: bool) {
        let dropped = self.cartridge.drop_unflushed(keep, torn);
        let _ = self.check(dropped);
        self.jump_to(self.head.min(self.end_of(self.head.partition)));
    }

    pub fn jump_to(&mut self, target: Position) {
        self.head = target;
        (self.warned, self.allowed, self.stream) = (false, Allowed::Nothing, None);
    }

    pub fn seconds_to(&self, target: Position) -> f64 {
        seek_seconds(&self.geometry, self.cartridge.spot(self.head), self.cartridge.spot(target))
    }

    pub fn travel_to(&mut self, target: Position) {
        if target == self.head {
            return;
        }
        let seconds = self.seconds_to(target);
        self.account(|activity| {
            activity.locates += 1;
            activity.positioning += seconds;
        });
        self.clock.spend(seconds);
        self.jump_to(target);
    }

    /// Accounts for a record that passes the head, and holds it to the rate.
    pub fn stream(&mut self, bytes: u64, writing: bool) {
        let seconds = bytes as f64 / self.clock.rate.unwrap_or(self.geometry.bytes_per_second) as f64;
        let stopped = (self.clock.rate)
            .is_some_and(|rate| self.stream.get_or_insert_with(Stream::start).carry(&self.clock, bytes, rate));
        self.account(|activity| {
            *if writing { &mut activity.writing } else { &mut activity.reading } += seconds;
            *if writing { &mut activity.written_bytes } else { &mut activity.read_bytes } += bytes;
            if stopped {
                activity.stops += 1;
                activity.backhitching += BACKHITCH_SECONDS;
            }
        });
    }

    pub fn account(&self, add: impl FnOnce(&mut Activity)) {
        add(&mut self.activity.lock());
    }
}
