//! Cartridges leaving and entering a library, and joining a pool.

use serde::{Deserialize, Serialize};

use super::{UpkeepError, known};
use crate::catalog::{CatalogError, cartridges, tape_extents};
use crate::model::{CartridgeState, DEFAULT_POOL, check_pool_name};
use crate::objects::Store;

const LONGEST_LOCATION: usize = 200;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ejected {
    pub barcode: String,
    pub library: String,
    /// From 1. Absent if it was out of the library already, and only its location was noted.
    pub mail_slot: Option<usize>,
    pub location: Option<String>,
    /// Objects on it that no other cartridge in a library has a copy of.
    pub sole_objects: u64,
}

impl Store {
    /// Fails if [`Self::eject`] would refuse.
    pub async fn check_eject(&self, barcode: &str, location: Option<&str>) -> Result<(), UpkeepError> {
        if location.is_some_and(|text| text.chars().count() > LONGEST_LOCATION || text.chars().any(char::is_control)) {
            return Err(UpkeepError::Refused(format!(
                "a location is one line of at most {LONGEST_LOCATION} characters"
            )));
        }
        if !known(&self.mover.survey().await?, barcode)?.present && location.is_none() {
            return Err(UpkeepError::Refused(format!("cartridge {barcode} is out of the library already")));
        }
        Ok(())
    }

    /// Moves a cartridge to a mail slot, once its drive is done with it, and notes where it is to be kept.
    pub async fn eject(&self, barcode: &str, location: Option<&str>) -> Result<Ejected, UpkeepError> {
        self.check_eject(barcode, location).await?;
        let cartridge = known(&self.mover.survey().await?, barcode)?.clone();
        let (named, location) = (barcode.to_owned(), location.filter(|text| !text.is_empty()).map(str::to_owned));
        let noted = location.clone();
        // First, so that a crash cannot leave a cartridge outside without it. It is shown only while that is so.
        self.catalog
            .write(move |tx| async move { cartridges::set_location(&tx, &named, noted.as_deref()).await })
            .await?;
        let mail_slot = if cartridge.present { Some(self.mover.eject(barcode).await?) } else { None };
        // The operator has accounted for it, so lifecycle rules do not wait for it.
        let named = barcode.to_owned();
        self.catalog.write(async move |tx| cartridges::mark_witnessed(&tx, &named).await).await?;
        let sole_objects = tape_extents::count_sole_on(self.catalog.read(), barcode).await?;
        Ok(Ejected { barcode: cartridge.barcode, library: cartridge.library, mail_slot, location, sole_objects })
    }

    /// Takes in what the mail slots hold, and names it.
    pub async fn import_cartridges(&self) -> Result<Vec<String>, UpkeepError> {
        let imported = self.mover.import().await?;
        self.mover.wake_upkeep();
        Ok(imported)
    }

    /// Keeps cartridges that hold nothing for one pool's copies. All or none are assigned.
    pub async fn assign_cartridges(&self, pool: &str, barcodes: &[String]) -> Result<(), UpkeepError> {
        check_pool_name(pool).map_err(UpkeepError::Refused)?;
        let (pool, barcodes) = (pool.to_owned(), barcodes.to_vec());
        let assign = self.catalog.write(move |tx| async move {
            for barcode in barcodes {
                let Some(cartridge) = cartridges::get(&tx, &barcode).await? else {
                    return Err(UpkeepError::NoSuchCartridge(barcode));
                };
                let state = cartridge.state;
                if !matches!(state, CartridgeState::Blank | CartridgeState::Emptied) && cartridge.pool_name() != pool {
                    let advice = "only a blank or emptied one can change its pool";
                    return Err(UpkeepError::Refused(format!("cartridge {barcode} is {state}; {advice}")));
                }
                cartridges::assign(&tx, &barcode, Some(pool.as_str()).filter(|pool| *pool != DEFAULT_POOL)).await?;
            }
            Ok(())
        });
        assign.await?;
        self.mover.wake();
        self.mover.wake_upkeep();
        Ok(())
    }

    /// Where the operator keeps a cartridge, to follow its barcode in a sentence.
    pub(in crate::objects) async fn location_note(&self, barcode: &str) -> Result<String, CatalogError> {
        let location = cartridges::get(self.catalog.read(), barcode).await?.and_then(|cartridge| cartridge.location);
        Ok(location.map(|location| format!(" (location: {location})")).unwrap_or_default())
    }
}
