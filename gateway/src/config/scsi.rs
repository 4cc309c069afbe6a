//! The keys of a library of real devices.

use std::fmt;

use super::library::read_barcode_prefix;
use super::section::Section;
use super::value::Value;

#[derive(Debug, Clone, PartialEq)]
pub struct ScsiConfig {
    /// Its serial. Without one, the only drive is fed by hand.
    pub changer: Option<String>,
    /// Those that this node uses, which may be fewer than the library has.
    pub drives: Vec<DriveName>,
    /// For the names given to cartridges that are fed by hand.
    pub barcode_prefix: String,
    pub features: DriveFeatures,
}

/// `SERIAL`, or `SERIAL@ADDRESS` where the changer does not say which of its elements is which drive.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DriveName {
    pub serial: String,
    pub element: Option<u16>,
}

/// Each is used only where the drive has it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DriveFeatures {
    pub append_only: bool,
    pub block_protection: bool,
    pub reserve: bool,
    pub auto_clean: bool,
}

impl Default for DriveFeatures {
    fn default() -> Self {
        Self { append_only: true, block_protection: true, reserve: true, auto_clean: true }
    }
}

impl ScsiConfig {
    pub(super) fn read(library: &Section) -> Self {
        let on = |key| library.get(key).unwrap_or(true);
        let drives = library.get::<Vec<DriveName>>("drives");
        let settings = Self {
            changer: library.checked("changer", |serial: &String| !serial.is_empty(), "must be the changer's serial"),
            drives: drives.clone().unwrap_or_default(),
            barcode_prefix: read_barcode_prefix(library),
            features: DriveFeatures {
                append_only: on("append_only"),
                block_protection: on("block_protection"),
                reserve: on("reserve"),
                auto_clean: on("auto_clean"),
            },
        };
        let clash = |(index, drive): (usize, &DriveName)| {
            let same = |other: &DriveName| {
                other.serial == drive.serial || other.element.is_some() && other.element == drive.element
            };
            settings.drives[..index].iter().any(same)
        };
        if drives.is_none() {
            library.refuse("drives", "must list serials, as in [\"10WT012345\"]; `tapewell devices` prints them");
        } else if settings.changer.is_none() && settings.drives.len() != 1 {
            library.refuse("drives", "must name exactly one drive, unless `changer` is set");
        } else if settings.drives.iter().enumerate().any(clash) {
            library.refuse("drives", "names a drive or an element twice");
        }
        settings
    }

    pub(super) fn shares_a_drive_with(&self, other: &Self) -> bool {
        self.drives.iter().any(|drive| other.drives.iter().any(|theirs| theirs.serial == drive.serial))
    }
}

impl Value for DriveName {
    fn from_text(text: &str) -> Result<Self, String> {
        let (serial, element) = text.rsplit_once('@').map_or((text, None), |(serial, element)| (serial, Some(element)));
        match (serial.trim(), element.map(|element| element.trim().parse()).transpose()) {
            // A number this short is a count, as a virtual library takes.
            (serial, Ok(element)) if serial.len() > 2 => Ok(Self { serial: serial.to_owned(), element }),
            _ => Err(format!("must list drives as \"SERIAL\" or \"SERIAL@ELEMENT_ADDRESS\", not {text:?}")),
        }
    }
}

impl fmt::Display for DriveName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.serial)?;
        self.element.map_or(Ok(()), |element| write!(formatter, "@{element}"))
    }
}
