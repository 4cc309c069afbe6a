//! Repacking on the operator's command.

use serde::{Deserialize, Serialize};

use super::{UpkeepError, known};
use crate::catalog::cartridges::Cartridge;
use crate::catalog::repacks::{self, Repack};
use crate::catalog::{CatalogError, cartridges};
use crate::model::{CartridgeState, Progress, RepackPhase, Time};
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
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepackReport {
    pub barcode: String,
    pub state: CartridgeState,
    /// Absent before the repack, and once the cartridge is erased or retired.
    pub phase: Option<RepackPhase>,
    /// What is still to be moved.
    pub live_bytes: u64,
    pub erase_at: Option<Time>,
    pub note: Option<String>,
}

impl Store {
    pub(super) fn report_repack(&self, cartridge: &Cartridge, repack: Option<&Repack>) -> RepackReport {
        RepackReport {
            barcode: cartridge.barcode.clone(),
            state: cartridge.state,
            phase: repack.map(|repack| repack.phase),
            live_bytes: cartridge.live_bytes,
            erase_at: repack.and_then(|repack| repack.released_at).map(|released| released + self.mover.erase_after()),
            note: repack.and_then(|repack| repack.problem.clone()).or(cartridge.note.clone()),
        }
    }

    /// Starts emptying cartridges, and says which. The work goes on by itself, also after a restart.
    pub async fn begin_repack(&self, request: &RepackRequest) -> Result<Vec<RepackReport>, UpkeepError> {
        let (survey, thresholds) = (self.mover.survey().await?, self.thresholds(request)?);
        let mut chosen = Vec::new();
        for barcode in &request.barcodes {
            let cartridge = known(&survey, barcode)?;
            if let Some(cause) = refusal(&survey, cartridge, request.lost) {
                return Err(UpkeepError::Refused(format!("cartridge {barcode} {cause}")));
            }
        }
        for cartridge in &survey.cartridges {
            if request.barcodes.contains(&cartridge.barcode)
                || refusal(&survey, cartridge, false).is_none()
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

    /// Waits until the cartridges are empty, or hold only what cannot be read, and erased if that is due. `progress`
    /// counts the bytes moved.
    pub async fn await_repack(
        &self,
        begun: &[RepackReport],
        progress: &Progress,
    ) -> Result<Vec<RepackReport>, UpkeepError> {
        let (db, total) = (self.catalog.read(), begun.iter().map(|report| report.live_bytes).sum::<u64>());
        self.mover.rouse_upkeep().await?;
        loop {
            let (mut reports, mut unfinished) = (Vec::new(), Vec::new());
            for RepackReport { barcode, .. } in begun {
                if let Some(repack) = repacks::get(db, barcode).await?.filter(|it| it.phase != RepackPhase::Stalled)
                    && (repack.phase != RepackPhase::Released
                        || repacks::may_erase(db, &repack, self.mover.erase_after()).await?)
                {
                    unfinished.push(repack);
                }
                // Read last, so that the report is never older than the finding that the work has ended.
                let repack = repacks::get(db, barcode).await?;
                let cartridge = cartridges::get(db, barcode).await?;
                reports.extend(cartridge.map(|mut cartridge| {
                    // An erased cartridge may be in use again already.
                    if repack.is_none() && cartridge.state != CartridgeState::Retired {
                        (cartridge.state, cartridge.live_bytes) = (CartridgeState::Blank, 0);
                    }
                    self.report_repack(&cartridge, repack.as_ref())
                }));
            }
            progress.set(total.saturating_sub(reports.iter().map(|report| report.live_bytes).sum()), total);
            if unfinished.is_empty() {
                return Ok(reports);
            }
            let survey = self.mover.survey().await?;
            let obstacles: Option<Vec<String>> =
                unfinished.iter().map(|it| self.obstacle_to_repack(&survey, it)).collect();
            // The batch that ended the work may also have filled the last cartridge.
            let mut is_ending = false;
            for repack in unfinished.iter().filter(|repack| repack.phase == RepackPhase::Moving) {
                is_ending |= repacks::phase_due(db, repack).await? == RepackPhase::Released;
            }
            if let Some(cause) = obstacles.filter(|_| !is_ending).and_then(|mut all| all.pop()) {
                return Err(UpkeepError::Blocked(cause));
            }
            self.mover.next_upkeep_step().await?;
        }
    }

    pub(super) fn obstacle_to_repack(&self, survey: &Survey, repack: &Repack) -> Option<String> {
        let barcode = &repack.barcode;
        let cause = match repack.phase {
            RepackPhase::Records | RepackPhase::Released if !repack.lost => {
                survey.obstacle_to_reading(barcode).map(|cause| format!("it {cause}"))
            }
            RepackPhase::Moving if survey.get(barcode).is_some_and(|cartridge| cartridge.live_bytes > 0) => {
                self.mover.upkeep_obstacle()
            }
            RepackPhase::Moving => repack.carried_to.iter().find_map(|lane| survey.obstacle_to_lane(lane)),
            _ => None,
        };
        cause.map(|cause| format!("The repack of {barcode} is waiting: {cause}"))
    }
}

/// Why a cartridge is not to be repacked, as the rest of a sentence that begins with its barcode.
fn refusal(survey: &Survey, cartridge: &Cartridge, lost: bool) -> Option<String> {
    if !cartridge.holds_our_data() {
        return Some(format!("is {}, and holds nothing that this site wrote and still needs", cartridge.state));
    }
    if cartridge.is_unread() && !lost {
        return Some(
            "may hold objects that the catalogue lacks; run `tapewell rebuild --roll-forward` first".to_owned(),
        );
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
