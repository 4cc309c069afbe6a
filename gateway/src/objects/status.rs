//! The state of the site and its cartridges, for the operator.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Attention, LibraryReport, Place, Room, Store, UpkeepStatus};
use crate::catalog::counters::{self, Counter, Totals};
use crate::catalog::{CatalogError, cartridges, restores, tape_queue, versions};
use crate::config::units::format_size;
use crate::model::{CartridgeState, DEFAULT_POOL, Time, Unread};

/// Of each kind of trouble.
const NAMED_AT_MOST: usize = 10;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub site: Uuid,
    /// The most severe first.
    pub attention: Vec<Attention>,
    pub stored_bytes: u64,
    pub unarchived: Unarchived,
    pub cache: CacheStatus,
    pub restores: RestoreStatus,
    /// Objects that GETs are waiting for.
    pub recalls: usize,
    pub blank_cartridges: u64,
    pub room: Room,
    pub upkeep: UpkeepStatus,
    /// Those of the node that answered.
    pub libraries: Vec<LibraryReport>,
    /// Empty if the catalogue is SQLite.
    pub nodes: Vec<super::NodeReport>,
    pub remotes: Vec<super::RemoteReport>,
    pub clock: super::ClockReport,
}

/// What is acknowledged but lacks a required tape copy.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unarchived {
    pub objects: u64,
    pub bytes: u64,
    pub oldest: Option<Time>,
    /// Deletions and other changes without data, once for each copy.
    pub changes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStatus {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// Objects that tape lacks, and the parts of unfinished uploads.
    pub staged_bytes: u64,
    /// Set aside for restores.
    pub held_bytes: u64,
    pub stub_bytes: u64,
}

/// The restores that are not complete.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RestoreStatus {
    pub objects: u64,
    pub bytes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CartridgeReport {
    pub barcode: String,
    /// Where it is, or was last seen.
    pub library: String,
    /// Absent if it is in no library.
    pub place: Option<Place>,
    pub state: CartridgeState,
    pub note: Option<String>,
    pub volume: Option<Uuid>,
    /// Followed by `+encrypted` or `+uncompressed` if it is written so. For a blank one, the pool that it is kept for.
    pub pool: Option<String>,
    pub copy: Option<u8>,
    /// 0 until it has been formatted.
    pub capacity_bytes: u64,
    /// All that was written, indexes and deleted objects included.
    pub used_bytes: u64,
    /// The objects that still exist.
    pub live_bytes: u64,
    pub written_at: Option<Time>,
    /// When all of it was last read back.
    pub verified_at: Option<Time>,
    /// Where the operator keeps it, while it is in no library.
    pub location: Option<String>,
}

impl Store {
    pub async fn status(&self) -> Result<Status, CatalogError> {
        let db = self.catalog.read();
        let totals = counters::totals(db).await?;
        let mut attention = self.mover.attention();
        attention.extend(self.clock_trouble());
        attention.extend(self.stuck_objects().await?);
        attention.extend(self.stuck_restores(&totals).await?);
        attention.extend(self.suspect_cartridges().await?);
        attention.extend(self.unread_cartridges().await?);
        let nodes = self.nodes(&mut attention).await?;
        let remotes = self.remote_reports().await?;
        attention.extend(self.replication_troubles(&remotes).await?);
        attention.extend(self.doubt_troubles().await?);
        attention.extend(self.stuck_events().await?);
        let (upkeep, room, of_upkeep) = self.upkeep_status().await?;
        attention.extend(of_upkeep);
        attention.sort();
        Ok(Status {
            site: self.catalog.site(),
            attention,
            stored_bytes: totals.of(Counter::StoredBytes),
            unarchived: Unarchived {
                objects: totals.of(Counter::UnarchivedBlobs) + upkeep.cache_only_objects,
                bytes: totals.of(Counter::UnarchivedBytes) + upkeep.cache_only_bytes,
                oldest: tape_queue::oldest(db).await?,
                changes: totals.of(Counter::PendingChanges),
            },
            cache: CacheStatus {
                capacity_bytes: self.cache.shares().capacity,
                used_bytes: totals.of(Counter::CacheBytes),
                staged_bytes: totals.of(Counter::StagedBytes),
                held_bytes: totals.of(Counter::HeldBytes),
                stub_bytes: totals.of(Counter::StubBytes),
            },
            restores: RestoreStatus {
                objects: totals.of(Counter::OngoingRestores),
                bytes: totals.of(Counter::OngoingRestoreBytes),
            },
            recalls: self.mover.waiting_recalls(),
            blank_cartridges: cartridges::count_present(db, CartridgeState::Blank).await?,
            room,
            upkeep,
            libraries: self.mover.libraries(),
            nodes,
            remotes,
            clock: self.clock_report(),
        })
    }

