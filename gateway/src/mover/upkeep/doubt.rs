//! Making sure that the catalogue is up to date before a lifecycle rule deletes by it. An old one lacks the holds and
//! the changes of rules that came later.

use super::Step;
use crate::catalog::{CatalogError, cartridges};
use crate::model::{CartridgeState, Unread};
use crate::mover::board::Unreachable;
use crate::mover::report::{Attention, Place};
use crate::mover::scheduler::Urgency;
use crate::mover::{Context, Mover};

const IF_CURRENT: &str = "If the catalogue was not restored from an earlier time, you can instead";

impl Mover {
    /// False while a cartridge is unread, or the next to be written is still to be looked at, which this asks for.
    pub(crate) async fn is_catalogue_current(&self) -> Result<bool, CatalogError> {
        if !self.context.to_witness().await?.is_empty() {
            if !cartridges::is_witness_wanted(self.context.catalog.read()).await? {
                self.context.catalog.write(async |tx| cartridges::want_witness(&tx, true).await).await?;
            }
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

    /// A cartridge that lifecycle rules wait for, and that no node can load.
    pub(crate) async fn unwitnessed_cartridge(&self) -> Result<Option<Attention>, CatalogError> {
        if !cartridges::is_witness_wanted(self.context.catalog.read()).await? {
            return Ok(None);
        }
        for barcode in self.context.to_witness().await? {
            let cause = match self.context.board.reach(&barcode) {
                Err(Unreachable::Absent) => format!(
                    "it is not in any library. Put it back. {IF_CURRENT} say where it is, with \
                     `tapewell cartridge eject {barcode} --location PLACE`"
                ),
                _ if self.context.has_failed(&barcode).await? => format!(
                    "it has failed. Once the drive is in order, run `tapewell verify {barcode}`. {IF_CURRENT} repack or \
                     eject it"
                ),
                Ok(_) | Err(Unreachable::Elsewhere(_)) => continue,
                Err(cause) => cause.to_string(),
            };
            return Ok(Some(Attention::warning(format!(
                "Lifecycle rules wait until cartridge {barcode} has shown that the catalogue is up to date, but {cause}."
            ))));
        }
        Ok(None)
    }
}

impl Context {
    async fn has_failed(&self, barcode: &str) -> Result<bool, CatalogError> {
        Ok(cartridges::get(self.catalog.read(), barcode).await?.is_some_and(|it| it.state == CartridgeState::Suspect))
    }

    /// Those of other nodes count too, even of one that is not running. Nobody is asked to fetch one for this.
    async fn to_witness(&self) -> Result<Vec<String>, CatalogError> {
        let barcodes = cartridges::unwitnessed(self.catalog.read()).await?;
        let board = self.board.lock();
        Ok(barcodes.into_iter().filter(|barcode| board.place_of(barcode) != Some(Place::Shelf)).collect())
    }
}

impl Step<'_> {
    pub(super) async fn plan_witnessing(&mut self) -> Result<(), CatalogError> {
        let context = self.context;
        if !cartridges::is_witness_wanted(context.catalog.read()).await? {
            return Ok(());
        }
        let barcodes = context.to_witness().await?;
        for barcode in barcodes.iter().filter(|barcode| context.board.reach(barcode).is_ok()) {
            // It would be loaded over and over.
            if !context.has_failed(barcode).await? {
                self.want(barcode, Urgency::Upkeep);
            }
        }
        if barcodes.is_empty() {
            context.catalog.write(async |tx| cartridges::want_witness(&tx, false).await).await?;
        }
        Ok(())
    }
}
