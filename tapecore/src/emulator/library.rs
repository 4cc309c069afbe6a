use std::sync::Arc;

use parking_lot::Mutex;

use super::fault::Faults;
use super::lock::Locked;
use super::port::{Shared, connect, share};
use super::robot::Robot;
use super::shelf::{FIRST_DRIVE, Shelf};
use super::target::{Bay, Target, product_name};
use super::{Activity, Controls, EmulatorError, LibraryConfig};
use crate::scsi::BoxedTransport;

/// A robot, its drives and a directory of cartridges. Several processes may open one directory, and each drive
/// then belongs to the first that asks for it. Nothing is released until every transport has been dropped too.
pub struct VirtualLibrary {
    config: LibraryConfig,
    controls: Controls,
    shelf: Arc<Shelf>,
    robot: Shared<Robot>,
    robot_seconds: Arc<Mutex<f64>>,
    drives: Vec<Station>,
}

#[derive(Default)]
struct Station {
    /// Made when first asked for.
    target: Mutex<Option<Shared<Target>>>,
    activity: Arc<Mutex<Activity>>,
}

impl VirtualLibrary {
    /// Makes the directory and any cartridges that it has not had yet. No existing file is replaced.
    pub fn open(config: LibraryConfig) -> Result<Self, EmulatorError> {
        config.check()?;
        let shelf = Arc::new(Shelf::open(&config)?);
        let controls = Controls::new(&config, Faults::watching(&config.path)?);
        let robot_seconds = Arc::default();
        let robot = share(Robot {
            shelf: Arc::clone(&shelf),
            clock: Arc::clone(&controls.clock),
            serial: format!("{}ROBOT", config.barcode_prefix),
            drive_product: product_name(config.model),
            drive_serials: (0..config.drives).map(|index| config.drive_serial(index)).collect(),
            was_reset: true,
            modelled_seconds: Arc::clone(&robot_seconds),
        });
        let drives = (0..config.drives).map(|_| Station::default()).collect();
        Ok(Self { config, controls, shelf, robot, robot_seconds, drives })
    }

    pub fn config(&self) -> &LibraryConfig {
        &self.config
    }

    pub fn controls(&self) -> &Controls {
        &self.controls
    }

    /// See [`Controls::skip_waits`].
    pub fn skip_waits(&self) {
        self.controls.skip_waits();
    }

    pub fn changer(&self) -> BoxedTransport {
        connect(&self.robot, &self.controls, 0)
    }

    /// Drives count from 0, in the order of their element addresses.
    pub fn drive(&self, index: usize) -> Result<BoxedTransport, EmulatorError> {
        Ok(connect(&self.target(index)?, &self.controls, 0))
    }

    /// The same drive as a second host on the fabric sees it.
    pub fn drive_from_other_host(&self, index: usize) -> Result<BoxedTransport, EmulatorError> {
        Ok(connect(&self.target(index)?, &self.controls, 1))
    }

    /// It does not wait for a command in progress.
    pub fn activity(&self, drive: usize) -> Activity {
        self.drives.get(drive).map(|station| *station.activity.lock()).unwrap_or_default()
    }

    /// Modelled seconds that the robot has worked.
    pub fn robot_seconds(&self) -> f64 {
        *self.robot_seconds.lock()
    }

    fn target(&self, index: usize) -> Result<Shared<Target>, EmulatorError> {
        let station = self.drives.get(index).ok_or(EmulatorError::Config(format!("there is no drive {index}")))?;
        let mut target = station.target.lock();
        if let Some(target) = &*target {
            return Ok(Arc::clone(target));
        }
        let path = self.config.path.join(format!(".drive-{}.lock", index + 1));
        let _claim = Locked::alone_at(&path).map_err(EmulatorError::at(&path))?;
        let bay = Bay::Library { shelf: Arc::clone(&self.shelf), address: FIRST_DRIVE + index as u16, _claim };
        let serial = self.config.drive_serial(index);
        let new = Target::new(index, serial, &self.config, &self.controls, bay, Arc::clone(&station.activity));
        Ok(Arc::clone(target.insert(share(new))))
    }
}
