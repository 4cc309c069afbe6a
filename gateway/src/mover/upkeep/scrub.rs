//! Asking for the cartridges that are to be verified, and choosing the next for the scrub.

use std::time::Duration;

use super::Step;
use crate::catalog::cartridges::Cartridge;
use crate::catalog::{CatalogError, verifications};
use crate::model::Time;
use crate::mover::scheduler::Urgency;

impl Step<'_> {
    pub(super) async fn plan_verification(&mut self) -> Result<(), CatalogError> {
        let catalog = &self.context.catalog;
        let ongoing = verifications::ongoing(catalog.read()).await?;
        for verification in &ongoing {
            let barcode = &verification.barcode;
            let obstacle = self.survey.obstacle_to_reading(barcode).map(|cause| format!("it {cause}"));
            match obstacle {
                None => self.want(barcode, verification.request.map_or(Urgency::Scrub, |_| Urgency::Upkeep)),
                Some(cause) => {
                    let verification = verification.clone();
                    catalog
                        .write(move |tx| async move { verifications::abandon(&tx, &verification, &cause).await })
                        .await?;
                }
            }
        }

        let readable =
            self.survey.cartridges.iter().filter(|it| self.survey.obstacle_to_reading(&it.barcode).is_none());
        let due = most_overdue(readable, self.context.upkeep.config.scrub_every, self.context.catalog.now());
        if let Some(Cartridge { barcode, verified_at, .. }) = due.filter(|_| ongoing.is_empty()).cloned() {
            catalog.write(move |tx| async move { verifications::add_scrub(&tx, &barcode, verified_at).await }).await?;
            self.context.upkeep.wake();
        }
        Ok(())
    }
}

fn most_overdue<'a>(
    cartridges: impl Iterator<Item = &'a Cartridge>,
    every: Duration,
    now: Time,
) -> Option<&'a Cartridge> {
    let last_known_good = |it: &Cartridge| {
        it.verified_at.or(it.begun.map(|id| id.time()).into_iter().chain(it.written_at).min()).unwrap_or_default()
    };
    let oldest = cartridges
        .filter(|cartridge| cartridge.holds_our_data() && cartridge.live_bytes > 0)
        .min_by_key(|it| last_known_good(it))?;
    (!every.is_zero() && now - last_known_good(oldest) >= every).then_some(oldest)
}
