//! Bringing the catalogue's list of cartridges in line with what a rebuild has read.

use std::collections::{BTreeMap, HashSet};

use uuid::Uuid;

use super::location::Volumes;
use super::{CartridgeProblem, MissingCartridge, Rebuilt};
use crate::catalog::adoption::{self, Description};
use crate::catalog::cartridges::{self, Cartridge, UNREAD};
use crate::catalog::lanes::Lane;
use crate::catalog::{CatalogError, Db, Tx};
use crate::layout::Peer;
use crate::model::CartridgeState::{self, Blank, Foreign, Formatting, Full, Open, Suspect};
use crate::model::DEFAULT_POOL;
use crate::mover::survey::{Holds, Reading};

pub(super) const IMPORTED: &str = "its files are imported, and it is never written";

/// Whether the catalogue has been told all that is on the cartridge.
pub(super) fn is_known(cartridge: &Cartridge) -> bool {
    cartridge.copy.is_some() && !matches!(cartridge.state, Suspect | Foreign)
}

pub(super) async fn volumes(db: &Db) -> Result<Volumes, CatalogError> {
    let mut all = cartridges::all(db).await?;
    // Of two cartridges with one volume, as after a block-for-block copy, the one that was read as ours comes last.
    all.sort_by_key(|cartridge| (cartridge.copy.is_some(), cartridge.generation));
    Ok(all.into_iter().filter_map(|cartridge| Some((cartridge.volume?, cartridge.barcode))).collect())
}

/// Returns the part of the report that is about cartridges.
pub(super) async fn settle(tx: &Tx, site: Uuid, mut readings: Vec<Reading>) -> Result<Rebuilt, CatalogError> {
    let mut report = Rebuilt { site, ..Rebuilt::default() };
    let before: BTreeMap<_, _> = cartridges::all(tx).await?.into_iter().map(|row| (row.barcode.clone(), row)).collect();
    readings.sort_by_key(|reading| reading.header.as_ref().map(|header| header.written));
    let ours = || readings.iter().filter(|reading| reading.site == Some(site));
    let adopted: BTreeMap<_, _> = ours().flat_map(|it| &it.adopted).map(|peer| (peer.volume, peer)).collect();

    for row in before.values().filter(|row| row.state == Open) {
        // It may hold more than the catalogue knows, so it must be neither appended to nor erased.
        if readings.iter().all(|it| it.barcode != row.barcode || it.site.is_none() && it.has_loss) {
            cartridges::set_state(tx, &row.barcode, Suspect, Some(UNREAD)).await?;
        }
    }

    let mut seen = HashSet::new();
    for reading in readings.iter().rev() {
        let is_first = reading.volume().is_none_or(|volume| seen.insert(volume));
        let (row, is_ours) = (before.get(&reading.barcode), reading.site == Some(site) && is_first);
        let old_volume = row.and_then(|row| row.volume);
        let has_changed = reading.holds != Holds::Unknown && old_volume.is_some() && old_volume != reading.volume();
        if has_changed {
            adoption::forget_contents(tx, &reading.barcode).await?;
        }
        let is_imported = reading.volume().is_some_and(|volume| adopted.contains_key(&volume));
        let description = describe(reading, row.filter(|_| !has_changed), is_ours, is_imported);
        if let Some(description) = &description {
            adoption::describe_cartridge(tx, description).await?;
        }
        report.cartridges += u64::from(is_ours);
        let is_foreign =
            description.is_some_and(|it| it.state == Foreign) && !is_imported && reading.holds != Holds::Unknown;
        report.foreign_cartridges.extend(is_foreign.then(|| reading.barcode.clone()));
        // Damage to what is known to be someone else's is no concern of this site.
        if is_ours || is_imported || reading.generation == 0 || (reading.site.is_none() && reading.has_loss) {
            report.problems.extend(CartridgeProblem::all_in(reading));
        }
    }

    // Where several volumes are said to have had one barcode, the last that was written is the one to look for.
    let known = before.values().filter(|row| row.live_bytes > 0 || row.is_unread() || is_known(row));
    let known: Vec<_> =
        known.filter_map(|row| Some(Peer { barcode: row.barcode.clone(), volume: row.volume? })).collect();
    let peers = ours().flat_map(|it| &it.header).flat_map(|header| &header.stamp.peers);
    let expected: BTreeMap<_, _> =
        known.iter().chain(peers).chain(adopted.values().copied()).map(|peer| (&peer.barcode, peer.volume)).collect();
    for (barcode, volume) in expected.into_iter().filter(|(_, volume)| !seen.contains(volume)) {
        let missing = MissingCartridge { barcode: barcode.clone(), volume };
        match readings.iter().find(|reading| reading.barcode == *barcode) {
            Some(reading) if reading.holds == Holds::Unknown => {}
            Some(_) => report.erased_cartridges.push(missing),
            None if before.get(barcode).is_some_and(|row| is_known(row) && row.state == Full) => {
                report.absent_cartridges += 1
            }
            None => {
                if before.get(barcode).is_none_or(|row| row.volume.is_none()) {
                    let (state, note) =
                        if adopted.contains_key(&volume) { (Foreign, IMPORTED) } else { (Full, UNREAD) };
                    let absent = Description { state, ..Description::foreign(barcode, Some(volume), note) };
                    adoption::describe_cartridge(tx, &absent).await?;
                }
                report.missing_cartridges.push(missing);
            }
        }
    }
    report.foreign_cartridges.sort();
    report.problems.sort_by(|one, other| one.barcode.cmp(&other.barcode));
    Ok(report)
}

