//! What is known of each cartridge.

use uuid::Uuid;

use super::lanes::{self, Lane};
use super::row::{args, row, stored_as_text};
use super::{CatalogError, Db, Tx};
use crate::model::{CartridgeState, DEFAULT_POOL, Id, Time, Unread};

stored_as_text!(CartridgeState, Unread);

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Cartridge {
        pub(crate) barcode: String,
        pub(crate) library: String,
        pub(crate) state: CartridgeState,
        pub(crate) note: Option<String>,
        pub(crate) volume: Option<Uuid>,
        pub(crate) pool: Option<String>,
        pub(crate) copy: Option<u8>,
        /// Of the last index that the catalogue relies on.
        pub(crate) generation: u64,
        /// 0 until it has been loaded.
        pub(crate) capacity_bytes: u64,
        pub(crate) used_bytes: u64,
        pub(crate) live_bytes: u64,
        pub(crate) written_at: Option<Time>,
        pub(crate) present: bool,
        /// An id from the moment of its format, if that is known.
        pub(crate) begun: Option<Id>,
        pub(crate) verified_at: Option<Time>,
        assigned_pool: Option<String>,
        pub(crate) location: Option<String>,
        /// No manifest that this catalogue began on the volume has a higher number.
        pub(crate) last_batch: Option<Id>,
        pub(crate) unread: Option<Unread>,
        is_indexed: bool,
        /// Whether a rebuild has read it since a server last ran.
        pub(crate) is_surveyed: bool,
        /// False while every object that was recorded on it is still needed there.
        pub(crate) has_dead_data: bool,
        is_witnessed: bool,
        has_read_well: bool,
        /// Empty ones count, though they add nothing to `live_bytes`.
        pub(crate) holds_objects: bool,
    }
}

impl Cartridge {
    pub(crate) fn lane(&self) -> Option<Lane> {
        Some(Lane { pool: self.pool.clone()?, copy: self.copy? })
    }

    /// The pool that it is in, or is kept for.
    pub(crate) fn pool_name(&self) -> &str {
        let in_use = self.pool.as_deref().filter(|_| self.state != CartridgeState::Emptied);
        in_use.or(self.assigned_pool.as_deref()).map_or(DEFAULT_POOL, lanes::pool_name)
    }

    /// Whether it has a volume that this site wrote and still relies on.
    pub(crate) fn holds_our_data(&self) -> bool {
        use CartridgeState::{Full, Open, Suspect};
        matches!(self.state, Open | Full | Suspect) && self.lane().is_some() && self.volume.is_some()
    }

    /// Whether it may hold objects that the catalogue does not know, which a repack would leave behind.
    pub(crate) fn is_unread(&self) -> bool {
        self.unread.is_some()
    }

    /// Whether its copies are no witnesses for an erasure.
    pub(crate) fn is_doubted(&self) -> bool {
        self.is_unread() || self.state == CartridgeState::Suspect && !self.has_read_well
    }

    /// Whether it may hold deletions that the catalogue has applied, but does not remember.
    pub(crate) fn is_unindexed(&self) -> bool {
        (self.holds_our_data() || self.state == CartridgeState::Retired && self.copy.is_some()) && !self.is_indexed
    }

    pub(crate) fn has_indexed_records(&self) -> bool {
        self.is_indexed
    }

    /// Whether a repack has anything to do on it. An imported one only gives up its objects.
    pub(crate) fn can_be_repacked(&self) -> bool {
        use CartridgeState::{Foreign, Full, Open, Suspect};
        match self.state {
            Open | Full | Suspect => self.volume.is_some(),
            Foreign => self.holds_objects || self.is_unread(),
            _ => false,
        }
    }
}

const SELECT: &str = "SELECT barcode, library, state, note, volume_uuid, pool, copy, generation,
                             capacity_bytes, used_bytes, live_bytes, written_at,
                             present, begun, verified_at, assigned_pool, location,
                             last_batch, unread, is_indexed, is_surveyed, has_dead_data, is_witnessed, has_read_well,
                             live_bytes > 0 OR EXISTS (SELECT 1 FROM tape_extents e WHERE e.barcode = cartridges.barcode)
                      FROM cartridges";

pub(crate) async fn all(db: &Db) -> Result<Vec<Cartridge>, CatalogError> {
    db.all(&format!("{SELECT} ORDER BY barcode"), args![]).await
}

