//! Accounting for the volumes that the site is known to have written, and that a rebuild did not read.

use std::collections::{BTreeMap, HashMap, HashSet};

use uuid::Uuid;

use super::cartridges::IMPORTED;
use super::{MissingCartridge, Rebuilt};
use crate::catalog::adoption::{self, Description};
use crate::catalog::cartridges::{self, Cartridge};
use crate::catalog::{CatalogError, Db, Tx, roster};
use crate::model::CartridgeState::{self, Emptied, Foreign, Formatting, Full, Open, Retired, Suspect};
use crate::model::{Id, Standing, Unread};
use crate::mover::survey::{Holds, Reading};

const NOT_READ: &str = "the last rebuild could not read it";

/// What the site's manifests say of its volumes.
#[derive(Default)]
pub(super) struct Roll(HashMap<Uuid, Named>);

#[derive(Clone, Default)]
struct Named {
    /// As the last manifest to name it has it, and that manifest's batch.
    barcode: String,
    batch: Id,
    standing: Standing,
    is_imported: bool,
}

impl Roll {
    /// `readings` are the site's own, the oldest first.
    pub(super) async fn of(db: &Db, readings: &[&Reading]) -> Result<Self, CatalogError> {
        let mut roll = Self::default();
        for erased in roster::erased(db, usize::MAX).await? {
            roll.name(erased.volume, &erased.barcode, Id(0)).standing = Standing::Erased;
        }
        for reading in readings {
            reading.adopted.iter().for_each(|it| roll.name(it.volume, &it.barcode, Id(0)).is_imported = true);
        }
        for stamp in readings.iter().flat_map(|it| &it.header).map(|header| &header.stamp) {
            for peer in &stamp.peers {
                roll.name(peer.volume, &peer.barcode, stamp.batch).is_imported = false;
            }
            for mention in &stamp.cartridges {
                let named = roll.name(mention.volume, &mention.barcode, stamp.batch);
                named.standing = named.standing.and(mention.state);
            }
        }
        Ok(roll)
    }

    fn name(&mut self, volume: Uuid, barcode: &str, batch: Id) -> &mut Named {
        let named = self.0.entry(volume).or_default();
        (named.barcode, named.batch) = (barcode.to_owned(), batch);
        named
    }

    pub(super) fn standing(&self, volume: Option<Uuid>) -> Standing {
        volume.and_then(|volume| self.0.get(&volume)).map(|named| named.standing).unwrap_or_default()
    }

    pub(super) fn is_imported(&self, volume: Option<Uuid>) -> bool {
        volume.and_then(|volume| self.0.get(&volume)).is_some_and(|named| named.is_imported)
    }

    /// `read` has the volumes whose contents are now known.
    pub(super) async fn call(
        &self,
        tx: &Tx,
        readings: &[Reading],
        read: &HashSet<Uuid>,
        report: &mut Rebuilt,
    ) -> Result<(), CatalogError> {
        let at_hand: HashMap<&str, &Reading> = readings.iter().map(|it| (&*it.barcode, it)).collect();
        for row in cartridges::all(tx).await?.iter().filter(|row| row.volume.is_none_or(|it| !read.contains(&it))) {
            self.update(tx, row, at_hand.get(&*row.barcode).copied()).await?;
        }
        let known: HashSet<Uuid> = cartridges::all(tx).await?.iter().filter_map(|row| row.volume).collect();
        let mut named: Vec<_> = self.0.iter().filter(|(volume, _)| !read.contains(*volume)).collect();
        // Of several volumes that have had one barcode, the last that was named is the one to look for.
        named.sort_by_key(|(volume, named)| (std::cmp::Reverse(named.batch), named.standing.is_spent(), **volume));
        for (&volume, named) in named {
            match named.standing {
                Standing::Erased => roster::note_erased(tx, &named.barcode, volume).await?,
                _ if known.contains(&volume)
                    && at_hand.get(&*named.barcode).is_none_or(|it| it.volume() != Some(volume)) => {}
                _ => enter(tx, volume, named, at_hand.get(&*named.barcode).copied(), report).await?,
            }
        }
        let mut erased: BTreeMap<String, Uuid> = BTreeMap::new();
        report.done.erased_cartridges.drain(..).rev().for_each(|it| erased.extend([(it.barcode, it.volume)]));
        report
            .done
            .erased_cartridges
            .extend(erased.into_iter().map(|(barcode, volume)| MissingCartridge { barcode, volume }));
        for row in cartridges::all(tx).await? {
            report.add_cartridge(row, &at_hand);
        }
        Ok(())
    }

