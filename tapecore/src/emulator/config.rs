use std::path::PathBuf;
use std::time::Duration;

use super::EmulatorError;
use crate::drive::Media;

pub(super) const LEAST_CAPACITY: u64 = 4_000_000;
pub(super) const MOST_CAPACITY: u64 = 1_000_000_000_000_000;
const LONGEST_MOUNT: Duration = Duration::from_secs(7 * 24 * 3600);

/// What kind of drive is emulated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DriveModel {
    /// The newest format that it writes, which is also that of a library's new cartridges.
    pub media: Media,
    pub access_order: bool,
    pub wrap_ends: bool,
    pub block_protection: bool,
    /// Programmable early warning and append-only mode, which share a mode page.
    pub configuration_extension: bool,
    pub reservations: bool,
    pub encryption: bool,
}

impl DriveModel {
    /// A full-height drive with all that its generation has.
    pub fn of(media: Media) -> Self {
        let generation = media.generation();
        Self {
            media,
            access_order: generation >= 9,
            wrap_ends: generation >= 8,
            block_protection: generation >= 7,
            configuration_extension: true,
            reservations: true,
            encryption: true,
        }
    }
}

impl Default for DriveModel {
    fn default() -> Self {
        Self::of(Media::Lto9)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct LibraryConfig {
    /// The directory of `<barcode>.tape` files.
    pub path: PathBuf,
    pub drives: usize,
    /// How many blank cartridges the library is given, in all its life.
    pub cartridges: usize,
    pub barcode_prefix: String,
    /// Of each new cartridge, up to early warning.
    pub capacity_bytes: u64,
    /// Real seconds per modelled second of robot, load and seek.
    pub time_scale: f64,
    /// If set, every load takes exactly this long, the robot's part included.
    pub mount_time: Option<Duration>,
    /// If set, streaming is held to this many bytes a second.
    pub rate: Option<u64>,
    /// False skips every fsync, which only a simulation may.
    pub durable: bool,
    pub model: DriveModel,
}

impl LibraryConfig {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            drives: 2,
            cartridges: 8,
            barcode_prefix: "TW".to_owned(),
            capacity_bytes: Media::Lto9.geometry().native_bytes,
            time_scale: 0.05,
            mount_time: None,
            rate: None,
            durable: true,
            model: DriveModel::default(),
        }
    }

    /// For tests: no waiting and no fsync.
    pub fn instant(path: impl Into<PathBuf>, capacity_bytes: u64) -> Self {
        Self { capacity_bytes, time_scale: 0.0, durable: false, ..Self::new(path) }
    }

    /// Cartridges are numbered from 1.
    pub(super) fn barcode(&self, number: usize) -> String {
        let digits = 6 - self.barcode_prefix.len();
        format!("{}{number:0digits$}{}", self.barcode_prefix, self.model.media.suffix())
    }

    /// Drives count from 0.
    pub fn drive_serial(&self, index: usize) -> String {
        format!("{}DRIVE{}", self.barcode_prefix, index + 1)
    }

    pub(super) fn check(&self) -> Result<(), EmulatorError> {
        let prefix = &self.barcode_prefix;
        let problem =
            if prefix.len() > 5 || !prefix.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit()) {
                format!("barcode_prefix {prefix:?} must be at most 5 capital letters or digits")
            } else if prefix.starts_with("CLN") {
                "barcodes that start with CLN are for cleaning cartridges".to_owned()
            } else if self.cartridges >= 10usize.pow(6 - prefix.len() as u32).min(50_000) {
                format!("{} cartridges are too many for barcodes that start with {prefix:?}", self.cartridges)
            } else if !(1..=256).contains(&self.drives) {
                "drives must be from 1 to 256".to_owned()
            } else if !(LEAST_CAPACITY..=MOST_CAPACITY).contains(&self.capacity_bytes) {
                "capacity must be from 4 MB to 1000 TB".to_owned()
            } else if !(0.0..=1000.0).contains(&self.time_scale) {
                "time_scale must be from 0 to 1000".to_owned()
            } else if self.mount_time.is_some_and(|time| time > LONGEST_MOUNT) {
                "mount_time must be at most a week".to_owned()
            } else if self.rate == Some(0) {
                "rate must be above zero".to_owned()
            } else {
                return Ok(());
            };
        Err(EmulatorError::Config(problem))
    }
}
