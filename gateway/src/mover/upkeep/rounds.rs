//! Passing recopies through the cache in rounds.
//!
//! A round is fetched whole before any of it is queued for tape, so a lone drive changes cartridges twice a round and not
//! twice an object. The next round is fetched while the last is written, which keeps two drives busy.

use super::{PAGE, Step};
use crate::catalog::CatalogError;
use crate::catalog::counters::{self, Counter};
use crate::catalog::recopies::{self, Budget, Group};
use crate::mover::scheduler::Urgency;

/// In one round.
const MOST_WINDOWS: usize = 20_000;
const FAILED_BATCHES_TO_REPORT: u32 = 5;

impl Step<'_> {
    pub(super) async fn turn_rounds(&mut self) -> Result<(), CatalogError> {
        let db = self.context.catalog.read();
        if counters::totals(db).await?.of(Counter::Recopies) == 0 {
            return Ok(());
        }
        if self.keep_fetching().await? {
            return Ok(());
        }
        while recopies::has_ready(db).await? {
            self.context.catalog.write(|tx| async move { recopies::promote(&tx, PAGE).await }).await?;
            self.is_busy = true;
        }
        let writing = self.keep_writing().await?;
        if writing < MOST_WINDOWS {
            self.admit_round(writing == 0).await?;
        }
        Ok(())
    }

    /// Whether a round is being fetched.
    async fn keep_fetching(&mut self) -> Result<bool, CatalogError> {
        let sources = recopies::sources_wanted(self.context.catalog.read()).await?;
        for barcode in &sources {
            if self.survey.obstacle_to_reading(barcode).is_some() {
                let (barcode, mut shunned) = (barcode.clone(), self.survey.shunned());
                shunned.insert(barcode.clone());
                let divert = self.context.catalog.write(move |tx| async move {
                    for recopy in recopies::fetching_from(&tx, &barcode, PAGE).await? {
                        recopies::advance(&tx, (recopy.blob, recopy.copy), &shunned).await?;
                    }
                    Ok::<_, CatalogError>(())
                });
                divert.await?;
                self.is_busy = true;
            } else if let Some(cause) = self.context.upkeep.pause() {
                self.blocked = Some(cause);
            } else {
                self.want(barcode, Urgency::Upkeep);
            }
        }
        Ok(!sources.is_empty())
    }

    /// Gives back the cache space of windows whose lane has run out of cartridges, and counts the others.
    async fn keep_writing(&mut self) -> Result<usize, CatalogError> {
        let mut writing = 0;
        for (lane, windows) in recopies::writing(self.context.catalog.read()).await? {
            writing += windows;
            if self.survey.obstacle_to_lane(&lane).is_some() {
                let retract = self.context.catalog.write(move |tx| async move {
                    let page = recopies::queued_for(&tx, &lane, PAGE).await?;
                    for recopy in &page {
                        recopies::retract(&tx, recopy).await?;
                    }
                    Ok::<_, CatalogError>(page.len())
                });
                self.is_busy |= retract.await? > 0;
            }
        }
        if writing > 0 {
            let trouble = self.context.board.lock().migration_trouble.clone();
            let lasting = trouble.filter(|trouble| trouble.failures >= FAILED_BATCHES_TO_REPORT);
            self.blocked =
                lasting.map(|trouble| format!("batches keep failing, most recently with: {}", trouble.cause));
        }
        Ok(writing)
    }

    async fn admit_round(&mut self, is_alone: bool) -> Result<(), CatalogError> {
        let (db, shares) = (self.context.catalog.read(), self.context.cache.shares());
        let totals = counters::totals(db).await?;
        if totals.of(Counter::RecopyHeldBytes) > shares.recopy_round() {
            return Ok(());
        }
        // Room is always left for new writes.
        let free = shares.uncommitted(&totals);
        let bytes = shares.recopy_round().min(free / 2);
        let first_bytes = if is_alone { free - free / 4 } else { bytes };
        let whole_bytes = if is_alone { first_bytes } else { shares.capacity / 2 };
        let mut budget = Budget { bytes, whole_bytes, first_bytes, admitted: 0, is_spent: false };

        let (mut group, mut obstacle) = (recopies::next_group(db, None).await?, None);
        while let Some(current) = group.filter(|_| !budget.is_spent && budget.admitted < MOST_WINDOWS) {
            match self.obstacle_to(&current) {
                Some(cause) => obstacle = obstacle.or(Some(cause)),
                None => self.admit_group(&current, &mut budget).await?,
            }
            group = recopies::next_group(db, Some(&current)).await?;
        }
        self.is_busy |= budget.admitted > 0;
        if is_alone && budget.admitted == 0 {
            let is_draining =
                totals.of(Counter::UnarchivedBlobs) > 0 && self.context.board.lock().migration_blocked.is_none();
            let no_room =
                (budget.is_spent && !is_draining).then(|| "the cache has no room to pass them through".to_owned());
            self.blocked = if budget.is_spent { no_room } else { obstacle };
        }
        Ok(())
    }

    fn obstacle_to(&self, group: &Group) -> Option<String> {
        let source = self.survey.obstacle_to_reading(&group.barcode);
        let source = source.map(|cause| format!("cartridge {} {cause}", group.barcode));
        source.or_else(|| self.survey.obstacle_to_lane(&group.lane()?))
    }

    async fn admit_group(&self, group: &Group, budget: &mut Budget) -> Result<(), CatalogError> {
        let mut has_more = true;
        while has_more && budget.admitted < MOST_WINDOWS {
            let (group, mut left, shunned) = (group.clone(), *budget, self.survey.shunned());
            let page = self.context.catalog.write(move |tx| async move {
                let has_more = recopies::admit(&tx, &group, &mut left, &shunned, PAGE).await?;
                Ok::<_, CatalogError>((has_more, left))
            });
            (has_more, *budget) = page.await?;
        }
        Ok(())
    }
}
