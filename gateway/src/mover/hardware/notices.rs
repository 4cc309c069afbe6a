//! What drives and libraries need from the operator, and what the operator asks of them.

use std::collections::BTreeMap;
use std::time::Duration;

use tapecore::drive::{Advice, Alert};
use tokio::sync::oneshot;

use super::{HardwareError, suits};
use crate::model::Time;
use crate::mover::board::State;
use crate::mover::report::Attention;

const ALERTS_SHOWN_FOR: Duration = Duration::from_hours(24);
/// A drive that still wants a cartridge says so again well within this.
const REQUEST_SHOWN_FOR: Duration = Duration::from_secs(5);
/// Of each kind, in each library.
const NAMED_AT_MOST: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Errand {
    Clean,
    /// Put the drive back in service.
    Enable,
}

/// The part of a drive's state that concerns its upkeep.
#[derive(Default)]
pub(in crate::mover) struct Care {
    pub(in crate::mover) generation: Option<u8>,
    pub(in crate::mover) lacks_encryption: bool,
    pub(in crate::mover) errand: Option<(Errand, oneshot::Sender<Result<(), HardwareError>>)>,
    /// What the operator is asked to insert, and when that was last so.
    pub(in crate::mover) request: Option<(String, Time)>,
    pub(in crate::mover) needs_cleaning: bool,
    /// When each was last raised.
    pub(in crate::mover) alerts: BTreeMap<Alert, Time>,
}

impl Care {
    pub(in crate::mover) fn standing_request(&self) -> Option<&str> {
        self.request.as_ref().filter(|(_, at)| Time::now() - *at < REQUEST_SHOWN_FOR).map(|(text, _)| text.as_str())
    }
}

impl State {
    /// The library in which a cartridge is, be it in a mail slot.
    pub(in crate::mover) fn library_with(&self, barcode: &str) -> Option<&String> {
        let mut libraries = self.libraries.iter();
        let holder = libraries.find(|(_, it)| it.places.contains_key(barcode) || it.stock.mail.contains_key(barcode));
        holder.map(|(name, _)| name)
    }

    pub(in crate::mover) fn has_cleaner(&self, library: &str) -> bool {
        self.libraries
            .get(library)
            .is_some_and(|library| !library.stock.cleaners.is_subset(&library.stock.spent_cleaners))
    }

    /// Why nothing can be written encrypted, if that is so. It spares cartridges being loaded only to find out.
    pub(in crate::mover) fn obstacle_to_encrypting(&self, has_key: bool) -> Option<HardwareError> {
        let no_drive_can = !self.drives.is_empty() && self.drives.iter().all(|drive| drive.care.lacks_encryption);
        if no_drive_can { Some(HardwareError::NoEncryption) } else { (!has_key).then_some(HardwareError::NoKey) }
    }

    /// Whether some drive in service could write the cartridge.
    pub(in crate::mover) fn can_write(&self, barcode: &str) -> bool {
        self.libraries.iter().any(|(name, library)| {
            let mut drives =
                self.drives.iter().filter(|drive| drive.library == *name && drive.out_of_service.is_none());
            library.places.contains_key(barcode)
                && !library.stock.unwritable.contains_key(barcode)
                && drives.any(|drive| suits(drive.care.generation, barcode, true))
        })
    }

    pub(in crate::mover) fn hardware_attention(&self) -> Vec<Attention> {
        let mut all = Vec::new();
        for drive in &self.drives {
            let (name, care) = (&drive.name, &drive.care);
            all.extend(care.standing_request().map(|request| Attention::critical(format!("{request}."))));
            if care.needs_cleaning {
                all.push(Attention::warning(format!(
                    "Drive {name} asks to be cleaned. Put a cleaning cartridge in the library and run `tapewell drive \
                     clean {name}`, or insert one by hand."
                )));
            }
            let recent = care.alerts.iter().filter(|&(_, &at)| Time::now() - at < ALERTS_SHOWN_FOR);
            all.extend(recent.filter(|(alert, _)| alert.advice() == Advice::TellOperator).map(|(alert, _)| {
                Attention::warning(format!("Drive {name} has raised TapeAlert {} ({}).", alert.0, alert.name()))
            }));
        }
        for (name, library) in &self.libraries {
            let stock = &library.stock;
            all.extend(stock.unopened.iter().map(|(serial, cause)| {
                Attention::critical(format!(
                    "Drive {serial} cannot be used: {cause}. See to it, then restart the server."
                ))
            }));
            for (cartridges, verb) in [(&stock.set_aside, "used"), (&stock.unwritable, "written")] {
                all.extend(cartridges.iter().take(NAMED_AT_MOST).map(|(cartridge, why)| {
                    Attention::warning(format!("The cartridge {cartridge} of library {name} is not {verb}: {why}."))
                }));
            }
            all.extend(stock.quarantined.iter().take(NAMED_AT_MOST).map(|(barcode, why)| {
                Attention::critical(format!(
                    "The cartridge {barcode} of library {name} is not loaded again: {why}. Eject it and look it over."
                ))
            }));
            all.extend(stock.spent_cleaners.iter().take(NAMED_AT_MOST).map(|barcode| {
                Attention::warning(format!("The cleaning cartridge {barcode} of library {name} is spent. Replace it."))
            }));
        }
        all
    }
}
