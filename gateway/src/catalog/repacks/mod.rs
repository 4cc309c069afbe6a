//! Emptying a cartridge. Each phase can be done again from its start, so a repack goes on after any crash.
//!
//! Its records are queued for other cartridges, then its objects as recopies. It is released once the catalogue names
//! nothing on it and those records are synced, and is erased only after a grace period.

mod carry;

use std::collections::BTreeSet;
use std::time::Duration;

pub(crate) use carry::carry;

use super::damage::{self, Run};
use super::lanes::{self, Lane};
use super::policies::Policies;
use super::recopies::{self, Reason};
use super::row::{args, row, stored_as_json, stored_as_text};
use super::tape_extents::{self, Cursor, TapeExtent};
use super::{CatalogError, Db, Tx, buckets, cartridges, changes, mounted_volumes, versions};
use crate::model::{CartridgeState, Id, RepackPhase, Time};

const PAGE: usize = 128;

stored_as_text!(RepackPhase);
stored_as_json!(Cursor);
stored_as_json!(BTreeSet<Lane>);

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
    }
}

const SELECT: &str = "SELECT barcode, phase, retire, lost, started_at, problem, queued_to, carried_to, carried_mark,
                             released_at FROM repacks";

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
                                    carried_mark, released_at) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)";
    let row =
        args![barcode, phase, retire, lost, started_at, problem, queued_to, carried_to, carried_mark, released_at];
    tx.execute(sql, row).await.map(drop)
}

pub(super) async fn forget(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM repacks WHERE barcode = $1", args![barcode]).await.map(drop)
}

/// Closes a cartridge of ours to writing and starts its repack, or has a repack that is under way try again.
pub(crate) async fn begin(tx: &Tx, barcode: &str, retire: bool, lost: bool) -> Result<(), CatalogError> {
    let Some(cartridge) = cartridges::get(tx, barcode).await?.filter(|cartridge| cartridge.holds_our_data()) else {
        return Ok(());
    };
    let earlier = get(tx, barcode).await?;
    if earlier.as_ref().is_some_and(|earlier| earlier.phase == RepackPhase::Released) {
        return Ok(());
    }
    if lost {
        cartridges::set_state(tx, barcode, CartridgeState::Suspect, Some("it was declared lost")).await?;
    } else if cartridge.state == CartridgeState::Open {
        cartridges::set_state(tx, barcode, CartridgeState::Full, None).await?;
    }
    let retire = retire || lost || cartridge.state == CartridgeState::Suspect;
    let mut repack = earlier.unwrap_or_else(|| Repack {
        barcode: barcode.to_owned(),
        phase: RepackPhase::Records,
        retire,
        lost,
        started_at: Time::now(),
        problem: None,
        queued_to: Cursor::default(),
        carried_to: BTreeSet::new(),
        carried_mark: Id::default(),
        released_at: None,
    });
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

/// Ends the reading of a cartridge's records. With a `problem`, some were not read, so it is never erased.
pub(crate) async fn end_records(tx: &Tx, barcode: &str, problem: Option<String>) -> Result<(), CatalogError> {
    let Some(repack) = get(tx, barcode).await?.filter(|repack| repack.phase == RepackPhase::Records) else {
        return Ok(());
    };
    let retire = repack.retire || problem.is_some();
    save(tx, &Repack { phase: RepackPhase::Queueing, retire, problem, carried_mark: tx.next_id(), ..repack }).await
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
            || attributes.retention.is_some_and(|retention| retention.until > Time::now())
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
        None if holds_anything(db, &repack.barcode).await? => return Ok(RepackPhase::Stalled),
        None => {}
    }
    for lane in &repack.carried_to {
        if changes::pending_in(db, lane, repack.carried_mark).await? {
            return Ok(RepackPhase::Moving);
        }
    }
    Ok(RepackPhase::Released)
}

/// A rebuild keeps apart the segments of objects whose rest is on a missing cartridge.
async fn holds_anything(db: &Db, barcode: &str) -> Result<bool, CatalogError> {
    let sql = "SELECT barcode FROM cartridges c WHERE barcode = $1
               AND (EXISTS (SELECT 1 FROM tape_extents WHERE barcode = $1)
                    OR EXISTS (SELECT 1 FROM found_places WHERE place LIKE REPLACE(c.volume_uuid, '-', '') || '%'))";
    Ok(db.first::<String>(sql, args![barcode]).await?.is_some())
}

/// Moves on to [`phase_due`]. Whether that released the cartridge.
pub(crate) async fn advance(tx: &Tx, barcode: &str) -> Result<bool, CatalogError> {
    let is_moving = |repack: &Repack| matches!(repack.phase, RepackPhase::Moving | RepackPhase::Stalled);
    let Some(mut repack) = get(tx, barcode).await?.filter(is_moving) else { return Ok(false) };
    (repack.phase, repack.queued_to) = (phase_due(tx, &repack).await?, Cursor::default());
    if repack.phase != RepackPhase::Released {
        return save(tx, &repack).await.map(|()| false);
    }
    let is_sound = cartridges::get(tx, barcode).await?.is_some_and(|cartridge| cartridge.state == CartridgeState::Full);
    if is_sound && !repack.retire {
        cartridges::set_state(tx, barcode, CartridgeState::Emptied, None).await?;
        save(tx, &Repack { released_at: Some(Time::now()), ..repack }).await?;
    } else {
        retire(tx, barcode).await?;
    }
    lanes::forget_unused(tx).await?;
    Ok(true)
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
    let problem = get(tx, barcode).await?.and_then(|repack| repack.problem);
    let problem = problem.map(|problem| format!("not all of its records were carried forward: {problem}"));
    let sql = "UPDATE cartridges SET state = $2, note = COALESCE($3, note) WHERE barcode = $1";
    tx.execute(sql, args![barcode, CartridgeState::Retired, problem]).await?;
    forget(tx, barcode).await
}

/// The only place that decides whether a cartridge may be erased.
///
/// Not while anything that was found missing since the repack began is still missing: the old copy may be on it.
pub(crate) async fn may_erase(db: &Db, repack: &Repack, grace: Duration) -> Result<bool, CatalogError> {
    Ok(repack.phase == RepackPhase::Released
        && repack.released_at.is_some_and(|released| released + grace <= Time::now())
        && cartridges::get(db, &repack.barcode).await?.is_some_and(|it| it.state == CartridgeState::Emptied)
        && !holds_anything(db, &repack.barcode).await?
        && !damage::any_loss_since(db, repack.started_at).await?)
}

pub(crate) async fn note_erased(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql =
        "UPDATE cartridges SET state = $2, note = NULL, volume_uuid = NULL, pool = NULL, copy = NULL, generation = 0,
               used_bytes = 0, written_at = NULL, begun = NULL, verified_at = NULL WHERE barcode = $1";
    tx.execute(sql, args![barcode, CartridgeState::Blank]).await?;
    mounted_volumes::remove(tx, barcode).await?;
    forget(tx, barcode).await
}