    /// Every cartridge that the site has seen, by barcode.
    pub async fn cartridges(&self) -> Result<Vec<CartridgeReport>, CatalogError> {
        let reports = cartridges::all(self.catalog.read()).await?.into_iter().map(|cartridge| CartridgeReport {
            place: self.mover.place_of(&cartridge.barcode),
            pool: cartridge.pool.clone().or(Some(cartridge.pool_name().to_owned()).filter(|pool| pool != DEFAULT_POOL)),
            verified_at: cartridge.verified_at,
            location: cartridge.location.filter(|_| !cartridge.present),
            barcode: cartridge.barcode,
            library: cartridge.library,
            state: cartridge.state,
            note: cartridge.note,
            volume: cartridge.volume,
            copy: cartridge.copy,
            capacity_bytes: cartridge.capacity_bytes,
            used_bytes: cartridge.used_bytes,
            live_bytes: cartridge.live_bytes,
            written_at: cartridge.written_at,
        });
        Ok(reports.collect())
    }

    /// Brings the gauges up to date. To be called before each scrape.
    pub async fn update_metrics(&self) -> Result<(), CatalogError> {
        self.mover.update_metrics(&counters::totals(self.catalog.read()).await?);
        self.update_replication_metrics().await?;
        self.update_upkeep_metrics().await
    }

    async fn stuck_objects(&self) -> Result<Vec<Attention>, CatalogError> {
        let blobs = tape_queue::unreadable(self.catalog.read(), NAMED_AT_MOST).await?;
        let versions =
            if blobs.is_empty() { Vec::new() } else { versions::by_blobs(self.catalog.read(), &blobs).await? };
        let named = versions.into_iter().map(|version| format!("s3://{}/{}", version.bucket, version.key));
        let advice = "cannot be read from the cache, so it is not on tape. Check the cache's disk, and upload it again. \
            Later deletions wait until it is replaced, deleted, or given up by `tapewell rebuild --roll-forward`, which \
            also undoes a move to it.";
        Ok(named.map(|name| Attention::critical(format!("{name:?} {advice}"))).collect())
    }

    async fn stuck_restores(&self, totals: &Totals) -> Result<Vec<Attention>, CatalogError> {
        let (db, shares) = (self.catalog.read(), self.cache.shares());
        let mut absent = std::collections::BTreeSet::new();
        for tier in restores::TIERS {
            absent.extend(restores::queues(db, tier, false, NAMED_AT_MOST).await?);
        }
        let mut attention = Vec::new();
        for barcode in absent {
            let location = self.location_note(&barcode).await?;
            attention.push(Attention::warning(format!(
                "Restores are waiting for cartridge {barcode}{location}. Put it in a mail slot, and run \
                 `tapewell cartridge import`."
            )));
        }
        if let Some(next) = restores::unplaced(db, 1).await?.pop()
            && next.size <= shares.restores()
            && !shares.admits_restore(totals, next.size)
        {
            attention.push(Attention::warning(format!(
                "Restores are waiting for cache space: earlier ones hold {} until they expire, and {} is not on tape yet. \
                 Wait, or raise cache.capacity.",
                format_size(totals.of(Counter::HeldBytes)),
                format_size(totals.of(Counter::StagedBytes)),
            )));
        }
        Ok(attention)
    }

    async fn suspect_cartridges(&self) -> Result<Vec<Attention>, CatalogError> {
        let suspects = cartridges::present_in(self.catalog.read(), CartridgeState::Suspect, NAMED_AT_MOST).await?;
        let warn = |cartridge: cartridges::Cartridge| {
            let live = format_size(cartridge.live_bytes);
            let advice = match cartridge.can_be_repacked() {
                true => "`tapewell repack --suspect` moves them off it.",
                false => "Eject it.",
            };
            let note = cartridge.note.unwrap_or_else(|| "it failed before the last rebuild".to_owned());
            let barcode = cartridge.barcode;
            Attention::warning(format!(
                "Cartridge {barcode}, which holds {live} of objects, is suspect: {note}. {advice}"
            ))
        };
        Ok(suspects.into_iter().filter(|cartridge| !cartridge.is_unread()).map(warn).collect())
    }

    async fn unread_cartridges(&self) -> Result<Vec<Attention>, CatalogError> {
        let named = async |unread| {
            let mut barcodes = cartridges::unread(self.catalog.read(), unread, NAMED_AT_MOST + 1).await?;
            barcodes.iter_mut().skip(NAMED_AT_MOST).for_each(|last| "and more".clone_into(last));
            Ok::<_, CatalogError>(Some(barcodes.join(", ")).filter(|names| !names.is_empty()))
        };
        let ahead = named(Unread::Ahead).await?.map(|barcodes| {
            Attention::critical(format!(
                "The catalogue is behind its cartridges, as after a snapshot was restored or a label changed: it does \
                 not know all that is on {barcodes}. That is left alone, nothing is erased, and lifecycle rules wait. \
                 Stop the server and run `tapewell rebuild --roll-forward`."
            ))
        });
        let missing = named(Unread::Missing).await?.map(|barcodes| {
            Attention::warning(format!(
                "The last rebuild could not read {barcodes}, so objects and deletions may be lacking, and lifecycle \
                 rules wait. Run `tapewell rebuild --roll-forward` with them in the library, or give them up with \
                 `tapewell repack --lost`, or `--retire` if they are in it."
            ))
        });
        Ok(ahead.into_iter().chain(missing).chain(self.mover.unwitnessed_cartridge().await?).collect())
    }
}
