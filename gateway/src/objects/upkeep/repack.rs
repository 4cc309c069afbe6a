//! Repacking on the operator's command.

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{UpkeepError, known};
use crate::catalog::cartridges::Cartridge;
use crate::catalog::repacks::{self, Obstacle, Repack};
use crate::catalog::tape_extents::{self, Cursor};
use crate::catalog::{CatalogError, Db, cartridges, changes, versions};
use crate::model::{CartridgeState, Hold, Id, Progress, RepackPhase, Time, Unread};
use crate::mover::{Survey, Thresholds};
use crate::objects::Store;

const USUAL_PERCENT: u8 = 50;

/// The cartridges that are named, and those in a library that meet any threshold. With neither, the thresholds are the
/// configuration's, suspect cartridges, and unless it sets another, half empty.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RepackRequest {
    pub barcodes: Vec<String>,
    /// Full cartridges of which less than this percentage is live.
    pub below: Option<u8>,
    pub suspect: bool,
    pub before_generation: Option<u8>,
    /// Never erase them or use them again.
    pub retire: bool,
    /// The named cartridges are gone for good, so only other copies are read.
    pub lost: bool,
    pub dry_run: bool,
    /// Ends the repacks of the named cartridges, or of all, in place of beginning any.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cancel: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepackReport {
    pub barcode: String,
    pub state: CartridgeState,
    #[serde(skip)]
    volume: Option<Uuid>,
    /// Absent before the repack, and once the cartridge is erased or retired.
    pub phase: Option<RepackPhase>,
    /// What is still to be moved.
    pub live_bytes: u64,
    pub erase_at: Option<Time>,
    pub note: Option<String>,
    /// Why it is not emptied or not erased, and the way out.
    #[serde(default)]
    pub hold: Option<String>,
}

impl RepackReport {
    pub(super) fn held_by(self, hold: Option<String>) -> Self {
        Self { hold, ..self }
    }
}

impl Store {
    pub(super) fn report_repack(&self, cartridge: &Cartridge, repack: Option<&Repack>) -> RepackReport {
        RepackReport {
            barcode: cartridge.barcode.clone(),
            state: cartridge.state,
            volume: cartridge.volume,
            phase: repack.map(|repack| repack.phase),
            live_bytes: cartridge.live_bytes,
            erase_at: repack.and_then(|repack| repack.released_at).map(|released| released + self.mover.erase_after()),
            note: repack.and_then(|repack| repack.problem.clone()).or(cartridge.note.clone()),
            hold: None,
        }
    }

    /// Starts emptying cartridges, and says which. The work goes on by itself, also after a restart.
    pub async fn begin_repack(&self, request: &RepackRequest) -> Result<Vec<RepackReport>, UpkeepError> {
        let (survey, thresholds) = (self.mover.survey().await?, self.thresholds(request)?);
        let mut chosen = Vec::new();
        for barcode in &request.barcodes {
            let cartridge = known(&survey, barcode)?;
            let is_held = repacks::get(self.catalog.read(), barcode).await?.is_some_and(|it| !it.holds.is_empty());
            let may_go_on = cartridge.state == CartridgeState::Emptied && (is_held || request.retire || request.lost);
            if let Some(cause) = refusal(&survey, cartridge, request, may_go_on) {
                return Err(UpkeepError::Refused(format!("cartridge {barcode} {cause}")));
            }
        }
        for cartridge in &survey.cartridges {
            if request.barcodes.contains(&cartridge.barcode)
                || refusal(&survey, cartridge, &RepackRequest::default(), false).is_none()
                    && thresholds.selects(self.catalog.read(), cartridge).await?
            {
                chosen.push(cartridge);
            }
        }
        if !request.dry_run {
            let is_last = |barcode| thresholds.is_old(barcode) || self.mover.repack_thresholds().is_old(barcode);
            let all: Vec<_> =
                chosen.iter().map(|it| (it.barcode.clone(), request.retire || is_last(&it.barcode))).collect();
            let lost = request.lost;
            let begin = self.catalog.write(move |tx| async move {
                for (barcode, retire) in &all {
                    repacks::begin(&tx, barcode, *retire, lost).await?;
                }
                Ok::<_, CatalogError>(())
            });
            begin.await?;
            self.mover.wake_upkeep();
        }
        Ok(chosen.into_iter().map(|cartridge| self.report_repack(cartridge, None)).collect())
    }