    /// For a cartridge of the catalogue whose volume was not read.
    async fn update(&self, tx: &Tx, row: &Cartridge, reading: Option<&Reading>) -> Result<(), CatalogError> {
        let (barcode, standing) = (&row.barcode, self.standing(row.volume));
        if let Some(volume) = row.volume.filter(|_| standing == Standing::Erased) {
            return adoption::forget_contents(tx, barcode, volume, true).await;
        }
        if standing.is_spent() && row.unread != Some(Unread::Ahead) {
            adoption::forget_unread(tx, barcode).await?;
        } else if reading.is_none_or(|it| it.has_loss) {
            // It may have been written since the catalogue last saw it.
            if row.is_unread() || matches!(row.state, Open | Formatting) && !row.is_surveyed {
                return cartridges::mark_unread(tx, barcode, Unread::Missing, NOT_READ).await;
            }
        } else if row.volume.is_none() {
            adoption::forget_unread(tx, barcode).await?;
        }
        let state = with_standing(row.state, standing);
        if state != row.state { cartridges::set_state(tx, barcode, state, None).await } else { Ok(()) }
    }
}

/// A cartridge that the site had closed, distrusted or retired stays so.
pub(super) fn with_standing(state: CartridgeState, standing: Standing) -> CartridgeState {
    match (state, standing) {
        (Open | Full | Suspect | Emptied, Standing::Retired) => Retired,
        (Open | Full, Standing::Suspect) => Suspect,
        (Open, Standing::Full | Standing::Emptied | Standing::Erased) => Full,
        _ => state,
    }
}

/// For a volume that only manifests name.
async fn enter(
    tx: &Tx,
    volume: Uuid,
    Named { barcode, batch, standing, is_imported }: &Named,
    reading: Option<&Reading>,
    report: &mut Rebuilt,
) -> Result<(), CatalogError> {
    let row = cartridges::get(tx, barcode).await?;
    let is_free = row.as_ref().is_none_or(|row| row.volume.is_none_or(|its| its == volume));
    if reading.is_some_and(|it| it.holds != Holds::Unknown && it.volume() != Some(volume)) {
        report.done.erased_cartridges.push(MissingCartridge { barcode: barcode.clone(), volume });
        report.has_lost_volume |= !standing.is_spent();
        // No manifest has told of the erasure, and an older one that turns up would have the volume missed.
        if *standing == Standing::Emptied {
            roster::note_erased(tx, barcode, volume).await?;
        }
        return Ok(());
    }
    if is_free && row.as_ref().is_none_or(|row| row.lane().is_none()) {
        let (state, note) = match standing {
            _ if *is_imported => (Foreign, Some(IMPORTED.to_owned())),
            _ => (with_standing(Full, *standing), None),
        };
        adoption::describe_cartridge(
            tx,
            &Description { state, note, ..Description::foreign(barcode, Some(volume), "") },
        )
        .await?;
    }
    let is_news = match row.filter(|row| !is_free || row.lane().is_some()) {
        // The cartridge has been used again since the catalogue saw it, or this is an earlier use.
        Some(row) => !is_free && !row.is_unread() && row.last_batch < Some(*batch) && reading.is_none(),
        None => true,
    };
    if is_news && !is_imported && !standing.is_spent() {
        cartridges::mark_unread(tx, barcode, Unread::Missing, NOT_READ).await?;
    }
    Ok(())
}

impl Rebuilt {
    /// To be called once all is entered. An operator may destroy what the report calls retired.
    pub(super) async fn set_needed_apart(&mut self, db: &Db) -> Result<(), CatalogError> {
        for barcode in std::mem::take(&mut self.retired_cartridges) {
            match cartridges::holds_objects(db, &barcode).await? {
                true => self.needed_cartridges.push(barcode),
                false => self.retired_cartridges.push(barcode),
            }
        }
        Ok(())
    }

    fn add_cartridge(&mut self, row: Cartridge, at_hand: &HashMap<&str, &Reading>) {
        let is_needed = row.holds_objects || row.holds_our_data();
        match row.state {
            Retired => self.retired_cartridges.push(row.barcode),
            _ if at_hand.contains_key(&*row.barcode) => {}
            _ if row.is_unread() || row.state == Foreign && row.note.as_deref() == Some(IMPORTED) => self
                .missing_cartridges
                .push(MissingCartridge { barcode: row.barcode, volume: row.volume.unwrap_or_default() }),
            _ if is_needed => {
                self.absent_cartridges += 1;
                self.absent_barcodes.push(row.barcode);
            }
            _ => {}
        }
    }
}
