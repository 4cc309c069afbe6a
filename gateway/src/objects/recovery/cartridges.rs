//! Bringing the catalogue's list of cartridges in line with what a rebuild has read.

use std::collections::{BTreeMap, HashMap, HashSet};

use uuid::Uuid;

use super::location::{Shelved, Volumes};
use super::roll_call::{Roll, with_standing};
use super::{CartridgeProblem, MissingCartridge, Rebuilt};
use crate::catalog::adoption::{self, Description};
use crate::catalog::cartridges::{self, Cartridge};
use crate::catalog::lanes::Lane;
use crate::catalog::{CatalogError, Db, Tx, found, lost_future, records, verifications};
use crate::model::CartridgeState::{self, Blank, Emptied, Foreign, Formatting, Full, Open, Retired, Suspect};
use crate::model::{DEFAULT_POOL, Unread};
use crate::mover::survey::{Holds, Reading};

pub(super) const IMPORTED: &str = "its files are imported, and it is never written";

/// Whether the catalogue has been told all that is on the cartridge.
pub(super) fn is_known(cartridge: &Cartridge) -> bool {
    cartridge.copy.is_some() && cartridge.state != Foreign
}

/// The barcodes of the site's written cartridges: those that were read, and those that are away.
pub(super) async fn written(db: &Db, readings: &[Reading]) -> Result<(Vec<String>, Vec<String>), CatalogError> {
    let written = cartridges::all(db).await?.into_iter().filter(Cartridge::holds_our_data).map(|row| row.barcode);
    Ok(written.partition(|barcode| readings.iter().any(|it| it.barcode == *barcode)))
}

pub(super) async fn volumes(db: &Db) -> Result<Volumes, CatalogError> {
    let (mut all, mut volumes) = (cartridges::all(db).await?, Volumes::default());
    // Of two cartridges with one volume, as after a block-for-block copy, the one that was read as ours comes last.
    all.sort_by_key(|cartridge| (cartridge.copy.is_some(), cartridge.generation));
    for Cartridge { barcode, volume, state, last_batch, .. } in all {
        let shelved = Shelved { barcode, is_spent: matches!(state, Emptied | Retired), last_batch };
        volume.into_iter().for_each(|volume| volumes.insert(volume, shelved.clone()));
    }
    Ok(volumes)
}

async fn rows(db: &Db) -> Result<BTreeMap<String, Cartridge>, CatalogError> {
    Ok(cartridges::all(db).await?.into_iter().map(|row| (row.barcode.clone(), row)).collect())
}

/// Returns the part of the report that is about cartridges.
pub(super) async fn settle(tx: &Tx, site: Uuid, mut readings: Vec<Reading>) -> Result<Rebuilt, CatalogError> {
    let (mut report, labelled) = (Rebuilt::resume(tx, site).await?, rows(tx).await?);
    // Of two cartridges with one volume, the one that has more is ours, or else the one that was.
    let is_in_use =
        |it: &Reading| labelled.get(&it.barcode).is_some_and(|row| row.volume == it.volume() && is_known(row));
    readings.sort_by_key(|reading| (reading.last_batch, is_in_use(reading)));
    let holders: HashMap<Uuid, &str> = readings.iter().filter_map(|it| Some((it.volume()?, &*it.barcode))).collect();
    let ours: Vec<&Reading> = readings.iter().filter(|reading| reading.site == Some(site)).collect();
    let roll = Roll::of(tx, &ours).await?;
    follow_labels(tx, &labelled, &holders, &roll, &mut report).await?;

    let (before, mut read) = (rows(tx).await?, HashSet::new());
    let ahead = ours.iter().filter_map(|it| {
        let begun = before.get(&it.barcode).filter(|row| row.volume == it.volume()).and_then(|row| row.last_batch);
        let stamp = &it.header.as_ref()?.stamp;
        (it.last_batch > begun).then_some((stamp.batch, &stamp.starts[..]))
    });
    lost_future::take_in(tx, &ahead.collect::<Vec<_>>()).await?;
    for reading in &readings {
        let (barcode, volume) = (&reading.barcode, reading.volume());
        let is_ours = reading.site == Some(site) && volume.is_some_and(|volume| holders[&volume] == barcode);
        let mut row = before.get(barcode);

        if let Some(old) =
            row.take_if(|it| reading.holds != Holds::Unknown && it.volume.is_some() && it.volume != volume)
        {
            forget(tx, old, &roll, &mut report).await?;
        }
        let is_imported =
            !is_ours && (roll.is_imported(volume) || row.is_some_and(|it| it.note.as_deref() == Some(IMPORTED)));
        let mut description = describe(reading, row, is_ours, is_imported);
        if let Some(description) = &mut description {
            description.state = with_standing(description.state, roll.standing(volume));
            adoption::describe_cartridge(tx, description).await?;
        }
        let is_read = is_ours && reading.header.is_some();
        if is_read {
            adoption::note_read(tx, barcode, reading.last_batch).await?;
            cartridges::mark_witnessed(tx, barcode).await?;
            if reading.problems.is_empty() {
                cartridges::set_lost_records(tx, barcode, false).await?;
            }
        } else if let Some(volume) = volume.filter(|_| reading.site.is_some_and(|its| its != site)) {
            records::forget(tx, volume).await?;
        }
        read.extend(volume.filter(|_| is_read || !reading.has_loss));
        report.cartridges += u64::from(is_ours);
        let is_foreign =
            description.is_some_and(|it| it.state == Foreign) && !is_imported && reading.holds != Holds::Unknown;
        report.foreign_cartridges.extend(is_foreign.then(|| barcode.clone()));
        // Damage to what is known to be someone else's is no concern of this site.
        if is_ours || is_imported || reading.generation == 0 || (reading.site.is_none() && reading.has_loss) {
            report.problems.extend(CartridgeProblem::all_in(reading));
        }
        if !is_read && !reading.has_loss {
            adoption::forget_unread(tx, barcode).await?;
        } else if !is_read
            && !is_imported
            && reading.site.is_none_or(|its| its == site)
            && row.is_none_or(|it| it.state == Blank)
        {
            // Nothing says that it is not ours.
            let cause = reading.problems.first().map_or("it cannot be read", String::as_str);
            cartridges::mark_unread(tx, barcode, Unread::Missing, cause).await?;
        }
    }
    roll.call(tx, &readings, &read, &mut report).await?;
    report.foreign_cartridges.sort();
    report.problems.sort_by(|one, other| one.barcode.cmp(&other.barcode));
    found::save_checkpoint(tx, &report.checkpoint()?).await?;
    Ok(report)
}

