//! The course of `tapewell drive test`.

use tapecore::changer::{Changer, ElementAddress};
use tapecore::drive::{CartridgeKind, Drive, Tape};

use super::report::{Finding, Report};
use super::{TestArgs, checks};
use crate::cli::Failure;
use crate::config::{Config, DriveFeatures, LibraryConfig};
use crate::mover::{Devices, element_of, reservation_key};

struct Rig<'a> {
    drive: Drive,
    robot: Option<(Changer, ElementAddress)>,
    barcode: &'a str,
}

pub(super) fn run(config: &Config, library: &LibraryConfig, arguments: &TestArgs) -> Result<Report, Failure> {
    let mut devices = Devices::open(library)?;
    let drive = devices.open_drive(&arguments.serial, reservation_key(&config.node))?;
    let mut robot = None;
    if let Some(mut changer) = devices.changer.take() {
        let inventory = changer.inventory()?;
        let name = devices.drives.iter().find(|name| name.serial == arguments.serial);
        let element = element_of(name.ok_or_else(|| Failure::new("the drive is not in its library"))?, &inventory)?;
        let holding = inventory.elements().filter(|place| place.barcode.as_ref() == Some(&arguments.barcode));
        match holding.map(|place| place.address).collect::<Vec<_>>()[..] {
            [place] if place == element || inventory.drives.iter().all(|drive| drive.address != place) => {}
            [] => return Err(Failure::new(format_args!("the library has no cartridge {:?}", arguments.barcode))),
            _ => return Err(Failure::new("the cartridge is in another drive, or its barcode is there twice")),
        }
        robot = Some((changer, element));
    }
    let changer = robot.as_ref().map(|(changer, _)| changer.identity().clone());
    let mut report =
        Report::new(drive.identity().clone(), changer, devices.emulated.is_some(), drive.max_record_bytes());
    let mut rig = Rig { drive, robot, barcode: &arguments.barcode };

    if report.step("load", || rig.load_scratch(arguments.overwrite)).is_some()
        && report.step("write, rewind, read", || checks::plain_records(&mut rig.drive)).is_some()
        && report.step("partitioning", || checks::partitioning(&mut rig.drive)).is_some()
    {
        try_volume(&mut report, &mut rig, arguments.size);
        try_features(&mut report, &mut rig.drive, devices.features);
        report.step("erase", || checks::erase(&mut rig.drive));
    }
    report.step("statistics", || checks::statistics(&mut rig.drive));
    report.step("unload", || rig.put_away());
    Ok(report)
}

fn try_volume(report: &mut Report, rig: &mut Rig<'_>, most_bytes: u64) -> Option<()> {
    let mut volume = None;
    report.step("format as LTFS", || checks::format(&mut rig.drive, rig.barcode, &mut volume))?;
    report.step("write and sync", || checks::write(&mut rig.drive, volume, most_bytes))?;
    report.step("reload", || rig.reload())?;
    report.step("mount and read back", || checks::read_back(&mut rig.drive))
}

fn try_features(report: &mut Report, drive: &mut Drive, features: DriveFeatures) {
    let had = |has: bool| has.then(String::new);
    report.step("block protection", || {
        Ok(drive.has_block_protection().then(|| "CRC32C, on every record above".to_owned()))
    });
    report.step("reservation", || Ok(drive.reservation_holder()?.map(|key| format!("held under key {key:016x}"))));
    report.step("prevent removal", || Ok(had(drive.prevent_removal(true)?)));
    report.step("compression", || Ok(had(drive.set_compression(false)? && drive.set_compression(true)?)));
    report.step("programmable early warning", || Ok(had(drive.reserve_before_end(1_000_000)?)));
    report.step("cartridge memory", || checks::cartridge_memory(drive));
    report.step("recommended access order", || checks::access_order(drive));
    report.step("wrap ends", || Ok(had(drive.wrap_ends(1)?.is_some())));
    report.step("encryption", || checks::encryption(drive));
    if features.append_only {
        report.step("append-only mode", || checks::append_only(drive));
    }
}

impl Rig<'_> {
    fn fetch(&mut self) -> Result<(), Box<dyn std::error::Error>> {
        if let Some((changer, element)) = &mut self.robot {
            let inventory = changer.inventory()?;
            let place = inventory.find(self.barcode).ok_or("the cartridge has left the library")?.address;
            if place != *element {
                changer.move_cartridge(place, *element)?;
            }
        }
        Ok(self.drive.load()?)
    }

    fn load_scratch(&mut self, overwrite: bool) -> Finding {
        // A drive that holds a tape while its element is empty is not the drive that the robot is about to feed.
        if self.robot.is_some() {
            self.put_away()?;
            if self.drive.status()? != tapecore::drive::DriveStatus::Empty {
                return Err(
                    "the drive holds a cartridge that the changer does not show; is it at another element?".into()
                );
            }
        }
        self.fetch()?;
        let medium = self.drive.medium()?;
        // Whether it is WORM matters only where it can be partitioned, and some emulators call every tape that.
        if !medium.writable || medium.kind != CartridgeKind::Data && self.drive.require_partitions().is_ok() {
            return Err("the cartridge is write-protected, WORM, or of a generation that this drive only reads".into());
        }
        checks::require_scratch(&mut self.drive, overwrite)?;
        Ok(Some(
            medium.media.map_or("a cartridge of unknown density".to_owned(), |media| format!("an {media} cartridge")),
        ))
    }

    /// A drive that is fed by hand may hand the cartridge out for good, so there the tape is only rewound.
    fn reload(&mut self) -> Finding {
        if self.robot.is_none() {
            self.drive.rewind()?;
            self.drive.load()?;
            return Ok(Some("rewound, since there is no robot".to_owned()));
        }
        self.put_away()?;
        self.fetch()?;
        Ok(Some("to its slot and back".to_owned()))
    }

    fn put_away(&mut self) -> Finding {
        self.drive.unload()?;
        if let Some((changer, element)) = &mut self.robot {
            let inventory = changer.inventory()?;
            if let Some(station) = inventory.element(*element).filter(|station| station.full) {
                changer.move_cartridge(station.address, inventory.home_for(station).ok_or("no slot is free")?)?;
            }
        }
        Ok(Some(String::new()))
    }
}
