//! Emptying a cartridge. Each phase can be done again from its start, so a repack goes on after any crash.
//!
//! Its records are queued for other cartridges, then its objects as recopies. It is released once the catalogue names
//! nothing on it and those records are synced, and is erased only after a grace period, and a comparison of its own
//! records with the catalogue.

mod erasure;

use std::collections::BTreeSet;

pub(super) use erasure::compare_again;
pub(crate) use erasure::{Obstacle, await_records, hold, may_erase, note_erased, note_indexed, obstacle_to_erasing};

use super::damage::{self, Run};
use super::lanes::{self, Lane};
use super::policies::Policies;
use super::recopies::{self, Reason};
use super::row::{args, row, stored_as_json, stored_as_text};
use super::tape_extents::{self, Cursor, TapeExtent};
use super::{CatalogError, Db, Tx, buckets, cartridges, changes, versions};
use crate::model::{CartridgeState, Change, Hold, HoldCause, Id, RepackPhase, Time, Unread};

const PAGE: usize = 128;

stored_as_text!(RepackPhase);
stored_as_json!(Cursor);
stored_as_json!(BTreeSet<Lane>);
stored_as_json!(Vec<Hold>);

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Repack {
        pub(crate) barcode: String,
        pub(crate) phase: RepackPhase,
        pub(crate) retire: bool,
        pub(crate) lost: bool,
        pub(crate) started_at: Time,
        pub(crate) problem: Option<String>,
        queued_to: Cursor,
        pub(crate) carried_to: BTreeSet<Lane>,
        carried_mark: Id,
        pub(crate) released_at: Option<Time>,
        /// What the last comparison found that stops the erasure.
        pub(crate) holds: Vec<Hold>,
        was_open: bool,
    }
}

impl Repack {
    /// Whether its erasure waits for other cartridges' records to be read.
    pub(crate) fn seeks_deletions(&self) -> bool {
        self.phase == RepackPhase::Released && self.holds.iter().any(|hold| hold.cause == HoldCause::Unindexed)
    }
}

const SELECT: &str = "SELECT barcode, phase, retire, lost, started_at, problem, queued_to, carried_to, carried_mark,
                             released_at, holds, was_open FROM repacks";

pub(crate) async fn all(db: &Db) -> Result<Vec<Repack>, CatalogError> {
    db.all(&format!("{SELECT} ORDER BY started_at, barcode"), args![]).await
}

pub(crate) async fn get(db: &Db, barcode: &str) -> Result<Option<Repack>, CatalogError> {
    db.first(&format!("{SELECT} WHERE barcode = $1"), args![barcode]).await
}

async fn save(tx: &Tx, repack: &Repack) -> Result<(), CatalogError> {
    let Repack { barcode, phase, retire, lost, started_at, problem, carried_mark, released_at, .. } = repack;
    let (queued_to, carried_to) =
        (serde_json::to_string(&repack.queued_to)?, serde_json::to_string(&repack.carried_to)?);
    forget(tx, barcode).await?;
    let sql = "INSERT INTO repacks (barcode, phase, retire, lost, started_at, problem, queued_to, carried_to,
                                    carried_mark, released_at, holds, was_open)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)";
    let row =
        args![barcode, phase, retire, lost, started_at, problem, queued_to, carried_to, carried_mark, released_at];
    tx.execute(sql, [row, args![serde_json::to_string(&repack.holds)?, repack.was_open]].concat()).await.map(drop)
}

pub(super) async fn forget(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM repacks WHERE barcode = $1", args![barcode]).await.map(drop)
}