pub(crate) async fn holds_objects(db: &Db, barcode: &str) -> Result<bool, CatalogError> {
    Ok(get(db, barcode).await?.is_some_and(|cartridge| cartridge.holds_objects))
}

pub(crate) async fn get(db: &Db, barcode: &str) -> Result<Option<Cartridge>, CatalogError> {
    db.first(&format!("{SELECT} WHERE barcode = $1"), args![barcode]).await
}

/// Present cartridges in one state, by barcode.
pub(crate) async fn present_in(db: &Db, state: CartridgeState, limit: usize) -> Result<Vec<Cartridge>, CatalogError> {
    db.all(&format!("{SELECT} WHERE state = $1 AND present ORDER BY barcode LIMIT $2"), args![state, limit]).await
}

/// Present blank cartridges that a pool may take, by barcode.
pub(crate) async fn blanks(db: &Db, pool: &str, limit: usize) -> Result<Vec<Cartridge>, CatalogError> {
    let sql =
        format!("{SELECT} WHERE state = $1 AND present AND COALESCE(assigned_pool, $2) = $3 ORDER BY barcode LIMIT $4");
    db.all(&sql, args![CartridgeState::Blank, DEFAULT_POOL, pool, limit]).await
}

pub(crate) async fn assign(tx: &Tx, barcode: &str, pool: Option<&str>) -> Result<(), CatalogError> {
    tx.execute("UPDATE cartridges SET assigned_pool = $2 WHERE barcode = $1", args![barcode, pool]).await.map(drop)
}

pub(crate) async fn set_lost_records(tx: &Tx, barcode: &str, are_lost: bool) -> Result<(), CatalogError> {
    tx.execute("UPDATE cartridges SET has_lost_records = $2 WHERE barcode = $1", args![barcode, are_lost])
        .await
        .map(drop)
}

/// Those whose records a rebuild could not read now, until a repack has written them afresh.
pub(crate) async fn with_lost_records(db: &Db) -> Result<Vec<String>, CatalogError> {
    let sql = "SELECT barcode FROM cartridges WHERE has_lost_records AND state = 'suspect' AND unread IS NULL
               AND copy IS NOT NULL AND generation > 1 ORDER BY barcode";
    db.all(sql, args![]).await
}

pub(crate) async fn set_location(tx: &Tx, barcode: &str, location: Option<&str>) -> Result<(), CatalogError> {
    tx.execute("UPDATE cartridges SET location = $2 WHERE barcode = $1", args![barcode, location]).await.map(drop)
}

pub(crate) async fn count_present(db: &Db, state: CartridgeState) -> Result<u64, CatalogError> {
    db.one("SELECT COUNT(*) FROM cartridges WHERE state = $1 AND present", args![state]).await
}

/// Whether a library has an open cartridge of the lane, or a blank one of its pool.
pub(crate) async fn has_room_in(db: &Db, lane: &Lane) -> Result<bool, CatalogError> {
    let sql = "SELECT barcode FROM cartridges WHERE state IN ('formatting', 'open') AND present AND pool = $1 AND copy = $2 LIMIT 1";
    Ok(db.first::<String>(sql, args![lane.pool, lane.copy]).await?.is_some()
        || !blanks(db, lane.pool_name(), 1).await?.is_empty())
}

/// Records which cartridges a library holds. One that is new to the site counts as blank until it is loaded.
pub(crate) async fn record_inventory(tx: &Tx, library: &str, barcodes: &[String]) -> Result<(), CatalogError> {
    let known: Vec<String> =
        tx.all("SELECT barcode FROM cartridges WHERE library = $1 AND present", args![library]).await?;
    let known: std::collections::BTreeSet<&String> = known.iter().collect();
    let seen: std::collections::BTreeSet<&String> = barcodes.iter().collect();
    let awaited = if known.is_subset(&seen) { Vec::new() } else { unwitnessed(tx).await? };
    for gone in known.difference(&seen) {
        let sql = "UPDATE cartridges SET present = FALSE, is_awaited = $2 WHERE barcode = $1";
        tx.execute(sql, args![gone, awaited.contains(gone)]).await?;
    }
    for arrived in seen.difference(&known) {
        let sql = "INSERT INTO cartridges (barcode, library, present, state, generation, capacity_bytes, used_bytes, live_bytes)
                   VALUES ($1, $2, TRUE, $3, 0, 0, 0, 0)
                   ON CONFLICT (barcode) DO UPDATE SET library = excluded.library, present = TRUE, location = NULL,
                       is_witnessed = FALSE";
        tx.execute(sql, args![arrived, library, CartridgeState::Blank]).await?;
    }
    Ok(())
}