    /// Ends the repacks of these cartridges, or with none named, all. What has been moved stays where it is now.
    pub async fn cancel_repacks(&self, barcodes: &[String]) -> Result<Vec<RepackReport>, UpkeepError> {
        let (db, survey) = (self.catalog.read(), self.mover.survey().await?);
        let mut chosen: Vec<String> = repacks::all(db).await?.into_iter().map(|repack| repack.barcode).collect();
        for barcode in barcodes {
            known(&survey, barcode)?;
            if !chosen.contains(barcode) {
                return Err(UpkeepError::Refused(format!("cartridge {barcode} is not being repacked")));
            }
        }
        chosen.retain(|barcode| barcodes.is_empty() || barcodes.contains(barcode));
        let mut reports = Vec::new();
        for barcode in chosen {
            let named = barcode.clone();
            self.catalog.write(async move |tx| repacks::cancel(&tx, &named).await).await?;
            let mut next = Some(Cursor::default());
            while let Some(after) = next {
                let named = barcode.clone();
                next = self.catalog.write(async move |tx| repacks::drop_moves(&tx, &named, after).await).await?;
            }
            reports.extend(cartridges::get(db, &barcode).await?.map(|it| self.report_repack(&it, None)));
        }
        self.mover.wake_upkeep();
        Ok(reports)
    }

    fn thresholds(&self, request: &RepackRequest) -> Result<Thresholds, UpkeepError> {
        let RepackRequest { barcodes, below, suspect, before_generation, lost, .. } = request;
        let has_threshold = below.is_some() || *suspect || before_generation.is_some();
        if below.is_some_and(|percent| percent > 100) {
            return Err(UpkeepError::Refused("a percentage can be at most 100".to_owned()));
        }
        if *lost && (has_threshold || barcodes.is_empty()) {
            return Err(UpkeepError::Refused("name the cartridges that are lost, and give no threshold".to_owned()));
        }
        if has_threshold || !barcodes.is_empty() {
            let (below, before_generation) = (below.unwrap_or(0), before_generation.unwrap_or(0));
            return Ok(Thresholds { below, suspect: *suspect, before_generation });
        }
        let usual = self.mover.repack_thresholds();
        Ok(Thresholds { below: if usual.below == 0 { USUAL_PERCENT } else { usual.below }, suspect: true, ..usual })
    }

