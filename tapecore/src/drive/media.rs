//! LTO generations: their cartridges, their geometry, and which drives take them.

use std::fmt;

/// A recording format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Media {
    Lto5,
    Lto6,
    Lto7,
    /// An LTO-7 cartridge initialised to 9 TB, for LTO-8 drives only.
    Lto7M,
    Lto8,
    Lto9,
    Lto10,
    /// The 40 TB LTO-10 cartridge.
    Lto10P,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CartridgeKind {
    Data,
    Worm,
    Cleaning,
}

/// What a drive can do with a cartridge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Compatibility {
    None,
    Read,
    ReadWrite,
}

/// Published figures, for full-height drives.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Geometry {
    pub native_bytes: u64,
    pub bytes_per_second: u64,
    /// Passes of the head, in four bands. Even ones run away from the beginning of the tape.
    pub wraps: u32,
    pub length_metres: f64,
    pub locate_metres_per_second: f64,
    pub load_seconds: f64,
    pub unload_seconds: f64,
}

struct Facts {
    name: &'static str,
    suffix: &'static str,
    worm_suffix: Option<&'static str>,
    density: u8,
    medium_type: u8,
    written_by: &'static [u8],
}

impl Media {
    pub(crate) const ALL: [Self; 8] =
        [Self::Lto5, Self::Lto6, Self::Lto7, Self::Lto7M, Self::Lto8, Self::Lto9, Self::Lto10, Self::Lto10P];

    fn facts(self) -> Facts {
        let (name, suffix, worm_suffix, density, medium_type, written_by): (_, _, _, _, _, &[u8]) = match self {
            Self::Lto5 => ("LTO-5", "L5", Some("LV"), 0x58, 0x58, &[5, 6]),
            Self::Lto6 => ("LTO-6", "L6", Some("LW"), 0x5A, 0x68, &[6, 7]),
            Self::Lto7 => ("LTO-7", "L7", Some("LX"), 0x5C, 0x78, &[7, 8]),
            Self::Lto7M => ("LTO-7 type M", "M8", None, 0x5D, 0x78, &[8]),
            Self::Lto8 => ("LTO-8", "L8", Some("LY"), 0x5E, 0x88, &[8, 9]),
            Self::Lto9 => ("LTO-9", "L9", Some("LZ"), 0x60, 0x98, &[9]),
            Self::Lto10 => ("LTO-10", "LA", Some("LH"), 0x62, 0xA8, &[10]),
            Self::Lto10P => ("LTO-10 40 TB", "PA", None, 0x63, 0xA9, &[10]),
        };
        Facts { name, suffix, worm_suffix, density, medium_type, written_by }
    }

    pub fn geometry(self) -> Geometry {
        let (gigabytes, rate, wraps, length_metres, locate_metres_per_second, load_seconds, unload_seconds) = match self
        {
            Self::Lto5 => (1_500, 140, 80, 846.0, 7.0, 12.0, 17.0),
            Self::Lto6 => (2_500, 160, 136, 846.0, 7.0, 12.0, 17.0),
            Self::Lto7 => (6_000, 300, 112, 960.0, 8.5, 15.0, 20.0),
            Self::Lto7M => (9_000, 300, 168, 960.0, 8.0, 15.0, 24.0),
            Self::Lto8 => (12_000, 360, 208, 960.0, 8.0, 15.0, 24.0),
            Self::Lto9 => (18_000, 400, 280, 1035.0, 11.5, 17.0, 30.0),
            Self::Lto10 => (30_000, 400, 472, 1035.0, 8.0, 12.0, 27.0),
            Self::Lto10P => (40_000, 400, 472, 1337.0, 9.0, 12.0, 27.0),
        };
        Geometry {
            native_bytes: gigabytes * 1_000_000_000,
            bytes_per_second: rate * 1_000_000,
            wraps,
            length_metres,
            locate_metres_per_second,
            load_seconds,
            unload_seconds,
        }
    }

    /// What a barcode's suffix claims. Libraries can be set to drop it, so only a loaded drive knows for sure.
    pub fn from_barcode(barcode: &str) -> Option<Self> {
        let suffix = barcode.get(6..)?;
        Self::ALL.into_iter().find(|media| media.suffix() == suffix || media.facts().worm_suffix == Some(suffix))
    }

    pub(crate) fn from_density(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|media| media.density() == code)
    }

    pub(crate) fn suffix(self) -> &'static str {
        self.facts().suffix
    }

    pub(crate) fn density(self) -> u8 {
        self.facts().density
    }

    pub(crate) fn medium_type(self, kind: CartridgeKind) -> u8 {
        self.facts().medium_type + if kind == CartridgeKind::Worm { 4 } else { 0 }
    }

    /// The generation of drive that introduced the format.
    pub fn generation(self) -> u8 {
        self.facts().written_by[0]
    }

    pub fn compatibility(self, drive_generation: u8) -> Compatibility {
        if self.facts().written_by.contains(&drive_generation) {
            Compatibility::ReadWrite
        } else if (self, drive_generation) == (Self::Lto5, 7) {
            Compatibility::Read
        } else {
            Compatibility::None
        }
    }
}

impl fmt::Display for Media {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.facts().name)
    }
}

impl CartridgeKind {
    pub fn from_barcode(barcode: &str) -> Self {
        let suffix = barcode.get(6..);
        if barcode.starts_with("CLN") {
            Self::Cleaning
        } else if suffix.is_some() && Media::ALL.iter().any(|media| media.facts().worm_suffix == suffix) {
            Self::Worm
        } else {
            Self::Data
        }
    }
}

/// The LTO generation in a product name such as `ULT3580-TD8`, `ULTRIUM-HHA` or `Ultrium 6-SCSI`.
pub(super) fn generation_of_product(product: &str) -> Option<u8> {
    let product = product.to_ascii_uppercase();
    let prefixes = ["ULT3580-TD", "ULT3580-HH", "ULTRIUM-TD", "ULTRIUM-HH", "ULTRIUM ", "HH LTO GEN ", "LTO-"];
    let rest = prefixes.iter().find_map(|prefix| product.strip_prefix(prefix))?;
    if rest.starts_with("10") {
        return Some(10);
    }
    rest.chars().next()?.to_digit(16).map(|digit| digit as u8)
}