/// The libraries that hold any cartridge.
pub(crate) async fn libraries(db: &Db) -> Result<Vec<String>, CatalogError> {
    db.all("SELECT DISTINCT library FROM cartridges WHERE present", args![]).await
}

pub(crate) async fn set_state(
    tx: &Tx,
    barcode: &str,
    state: CartridgeState,
    note: Option<&str>,
) -> Result<(), CatalogError> {
    // Only a rebuild can tell that it is no longer unread.
    let sql = "UPDATE cartridges SET state = $2, note = CASE WHEN unread IS NULL THEN $3 ELSE note END,
               has_read_well = FALSE WHERE barcode = $1";
    tx.execute(sql, args![barcode, state, note]).await.map(drop)
}

/// Stops writes to a cartridge that has failed. Whether it was in another state.
pub(crate) async fn note_failure(
    tx: &Tx,
    barcode: &str,
    state: CartridgeState,
    note: &str,
) -> Result<bool, CatalogError> {
    let is_awaited = unwitnessed(tx).await?.iter().any(|it| it == barcode);
    let sql = "UPDATE cartridges SET is_awaited = $2 WHERE barcode = $1 RETURNING state";
    let before: Option<CartridgeState> = tx.first(sql, args![barcode, is_awaited]).await?;
    set_state(tx, barcode, state, Some(note)).await.map(|()| before != Some(state))
}

/// For a cartridge that has been read back to its end.
pub(super) async fn note_verified(tx: &Tx, barcode: &str, at: Time, has_read_well: bool) -> Result<(), CatalogError> {
    let sql = "UPDATE cartridges SET verified_at = $2, has_read_well = (state = 'suspect' AND $3) WHERE barcode = $1";
    tx.execute(sql, args![barcode, at, has_read_well]).await.map(drop)
}

/// Notes that a cartridge may hold what the catalogue lacks, and stops writes to it.
pub(crate) async fn mark_unread(tx: &Tx, barcode: &str, unread: Unread, note: &str) -> Result<(), CatalogError> {
    let closed = if unread == Unread::Missing { CartridgeState::Suspect } else { CartridgeState::Full };
    let note = format!("{note}; `tapewell rebuild --roll-forward` adds what it holds");
    let sql = "UPDATE cartridges SET unread = $2, note = $3,
               state = CASE WHEN state IN ('blank', 'formatting', 'open') THEN $4 ELSE state END WHERE barcode = $1";
    tx.execute(sql, args![barcode, unread, note, closed]).await.map(drop)
}

pub(crate) async fn unread(db: &Db, unread: Unread, limit: usize) -> Result<Vec<String>, CatalogError> {
    db.all("SELECT barcode FROM cartridges WHERE unread = $1 ORDER BY barcode LIMIT $2", args![unread, limit]).await
}

/// To be called just before a batch's manifest is written, when all that it names is in the catalogue.
pub(crate) async fn begin_batch(tx: &Tx, barcode: &str, number: u64) -> Result<(), CatalogError> {
    // A closing manifest may follow it.
    let sql = "UPDATE cartridges SET last_batch = $2, is_witnessed = TRUE WHERE barcode = $1";
    tx.execute(sql, args![barcode, number.saturating_add(1)]).await.map(drop)
}

pub(super) async fn mark_indexed(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    tx.execute("UPDATE cartridges SET is_indexed = TRUE WHERE barcode = $1", args![barcode]).await.map(drop)
}

/// To be called before a rebuild looks at the libraries, since what a backup's server saw may no longer hold.
pub(crate) async fn begin_survey(tx: &Tx) -> Result<(), CatalogError> {
    tx.execute("UPDATE cartridges SET is_witnessed = is_surveyed, has_read_well = FALSE", args![]).await.map(drop)
}

/// To be called when a server starts, since the catalogue may be an old one unless a rebuild has just checked it.
pub(crate) async fn end_survey(tx: &Tx) -> Result<(), CatalogError> {
    let sql = "UPDATE cartridges SET is_witnessed = is_surveyed, is_surveyed = FALSE WHERE is_witnessed OR is_surveyed";
    tx.execute(sql, args![]).await.map(drop)
}