    /// Waits until the cartridges are empty, or hold only what cannot be read, and erased if that is due and allowed.
    /// `progress` counts the bytes moved.
    pub async fn await_repack(
        &self,
        begun: &[RepackReport],
        progress: &Progress,
    ) -> Result<Vec<RepackReport>, UpkeepError> {
        let (db, total) = (self.catalog.read(), begun.iter().map(|report| report.live_bytes).sum::<u64>());
        self.mover.rouse_upkeep().await?;
        loop {
            let (mut reports, mut unfinished, survey) = (Vec::new(), Vec::new(), self.mover.survey().await?);
            for RepackReport { barcode, volume, .. } in begun {
                if let Some(repack) = repacks::get(db, barcode).await?
                    && self.is_at_work(&survey, &repack).await?
                {
                    unfinished.push(repack);
                }
                // Read last, so that the report is never older than the finding that the work has ended.
                let repack = repacks::get(db, barcode).await?;
                let Some(mut cartridge) = cartridges::get(db, barcode).await? else { continue };
                // An erased cartridge may be in use again already.
                if cartridge.volume != *volume {
                    (cartridge.state, cartridge.live_bytes) = (CartridgeState::Blank, 0);
                }
                let hold = match repack.as_ref().filter(|_| cartridge.volume == *volume) {
                    Some(repack) => self.why_held(&cartridge, repack).await?,
                    None => None,
                };
                reports.push(self.report_repack(&cartridge, repack.as_ref()).held_by(hold));
            }
            progress.set(total.saturating_sub(reports.iter().map(|report| report.live_bytes).sum()), total);
            if unfinished.is_empty() {
                // What has become of the cartridges is to be on tape too.
                if changes::has_announcement(db).await? && !self.mover.is_migration_blocked() {
                    self.mover.next_upkeep_step().await?;
                    continue;
                }
                return Ok(reports);
            }
            let survey = self.mover.survey().await?;
            let obstacles = try_join_all(unfinished.iter().map(|it| self.obstacle_to_repack(&survey, it))).await?;
            let obstacles: Option<Vec<String>> = obstacles.into_iter().collect();
            // The batch that ended the work may also have filled the last cartridge.
            let mut is_ending = false;
            for repack in &unfinished {
                is_ending |= match repack.phase {
                    RepackPhase::Moving => repacks::phase_due(db, repack).await? == RepackPhase::Released,
                    _ => survey.obstacle_to_reading(&repack.barcode).is_none() && self.mover.may_erase(repack).await?,
                };
            }
            if let Some(cause) = obstacles.filter(|_| !is_ending).and_then(|mut all| all.pop()) {
                return Err(UpkeepError::Blocked(cause));
            }
            self.mover.next_upkeep_step().await?;
        }
    }

    async fn is_at_work(&self, survey: &Survey, repack: &Repack) -> Result<bool, CatalogError> {
        Ok(match repack.phase {
            RepackPhase::Stalled => false,
            RepackPhase::Released if !self.mover.is_past_grace(repack) => false,
            RepackPhase::Released if repack.seeks_deletions() => survey.next_to_index().is_some(),
            RepackPhase::Released => {
                let obstacle = repacks::obstacle_to_erasing(self.catalog.read(), repack, self.catalog.clock()).await?;
                repack.holds.is_empty() && matches!(obstacle, None | Some(Obstacle::Records))
            }
            _ => true,
        })
    }

    /// Why a repack has come to a stop, and the way out, as a sentence without its full stop.
    pub(super) async fn why_held(
        &self,
        cartridge: &Cartridge,
        repack: &Repack,
    ) -> Result<Option<String>, CatalogError> {
        let (db, barcode) = (self.catalog.read(), &cartridge.barcode);
        if repack.phase == RepackPhase::Stalled {
            let first = tape_extents::on_cartridge(db, barcode, Cursor::default(), None, 1).await?;
            let name = name_of(db, first.first().map(|(blob, _)| *blob).unwrap_or_default()).await?;
            return Ok(Some(format!(
                "it cannot be emptied, since damaged objects are on it, such as {name}; `tapewell damaged` lists them. Verify it \
                 after cleaning the drive, delete these versions, or run `tapewell repack --cancel {barcode}`"
            )));
        }
        if let Some(why) = why_kept(&repack.holds).filter(|_| !repack.retire) {
            return Ok(Some(why));
        }
        let is_due = repack.phase == RepackPhase::Released && self.mover.is_past_grace(repack);
        let cause = match if is_due {
            repacks::obstacle_to_erasing(db, repack, self.catalog.clock()).await?
        } else {
            None
        } {
            Some(Obstacle::Clock) => "the clock has leapt; once it is right, run `tapewell clock confirm`".to_owned(),
            Some(Obstacle::Unwritable(blob)) => format!(
                "the deletions of its objects wait behind {}, which the cache cannot give; delete that, or \
                 give it up with `tapewell rebuild --roll-forward`",
                name_of(db, blob).await?
            ),
            Some(Obstacle::NoRoom(blob)) => format!(
                "the deletions of its objects wait behind {}, for which no cartridge has room; add a blank one, or save \
                 and delete that object, and upload it again after the erasure",
                name_of(db, blob).await?
            ),
            Some(Obstacle::Damage) => {
                "it may hold objects that are now damaged; `tapewell rebuild --roll-forward` takes up its copies"
                    .to_owned()
            }
            Some(Obstacle::Ahead(other)) => format!(
                "cartridge {other} is ahead of the catalogue; stop the server and run `tapewell rebuild --roll-forward`"
            ),
            Some(Obstacle::Records) => {
                "deletions or other records that are still needed are not on other cartridges yet".to_owned()
            }
            None => return Ok(None),
        };
        Ok(Some(format!("it is not being erased, since {cause}")))
    }

