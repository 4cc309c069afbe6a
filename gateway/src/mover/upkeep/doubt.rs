//! Making sure that the catalogue is up to date before a lifecycle rule deletes by it. An old one lacks the holds and
//! the changes of rules that came later.

use super::Step;
use crate::catalog::{CatalogError, cartridges};
use crate::model::Unread;
use crate::mover::report::Place;
use crate::mover::scheduler::Urgency;
use crate::mover::{Context, Mover};

impl Mover {
    /// False while a cartridge is unread, or the next to be written is still to be looked at, which this asks for.
    pub(crate) async fn is_catalogue_current(&self) -> Result<bool, CatalogError> {
        if !self.context.to_witness().await?.is_empty() {
            self.context.upkeep.posted.lock().wants_witness = true;
            self.context.upkeep.wake();
            return Ok(false);
        }
        for unread in [Unread::Ahead, Unread::Missing] {
            if !cartridges::unread(self.context.catalog.read(), unread, 1).await?.is_empty() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Context {
    /// Nobody is asked to fetch one for this.
    async fn to_witness(&self) -> Result<Vec<String>, CatalogError> {
        let barcodes = cartridges::unwitnessed(self.catalog.read()).await?;
        let board = self.board.lock();
        let is_shelved =
            |barcode: &str| board.libraries.values().any(|it| it.places.get(barcode) == Some(&Place::Shelf));
        Ok(barcodes.into_iter().filter(|barcode| board.reach(barcode).is_ok() && !is_shelved(barcode)).collect())
    }
}

impl Step<'_> {
    pub(super) async fn plan_witnessing(&mut self) -> Result<(), CatalogError> {
        if self.context.upkeep.posted.lock().wants_witness {
            let barcodes = self.context.to_witness().await?;
            barcodes.iter().for_each(|barcode| self.want(barcode, Urgency::Upkeep));
            self.context.upkeep.posted.lock().wants_witness = !barcodes.is_empty();
        }
        Ok(())
    }
}
