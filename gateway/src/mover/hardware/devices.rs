//! One configured library's devices, real or virtual. Above this file, the two are the same.

use std::sync::Arc;

use tapecore::changer::{Changer, ElementAddress, Inventory};
use tapecore::drive::Drive;
use tapecore::emulator::{self, Activity, Controls, LoneDrive, VirtualLibrary};
use tapecore::scsi::reply::DeviceKind;
use tapecore::scsi::{self, BoxedTransport};

use super::HardwareError;
use crate::config::{DriveFeatures, DriveName, LibraryConfig, LibraryKind, VirtualConfig};

pub(crate) struct Devices {
    pub(crate) changer: Option<Changer>,
    pub(crate) drives: Vec<DriveName>,
    pub(crate) features: DriveFeatures,
    pub(crate) emulated: Option<Emulated>,
}

#[derive(Clone)]
pub(crate) enum Emulated {
    Library(Arc<VirtualLibrary>),
    Lone(Arc<LoneDrive>),
}

impl Devices {
    /// Opens the changer, if there is one, and no drive yet.
    pub(crate) fn open(config: &LibraryConfig) -> Result<Self, HardwareError> {
        let (changer, features, emulated) = match &config.kind {
            LibraryKind::Scsi(settings) => {
                let changer = settings.changer.as_ref().map(|serial| scsi::open_serial(DeviceKind::Changer, serial));
                (changer.transpose()?, settings.features, None)
            }
            LibraryKind::Virtual(settings) => {
                let emulated = Emulated::open(settings)?;
                crate::seams::plug_in(&settings.path, emulated.controls());
                let changer = if let Emulated::Library(library) = &emulated { Some(library.changer()) } else { None };
                (changer, DriveFeatures::default(), Some(emulated))
            }
        };
        Ok(Self { changer: changer.map(Changer::open).transpose()?, drives: config.drive_names(), features, emulated })
    }

    pub(crate) fn open_drive(&self, serial: &str, reservation_key: u64) -> Result<Drive, HardwareError> {
        let transport = match &self.emulated {
            Some(emulated) => emulated.drive(serial)?,
            None => scsi::open_serial(DeviceKind::Drive, serial)?,
        };
        let mut drive = if self.features.reserve {
            Drive::open_reserved(transport, reservation_key)
        } else {
            Drive::open(transport)
        }?;
        if !self.features.block_protection {
            drive.set_block_protection(false)?;
        }
        Ok(drive)
    }
}

impl Emulated {
    fn open(settings: &VirtualConfig) -> Result<Self, HardwareError> {
        let config = settings.for_emulator();
        Ok(if settings.changer {
            Self::Library(Arc::new(VirtualLibrary::open(config)?))
        } else {
            Self::Lone(Arc::new(LoneDrive::with_tray(&config)?))
        })
    }

    fn index_of(config: &emulator::LibraryConfig, serial: &str) -> Option<usize> {
        (0..config.drives).find(|&index| config.drive_serial(index) == serial)
    }

    fn drive(&self, serial: &str) -> Result<BoxedTransport, HardwareError> {
        match self {
            Self::Library(library) => {
                let index = Self::index_of(library.config(), serial);
                Ok(library.drive(index.ok_or_else(|| HardwareError::UnknownDrive(serial.to_owned()))?)?)
            }
            Self::Lone(drive) => Ok(drive.transport()),
        }
    }

    pub(crate) fn controls(&self) -> &Controls {
        match self {
            Self::Library(library) => library.controls(),
            Self::Lone(drive) => drive.controls(),
        }
    }

    pub(super) fn activity(&self, serial: &str) -> Activity {
        match self {
            Self::Library(library) => {
                Self::index_of(library.config(), serial).map(|index| library.activity(index)).unwrap_or_default()
            }
            Self::Lone(drive) => drive.activity(),
        }
    }
}

/// The changer's element for a drive. The order of elements says nothing, so it is never guessed from that.
pub(crate) fn element_of(drive: &DriveName, inventory: &Inventory) -> Result<ElementAddress, HardwareError> {
    let listed = inventory.drive_with_serial(&drive.serial).map(|element| element.address);
    let nameless = || inventory.drives.iter().filter(|element| element.serial.is_none()).map(|element| element.address);
    match (listed, drive.element.map(ElementAddress)) {
        (Some(listed), named) if named.is_none_or(|named| named == listed) => Ok(listed),
        // Some libraries give their drives serials of their own, so the operator's word stands against those.
        (None, Some(named)) if inventory.drives.iter().any(|element| element.address == named) => Ok(named),
        (_, Some(named)) => Err(HardwareError::Mismatched(named.0)),
        (_, None) => nameless().next().filter(|_| inventory.drives.len() == 1).ok_or_else(|| {
            let addresses: Vec<_> = inventory.drives.iter().map(|element| element.address.to_string()).collect();
            HardwareError::Unmatched(format!("at elements {}", addresses.join(", ")))
        }),
    }
}

/// The same at every start of a node, different between nodes, and never zero.
pub(crate) fn reservation_key(node: &str) -> u64 {
    crc_fast::crc64_nvme(node.as_bytes()) | 1
}
