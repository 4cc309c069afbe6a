//! Starting repacks by threshold, and taking each through its phases.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::{PAGE, Step, Thresholds};
use crate::catalog::repacks::{self, Repack};
use crate::catalog::restores::{self, Setback};
use crate::catalog::{CatalogError, Db, buckets, cartridges, policy_passes, records};
use crate::model::{CartridgeState, Id, RepackPhase};
use crate::mover::scheduler::Urgency;
use crate::mover::{Context, admission};
use crate::witness;

/// What held an erasure may have been put right, but looking takes a mount.
const COMPARE_AGAIN: Duration = Duration::from_hours(12);

/// When each emptied cartridge was last compared with the catalogue.
pub(super) type Compared = HashMap<String, Instant>;

impl Step<'_> {
    /// One at a time, the emptiest first, and only if its objects have somewhere to go.
    pub(super) async fn start_due_repack(&mut self, dense: &mut BTreeSet<(String, u64)>) -> Result<(), CatalogError> {
        let (db, thresholds) = (self.context.catalog.read(), Thresholds::of(&self.context.upkeep.config));
        if thresholds.below == 0 && !thresholds.suspect && thresholds.before_generation == 0 {
            return Ok(());
        }
        let begun = repacks::all(db).await?;
        let is_at_work = |it: &Repack| {
            !matches!(it.phase, RepackPhase::Released | RepackPhase::Stalled)
                && self.survey.obstacle_to_reading(&it.barcode).is_none()
        };
        if begun.iter().any(is_at_work) {
            return Ok(());
        }
        dense.retain(|(barcode, live)| self.survey.get(barcode).is_some_and(|now| now.live_bytes == *live));
        let mut candidates: Vec<_> =
            self.survey.cartridges.iter().filter(|it| it.present && it.holds_our_data()).collect();
        candidates.retain(|cartridge| begun.iter().all(|repack| repack.barcode != cartridge.barcode));
        candidates.sort_by_key(|cartridge| cartridge.live_bytes);
        for cartridge in candidates {
            let (barcode, is_full) = (cartridge.barcode.clone(), cartridge.state == CartridgeState::Full);
            // Moving a cartridge that has lost nothing would only make another like it.
            let is_intact = !cartridge.has_dead_data && !thresholds.is_old(&barcode);
            if is_full && (is_intact || dense.contains(&(barcode.clone(), cartridge.live_bytes))) {
                continue;
            }
            if !thresholds.selects(db, cartridge).await? {
                dense.extend(is_full.then_some((barcode, cartridge.live_bytes)));
            } else if self.survey.has_room_for(cartridge) {
                tracing::info!(barcode, "repacking by threshold");
                let retire = thresholds.is_old(&barcode);
                self.context
                    .catalog
                    .write(move |tx| async move { repacks::begin(&tx, &barcode, retire, false).await })
                    .await?;
                self.is_busy = true;
                break;
            }
        }
        Ok(())
    }

    pub(super) async fn advance_repacks(&mut self, compared: &mut Compared) -> Result<(), CatalogError> {
        let (catalog, policies) = (&self.context.catalog, &self.context.upkeep.policies);
        for repack in repacks::all(catalog.read()).await? {
            let barcode = repack.barcode.clone();
            match repack.phase {
                RepackPhase::Records if repack.lost => {
                    self.context.end_records(&repack, Some("it was declared lost".to_owned())).await?;
                    self.is_busy = true;
                }
                RepackPhase::Records => {
                    self.want(&barcode, Urgency::Upkeep);
                    compared.insert(barcode, Instant::now());
                }
                RepackPhase::Queueing => {
                    let policies = policies.clone();
                    catalog.write(move |tx| async move { repacks::queue_page(&tx, &policies, &barcode).await }).await?;
                    self.is_busy = true;
                }
                RepackPhase::Moving => self.move_on(&repack).await?,
                RepackPhase::Stalled if self.survey.get(&barcode).is_some_and(|it| !it.holds_objects) => {
                    self.move_on(&repack).await?;
                }
                RepackPhase::Stalled => {}
                RepackPhase::Released => self.finish(&repack, compared).await?,
            }
        }
        Ok(())
    }

    pub(super) async fn move_on(&mut self, repack: &Repack) -> Result<(), CatalogError> {
        let catalog = &self.context.catalog;
        let due = repacks::phase_due(catalog.read(), repack).await?;
        if due == repack.phase {
            return Ok(());
        }
        self.is_busy = true;
        let barcode = repack.barcode.clone();
        let advance = catalog.write(move |tx| async move {
            // Restores that still wait for it go to the new copies first, since it is about to hold none.
            let waiting = if due == RepackPhase::Released {
                restores::waiting_for(&tx, &barcode, PAGE).await?
            } else {
                Vec::new()
            };
            for restore in &waiting {
                admission::advance(&tx, restore.version, Setback::None).await?;
            }
            Ok::<_, CatalogError>(waiting.len() < PAGE && repacks::advance(&tx, &barcode).await?)
        });
        if advance.await? {
            tracing::info!(barcode = repack.barcode, "all that the cartridge held is now on others");
            self.context.upkeep.wake();
        }
        Ok(())
    }

    async fn finish(&mut self, repack: &Repack, compared: &mut Compared) -> Result<(), CatalogError> {
        let (catalog, barcode) = (&self.context.catalog, repack.barcode.clone());
        if let Some(unindexed) = self.survey.next_to_index().filter(|_| repack.seeks_deletions()) {
            self.want(&unindexed.barcode, Urgency::Upkeep);
        } else if self.context.may_erase(catalog.read(), repack).await? {
            if repack.holds.is_empty() {
                compared.insert(barcode, Instant::now());
                self.want(&repack.barcode, Urgency::Upkeep);
            } else if compared.get(&barcode).is_none_or(|at| at.elapsed() >= COMPARE_AGAIN) {
                compared.insert(barcode.clone(), Instant::now());
                catalog.write(async move |tx| repacks::hold(&tx, &barcode, Vec::new()).await).await?;
                self.is_busy = true;
            }
        } else if self.survey.get(&repack.barcode).is_some_and(|it| it.state != CartridgeState::Emptied) {
            catalog.write(move |tx| async move { repacks::retire_if_failed(&tx, &barcode).await }).await?;
        }
        Ok(())
    }
}

