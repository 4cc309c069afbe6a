//! What the mover tells the operator.

use serde::{Deserialize, Serialize};

use super::board::State;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Activity {
    Idle,
    Loading,
    Formatting,
    Mounting,
    Writing,
    Syncing,
    Reading,
    Unloading,
    Cleaning,
    OutOfService,
}

/// Where in its library a cartridge is. Slots count from 1.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Place {
    Slot(usize),
    MailSlot(usize),
    Drive(String),
    Picker,
    /// Wherever the cartridges of a drive that is fed by hand are kept.
    Shelf,
}

impl std::fmt::Display for Place {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Slot(number) => write!(formatter, "slot {number}"),
            Self::MailSlot(number) => write!(formatter, "mail slot {number}"),
            Self::Drive(name) => write!(formatter, "drive {name}"),
            Self::Picker => formatter.write_str("robot"),
            Self::Shelf => formatter.write_str("shelf"),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LibraryReport {
    pub name: String,
    pub slots: usize,
    pub cartridges: usize,
    pub drives: Vec<DriveReport>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DriveReport {
    pub name: String,
    pub barcode: Option<String>,
    pub activity: Activity,
    /// Why it is out of service.
    pub error: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// Data is at risk, or work has stopped.
    Critical,
    Warning,
}

/// Something that the operator should see to.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attention {
    pub severity: Severity,
    pub message: String,
}

impl Attention {
    pub(crate) fn critical(message: String) -> Self {
        Self { severity: Severity::Critical, message }
    }

    pub(crate) fn warning(message: String) -> Self {
        Self { severity: Severity::Warning, message }
    }
}

impl State {
    pub(super) fn library_reports(&self) -> Vec<LibraryReport> {
        let drives = |library: &String| {
            let drives = self.drives.iter().filter(|drive| drive.library == *library).map(|drive| DriveReport {
                name: drive.name.clone(),
                barcode: drive.loaded.clone(),
                activity: if drive.out_of_service.is_some() { Activity::OutOfService } else { drive.activity },
                error: drive.out_of_service.clone(),
            });
            let unopened = self.libraries[library].stock.unopened.iter().map(|(name, cause)| DriveReport {
                name: name.clone(),
                barcode: None,
                activity: Activity::OutOfService,
                error: Some(cause.clone()),
            });
            drives.chain(unopened).collect()
        };
        let libraries = self.libraries.iter().map(|(name, library)| LibraryReport {
            name: name.clone(),
            slots: library.slots,
            cartridges: library.places.len(),
            drives: drives(name),
        });
        libraries.collect()
    }

    pub(super) fn attention(&self) -> Vec<Attention> {
        let mut all = self.hardware_attention();
        if let Some(cause) = &self.migration_blocked {
            all.push(Attention::critical(format!("Data cannot go to tape: {cause}.")));
        }
        for drive in &self.drives {
            if let Some(cause) = &drive.out_of_service {
                let name = &drive.name;
                all.push(Attention::critical(format!(
                    "Drive {name} is out of service: {cause}. See to it, then run `tapewell drive enable {name}`."
                )));
            }
        }
        for (name, library) in &self.libraries {
            if let Some(cause) = &library.error {
                all.push(Attention::critical(format!("Library {name} does not answer: {cause}.")));
            }
        }
        for (barcode, trouble) in self.failing() {
            all.push(Attention::warning(format!(
                "Cartridge {barcode} has failed {} times in a row: {}.",
                trouble.failures, trouble.cause
            )));
        }
        if let Some(trouble) = self.restores_paused.as_ref().filter(|trouble| trouble.is_resting()) {
            all.push(Attention::warning(format!("Restores are paused: {}.", trouble.cause)));
        }
        all
    }
}