pub(crate) async fn mark_witnessed(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql = "UPDATE cartridges SET is_witnessed = TRUE, is_awaited = FALSE WHERE barcode = $1";
    tx.execute(sql, args![barcode]).await.map(drop)
}

pub(crate) async fn is_witness_wanted(db: &Db) -> Result<bool, CatalogError> {
    db.one("SELECT wants_witness FROM site", args![]).await
}

pub(crate) async fn want_witness(tx: &Tx, is_wanted: bool) -> Result<(), CatalogError> {
    tx.execute("UPDATE site SET wants_witness = $1", args![is_wanted]).await.map(drop)
}

/// The cartridges that a later catalogue would have written next, and that have not been looked at. One that has
/// failed or left meanwhile still counts.
pub(crate) async fn unwitnessed(db: &Db) -> Result<Vec<String>, CatalogError> {
    let sql = "SELECT barcode FROM cartridges WHERE state = 'open' AND present AND NOT is_witnessed
               OR is_awaited AND unread IS NULL AND (state = 'suspect' OR state IN ('open', 'blank') AND NOT present)
               ORDER BY barcode";
    let mut barcodes = db.all(sql, args![]).await?;
    let sql = "SELECT pool, copy FROM cartridges WHERE copy IS NOT NULL GROUP BY pool, copy
               HAVING COUNT(CASE WHEN state = 'open' AND present THEN 1 END) = 0";
    for lane in db.all::<Lane>(sql, args![]).await? {
        let next = blanks(db, lane.pool_name(), 1).await?.pop();
        barcodes.extend(next.filter(|blank| !blank.is_witnessed).map(|blank| blank.barcode));
    }
    Ok(barcodes)
}

/// For a cartridge that no longer holds its volume.
pub(super) async fn reset(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql = "UPDATE cartridges SET state = $2, note = NULL, volume_uuid = NULL, pool = NULL, copy = NULL,
               generation = 0, used_bytes = 0, live_bytes = 0, written_at = NULL, begun = NULL, verified_at = NULL,
               last_batch = NULL, unread = NULL, is_indexed = FALSE, is_surveyed = FALSE, has_lost_records = FALSE
               WHERE barcode = $1";
    tx.execute(sql, args![barcode, CartridgeState::Blank]).await?;
    super::mounted_volumes::remove(tx, barcode).await
}

/// Names the volume before it is made, so that a format that was cut short is known to be ours.
pub(crate) async fn begin_format(tx: &Tx, barcode: &str, volume: Uuid, lane: &Lane) -> Result<(), CatalogError> {
    let sql = "UPDATE cartridges SET state = $2, note = NULL, volume_uuid = $3, pool = $4, copy = $5, generation = 0,
               begun = $6, last_batch = NULL, is_indexed = TRUE, is_witnessed = TRUE, has_dead_data = FALSE WHERE barcode = $1";
    tx.execute(sql, args![barcode, CartridgeState::Formatting, volume, lane.pool, lane.copy, tx.next_id()])
        .await
        .map(drop)
}

/// A volume as an index sync left it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) generation: u64,
    pub(crate) capacity_bytes: u64,
    pub(crate) used_bytes: u64,
}

pub(crate) async fn record_usage(tx: &Tx, barcode: &str, usage: Usage) -> Result<(), CatalogError> {
    let sql = "UPDATE cartridges SET generation = $2, capacity_bytes = $3, used_bytes = $4, written_at = $5 WHERE barcode = $1";
    tx.execute(sql, args![barcode, usage.generation, usage.capacity_bytes, usage.used_bytes, tx.now()]).await.map(drop)
}

/// The barcodes and volumes of the cartridges other than `except` that hold a batch, the last written first.
pub(crate) async fn last_written(db: &Db, except: &str, limit: usize) -> Result<Vec<(String, Uuid)>, CatalogError> {
    let sql = "SELECT barcode, volume_uuid FROM cartridges WHERE barcode <> $1 AND generation > 1 AND copy IS NOT NULL
               AND state NOT IN ('emptied', 'retired')
               ORDER BY written_at DESC LIMIT $2";
    db.all(sql, args![except, limit]).await
}
