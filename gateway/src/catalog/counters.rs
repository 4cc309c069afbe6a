//! Totals that are kept up by the transactions that change them.

use std::collections::BTreeMap;

use super::row::args;
use super::{CatalogError, Db};

/// The variants' names are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Counter {
    /// Blobs that anything names, upload parts included.
    StoredBytes,
    /// Blobs that the cache must keep because tape does not have them, upload parts included, less what it has lost.
    StagedBytes,
    /// Blobs with a tape copy still to be written.
    UnarchivedBlobs,
    UnarchivedBytes,
    PendingChanges,
    /// All cache files, stubs included.
    CacheBytes,
    StubBytes,
    OngoingRestores,
    OngoingRestoreBytes,
    /// Cache space that is set aside for restores, ongoing or complete.
    HeldBytes,
    /// Copies that are still to be written from tape, and what is left of them.
    Recopies,
    RecopyBytes,
    /// Cache space that is set aside for their windows.
    RecopyHeldBytes,
    PinnedBytes,
    /// Bodies that were ever stored. It only grows, so a cache that has seen more is newer than the catalogue.
    Bodies,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Totals(BTreeMap<String, i64>);

impl Counter {
    pub(super) fn name(self) -> String {
        format!("{self:?}")
    }
}

impl Totals {
    pub(crate) fn of(&self, counter: Counter) -> u64 {
        self.signed(counter).max(0).cast_unsigned()
    }

    pub(super) fn signed(&self, counter: Counter) -> i64 {
        self.0.get(&counter.name()).copied().unwrap_or(0)
    }

    pub(super) fn plus(mut self, amounts: &BTreeMap<Counter, i64>) -> Self {
        for (counter, amount) in amounts {
            *self.0.entry(counter.name()).or_default() += amount;
        }
        self
    }
}

pub(crate) async fn totals(db: &Db) -> Result<Totals, CatalogError> {
    let rows: Vec<(String, i64)> = db.all("SELECT name, total FROM counters", args![]).await?;
    Ok(Totals(rows.into_iter().collect()))
}

pub(super) async fn add(db: &Db, amounts: &BTreeMap<Counter, i64>) -> Result<(), CatalogError> {
    let rows =
        amounts.iter().filter(|(_, amount)| **amount != 0).map(|(counter, amount)| args![counter.name(), amount]);
    let upsert = "ON CONFLICT (name) DO UPDATE SET total = counters.total + excluded.total";
    db.insert_rows("INSERT INTO counters (name, total) VALUES", rows.collect(), upsert).await
}
