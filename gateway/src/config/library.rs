use std::path::{Path, PathBuf};
use std::time::Duration;

use super::MIB;
use super::section::Section;
use super::units::format_size;
use super::value::Rate;

/// A barcode has six characters before its media type, shared between the prefix and the cartridge's number.
const SERIAL_CHARACTERS: usize = 6;

#[derive(Debug, Clone, PartialEq)]
pub struct LibraryConfig {
    pub name: String,
    pub kind: LibraryKind,
}

#[derive(Debug, Clone, PartialEq)]
pub enum LibraryKind {
    Virtual(VirtualConfig),
}

type ReadKind = fn(&Section, &Path) -> LibraryKind;

const KINDS: &[(&str, ReadKind)] = &[("virtual", VirtualConfig::read)];

impl LibraryConfig {
    /// A file that does not mention libraries gets a virtual one; `library = []` asks for none.
    pub(super) fn read_all(top: &Section, data_dir: &Path) -> Vec<Self> {
        let mut libraries: Vec<Self> = Vec::new();
        for section in top.tables("library").unwrap_or_else(|| vec![top.table("library")]) {
            let library = Self {
                name: section.name("name").unwrap_or_else(|| "lib".to_owned()),
                kind: section.choice("kind", KINDS).unwrap_or(VirtualConfig::read)(&section, data_dir),
            };
            for key in libraries.iter().flat_map(|earlier| earlier.keys_shared_with(&library)) {
                section.refuse(key, "is the same as an earlier library's; each needs its own");
            }
            libraries.push(library);
        }
        libraries
    }

    pub fn as_virtual(&self) -> Option<&VirtualConfig> {
        match &self.kind {
            LibraryKind::Virtual(settings) => Some(settings),
        }
    }

    pub fn drives(&self) -> usize {
        match &self.kind {
            LibraryKind::Virtual(settings) => settings.drives.into(),
        }
    }

    pub fn summary(&self) -> String {
        match &self.kind {
            LibraryKind::Virtual(VirtualConfig { path, drives, cartridges, capacity, .. }) => format!(
                "virtual, in {} (drives: {drives}, cartridges: {cartridges} of {})",
                path.display(),
                format_size(*capacity)
            ),
        }
    }

    fn keys_shared_with(&self, other: &Self) -> Vec<&'static str> {
        let both = self.as_virtual().zip(other.as_virtual());
        let shared = [
            ("name", self.name == other.name),
            ("path", both.is_some_and(|(one, two)| one.path == two.path)),
            ("barcode_prefix", both.is_some_and(|(one, two)| one.barcode_prefix == two.barcode_prefix)),
        ];
        shared.into_iter().filter_map(|(key, same)| same.then_some(key)).collect()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct VirtualConfig {
    pub path: PathBuf,
    pub drives: u16,
    pub cartridges: u16,
    pub barcode_prefix: String,
    /// Of one cartridge, in bytes.
    pub capacity: u64,
    /// Real seconds for each modelled second.
    pub time_scale: f64,
    pub mount_time: Option<Duration>,
    /// Bytes a second.
    pub rate: Option<u64>,
}

impl VirtualConfig {
    fn read(library: &Section, data_dir: &Path) -> LibraryKind {
        let is_prefix = |prefix: &String| {
            prefix.len() < SERIAL_CHARACTERS && prefix.bytes().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit())
        };
        let settings = Self {
            path: library.path("path").unwrap_or_else(|| data_dir.join("library")),
            drives: library.number("drives", 1..=64).unwrap_or(2),
            cartridges: library.number("cartridges", 0..=9999).unwrap_or(8),
            barcode_prefix: library
                .checked("barcode_prefix", is_prefix, "must be up to five capital letters or digits")
                .unwrap_or_else(|| "TW".to_owned()),
            capacity: library.size("capacity", MIB..).unwrap_or(18_000_000_000_000),
            time_scale: library.number("time_scale", 0.0..=1000.0).unwrap_or(0.05),
            mount_time: library.get("mount_time"),
            rate: library.get("rate").map(|Rate(bytes)| bytes),
        };
        if settings.barcode_prefix.len() + settings.cartridges.to_string().len() > SERIAL_CHARACTERS {
            library.refuse("barcode_prefix", "leaves too few of a barcode's six characters to number the cartridges");
        }
        LibraryKind::Virtual(settings)
    }
}