/// Has what the catalogue knows of a volume follow it to the barcode under which it was found.
async fn follow_labels(
    tx: &Tx,
    rows: &BTreeMap<String, Cartridge>,
    holders: &HashMap<Uuid, &str>,
    roll: &Roll,
    report: &mut Rebuilt,
) -> Result<(), CatalogError> {
    let is_relied_on =
        |row: &&Cartridge| row.state != Foreign || row.holds_objects || row.note.as_deref() == Some(IMPORTED);
    let moved = rows.values().filter(is_relied_on).filter_map(|row| Some((row, *holders.get(&row.volume?)?)));
    let moves: BTreeMap<&str, &Cartridge> =
        moved.filter(|(row, to)| row.barcode != *to).map(|(row, to)| (to, row)).collect();
    // Two may have exchanged their labels. No barcode has a space.
    let parked = |row: &Cartridge| format!(" {}", row.barcode);
    for row in moves.values() {
        adoption::relabel(tx, &row.barcode, &parked(row)).await?;
    }
    for (to, row) in &moves {
        if let Some(displaced) =
            cartridges::get(tx, to).await?.filter(|it| it.volume.is_some() && it.volume != row.volume)
        {
            forget(tx, &displaced, roll, report).await?;
        }
        adoption::forget_cartridge(tx, to).await?;
        adoption::relabel(tx, &parked(row), to).await?;
        if row.state == Suspect {
            // Reads under its old barcode may have counted its objects as damaged.
            verifications::raise_alarm(tx, to).await?;
        }
        report.done.relabelled_cartridges.push(((*to).to_owned(), row.barcode.clone()));
    }
    for barcode in moves.iter().flat_map(|(to, row)| [*to, &row.barcode]) {
        if let Some(place) = rows.get(barcode).filter(|row| row.present || moves.contains_key(barcode)) {
            adoption::place_cartridge(tx, barcode, &place.library, place.present).await?;
        }
    }
    Ok(())
}

/// For a cartridge that no longer holds the volume that the catalogue knew.
async fn forget(tx: &Tx, row: &Cartridge, roll: &Roll, report: &mut Rebuilt) -> Result<(), CatalogError> {
    let Some(volume) = row.volume else { return Ok(()) };
    if row.state != Foreign || row.holds_objects {
        report.done.erased_cartridges.push(MissingCartridge { barcode: row.barcode.clone(), volume });
        report.has_lost_volume |= row.holds_objects && !roll.standing(row.volume).is_spent();
    }
    adoption::forget_contents(tx, &row.barcode, volume, roll.standing(row.volume).is_spent()).await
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
            let lane = Some(Lane { pool: pool.to_owned(), copy: header.stamp.copy as u8 });
            let note = problem
                .cloned()
                .or(row.filter(|row| row.state == state && !row.is_unread()).and_then(|row| row.note.clone()));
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
    let is_full = is_closed || reading.is_locked;
    match row.map(|row| (row.state, row.unread)) {
        Some((Retired, _)) => Retired,
        // A suspect one is never erased, and so keeps whatever could not be read this time.
        _ if !reading.problems.is_empty() => Suspect,
        // Not open again, since a repack of it may have begun.
        Some((Suspect, Some(Unread::Missing))) => Full,
        None | Some((Blank | Formatting | Open | Foreign, _) | (Full, Some(_))) if is_full => Full,
        None | Some((Blank | Formatting | Open | Foreign, _) | (Full, Some(_))) => Open,
        Some((state, _)) => state,
    }
}
