//! Restores. One is *unplaced* until cache space is set aside for it and the cartridge with its next missing bytes is
//! known, then waits in that cartridge's queue, and is complete once it has an expiry.

use std::collections::HashMap;

use super::counters::Counter;
use super::row::{args, id_list, row};
use super::{CatalogError, Db, Tx, cache_extents, cache_files, events, tape_extents};
use crate::model::{EventKind, Id, Tier, Time};

pub(crate) const TIERS: [Tier; 3] = [Tier::Expedited, Tier::Standard, Tier::Bulk];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RestoreState {
    Ongoing,
    Restored { expires: Time },
}

/// What a request for a restore found and did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Requested {
    Started,
    /// It was ongoing in a slower tier.
    Upgraded,
    AlreadyOngoing,
    /// It was complete, and its days now count from today.
    Extended,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Request {
    pub(crate) version: Id,
    pub(crate) blob: Id,
    pub(crate) size: u64,
    pub(crate) tier: Tier,
    pub(crate) days: u32,
}

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Restore {
        pub(crate) version: Id,
        pub(crate) blob: Id,
        pub(crate) size: u64,
        tier: u8,
        days: u32,
        requested_at: Time,
        pub(crate) held: bool,
        barcode: Option<String>,
        failures: Option<String>,
        expires_at: Option<Time>,
    }
}

impl Restore {
    pub(crate) fn is_expedited(&self) -> bool {
        self.tier == Tier::Expedited as u8
    }
}

const COLUMNS: &str = "version_id, blob_id, size, tier, days, requested_at, held, barcode, failures, expires_at";

async fn get(db: &Db, version: Id) -> Result<Option<Restore>, CatalogError> {
    db.first(&format!("SELECT {COLUMNS} FROM restores WHERE version_id = $1"), args![version]).await
}

pub(crate) async fn request(tx: &Tx, request: Request) -> Result<Requested, CatalogError> {
    request_as_of(tx, request, tx.now()).await
}

/// Restores that share `requested_at` are taken in tape order.
pub(crate) async fn request_as_of(tx: &Tx, request: Request, requested_at: Time) -> Result<Requested, CatalogError> {
    let Request { version, blob, size, tier, days } = request;
    let (tier, now) = (tier as u8, tx.now());
    match get(tx, version).await? {
        Some(Restore { expires_at: Some(expires), .. }) if expires > now => {
            let sql = "UPDATE restores SET days = $2, expires_at = $3 WHERE version_id = $1";
            tx.execute(sql, args![version, days, now.midnight_after_days(days)]).await?;
            return Ok(Requested::Extended);
        }
        Some(Restore { expires_at: Some(_), .. }) => expire(tx, version).await?,
        Some(ongoing) if tier < ongoing.tier => {
            tx.execute("UPDATE restores SET tier = $2 WHERE version_id = $1", args![version, tier]).await?;
            if let Some(barcode) = &ongoing.barcode {
                join_queue(tx, barcode, tier, ongoing.requested_at).await?;
                trim_queues(tx, barcode).await?;
            }
            return Ok(Requested::Upgraded);
        }
        Some(_) => return Ok(Requested::AlreadyOngoing),
        None => {}
    }
    let sql = "INSERT INTO restores (version_id, blob_id, size, tier, days, requested_at, held, first_barcode, first_block)
               SELECT $1, $2, $3, $4, $5, $6, FALSE, e.barcode, e.block FROM site LEFT JOIN
               (SELECT barcode, block FROM tape_extents WHERE blob_id = $2 ORDER BY copy, end_offset LIMIT 1) e ON TRUE";
    tx.execute(sql, args![version, blob, size, tier, days, requested_at]).await?;
    tx.count_up(Counter::OngoingRestores, 1);
    tx.count_up(Counter::OngoingRestoreBytes, size);
    Ok(Requested::Started)
}

/// Ends a restore whose time is up.
pub(crate) async fn expire(tx: &Tx, version: Id) -> Result<(), CatalogError> {
    if let Some(restore) = get(tx, version).await? {
        events::record_of_blobs(tx, EventKind::RestoreExpired, &[restore.blob], Some(version), None).await?;
    }
    forget(tx, version).await
}