impl Context {
    pub(in crate::mover) async fn may_erase(&self, db: &Db, repack: &Repack) -> Result<bool, CatalogError> {
        repacks::may_erase(db, repack, self.upkeep.config.erase_after, self.catalog.clock()).await
    }

    /// Ends the reading of a cartridge's records. If there was a `problem`, the catalogue's own knowledge stands in for
    /// them.
    pub(in crate::mover) async fn end_records(
        &self,
        repack: &Repack,
        problem: Option<String>,
    ) -> Result<(), CatalogError> {
        let mut after = problem.as_ref().map(|_| String::new());
        while let Some(name) = after {
            let policies = self.upkeep.policies.clone();
            let page = self.catalog.write(move |tx| async move {
                let mut page = buckets::list(&tx, None, "", &name, PAGE).await?;
                for bucket in &page {
                    policy_passes::restate(&tx, bucket, &policies).await?;
                }
                Ok::<_, CatalogError>(page.pop().map(|last| last.name))
            });
            after = page.await?;
        }
        if problem.is_some() {
            self.carry_known_removals(&repack.barcode).await?;
        }
        let repack = repack.clone();
        self.catalog.write(move |tx| async move { repacks::end_records(&tx, &repack, problem).await }).await
    }

    async fn carry_known_removals(&self, barcode: &str) -> Result<(), CatalogError> {
        let db = self.catalog.read();
        let volume = cartridges::get(db, barcode).await?.and_then(|cartridge| cartridge.volume);
        let Some((repack, volume)) = repacks::get(db, barcode).await?.zip(volume) else { return Ok(()) };
        let (mut repack, mut after) = (repack, Id(0));
        repack.retire = true;
        loop {
            let (ids, removals): (Vec<Id>, _) = records::removals_on(db, volume, after).await?.into_iter().unzip();
            let Some(last) = ids.last() else { return Ok(()) };
            after = *last;
            witness::carry(&self.catalog, &self.upkeep.policies, &repack, removals).await?;
        }
    }
}