/// Closes a cartridge to writing and starts its repack, or has a repack that is under way or held try again.
pub(crate) async fn begin(tx: &Tx, barcode: &str, retire: bool, lost: bool) -> Result<(), CatalogError> {
    let (Some(cartridge), earlier) = (cartridges::get(tx, barcode).await?, get(tx, barcode).await?) else {
        return Ok(());
    };
    if let Some(released) = earlier.clone().filter(|earlier| earlier.phase == RepackPhase::Released) {
        if !retire && !lost {
            return save(tx, &Repack { holds: Vec::new(), ..released }).await;
        }
        cartridges::set_state(tx, barcode, CartridgeState::Full, None).await?;
    } else if !cartridge.can_be_repacked() {
        return Ok(());
    }
    if lost || retire && cartridge.unread == Some(Unread::Missing) {
        // The operator has given up waiting for a rebuild to read it.
        tx.execute("UPDATE cartridges SET unread = NULL, is_awaited = FALSE WHERE barcode = $1", args![barcode])
            .await?;
    }
    if lost {
        cartridges::set_state(tx, barcode, CartridgeState::Suspect, Some("it was declared lost")).await?;
    } else if cartridge.state == CartridgeState::Open {
        cartridges::set_state(tx, barcode, CartridgeState::Full, None).await?;
    }
    let is_imported = cartridge.state == CartridgeState::Foreign;
    let retire = retire || lost || is_imported || cartridge.state == CartridgeState::Suspect;
    let mut repack = earlier.unwrap_or_else(|| Repack {
        barcode: barcode.to_owned(),
        // Another writer's cartridge has no records of ours.
        phase: if is_imported { RepackPhase::Queueing } else { RepackPhase::Records },
        retire,
        lost,
        started_at: tx.now(),
        problem: None,
        queued_to: Cursor::default(),
        carried_to: BTreeSet::new(),
        carried_mark: Id::default(),
        released_at: None,
        holds: Vec::new(),
        was_open: cartridge.state == CartridgeState::Open,
    });
    repack.released_at = None;
    if repack.retire != (repack.retire || retire) {
        // More deletions must be kept for a cartridge that is not to be erased.
        repack.phase = RepackPhase::Records;
    } else if repack.phase != RepackPhase::Records {
        repack.phase = RepackPhase::Queueing;
    }
    save(
        tx,
        &Repack { retire: repack.retire || retire, lost: repack.lost || lost, queued_to: Cursor::default(), ..repack },
    )
    .await
}

/// Ends a repack short of its erasure. What was moved stays moved, and [`drop_moves`] stops the rest.
pub(crate) async fn cancel(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let Some((repack, cartridge)) = get(tx, barcode).await?.zip(cartridges::get(tx, barcode).await?) else {
        return Ok(());
    };
    let state = match cartridge.state {
        CartridgeState::Full if repack.was_open && !cartridge.is_unread() => CartridgeState::Open,
        // Manifests may say that nothing on it is needed, so it takes no more.
        CartridgeState::Emptied => CartridgeState::Full,
        state => state,
    };
    cartridges::set_state(tx, barcode, state, cartridge.note.as_deref()).await?;
    // No threshold takes it again until more of it is deleted.
    tx.execute("UPDATE cartridges SET has_dead_data = FALSE WHERE barcode = $1", args![barcode]).await?;
    forget(tx, barcode).await
}

/// Drops the next page of the moves that a cancelled repack had asked for. Gives where to go on.
pub(crate) async fn drop_moves(tx: &Tx, barcode: &str, after: Cursor) -> Result<Option<Cursor>, CatalogError> {
    let page = tape_extents::on_cartridge(tx, barcode, after, None, PAGE).await?;
    for (blob, extent) in &page {
        // An object that spans cartridges may still be wanted off another, whose repack then asks again.
        if !recopies::lacking_copies(tx, *blob).await?.contains(&extent.copy) {
            recopies::cancel(tx, *blob, extent.copy).await?;
        }
    }
    Ok(page.last().map(|(blob, extent)| Cursor::at(*blob, extent, extent.range.end)))
}

/// Queues records of a cartridge that is being repacked, each with its bucket and its new lane.
pub(crate) async fn carry(tx: &Tx, barcode: &str, records: Vec<(Change, Id, Lane)>) -> Result<(), CatalogError> {
    let Some(mut repack) = get(tx, barcode).await? else { return Ok(()) };
    for (change, bucket, lane) in records {
        changes::carry(tx, bucket, &change, &lane).await?;
        repack.carried_to.insert(lane);
    }
    // The repack now waits for all that is queued in these lanes, and not only for its own records.
    for lane in &repack.carried_to {
        changes::hasten(tx, lane).await?;
    }
    save(tx, &Repack { carried_mark: tx.next_id(), ..repack }).await
}

/// Ends the reading of a cartridge's records that was done for `read_for`. With a `problem`, some were not read, so it is
/// never erased.
pub(crate) async fn end_records(tx: &Tx, read_for: &Repack, problem: Option<String>) -> Result<(), CatalogError> {
    // One that was begun again meanwhile, or is now to retire the cartridge, has other records to carry.
    let is_same = |it: &Repack| (it.started_at, it.retire) == (read_for.started_at, read_for.retire);
    let Some(repack) = get(tx, &read_for.barcode).await?.filter(|it| it.phase == RepackPhase::Records && is_same(it))
    else {
        return Ok(());
    };
    let retire = repack.retire || problem.is_some();
    save(tx, &Repack { phase: RepackPhase::Queueing, retire, problem, ..repack }).await
}