/// Ends a version's restore, in whatever state. To be called when the version is removed.
pub(crate) async fn forget(tx: &Tx, version: Id) -> Result<(), CatalogError> {
    let sql = format!("DELETE FROM restores WHERE version_id = $1 RETURNING {COLUMNS}");
    let Some(restore) = tx.first::<Restore>(&sql, args![version]).await? else { return Ok(()) };
    if restore.expires_at.is_none() {
        count_ended(tx, &restore);
    }
    if restore.held {
        tx.count_down(Counter::HeldBytes, restore.size);
        cache_files::reconsider_holding(tx, &[restore.blob]).await?;
    }
    if let Some(barcode) = &restore.barcode {
        trim_queues(tx, barcode).await?;
    }
    Ok(())
}

pub(crate) async fn state(db: &Db, version: Id, now: Time) -> Result<Option<RestoreState>, CatalogError> {
    Ok(get(db, version).await?.and_then(|restore| state_of(restore.expires_at, now)))
}

/// The state of each of `versions` that is being restored or is restored.
pub(crate) async fn states(db: &Db, versions: &[Id], now: Time) -> Result<HashMap<Id, RestoreState>, CatalogError> {
    if versions.is_empty() {
        return Ok(HashMap::new());
    }
    let sql = format!("SELECT version_id, expires_at FROM restores WHERE version_id IN ({})", id_list(versions));
    let rows: Vec<(Id, Option<Time>)> = db.all(&sql, args![]).await?;
    Ok(rows.into_iter().filter_map(|(version, expires)| Some((version, state_of(expires, now)?))).collect())
}

fn state_of(expires_at: Option<Time>, now: Time) -> Option<RestoreState> {
    match expires_at {
        None => Some(RestoreState::Ongoing),
        Some(expires) => (expires > now).then_some(RestoreState::Restored { expires }),
    }
}

/// The restores that have no space yet, the most urgent first.
pub(crate) async fn unplaced(db: &Db, limit: usize) -> Result<Vec<Restore>, CatalogError> {
    let sql = format!(
        "SELECT {COLUMNS} FROM restores WHERE barcode IS NULL AND expires_at IS NULL
         ORDER BY tier, requested_at, first_barcode, first_block LIMIT $1"
    );
    db.all(&sql, args![limit]).await
}

/// Sets cache space aside for a restore.
pub(crate) async fn hold(tx: &Tx, restore: &Restore) -> Result<(), CatalogError> {
    if tx.execute("UPDATE restores SET held = TRUE WHERE version_id = $1 AND NOT held", args![restore.version]).await?
        > 0
    {
        tx.count_up(Counter::HeldBytes, restore.size);
    }
    Ok(())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Complete,
    Ongoing,
    /// No copy that is left has the missing bytes, so the restore was dropped.
    Failed,
}

/// What became of the last attempt on a restore.
#[derive(Debug, Clone)]
pub(crate) enum Setback {
    None,
    /// This cartridge could not give the first byte that is still missing.
    Unreadable(String),
    /// This cartridge could not be mounted. The restore waits for it if there is no other.
    Unmountable(String),
}

/// Completes a restore if the cache has all of it, or else queues it for the best cartridge that has its first missing
/// byte. `None` if it is not ongoing.
pub(crate) async fn advance(tx: &Tx, version: Id, setback: Setback) -> Result<Option<Progress>, CatalogError> {
    let Some(restore) = get(tx, version).await?.filter(|restore| restore.expires_at.is_none()) else { return Ok(None) };
    let missing = cache_extents::missing(tx, restore.blob, 0..restore.size, 1).await?;
    let Some(offset) = missing.first().map(|range| range.start) else {
        complete(tx, &restore).await?;
        return Ok(Some(Progress::Complete));
    };
    let mut failures: Vec<(String, u64)> = restore.failures.as_deref().map_or(Ok(Vec::new()), serde_json::from_str)?;
    failures.retain(|(_, at)| *at == offset);
    if let Setback::Unreadable(barcode) = &setback {
        failures.push((barcode.clone(), offset));
    }
    let shunned = |barcode: &String| matches!(&setback, Setback::Unmountable(unmountable) if unmountable == barcode);
    let sources = tape_extents::sources(tx, restore.blob).await?;
    let best = sources
        .iter()
        .filter(|source| source.extent.range.contains(&offset))
        .filter(|source| failures.iter().all(|(barcode, _)| *barcode != source.extent.barcode))
        .min_by_key(|source| (shunned(&source.extent.barcode), source.drawbacks()));
    let Some(extent) = best.map(|source| &source.extent) else {
        forget(tx, version).await?;
        return Ok(Some(Progress::Failed));
    };
    let failures = if failures.is_empty() { None } else { Some(serde_json::to_string(&failures)?) };
    let sql = "UPDATE restores SET barcode = $2, block = $3, failures = $4 WHERE version_id = $1";
    tx.execute(sql, args![version, extent.barcode, extent.start.block, failures]).await?;
    join_queue(tx, &extent.barcode, restore.tier, restore.requested_at).await?;
    if let Some(left) = restore.barcode.filter(|barcode| *barcode != extent.barcode) {
        trim_queues(tx, &left).await?;
    }
    Ok(Some(Progress::Ongoing))
}

