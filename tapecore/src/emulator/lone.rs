//! A drive without a library, fed by hand.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::cartridge::{Cartridge, create};
use super::fault::Faults;
use super::lock::Locked;
use super::port::{Shared, connect, share};
use super::shelf::{Shelf, USERS_LOCK};
use super::target::{Bay, Offered, Target};
use super::{Activity, Controls, EmulatorError, LibraryConfig};
use crate::drive::Drive;
use crate::scsi::BoxedTransport;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// The cartridge as of its last flush, write-protected. The file is neither changed nor locked.
    ReadOnly,
    /// Refused while anything else uses the cartridge or its library.
    ReadWrite,
}

pub struct LoneDrive {
    controls: Controls,
    target: Shared<Target>,
    activity: Arc<Mutex<Activity>>,
    insertions: Mutex<u64>,
}

impl LoneDrive {
    /// An empty drive. Of `config`, only the model, the timing and `durable` matter.
    pub fn new(config: &LibraryConfig) -> Result<Self, EmulatorError> {
        config.check()?;
        Ok(Self::with_bay(config, Faults::default(), Bay::Hand { offered: None, _library: None }))
    }

    /// A drive beside a directory of cartridges, stocked as a library's is. Moving a file into its subdirectory
    /// `drive` inserts it, and ejecting moves it back.
    pub fn with_tray(config: &LibraryConfig) -> Result<Self, EmulatorError> {
        config.check()?;
        let (_library, tray) = (Shelf::open(config)?, config.path.join("drive"));
        let claim = std::fs::create_dir_all(&tray).and_then(|()| Locked::alone_at(&tray.join(USERS_LOCK)));
        let _claim = claim.map_err(EmulatorError::at(&tray))?;
        Ok(Self::with_bay(config, Faults::watching(&config.path)?, Bay::Tray { tray, _claim, _library }))
    }

    fn with_bay(config: &LibraryConfig, faults: Faults, bay: Bay) -> Self {
        let (controls, activity) = (Controls::new(config, faults), Arc::default());
        let target = share(Target::new(0, config.drive_serial(0), config, &controls, bay, Arc::clone(&activity)));
        Self { controls, target, activity, insertions: Mutex::new(0) }
    }

    /// Puts a cartridge in, in place of one that was ejected.
    pub fn insert(&self, path: &Path, access: Access) -> Result<(), EmulatorError> {
        let drive = &mut self.target.lock().device;
        if drive.is_threaded() {
            return Err(EmulatorError::Config("the drive has not ejected its cartridge".to_owned()));
        }
        drive.bay = Bay::Hand { offered: None, _library: None };
        let users = path.canonicalize().map_err(EmulatorError::at(path))?.with_file_name(USERS_LOCK);
        let _library = (access == Access::ReadWrite && users.exists()).then(|| Locked::alone_at(&users));
        let _library = _library.transpose().map_err(EmulatorError::at(path))?;
        // The drive would only say that the load failed.
        Cartridge::open(path, access, false).map_err(EmulatorError::at(path))?;
        let mut insertions = self.insertions.lock();
        *insertions += 1;
        drive.bay =
            Bay::Hand { offered: Some(Offered { path: path.to_owned(), access, arrival: *insertions }), _library };
        Ok(())
    }

    pub fn transport(&self) -> BoxedTransport {
        connect(&self.target, &self.controls, 0)
    }

    pub fn controls(&self) -> &Controls {
        &self.controls
    }

    pub fn activity(&self) -> Activity {
        *self.activity.lock()
    }

    /// A driver for this drive, with the inserted cartridge ready.
    pub fn open_loaded(&self) -> Result<Drive, EmulatorError> {
        let mut drive = Drive::open(self.transport())?;
        drive.load()?;
        Ok(drive)
    }
}

/// One `.tape` file, ready in a drive of its own generation that takes no real time.
pub fn open_cartridge(path: &Path, access: Access) -> Result<Drive, EmulatorError> {
    open_paced_cartridge(path, access, None)
}

/// As [`open_cartridge`], with streaming held to `rate` bytes a second.
pub fn open_paced_cartridge(path: &Path, access: Access, rate: Option<u64>) -> Result<Drive, EmulatorError> {
    let media = Cartridge::open(path, Access::ReadOnly, false).map_err(EmulatorError::at(path))?.header.media;
    let model = super::DriveModel::of(media);
    let lone = LoneDrive::new(&LibraryConfig { time_scale: 0.0, model, rate, ..LibraryConfig::new("") })?;
    lone.insert(path, access)?;
    lone.open_loaded()
}

/// For tests: a drive with a new blank cartridge, `BLANK1L9.tape` in `directory`, which is never synced to disk.
pub fn blank_drive(directory: &Path, capacity_bytes: u64) -> Result<Drive, EmulatorError> {
    let lone = LoneDrive::new(&LibraryConfig::instant(directory, capacity_bytes))?;
    let path = directory.join("BLANK1L9.tape");
    create(&path, capacity_bytes, false).map_err(EmulatorError::at(&path))?;
    lone.insert(&path, Access::ReadWrite)?;
    lone.open_loaded()
}
