use std::path::{Path, PathBuf};
use std::time::Duration;

use tapecore::emulator;

use super::scsi::{DriveName, ScsiConfig};
use super::section::Section;
use super::units::format_size;
use super::value::Rate;

/// A barcode has six characters before its media type, shared between the prefix and the cartridge's number.
pub const SERIAL_CHARACTERS: usize = 6;

#[derive(Debug, Clone, PartialEq)]
pub struct LibraryConfig {
    pub name: String,
    pub kind: LibraryKind,
}

#[derive(Debug, Clone, PartialEq)]
pub enum LibraryKind {
    Virtual(VirtualConfig),
    Scsi(ScsiConfig),
}

type ReadKind = fn(&Section, &Path) -> LibraryKind;

const KINDS: &[(&str, ReadKind)] =
    &[("virtual", VirtualConfig::read), ("scsi", |library, _| LibraryKind::Scsi(ScsiConfig::read(library)))];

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
            LibraryKind::Scsi(_) => None,
        }
    }

    pub fn drives(&self) -> usize {
        self.drive_names().len()
    }

    pub fn as_scsi(&self) -> Option<&ScsiConfig> {
        if let LibraryKind::Scsi(settings) = &self.kind { Some(settings) } else { None }
    }

    /// The drives that this node uses.
    pub fn drive_names(&self) -> Vec<DriveName> {
        match &self.kind {
            LibraryKind::Scsi(settings) => settings.drives.clone(),
            LibraryKind::Virtual(settings) => {
                let name = |&number: &u16| settings.for_emulator().drive_serial(usize::from(number) - 1);
                settings.own_drives.iter().map(|number| DriveName { serial: name(number), element: None }).collect()
            }
        }
    }

    pub fn barcode_prefix(&self) -> &str {
        match &self.kind {
            LibraryKind::Scsi(settings) => &settings.barcode_prefix,
            LibraryKind::Virtual(settings) => &settings.barcode_prefix,
        }
    }

    pub fn has_changer(&self) -> bool {
        match &self.kind {
            LibraryKind::Scsi(settings) => settings.changer.is_some(),
            LibraryKind::Virtual(settings) => settings.changer,
        }
    }

    /// Whether its cartridges get their names from `barcode_prefix`.
    fn names_cartridges(&self) -> bool {
        self.as_virtual().is_some() || !self.has_changer()
    }

    pub fn summary(&self) -> String {
        match &self.kind {
            LibraryKind::Virtual(VirtualConfig { path, drives, cartridges, capacity, .. }) => format!(
                "virtual, in {} (drives: {drives}, cartridges: {cartridges} of {})",
                path.display(),
                format_size(*capacity)
            ),
            LibraryKind::Scsi(ScsiConfig { changer, drives, .. }) => {
                let drives: Vec<_> = drives.iter().map(ToString::to_string).collect();
                let changer = changer.as_ref().map_or("fed by hand".to_owned(), |serial| format!("changer {serial}"));
                format!("SCSI, {changer} (drives: {})", drives.join(", "))
            }
        }
    }

    fn keys_shared_with(&self, other: &Self) -> Vec<&'static str> {
        let both = self.as_virtual().zip(other.as_virtual());
        let real = self.as_scsi().zip(other.as_scsi());
        let both_name = self.names_cartridges() && other.names_cartridges();
        let shared = [
            ("name", self.name == other.name),
            ("path", both.is_some_and(|(one, two)| one.path == two.path)),
            ("barcode_prefix", both_name && self.barcode_prefix() == other.barcode_prefix()),
            ("changer", real.is_some_and(|(one, two)| one.changer.is_some() && one.changer == two.changer)),
            ("drives", real.is_some_and(|(one, two)| one.shares_a_drive_with(two))),
        ];
        shared.into_iter().filter_map(|(key, same)| same.then_some(key)).collect()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct VirtualConfig {
    pub path: PathBuf,
    /// Without one, the only drive is fed by hand.
    pub changer: bool,
    pub drives: u16,
    /// Those that this node uses, from 1.
    pub own_drives: Vec<u16>,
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
        let changer = library.get("changer").unwrap_or(true);
        let drives = library.number("drives", 1..=if changer { 64 } else { 1 }).unwrap_or(if changer { 2 } else { 1 });
        let are_drives = |numbers: &Vec<u16>| {
            numbers
                .iter()
                .enumerate()
                .all(|(at, number)| (1..=drives).contains(number) && !numbers[..at].contains(number))
        };
        let settings = Self {
            path: library.path("path").unwrap_or_else(|| data_dir.join("library")),
            changer,
            drives,
            own_drives: library
                .checked("own_drives", are_drives, &format!("must list numbers from 1 to {drives}, each once"))
                .unwrap_or_else(|| (1..=drives).collect()),
            cartridges: library.number("cartridges", 0..=9999).unwrap_or(8),
            barcode_prefix: read_barcode_prefix(library),
            capacity: library.size("capacity", 4_000_000..=1_000_000_000_000_000).unwrap_or(18_000_000_000_000),
            time_scale: library.number("time_scale", 0.0..=1000.0).unwrap_or(0.05),
            mount_time: library.get("mount_time"),
            rate: library.get("rate").map(|Rate(bytes)| bytes),
        };
        if settings.barcode_prefix.len() + settings.cartridges.to_string().len() > SERIAL_CHARACTERS {
            library.refuse("barcode_prefix", "leaves too few of a barcode's six characters to number the cartridges");
        }
        LibraryKind::Virtual(settings)
    }

    pub fn for_emulator(&self) -> emulator::LibraryConfig {
        emulator::LibraryConfig {
            drives: self.drives.into(),
            cartridges: self.cartridges.into(),
            barcode_prefix: self.barcode_prefix.clone(),
            capacity_bytes: self.capacity,
            time_scale: self.time_scale,
            mount_time: self.mount_time,
            rate: self.rate,
            ..emulator::LibraryConfig::new(&self.path)
        }
    }
}

pub(super) fn read_barcode_prefix(library: &Section) -> String {
    let is_prefix = |prefix: &String| {
        let is_plain = prefix.bytes().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit());
        is_plain && prefix.len() < SERIAL_CHARACTERS && !prefix.starts_with("CLN")
    };
    let rule = "must be up to five capital letters or digits, and not start with CLN";
    library.checked("barcode_prefix", is_prefix, rule).unwrap_or_else(|| "TW".to_owned())
}