/// Marks an ongoing restore as done.
pub(crate) async fn complete(tx: &Tx, restore: &Restore) -> Result<(), CatalogError> {
    let sql = "UPDATE restores SET expires_at = $2, barcode = NULL, block = NULL WHERE version_id = $1 AND expires_at IS NULL";
    let expires = tx.now().midnight_after_days(restore.days);
    if tx.execute(sql, args![restore.version, expires]).await? > 0 {
        count_ended(tx, restore);
        events::record_of_blobs(tx, EventKind::RestoreCompleted, &[restore.blob], Some(restore.version), Some(expires))
            .await?;
    }
    match &restore.barcode {
        Some(barcode) => trim_queues(tx, barcode).await,
        None => Ok(()),
    }
}

fn count_ended(tx: &Tx, restore: &Restore) {
    tx.count_down(Counter::OngoingRestores, 1);
    tx.count_down(Counter::OngoingRestoreBytes, restore.size);
}

/// The restores that wait for a cartridge: the most urgent first, and in block order within a tier.
pub(crate) async fn waiting_for(db: &Db, barcode: &str, limit: usize) -> Result<Vec<Restore>, CatalogError> {
    let sql = format!("SELECT {COLUMNS} FROM restores WHERE barcode = $1 ORDER BY tier, block LIMIT $2");
    db.all(&sql, args![barcode, limit]).await
}

/// The cartridges, present or not, that restores of one tier have waited longest for.
pub(crate) async fn queues(db: &Db, tier: Tier, present: bool, limit: usize) -> Result<Vec<String>, CatalogError> {
    let sql = "SELECT q.barcode FROM restore_queues q JOIN cartridges c ON c.barcode = q.barcode
               WHERE q.tier = $1 AND c.present = $2 ORDER BY q.waiting_since LIMIT $3";
    db.all(sql, args![tier as u8, present, limit]).await
}

/// Whether any restore has its space and is waiting for a cartridge.
pub(crate) async fn any_queued(db: &Db) -> Result<bool, CatalogError> {
    Ok(db.first::<String>("SELECT barcode FROM restore_queues LIMIT 1", args![]).await?.is_some())
}

/// The next versions after `after` whose restores wait for a cartridge that is in no library.
pub(crate) async fn stranded(db: &Db, after: Id, limit: usize) -> Result<Vec<Id>, CatalogError> {
    let sql = "SELECT version_id FROM restores WHERE version_id > $1 AND barcode IN (
                   SELECT q.barcode FROM restore_queues q JOIN cartridges c ON c.barcode = q.barcode WHERE NOT c.present)
               ORDER BY version_id LIMIT $2";
    db.all(sql, args![after, limit]).await
}

/// The next versions after `after` whose restores wait for this cartridge.
pub(crate) async fn versions_waiting_for(
    db: &Db,
    barcode: &str,
    after: Id,
    limit: usize,
) -> Result<Vec<Id>, CatalogError> {
    let sql = "SELECT version_id FROM restores WHERE barcode = $1 AND version_id > $2 ORDER BY version_id LIMIT $3";
    db.all(sql, args![barcode, after, limit]).await
}

/// Versions whose restored copies expired before `now`.
pub(crate) async fn expired(db: &Db, now: Time, limit: usize) -> Result<Vec<Id>, CatalogError> {
    db.all("SELECT version_id FROM restores WHERE expires_at <= $1 LIMIT $2", args![now, limit]).await
}

async fn join_queue(tx: &Tx, barcode: &str, tier: u8, since: Time) -> Result<(), CatalogError> {
    let sql = "INSERT INTO restore_queues (barcode, tier, waiting_since) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
    tx.execute(sql, args![barcode, tier, since]).await.map(drop)
}

async fn trim_queues(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql = "DELETE FROM restore_queues WHERE barcode = $1
               AND NOT EXISTS (SELECT 1 FROM restores WHERE barcode = $1 AND tier = restore_queues.tier)";
    tx.execute(sql, args![barcode]).await.map(drop)
}
