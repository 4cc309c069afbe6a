//! Waiting until everything that was acknowledged is on tape.

use super::Mover;
use crate::catalog::counters::{self, Counter};
use crate::catalog::{CatalogError, changes, tape_queue};
use crate::model::Progress;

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
    #[error("the server is shutting down; the flush goes on when it is next started")]
    ShuttingDown,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl Mover {
    /// Makes all that waits due, and returns once it is synced. `progress` counts the bytes. The work goes on even if
    /// this fails or is dropped.
    pub(crate) async fn flush(&self, progress: &Progress) -> Result<(), FlushError> {
        let (catalog, board) = (&self.context.catalog, &self.context.board);
        let (mark, total) = catalog
            .write(|tx| async move {
                tape_queue::retry_unreadable(&tx).await?;
                Ok::<_, CatalogError>((
                    tape_queue::mark_flush(&tx).await?,
                    tx.totals().await?.of(Counter::UnarchivedBytes),
                ))
            })
            .await?;
        let failed_batches = || board.lock().migration_trouble.as_ref().map_or(0, |trouble| trouble.failures);
        let (failed_before, written_before) = (failed_batches(), self.context.bytes_migrated());
        let mut plans = board.plans();
        // The plan that is under way may have read the queues before the mark.
        let first_informed_plan = *plans.borrow_and_update() + 2;

        let db = catalog.read();
        while tape_queue::pending_up_to(db, mark).await? || changes::pending_up_to(db, mark).await? {
            let synced = total.saturating_sub(counters::totals(db).await?.of(Counter::UnarchivedBytes));
            progress.set(synced.max(self.context.bytes_migrated() - written_before).min(total), total);
            if *plans.borrow_and_update() < first_informed_plan {
                board.wake();
            } else if let Some(cause) = board.lock().migration_blocked.clone() {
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
        // In this order, a copy that has just been given another try is not missed.
        let is_done = tape_queue::unreadable(db, 1).await?.is_empty() && !tape_queue::pending_up_to(db, mark).await?;
        if is_done { Ok(()) } else { Err(FlushError::Unreadable) }
    }
}