/// Asks for the next page of the cartridge's objects to be written elsewhere.
pub(crate) async fn queue_page(tx: &Tx, policies: &Policies, barcode: &str) -> Result<(), CatalogError> {
    let Some(repack) = get(tx, barcode).await?.filter(|repack| repack.phase == RepackPhase::Queueing) else {
        return Ok(());
    };
    let page = tape_extents::on_cartridge(tx, barcode, repack.queued_to, None, PAGE).await?;
    for (blob, extent) in &page {
        let (blob, copy) = (*blob, extent.copy);
        if is_surplus(tx, policies, blob, copy).await? {
            recopies::cancel(tx, blob, copy).await?;
            tape_extents::remove_copy(tx, blob, copy).await?;
            damage::forget_copy(tx, blob, copy).await?;
        } else if repack.lost {
            damage::record(tx, policies, &Run { blob, copy, barcode: barcode.to_owned(), range: extent.range.clone() })
                .await?;
        } else {
            recopies::replace(tx, policies, (blob, copy), barcode, Reason::Repack).await?;
        }
    }
    let next = match page.last() {
        Some((blob, extent)) => Repack { queued_to: Cursor::at(*blob, extent, extent.range.end), ..repack },
        None => Repack { phase: RepackPhase::Moving, ..repack },
    };
    save(tx, &next).await
}

/// Whether the policy no longer asks for this copy, and all that it does ask for are sound. A locked version keeps every
/// copy that it has.
async fn is_surplus(tx: &Tx, policies: &Policies, blob: Id, copy: u8) -> Result<bool, CatalogError> {
    let named_by = if copy > 1 { versions::by_blobs(tx, &[blob]).await? } else { Vec::new() };
    let Some(version) = named_by.first() else { return Ok(false) };
    let copies = policies.of(&buckets::get(tx, &version.bucket).await?.unwrap_or_default(), &version.key).copies;
    let is_locked = named_by.iter().filter_map(|version| version.object.as_ref()).any(|object| {
        let attributes = &object.attributes;
        attributes.legal_hold == Some(true)
            || attributes.retention.is_some_and(|retention| retention.until > tx.clock().witnessed())
    });
    if copy <= copies || is_locked {
        return Ok(false);
    }
    let (whole, sources) = (tape_extents::whole_copies(tx, &[blob]).await?, tape_extents::sources(tx, blob).await?);
    let is_required = |extent: &TapeExtent| extent.copy <= copies;
    Ok((1..=copies).all(|required| whole.contains(&(blob, required)))
        && !sources.iter().any(|source| is_required(&source.extent) && source.state == CartridgeState::Suspect)
        && damage::of(tx, blob).await?.iter().all(|(damaged, _)| *damaged > copies))
}

/// The phase that follows on moving, or on being stalled, as things stand.
pub(crate) async fn phase_due(db: &Db, repack: &Repack) -> Result<RepackPhase, CatalogError> {
    let sql = "SELECT r.state, b.refs FROM tape_extents e JOIN blobs b ON b.id = e.blob_id
               LEFT JOIN recopies r ON r.blob_id = e.blob_id AND r.copy = e.copy
               WHERE e.barcode = $1 AND (r.state IS NULL OR r.state <> 'stuck' OR b.refs = 0) LIMIT 1";
    match db.first::<(Option<String>, u64)>(sql, args![repack.barcode]).await? {
        Some((None, 1..)) => return Ok(RepackPhase::Queueing),
        // A deleted object stays until its last download has ended.
        Some(_) => return Ok(RepackPhase::Moving),
        None if cartridges::holds_objects(db, &repack.barcode).await? => return Ok(RepackPhase::Stalled),
        None => {}
    }
    for lane in &repack.carried_to {
        if changes::pending_in(db, lane, repack.carried_mark, false).await? {
            return Ok(RepackPhase::Moving);
        }
    }
    Ok(RepackPhase::Released)
}

/// Moves on to [`phase_due`]. Whether that released the cartridge.
pub(crate) async fn advance(tx: &Tx, barcode: &str) -> Result<bool, CatalogError> {
    let is_moving = |repack: &Repack| matches!(repack.phase, RepackPhase::Moving | RepackPhase::Stalled);
    let Some(mut repack) = get(tx, barcode).await?.filter(is_moving) else { return Ok(false) };
    (repack.phase, repack.queued_to) = (phase_due(tx, &repack).await?, Cursor::default());
    if repack.phase != RepackPhase::Released {
        return save(tx, &repack).await.map(|()| false);
    }
    match cartridges::get(tx, barcode).await?.map(|cartridge| cartridge.state) {
        Some(CartridgeState::Foreign) => forget(tx, barcode).await?,
        Some(CartridgeState::Full) if !repack.retire => {
            cartridges::set_state(tx, barcode, CartridgeState::Emptied, None).await?;
            save(tx, &Repack { released_at: Some(tx.clock().stamp()), ..repack }).await?;
            announce(tx, barcode).await?;
        }
        _ => retire(tx, barcode).await?,
    }
    lanes::forget_unused(tx).await?;
    // The copies that were in doubt may have been on this one.
    compare_again(tx, HoldCause::InDoubt).await?;
    Ok(true)
}