/// `row` is what the catalogue has of this very volume. `None` leaves it as it is.
fn describe(reading: &Reading, row: Option<&Cartridge>, is_ours: bool, is_imported: bool) -> Option<Description> {
    let (barcode, volume) = (&reading.barcode, reading.volume());
    let row = row.filter(|row| row.volume.is_some());
    let foreign = |note: &str| Description { usage: reading.usage(), ..Description::foreign(barcode, volume, note) };
    let problem = reading.problems.first();
    match (&reading.holds, &reading.header) {
        (Holds::Volume(_), Some(header)) if is_ours => {
            let state = own_state(reading, header.closing, row);
            let pool = Some(&header.stamp.pool).filter(|pool| !pool.is_empty()).map_or(DEFAULT_POOL, |pool| pool);
            // Without a lane it is never erased, and so keeps whatever could not be read this time.
            let lane =
                Some(Lane { pool: pool.to_owned(), copy: header.stamp.copy as u8 }).filter(|_| !reading.has_loss);
            let note = problem
                .cloned()
                .or(row.filter(|row| row.state == state && row.copy.is_some()).and_then(|row| row.note.clone()));
            Some(Description { state, note, lane, written_at: Some(header.written), ..foreign("") })
        }
        // It has not had its first batch, or cannot be read now.
        _ if row.is_some() && reading.site.is_none() => None,
        (Holds::Nothing, _) => Some(Description { state: Blank, note: None, ..foreign("") }),
        _ if is_imported => Some(foreign(IMPORTED)),
        _ if !is_ours && row.is_some_and(|row| row.state == Foreign) => None,
        (Holds::Other(what), _) => Some(foreign(what)),
        _ => Some(foreign(match (problem, reading.site) {
            (Some(problem), _) => problem,
            (None, Some(_)) => "it holds a volume of another Tapewell site, or a copy of another cartridge",
            (None, None) => "it holds an LTFS volume without any manifest",
        })),
    }
}

fn own_state(reading: &Reading, is_closed: bool, row: Option<&Cartridge>) -> CartridgeState {
    match row.map(|row| row.state) {
        _ if !reading.problems.is_empty() => Suspect,
        // Not open again, since a repack of it may have begun.
        Some(Suspect) if row.is_some_and(Cartridge::is_unread) => Full,
        None | Some(Blank | Formatting | Open | Foreign) if is_closed || reading.is_locked => Full,
        None | Some(Blank | Formatting | Open | Foreign) => Open,
        Some(state) => state,
    }
}