    pub(super) async fn obstacle_to_repack(
        &self,
        survey: &Survey,
        repack: &Repack,
    ) -> Result<Option<String>, CatalogError> {
        let barcode = &repack.barcode;
        let cause = match repack.phase {
            RepackPhase::Released if survey.obstacle_to_reading(barcode).is_none() => {
                self.mover.obstacle_to_migration()
            }
            RepackPhase::Records | RepackPhase::Released if !repack.lost => {
                survey.obstacle_to_reading(barcode).map(|cause| format!("it {cause}"))
            }
            RepackPhase::Moving if cartridges::holds_objects(self.catalog.read(), barcode).await? => {
                self.mover.upkeep_obstacle()
            }
            RepackPhase::Moving => repack.carried_to.iter().find_map(|lane| survey.obstacle_to_lane(lane)),
            _ => None,
        };
        Ok(cause.map(|cause| format!("The repack of {barcode} is waiting: {cause}")))
    }
}

async fn name_of(db: &Db, blob: Id) -> Result<String, CatalogError> {
    let name = versions::by_blobs(db, &[blob]).await?.pop().map(|version| version.url());
    Ok(name.map_or_else(|| "one that was just deleted".to_owned(), |name| format!("{name:?}")))
}

fn why_kept(holds: &[Hold]) -> Option<String> {
    let causes: Vec<String> = holds.iter().map(Hold::to_string).collect();
    (!causes.is_empty()).then(|| format!("it is not being erased, since {}", causes.join(". Also, ")))
}

/// Why a cartridge is not to be repacked, as the rest of a sentence that begins with its barcode. An emptied one
/// `may_go_on` to another comparison, or to being retired.
fn refusal(survey: &Survey, cartridge: &Cartridge, request: &RepackRequest, may_go_on: bool) -> Option<String> {
    let lost = request.lost;
    if !cartridge.can_be_repacked() && !may_go_on {
        return Some(format!("is {}, and holds nothing that this site still needs", cartridge.state));
    }
    if cartridge.is_unread() && !lost && !(request.retire && cartridge.unread == Some(Unread::Missing)) {
        let or =
            if cartridge.unread == Some(Unread::Missing) { ", or if that cannot read it, add --retire" } else { "" };
        return Some(format!(
            "may hold objects that the catalogue lacks; run `tapewell rebuild --roll-forward` first{or}"
        ));
    }
    match survey.obstacle_to_reading(&cartridge.barcode) {
        Some(cause) if !lost => Some(format!("{cause}; if it is gone for good, add --lost")),
        None if lost && cartridge.state != CartridgeState::Suspect => {
            Some("is in a library, so it is not lost".to_owned())
        }
        // A repack would close it, and leave nowhere to write.
        _ if cartridge.state == CartridgeState::Open && !lost && !survey.has_room_for(cartridge) => {
            Some("has nowhere to be repacked to; add a blank cartridge first".to_owned())
        }
        _ => None,
    }
}