/// Has a manifest say what has become of a cartridge, if that takes no blank one. Every later one says it too.
async fn announce(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let own = cartridges::get(tx, barcode).await?.and_then(|cartridge| cartridge.lane());
    let open = cartridges::present_in(tx, CartridgeState::Open, usize::MAX).await?;
    match open.iter().filter_map(|cartridge| cartridge.lane()).min_by_key(|lane| Some(lane) != own.as_ref()) {
        Some(lane) => changes::announce(tx, &lane).await,
        None => Ok(()),
    }
}

/// For a cartridge that has just turned suspect. A rebuild that did not know would erase the old copies of what it holds.
pub(crate) async fn announce_suspect(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let lane = cartridges::get(tx, barcode).await?.filter(|it| it.holds_objects).and_then(|it| it.lane());
    match lane {
        _ if all(tx).await?.iter().all(|repack| repack.retire) => Ok(()),
        Some(lane) if cartridges::has_room_in(tx, &lane).await? => changes::announce(tx, &lane).await,
        _ => announce(tx, barcode).await,
    }
}

/// Retires an emptied cartridge that has given an error since, or refused to be erased.
pub(crate) async fn retire_if_failed(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let is_released = get(tx, barcode).await?.is_some_and(|repack| repack.phase == RepackPhase::Released);
    if is_released && cartridges::get(tx, barcode).await?.is_some_and(|it| it.state != CartridgeState::Emptied) {
        retire(tx, barcode).await?;
    }
    Ok(())
}

/// Ends the repack of an empty cartridge without erasing it.
async fn retire(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let (problem, holds) = get(tx, barcode).await?.map(|repack| (repack.problem, repack.holds)).unwrap_or_default();
    let problem = problem.map(|problem| format!("not all of its records were carried forward: {problem}"));
    let has_deletions = !changes::lanes_with_deletions(tx, None).await?.is_empty();
    // What it holds of a deleted object is what a rebuild would need, until the move or the overwrite is on tape.
    let until_flushed = "keep it until `tapewell flush` has succeeded, since deletions are not on tape yet";
    let note = holds.first().map(|hold| format!("keep it, since {}", hold.finding())).or(problem);
    let note = note.or(has_deletions.then(|| until_flushed.to_owned()));
    let sql = "UPDATE cartridges SET state = $2, note = COALESCE($3, note) WHERE barcode = $1";
    tx.execute(sql, args![barcode, CartridgeState::Retired, note]).await?;
    forget(tx, barcode).await?;
    announce(tx, barcode).await
}

/// After a rebuild, every repack looks at its cartridge again, and one that has turned out to be needed is in use.
pub(crate) async fn reconsider_all(tx: &Tx) -> Result<(), CatalogError> {
    tx.script(
        "UPDATE cartridges SET state = 'full'
         WHERE state = 'emptied' AND EXISTS (SELECT 1 FROM tape_extents e WHERE e.barcode = cartridges.barcode);
         UPDATE cartridges SET state = 'suspect', note = 'it was retired, but a rebuild found needed copies on it'
         WHERE state = 'retired' AND EXISTS (SELECT 1 FROM tape_extents e WHERE e.barcode = cartridges.barcode);
         DELETE FROM repacks WHERE barcode IN (SELECT barcode FROM cartridges c
             WHERE c.state = 'retired' OR c.unread IS NOT NULL OR c.state <> 'emptied' AND repacks.phase = 'released');
         UPDATE cartridges SET state = 'full' WHERE state = 'emptied' AND barcode NOT IN (SELECT barcode FROM repacks);
         UPDATE cartridges SET state = 'full' WHERE state = 'open' AND barcode IN (SELECT barcode FROM repacks);
         UPDATE repacks SET holds = '[]'",
    )
    .await?;
    for repack in all(tx).await?.into_iter().filter(|repack| repack.phase != RepackPhase::Released) {
        let is_imported =
            cartridges::get(tx, &repack.barcode).await?.is_some_and(|it| it.state == CartridgeState::Foreign);
        let phase = if is_imported { RepackPhase::Queueing } else { RepackPhase::Records };
        save(tx, &Repack { phase, queued_to: Cursor::default(), ..repack }).await?;
    }
    Ok(())
}
