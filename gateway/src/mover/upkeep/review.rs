//! Choosing sources afresh when cartridges come and go, and now and then for what seemed hopeless.

use std::time::{Duration, Instant};

use super::{Memory, PAGE, Step};
use crate::catalog::counters::{self, Counter};
use crate::catalog::recopies::{self, Shunned};
use crate::catalog::restores::{self, Setback};
use crate::catalog::{CatalogError, repacks};
use crate::model::{Id, RepackPhase};
use crate::mover::admission;

const REVIEW_EVERY: Duration = Duration::from_mins(10);
const DIVERT_EVERY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Review {
    began: Option<Instant>,
    /// The cartridges that were present then, and those of them that were failing.
    seen: (Vec<String>, Shunned),
    /// The last that was looked at, while there are more.
    recopy: Option<(Id, u8)>,
    restore: Option<Id>,
    divert_at: Option<Instant>,
}

impl Step<'_> {
    /// Sends restores to other copies if no drive will try their cartridge, as when its only node is down.
    async fn divert_restores(&self) -> Result<(), CatalogError> {
        let (catalog, shunned) = (&self.context.catalog, self.survey.shunned());
        let mut queues = Shunned::new();
        for tier in restores::TIERS.into_iter().filter(|_| !shunned.is_empty()) {
            queues.extend(restores::queues(catalog.read(), tier, true, usize::MAX).await?);
        }
        for barcode in queues.intersection(&shunned) {
            let mut after = Some(Id::default());
            while let Some(last) = after {
                let barcode = barcode.clone();
                let page = catalog.write(move |tx| async move {
                    let page = restores::versions_waiting_for(&tx, &barcode, last, PAGE).await?;
                    for &version in &page {
                        admission::advance(&tx, version, Setback::Unmountable(barcode.clone())).await?;
                    }
                    Ok::<_, CatalogError>(page.last().copied())
                });
                after = page.await?;
            }
        }
        Ok(())
    }

    pub(super) async fn review(&mut self, Memory { review, checked, .. }: &mut Memory) -> Result<(), CatalogError> {
        let (catalog, now) = (&self.context.catalog, Instant::now());
        let present = self.survey.cartridges.iter().filter(|it| it.present).map(|it| it.barcode.clone());
        let seen = (present.collect(), self.survey.shunned());
        let is_under_way = review.recopy.is_some() || review.restore.is_some();
        if seen != review.seen || !is_under_way && review.began.is_none_or(|began| now - began >= REVIEW_EVERY) {
            *review = Review {
                began: Some(now),
                seen,
                recopy: Some(Default::default()),
                restore: Some(Id::default()),
                divert_at: None,
            };
            checked.clear();
        }

        if catalog.is_shared() && review.divert_at.is_none_or(|due| now >= due) {
            self.divert_restores().await?;
            // Those that have no other copy are looked at every time, which must stay a small share of the writes.
            review.divert_at = Some(Instant::now() + DIVERT_EVERY + now.elapsed() * 20);
        }
        if let Some(after) = review.restore {
            let page = restores::stranded(catalog.read(), after, PAGE).await?;
            let last = page.last().copied();
            if last.is_some() {
                let moved = catalog.write(move |tx| async move {
                    for version in page {
                        admission::advance(&tx, version, Setback::None).await?;
                    }
                    Ok::<_, CatalogError>(())
                });
                moved.await?;
            }
            (review.restore, self.is_busy) = (last, true);
        } else if let Some(after) = review.recopy {
            let shunned = self.survey.shunned();
            review.recopy = match counters::totals(catalog.read()).await?.of(Counter::Recopies) {
                0 => None,
                _ => catalog.write(move |tx| async move { recopies::review(&tx, after, &shunned, PAGE).await }).await?,
            };
            self.is_busy = true;
            if review.recopy.is_none() {
                for repack in repacks::all(catalog.read()).await?.iter().filter(|it| it.phase == RepackPhase::Stalled) {
                    self.move_on(repack).await?;
                }
            }
        }
        Ok(())
    }
}
