//! Waiting until everything that was acknowledged is on tape.

use super::Mover;
use super::upkeep::Stopping;
use crate::catalog::counters::{self, Counter};
use crate::catalog::{CatalogError, changes, damage, tape_queue};
use crate::model::{Id, Progress};

pub(super) const FAILED_BATCHES_TO_GIVE_UP: u32 = 8;

#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum FlushError {
    #[error("data cannot go to tape: {0}")]
    Blocked(String),
    #[error("batches keep failing, most recently with: {0}")]
    Failing(String),
    #[error("some objects could not be read from the cache and are not on tape; `tapewell status` names them")]
    Unreadable,
    #[error("only the cache has the good bytes of some objects, and their repair cannot be written: {0}")]
    Unrepaired(String),
    #[error("the server is shutting down; the flush goes on when it is next started")]
    ShuttingDown,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl From<Stopping> for FlushError {
    fn from(_: Stopping) -> Self {
        Self::ShuttingDown
    }
}

/// How things stand once the queues have done what they can.
enum Outlook {
    Done,
    Underway,
    Stuck(FlushError),
}

impl Mover {
    /// Makes all that waits due, and returns once it is synced. `progress` counts the bytes. The work goes on even if
    /// this fails or is dropped. It also waits for the repair of what only the cache still has.
    pub(crate) async fn flush(&self, progress: &Progress) -> Result<(), FlushError> {
        let (mark, total) = self
            .context
            .catalog
            .write(|tx| async move {
                tape_queue::retry_unreadable(&tx).await?;
                Ok::<_, CatalogError>((
                    tape_queue::mark_flush(&tx).await?,
                    tx.totals().await?.of(Counter::UnarchivedBytes),
                ))
            })
            .await?;
        let mut was_stuck = false;
        loop {
            self.drain(mark, total, progress).await?;
            match self.outlook(mark).await? {
                Outlook::Done => return Ok(()),
                Outlook::Underway => {
                    was_stuck = false;
                    self.next_upkeep_step().await?;
                }
                Outlook::Stuck(error) if was_stuck => return Err(error),
                // Upkeep may not have seen the fault yet, or the cartridge that was just put in.
                Outlook::Stuck(_) => {
                    was_stuck = true;
                    self.rouse_upkeep().await?;
                }
            }
        }
    }

    /// Whether the queues still have work up to `mark`. Changes may be waiting behind an object that cannot be read.
    async fn is_draining(&self, mark: Id) -> Result<bool, CatalogError> {
        let db = self.context.catalog.read();
        Ok(tape_queue::pending_up_to(db, mark).await?
            || changes::pending_up_to(db, mark).await? && tape_queue::unreadable(db, 1).await?.is_empty())
    }

    async fn drain(&self, mark: Id, total: u64, progress: &Progress) -> Result<(), FlushError> {
        let (catalog, board) = (&self.context.catalog, &self.context.board);
        let failed_batches = || board.lock().migration_trouble.as_ref().map_or(0, |trouble| trouble.failures);
        let (failed_before, written_before) = (failed_batches(), self.context.bytes_migrated());
        let mut plans = board.plans();
        // The plan that is under way may have read the queues before the mark.
        let first_informed_plan = *plans.borrow_and_update() + 2;

        let db = catalog.read();
        while self.is_draining(mark).await? {
            let synced = total.saturating_sub(counters::totals(db).await?.of(Counter::UnarchivedBytes));
            progress.set(synced.max(self.context.bytes_migrated() - written_before).min(total), total);
            if *plans.borrow_and_update() < first_informed_plan {
                board.wake();
            } else if let Some(cause) = self.obstacle_to_migration() {
                return Err(FlushError::Blocked(cause));
            }
            let trouble = board.lock().migration_trouble.clone();
            if let Some(trouble) =
                trouble.filter(|trouble| trouble.failures >= failed_before + FAILED_BATCHES_TO_GIVE_UP)
            {
                return Err(FlushError::Failing(trouble.cause));
            }
            board.stopping().run_until_cancelled(plans.changed()).await.ok_or(FlushError::ShuttingDown)?.ok();
        }
        progress.set(total, total);
        Ok(())
    }

    async fn outlook(&self, mark: Id) -> Result<Outlook, CatalogError> {
        let db = self.context.catalog.read();
        // In this order, nothing that is going from one state to the next is missed.
        let is_assessing = !damage::unassessed_cartridges(db).await?.is_empty();
        let has_unreadable = !tape_queue::unreadable(db, 1).await?.is_empty();
        if is_assessing || self.is_draining(mark).await? {
            return Ok(Outlook::Underway);
        }
        let has_unreadable = has_unreadable || !tape_queue::unreadable(db, 1).await?.is_empty();
        let has_cache_only = damage::first_cache_only(db).await?.is_some();
        if !has_unreadable && !has_cache_only {
            return Ok(Outlook::Done);
        }

        let survey = self.survey().await?;
        let general = self.upkeep_obstacle().or_else(|| self.obstacle_to_migration());
        let mut cause = None;
        for (barcode, lane) in damage::rescues(db).await? {
            let source = survey.obstacle_to_reading(&barcode).map(|cause| format!("cartridge {barcode} {cause}"));
            match source.or_else(|| survey.obstacle_to_lane(&lane?)).or_else(|| general.clone()) {
                None => return Ok(Outlook::Underway),
                obstacle => cause = obstacle,
            }
        }
        let unread = || "the cache cannot give them; run `tapewell check --data`".to_owned();
        Ok(Outlook::Stuck(match has_unreadable {
            true => FlushError::Unreadable,
            false => FlushError::Unrepaired(cause.unwrap_or_else(unread)),
        }))
    }
}
