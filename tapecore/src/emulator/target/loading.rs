//! Cartridges coming and going.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::mounted::Mounted;
use super::{NO_CARTRIDGE, Target};
use crate::drive::{CartridgeKind, Compatibility, Position};
use crate::emulator::Access;
use crate::emulator::cartridge::Cartridge;
use crate::emulator::lock::Locked;
use crate::emulator::request::Answer;
use crate::emulator::shelf::Shelf;
use crate::scsi::Sense;

const EJECTED: Sense = Sense::new(2, 0x04, 0x02);
const INCOMPATIBLE: Sense = Sense::new(3, 0x30, 0x00);
const CLEANING_SECONDS: f64 = 120.0;
const CLEANINGS_PER_CARTRIDGE: u64 = 50;

/// A cartridge in the drive's mouth.
#[derive(Debug, Clone)]
pub(crate) struct Offered {
    pub path: PathBuf,
    pub access: Access,
    /// Differs each time that a cartridge is put in.
    pub arrival: u64,
}

/// Who feeds the drive.
pub(crate) enum Bay {
    Library {
        shelf: Arc<Shelf>,
        address: u16,
        _claim: Locked,
    },
    /// A file in `tray` is in the drive. Ejecting moves it to the directory above.
    Tray {
        tray: PathBuf,
        _claim: Locked,
        _library: Shelf,
    },
    /// It keeps servers out of the library that the cartridge belongs to.
    Hand {
        offered: Option<Offered>,
        _library: Option<Locked>,
    },
}

fn in_tray(tray: &Path) -> Option<Offered> {
    let files = fs::read_dir(tray).into_iter().flatten().flatten().map(|entry| entry.path());
    let path = files.filter(|path| path.extension().is_some_and(|extension| extension == "tape")).min()?;
    Some(Offered { arrival: path.metadata().ok()?.ino(), path, access: Access::ReadWrite })
}

impl Target {
    /// Leaves the cartridge in the drive's mouth, or hands it back.
    fn eject(&mut self, arrival: u64) {
        (self.mounted, self.resting) = (None, Some((arrival, EJECTED)));
        if let Bay::Tray { tray, .. } = &self.bay
            && let Some(Offered { path, .. }) = in_tray(tray)
            && let Some(shelved) = path.file_name().map(|name| tray.with_file_name(name))
            && !shelved.exists()
            && fs::rename(path, shelved).is_ok()
        {
            self.resting = None;
        }
    }

    /// Starts loading a cartridge that has arrived, and ends a load whose time is up.
    pub(super) fn notice_cartridge(&mut self, takes_time: bool) {
        if self.mounted.is_none() {
            match &self.bay {
                Bay::Hand { offered, .. } => self.take_in(offered.clone(), takes_time),
                Bay::Tray { tray, .. } => self.take_in(in_tray(tray), takes_time),
                Bay::Library { shelf, address, .. } => {
                    let (shelf, address) = (Arc::clone(shelf), *address);
                    // Under the shelf's lock, so that no robot takes the cartridge half-way.
                    let looked = shelf.change(|state| {
                        let offered = state.at(address).map(|(name, place)| Offered {
                            path: shelf.path_of(name),
                            access: Access::ReadWrite,
                            arrival: place.arrival,
                        });
                        self.take_in(offered, takes_time);
                    });
                    if let Err(error) = looked {
                        tracing::error!(directory = ?shelf.directory, %error, "the virtual library cannot be read");
                    }
                }
            }
        }
        if let Some(mounted) = &mut self.mounted
            && mounted.ready_at.take_if(|ready_at| self.clock.has_reached(*ready_at)).is_some()
        {
            if mounted.cartridge.header.kind == CartridgeKind::Cleaning {
                self.end_cleaning();
            } else {
                self.announce(Sense::new(6, 0x28, 0x00), None);
            }
        }
    }

    fn take_in(&mut self, offered: Option<Offered>, takes_time: bool) {
        let Some(offered) = offered else {
            self.resting = None;
            return;
        };
        if self.resting.is_some_and(|(arrival, _)| arrival == offered.arrival) {
            return;
        }
        self.resting = None;
        let mut cartridge = match Cartridge::open(&offered.path, offered.access, self.durable) {
            Ok(cartridge) => cartridge,
            Err(error) => {
                tracing::error!(path = ?offered.path, %error, "the virtual cartridge cannot be loaded");
                self.logs.raise(55);
                self.resting = Some((offered.arrival, Sense::new(3, 0x53, 0x00)));
                return;
            }
        };
        let is_cleaning = cartridge.header.kind == CartridgeKind::Cleaning;
        match cartridge.header.media.compatibility(self.model.media.generation()) {
            Compatibility::None if !is_cleaning => {
                self.logs.raise(12);
                self.resting = Some((offered.arrival, INCOMPATIBLE));
                return;
            }
            Compatibility::Read => cartridge.write_protected = true,
            _ => {}
        }
        cartridge.count_load();
        self.logs.start_load();
        let mut mounted = Mounted::new(offered, cartridge, Arc::clone(&self.clock), Arc::clone(&self.activity));
        mounted.ready_at = Some(Instant::now());
        if takes_time {
            let modelled = if is_cleaning { CLEANING_SECONDS } else { mounted.geometry.load_seconds };
            mounted.ready_at = Some(Instant::now() + self.clock.mount_time.unwrap_or(self.clock.real(modelled)));
            mounted.account(|activity| {
                activity.loads += 1;
                activity.loading += self.clock.mount_time.map_or(modelled, |time| time.as_secs_f64());
            });
        }
        self.mounted = Some(mounted);
    }

    fn end_cleaning(&mut self) {
        let Some(mut mounted) = self.mounted.take() else { return };
        self.eject(mounted.offered.arrival);
        let cartridge = &mut mounted.cartridge;
        if cartridge.root().loads <= CLEANINGS_PER_CARTRIDGE
            && !cartridge.write_protected
            && cartridge.commit_root().is_ok()
        {
            self.logs.cleaned();
        } else {
            self.logs.raise(22);
        }
    }

    pub(super) fn load(&mut self) -> Answer {
        if self.mounted.is_none() {
            self.resting.take().ok_or(NO_CARTRIDGE)?;
            self.notice_cartridge(true);
        }
        if let Some(ready_at) = self.mounted.as_ref().and_then(|mounted| mounted.ready_at) {
            self.clock.wait_until(ready_at);
            self.notice_cartridge(true);
        }
        if self.resting.is_some_and(|(_, sense)| sense == EJECTED) {
            return Err(INCOMPATIBLE.into());
        }
        let tape = self.tape()?;
        tape.flush()?;
        tape.travel_to(Position { partition: 0, block: 0 });
        Ok(0)
    }

    pub(super) fn unload(&mut self) -> Answer {
        if let Some((arrival, _)) = self.resting {
            self.eject(arrival);
            return Ok(0);
        }
        if self.removal_prevented && self.mounted.is_some() {
            self.logs.raise(10);
            return Err(Sense::new(5, 0x53, 0x02).into());
        }
        let tape = self.tape()?;
        tape.flush()?;
        let rewinding = tape.cartridge.spot(tape.head).metres / tape.geometry.locate_metres_per_second;
        let (seconds, arrival) = (rewinding + tape.geometry.unload_seconds, tape.offered.arrival);
        tape.account(|activity| activity.unloading += seconds);
        self.clock.spend(seconds);
        self.eject(arrival);
        self.security.unloaded();
        Ok(0)
    }
}
