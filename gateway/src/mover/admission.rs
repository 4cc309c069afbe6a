//! Letting restores in only as far as the cache can hold them.

use super::metrics::METRICS;
use super::{Context, Mover};
use crate::cache::Shares;
use crate::catalog::restores::{self, Progress, Setback};
use crate::catalog::{CatalogError, Tx, counters};
use crate::model::Id;

const PAGE: usize = 256;

/// While this lives, no restore is let in, so that many which are being queued can be taken in tape order.
pub(crate) struct Arriving<'a>(&'a Mover);

impl Mover {
    pub(crate) fn expect_restores(&self) -> Arriving<'_> {
        self.context.board.lock().restores_arriving += 1;
        Arriving(self)
    }
}

impl Drop for Arriving<'_> {
    fn drop(&mut self) {
        self.0.context.board.lock().restores_arriving -= 1;
        self.0.wake();
    }
}

/// Sets cache space aside for the most urgent restores that lack it, and queues them for their cartridges.
pub(super) async fn admit_restores(context: &Context) -> Result<(), CatalogError> {
    let (db, shares) = (context.catalog.read(), context.cache.shares());
    if context.board.lock().restores_arriving > 0 {
        return Ok(());
    }
    let Some(first) = restores::unplaced(db, 1).await?.pop() else { return Ok(()) };
    if first.size <= shares.restores() && !shares.admits_restore(&counters::totals(db).await?, first.size) {
        return Ok(());
    }
    if context.catalog.write(move |tx| async move { admit_page(&tx, shares).await }).await? == PAGE {
        context.board.wake();
    }
    Ok(())
}

async fn admit_page(tx: &Tx, shares: Shares) -> Result<usize, CatalogError> {
    let mut admitted = 0;
    for restore in restores::unplaced(tx, PAGE).await? {
        if restore.size > shares.restores() {
            // The cache could never hold it, so it becomes readable as it is, and its GETs are served from tape.
            restores::complete(tx, &restore).await?;
        } else if shares.admits_restore(&tx.totals().await?, restore.size) {
            restores::hold(tx, &restore).await?;
            advance(tx, restore.version, Setback::None).await?;
        } else {
            // Letting smaller ones pass could keep this one waiting for ever.
            break;
        }
        admitted += 1;
    }
    Ok(admitted)
}

pub(super) async fn advance(tx: &Tx, version: Id, setback: Setback) -> Result<(), CatalogError> {
    if restores::advance(tx, version, setback).await? == Some(Progress::Failed) {
        METRICS.restore_failures.inc();
        tracing::error!(%version, "a restore failed, since no copy of some of the object can be read");
    }
    Ok(())
}
