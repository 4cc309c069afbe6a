//! Making sure that a cartridge is what the catalogue takes it for, and noticing a catalogue that has gone back in time.

use tapecore::ltfs::{Access, Contents, Index, Label, LtfsError, Volume};

use super::mount::describe;
use super::{JobError, Worker};
use crate::catalog::cartridges::{self, Cartridge};
use crate::catalog::lost_future;
use crate::layout::Site;
use crate::model::{Id, Unread};
use crate::witness;

pub(super) fn expect_all_indexes(cartridge: &Cartridge, volume: &Volume) -> Result<(), JobError> {
    let (found, synced) = (volume.index().header().generation, cartridge.generation);
    if found < synced { Err(JobError::Shortened { found, synced }) } else { Ok(()) }
}

impl Worker {
    pub(super) fn expect_volume(&mut self, cartridge: &Cartridge, contents: Contents) -> Result<Label, JobError> {
        match contents {
            Contents::Ltfs(label) if Some(label.uuid) == cartridge.volume => Ok(label),
            other => {
                self.expect_no_stranger(cartridge, &other)?;
                let advice = "; if the catalogue is from an earlier time, run `tapewell rebuild --roll-forward`";
                Err(JobError::Displaced(format!(
                    "it should hold volume {}, but holds {}{}",
                    cartridge.volume.unwrap_or_default(),
                    describe(&other),
                    if other == Contents::Blank { advice } else { "" }
                )))
            }
        }
    }

    /// For a volume that the catalogue does not expect here: this site may have written it later, or under another label.
    pub(super) fn expect_no_stranger(&mut self, cartridge: &Cartridge, contents: &Contents) -> Result<(), JobError> {
        if !matches!(contents, Contents::Ltfs(_)) {
            return Ok(());
        }
        let newest = match Volume::mount(&mut self.bay.drive, Access::Read) {
            Ok(volume) => Site(self.context.catalog.site()).newest_batch(volume.index()),
            Err(LtfsError::Drive(error)) if !error.blames_cartridge() => return Err(error.into()),
            Err(_) => None,
        };
        let Some(newest) = newest else { return Ok(()) };
        let expected = cartridge.volume.map_or("be blank".to_owned(), |volume| format!("hold volume {volume}"));
        let finding = format!("it should {expected}, but holds {}, which this site wrote", describe(contents));
        Err(self.mark_ahead(&cartridge.barcode, newest, finding))
    }

    /// Looks at a cartridge only to see whether it is ahead of the catalogue.
    pub(super) fn witness(&mut self, barcode: &str) -> Result<(), JobError> {
        let cartridge = self.cartridge(barcode)?;
        if cartridge.volume.is_some() {
            self.begin_reading(barcode)?;
            return self.with_records(barcode, |_, _| Ok(())).map(drop);
        }
        let contents = self.load(barcode)?;
        self.expect_no_stranger(&cartridge, &contents)?;
        Ok(self.write(async move |tx| cartridges::mark_witnessed(&tx, &cartridge.barcode).await)?)
    }

    pub(super) fn batch_ahead(&self, cartridge: &Cartridge, index: &Index) -> Option<Id> {
        witness::batch_ahead(cartridge, Site(self.context.catalog.site()), index)
    }

    /// Keeps all writes off a cartridge that is ahead of the catalogue, until a rebuild has read it.
    pub(super) fn leave_alone(&mut self, barcode: &str, newest: Id) -> JobError {
        self.mark_ahead(barcode, newest, "it holds a batch that this catalogue did not begin".to_owned())
    }

    fn mark_ahead(&mut self, barcode: &str, newest: Id, finding: String) -> JobError {
        tracing::error!(barcode, "the cartridge is left alone until `tapewell rebuild --roll-forward`: {finding}");
        if let Some(loaded) = &mut self.loaded {
            loaded.abandon_volume();
        }
        let barcode = barcode.to_owned();
        let marked = self.write(async move |tx| {
            lost_future::meet(&tx, newest).await?;
            cartridges::mark_unread(&tx, &barcode, Unread::Ahead, &finding).await
        });
        self.context.upkeep.wake();
        marked.map_or_else(JobError::from, |()| JobError::Ahead)
    }
}
