//! The catalogue's side of an erasure. It only says when to look at the cartridge, which is the other witness.

use std::collections::HashSet;
use std::time::Duration;

use super::{Repack, all, forget, get, save};
use crate::catalog::{CatalogError, Clock, Db, Tx, cartridges, changes, damage, records, roster, tape_queue};
use crate::model::{CartridgeState, Hold, HoldCause, Id, RepackPhase, Unread};

impl Repack {
    /// By time that was seen to pass.
    pub(crate) fn is_past_grace(&self, grace: Duration, clock: &Clock) -> bool {
        self.released_at.is_some_and(|released| grace.is_zero() || released + grace <= clock.witnessed())
    }
}

/// Whether the cartridge is due for the comparison that may end in its erasure.
pub(crate) async fn may_erase(db: &Db, repack: &Repack, grace: Duration, clock: &Clock) -> Result<bool, CatalogError> {
    Ok(repack.phase == RepackPhase::Released
        && repack.is_past_grace(grace, clock)
        && cartridges::get(db, &repack.barcode)
            .await?
            .is_some_and(|it| it.state == CartridgeState::Emptied && !it.holds_objects)
        && obstacle_to_erasing(db, repack, clock).await?.is_none())
}

/// What is in the way of an erasure whose time has come.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Obstacle {
    Clock,
    /// This cartridge shows that the catalogue has gone back in time.
    Ahead(String),
    /// Something was found missing since the repack began, and the old copy may be on it.
    Damage,
    /// Records that were queued for other cartridges are not synced yet.
    Records,
    /// Deletions wait behind this blob, which the cache cannot give.
    Unwritable(Id),
    /// Deletions wait behind this blob, for which no cartridge has room.
    NoRoom(Id),
}

pub(crate) async fn obstacle_to_erasing(
    db: &Db,
    repack: &Repack,
    clock: &Clock,
) -> Result<Option<Obstacle>, CatalogError> {
    if clock.is_held() {
        return Ok(Some(Obstacle::Clock));
    }
    if let Some(barcode) = cartridges::unread(db, Unread::Ahead, 1).await?.pop() {
        return Ok(Some(Obstacle::Ahead(barcode)));
    }
    // In this order, since the one turns into the other.
    if !damage::unassessed_cartridges(db).await?.is_empty() || damage::any_loss_since(db, repack.started_at).await? {
        return Ok(Some(Obstacle::Damage));
    }
    // A rebuild that found the volume gone, and no word of why, would look for it for ever.
    if changes::has_announcement(db).await? && cartridges::count_present(db, CartridgeState::Open).await? > 0 {
        return Ok(Some(Obstacle::Records));
    }
    // Deletions that are not due, or that no cartridge is left for, are for the comparison to judge.
    let are_due = tape_queue::flush_mark(db).await? >= repack.carried_mark;
    for lane in &repack.carried_to {
        if changes::pending_in(db, lane, repack.carried_mark, false).await? {
            return Ok(Some(Obstacle::Records));
        }
        if are_due
            && changes::pending_in(db, lane, repack.carried_mark, true).await?
            && !changes::lack_only_tape(db, lane).await?
        {
            let unwritten = match cartridges::has_room_in(db, lane).await? {
                true => None,
                false => tape_queue::oldest_unwritten(db, lane, &HashSet::new()).await?.map(Obstacle::NoRoom),
            };
            let unreadable = tape_queue::unreadable(db, 1).await?.pop().map(Obstacle::Unwritable);
            return Ok(Some(unreadable.or(unwritten).unwrap_or(Obstacle::Records)));
        }
    }
    Ok(None)
}

/// Puts the erasure off until the deletions that are queued are on tape, and makes them due.
pub(crate) async fn await_records(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let Some(mut repack) = get(tx, barcode).await? else { return Ok(()) };
    let own = cartridges::get(tx, barcode).await?.and_then(|cartridge| cartridge.lane());
    repack.carried_to.extend(changes::lanes_with_deletions(tx, own).await?);
    save(tx, &Repack { carried_mark: tape_queue::mark_flush(tx).await?, ..repack }).await
}

/// Records what a comparison found. What the catalogue does not know shows that it has gone back in time.
pub(crate) async fn hold(tx: &Tx, barcode: &str, holds: Vec<Hold>) -> Result<(), CatalogError> {
    let Some(repack) = get(tx, barcode).await? else { return Ok(()) };
    if let Some(unknown) = holds.iter().find(|hold| hold.cause == HoldCause::Unknown) {
        cartridges::mark_unread(tx, barcode, Unread::Ahead, &unknown.finding()).await?;
    }
    save(tx, &Repack { holds, ..repack }).await
}

/// Notes that a cartridge's records are known. After the last at hand, those that waited for them are compared again.
pub(crate) async fn note_indexed(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    cartridges::mark_indexed(tx, barcode).await?;
    if cartridges::all(tx).await?.iter().any(|it| it.present && it.is_unindexed()) {
        return Ok(());
    }
    compare_again(tx, HoldCause::Unindexed).await
}

/// For when what held erasures for this cause has changed.
pub(in crate::catalog) async fn compare_again(tx: &Tx, cause: HoldCause) -> Result<(), CatalogError> {
    for repack in all(tx).await?.into_iter().filter(|it| it.holds.iter().any(|hold| hold.cause == cause)) {
        hold(tx, &repack.barcode, Vec::new()).await?;
    }
    Ok(())
}

pub(crate) async fn note_erased(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    if let Some(volume) = cartridges::get(tx, barcode).await?.and_then(|cartridge| cartridge.volume) {
        records::forget(tx, volume).await?;
        roster::note_erased(tx, barcode, volume).await?;
    }
    cartridges::reset(tx, barcode).await?;
    forget(tx, barcode).await
}
