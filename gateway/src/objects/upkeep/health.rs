//! What is damaged, what is being put right, and which policies cannot be met.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use prometheus::{GaugeVec, IntGauge, IntGaugeVec, Opts};
use serde::{Deserialize, Serialize};

use super::{RepackReport, Room, Shortage};
use crate::catalog::counters::{self, Counter};
use crate::catalog::{CatalogError, cartridges, damage, pins, policy_passes, repacks, verifications, versions};
use crate::config::units::format_size;
use crate::model::{Id, RepackPhase, Time};
use crate::mover::{Survey, registered};
use crate::objects::{Attention, Store};

const NAMED_AT_MOST: usize = 10;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UpkeepStatus {
    /// Objects of which some part can be read from nowhere.
    pub damaged_objects: u64,
    /// Objects that tape has lost some of, which only the cache has until their repair is written.
    #[serde(default)]
    pub cache_only_objects: u64,
    #[serde(default)]
    pub cache_only_bytes: u64,
    /// Cartridges that were declared lost, and whose objects are not all counted above yet.
    #[serde(default)]
    pub assessing: Vec<String>,
    /// Cartridges whose records cannot be read, so that a rebuild would lack them.
    #[serde(default)]
    pub lost_records: Vec<String>,
    /// Further copies, repairs and repacks that are still to be written from tape.
    pub copies_to_write: u64,
    pub bytes_to_write: u64,
    pub pinned_bytes: u64,
    pub unmet_policies: u64,
    pub repacks: Vec<RepackReport>,
    /// The cartridges that are being verified, or wait to be.
    pub verifying: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DamagedObject {
    pub bucket: String,
    pub key: String,
    pub version_id: Option<String>,
    /// Asks for those after this one.
    pub cursor: Id,
}

impl Store {
    pub async fn damaged_objects(&self, after: Id, limit: usize) -> Result<Vec<DamagedObject>, CatalogError> {
        let db = self.catalog.read();
        let versions = versions::by_blobs(db, &damage::lost(db, after, limit).await?).await?.into_iter();
        let mut all: Vec<_> = versions
            .filter_map(|it| {
                Some(DamagedObject {
                    cursor: it.object?.blob,
                    bucket: it.bucket,
                    key: it.key,
                    version_id: it.version_id,
                })
            })
            .collect();
        all.sort_by_key(|object| object.cursor);
        Ok(all)
    }

    pub(in crate::objects) async fn upkeep_status(&self) -> Result<(UpkeepStatus, Room, Vec<Attention>), CatalogError> {
        let (db, survey) = (self.catalog.read(), self.mover.survey().await?);
        let totals = counters::totals(db).await?;
        let (room, mut attention) = self.room(&survey, &totals).await?;
        // In this order, a loss that is being recorded shows in one or the other.
        let assessing = damage::unassessed_cartridges(db).await?;
        let (cache_only_objects, cache_only_bytes) = damage::measure_cache_only(db).await?;
        let mut status = UpkeepStatus {
            cache_only_objects,
            cache_only_bytes,
            assessing,
            lost_records: cartridges::with_lost_records(db).await?,
            damaged_objects: damage::count_lost(db).await?,
            copies_to_write: totals.of(Counter::Recopies),
            bytes_to_write: totals.of(Counter::RecopyBytes),
            pinned_bytes: totals.of(Counter::PinnedBytes),
            verifying: verifications::ongoing(db).await?.into_iter().map(|it| it.barcode).collect(),
            ..UpkeepStatus::default()
        };

        let named = self.damaged_objects(Id::default(), NAMED_AT_MOST).await?;
        for DamagedObject { bucket, key, cursor, .. } in named.iter().take(NAMED_AT_MOST) {
            let name = format!("s3://{bucket}/{key}");
            let advice = match damage::of(db, *cursor).await?.is_empty() {
                true => "Upload it again, or delete it.",
                false => "Verify its cartridge again after cleaning the drive, or upload it again.",
            };
            attention.push(Attention::critical(format!("{name:?} is damaged, and no good copy is left. {advice}")));
        }
        if status.damaged_objects > NAMED_AT_MOST as u64 {
            let count = status.damaged_objects;
            attention.push(Attention::critical(format!("{count} objects are damaged; `tapewell damaged` lists them.")));
        }
        attention.extend(status.lost_records.iter().take(NAMED_AT_MOST).map(|barcode| {
            Attention::critical(format!(
                "The records on cartridge {barcode} cannot be read, so a rebuild would lack the objects and changes that \
                 no other copy has. `tapewell repack {barcode}` writes them afresh, with `--lost` if it will not mount. \
                 If the drive was to blame, verify the cartridge again instead."
            ))
        }));
        attention.extend(self.cache_troubles(cache_only_objects).await?);
        let unmet = self.unmet_policies(&survey).await?;
        status.unmet_policies = unmet.len() as u64;
        attention.extend(unmet.into_iter().take(NAMED_AT_MOST).map(Attention::warning));
        if let Some(cause) = self.mover.upkeep_obstacle() {
            attention.push(Attention::warning(format!("Copies are waiting to be written from tape: {cause}.")));
        }
        for repack in repacks::all(db).await? {
            let Some(cartridge) = survey.get(&repack.barcode) else { continue };
            let hold = self.why_held(cartridge, &repack).await?;
            let waits = match repack.phase {
                RepackPhase::Records => self.obstacle_to_repack(&survey, &repack).await?,
                _ => None,
            };
            let held = hold.as_ref().map(|why| format!("Cartridge {}: {why}", repack.barcode));
            attention.extend(held.or(waits).map(|trouble| Attention::warning(trouble + ".")));
            status.repacks.push(self.report_repack(cartridge, Some(&repack)).held_by(hold));
        }
        Ok((status, room, attention))
    }

    async fn cache_troubles(&self, cache_only_objects: u64) -> Result<Vec<Attention>, CatalogError> {
        let (db, mut attention) = (self.catalog.read(), Vec::new());
        if let Some(blob) = damage::first_cache_only(db).await?
            && let Some(version) = versions::by_blobs(db, &[blob]).await?.pop()
        {
            let name = format!("s3://{}/{}", version.bucket, version.key);
            let more =
                if cache_only_objects > 1 { format!(" and {} more", cache_only_objects - 1) } else { String::new() };
            attention.push(Attention::critical(format!(
                "Only the cache has the good bytes of {name:?}{more}, which tape has lost. Keep the cache's disk until \
                 the repair is written."
            )));
        }
        match self.cache.glance().await {
            Ok(None) => {}
            Ok(Some(folder)) => attention.push(Attention::warning(format!(
                "Cache files that no record names are set aside in {}. They may hold uploads that a lost catalogue had \
                 acknowledged. Remove the folder once you need nothing from it.",
                folder.display()
            ))),
            Err(error) => attention.push(Attention::critical(format!("This node cannot use the cache: {error}."))),
        }
        Ok(attention)
    }

    /// One sentence for each cause.
    async fn unmet_policies(&self, survey: &Survey) -> Result<Vec<String>, CatalogError> {
        let mut by_cause = BTreeMap::new();
        for (bucket, prefixes) in policy_passes::lanes_asked_for(self.catalog.read()).await? {
            for (prefix, lanes) in prefixes {
                if let Some(cause) = survey.obstacle_to_writing(&lanes) {
                    by_cause.entry(cause).or_insert_with(|| format!("s3://{bucket}/{prefix}"));
                }
            }
        }
        let unmet = by_cause.into_iter().map(|(cause, name)| format!("The policy of {name:?} cannot be met: {cause}."));
        Ok(unmet.chain(self.pin_shortage().await?.map(|cause| format!("A policy cannot be met: {cause}."))).collect())
    }

    pub(super) async fn pin_shortage(&self) -> Result<Option<String>, CatalogError> {
        let Some(blob) = pins::first_over(self.catalog.read()).await? else { return Ok(None) };
        Ok(versions::by_blobs(self.catalog.read(), &[blob]).await?.pop().map(|version| {
            let (name, share) =
                (format!("s3://{}/{}", version.bucket, version.key), format_size(self.cache.shares().pins()));
            format!("{name:?} is not pinned, since pins can have only {share}; raise cache.capacity, or pin less")
        }))
    }

    pub(super) async fn has_unsettled_pins(&self) -> Result<bool, CatalogError> {
        let pinned = counters::totals(self.catalog.read()).await?.of(Counter::PinnedBytes);
        Ok(pins::unsettled(self.catalog.read(), pinned, self.cache.shares().pins()).await?.is_some())
    }

    pub(in crate::objects) async fn update_upkeep_metrics(&self) -> Result<(), CatalogError> {
        let (status, room, _) = self.upkeep_status().await?;
        GAUGES.damaged.set(status.damaged_objects.cast_signed());
        GAUGES.unmet.set(status.unmet_policies.cast_signed());
        for (shortage, name) in Shortage::ALL {
            GAUGES.short.with_label_values(&[name]).set(room.shortages.contains(&shortage).into());
        }
        GAUGES.free.reset();
        GAUGES.full_in.reset();
        for pool in room.pools {
            let seconds = pool.full_at.map_or(f64::INFINITY, |full| (full - Time::now()).as_secs_f64());
            GAUGES.full_in.with_label_values(&[&pool.pool]).set(seconds);
            if let Some(free) = pool.free_bytes {
                GAUGES.free.with_label_values(&[&pool.pool]).set(free.cast_signed());
            }
        }
        Ok(())
    }
}

struct Gauges {
    damaged: IntGauge,
    unmet: IntGauge,
    short: IntGaugeVec,
    free: IntGaugeVec,
    full_in: GaugeVec,
}

static GAUGES: LazyLock<Gauges> = LazyLock::new(|| {
    let by = |label, name, help| registered(IntGaugeVec::new(Opts::new(name, help), &[label]));
    let full_in = Opts::new("tapewell_pool_full_in_seconds", "How long a pool's free room lasts at its recent growth.");
    Gauges {
        damaged: registered(IntGauge::new("tapewell_damaged_objects", "Objects of which no good copy is left.")),
        unmet: registered(IntGauge::new("tapewell_unmet_policies", "Causes for which some policy cannot be met.")),
        short: by("reason", "tapewell_out_of_room", "1 while writes are held up for lack of this."),
        free: by("pool", "tapewell_pool_free_bytes", "Room on a pool's open and blank cartridges in the libraries."),
        full_in: registered(GaugeVec::new(full_in, &["pool"])),
    }
});
