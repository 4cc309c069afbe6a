//! Restoring everything under a prefix, on the operator's command.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ObjectError, Store};
use crate::catalog::counters::{self, Counter};
use crate::catalog::restores::{self, Request, RestoreState};
use crate::catalog::versions::Entry;
use crate::catalog::{CatalogError, blobs, listing};
use crate::config::units::format_size;
use crate::model::{Id, Progress, Tier, Version};

const PAGE: usize = 250;
const POLL: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Restored {
    pub objects: u64,
    pub bytes: u64,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RestoreError {
    #[error("{failed} of {objects} objects could not be read from any copy, the first being {first:?}")]
    Unreadable { failed: u64, objects: u64, first: String },
    #[error(
        "restored objects fill their {} of the cache, so the rest stay queued until those expire; \
         restore less at a time, or raise cache.capacity",
        format_size(*.0)
    )]
    CacheFull(u64),
    #[error(transparent)]
    Object(#[from] ObjectError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// The latest versions under a prefix, up to the moment of the command.
#[derive(Clone)]
struct Selection {
    bucket: Id,
    prefix: String,
    newest: Id,
    /// If set, just this version, which need not be a latest one.
    only: Option<Id>,
}

impl Selection {
    fn request(&self, entry: &Entry, tier: Tier, days: u32) -> Option<Request> {
        let object = entry.object().filter(|_| self.includes(entry))?;
        Some(Request { version: entry.version.id, blob: object.blob, size: object.size, tier, days })
    }

    fn includes(&self, entry: &Entry) -> bool {
        let id = entry.version.id;
        self.only.map_or(entry.latest && id <= self.newest, |only| id == only) && entry.object().is_some()
    }
}

impl Store {
    /// Brings the latest version of each key under `prefix` to the cache, whatever its class, and keeps it there for
    /// `days`. The restores go on even if this fails or is dropped. `progress` counts their bytes.
    pub async fn restore_prefix(
        &self,
        bucket: &str,
        prefix: &str,
        tier: Tier,
        days: u32,
        progress: &Progress,
    ) -> Result<Restored, RestoreError> {
        let bucket = self.bucket(bucket).await?.id;
        let newest = self.catalog.write(|tx| async move { Ok::<_, CatalogError>(tx.next_id()) }).await?;
        self.restore_selection(
            Selection { bucket, prefix: prefix.to_owned(), newest, only: None },
            tier,
            days,
            progress,
        )
        .await
    }

    /// The same for one version.
    pub(crate) async fn restore_version(
        &self,
        version: Version,
        tier: Tier,
        days: u32,
        progress: &Progress,
    ) -> Result<Restored, RestoreError> {
        let Version { id, bucket_id: bucket, key: prefix, .. } = version;
        self.restore_selection(Selection { bucket, prefix, newest: id, only: Some(id) }, tier, days, progress).await
    }

    async fn restore_selection(
        &self,
        selection: Selection,
        tier: Tier,
        days: u32,
        progress: &Progress,
    ) -> Result<Restored, RestoreError> {
        let queued = self.queue_restores(&selection, tier, days, progress).await?;
        self.await_restores(&selection, queued, progress).await?;
        Ok(queued)
    }

    async fn queue_restores(
        &self,
        selection: &Selection,
        tier: Tier,
        days: u32,
        progress: &Progress,
    ) -> Result<Restored, CatalogError> {
        let (_arriving, requested_at) = (self.mover.expect_restores(), self.catalog.now());
        let (mut queued, mut last) = (Restored::default(), None);
        loop {
            let selection = selection.clone();
            // The page is read in the transaction, so that no restore is left behind for a version that was just deleted.
            let page = self.catalog.write(move |tx| async move {
                let mut page = listing::walk(&tx, selection.bucket, &selection.prefix, last.as_ref(), PAGE).await?;
                let mut sizes = Vec::new();
                for request in page.iter().filter_map(|entry| selection.request(entry, tier, days)) {
                    restores::request_as_of(&tx, request, requested_at).await?;
                    sizes.push(request.size);
                }
                Ok::<_, CatalogError>((page.pop(), sizes))
            });
            let (Some(end), sizes) = page.await? else { return Ok(queued) };
            queued = Restored {
                objects: queued.objects + sizes.len() as u64,
                bytes: queued.bytes + sizes.iter().sum::<u64>(),
            };
            progress.set(0, queued.bytes);
            last = Some(end);
        }
    }

    /// Goes through the keys once, staying on each page until its restores have ended.
    async fn await_restores(
        &self,
        selection: &Selection,
        queued: Restored,
        progress: &Progress,
    ) -> Result<(), RestoreError> {
        let db = self.catalog.read();
        let (mut failed, mut first, mut last) = (0, None, None);
        loop {
            let mut page = listing::walk(db, selection.bucket, &selection.prefix, last.as_ref(), PAGE).await?;
            let versions: Vec<Id> =
                page.iter().filter(|entry| selection.includes(entry)).map(|entry| entry.version.id).collect();
            let states = restores::states(db, &versions, self.catalog.now()).await?;
            let ongoing_bytes = counters::totals(db).await?.of(Counter::OngoingRestoreBytes);
            progress.set(queued.bytes.saturating_sub(ongoing_bytes).max(progress.done()), queued.bytes);
            if states.values().any(|state| *state == RestoreState::Ongoing) {
                self.check_restores_can_go_on().await?;
                tokio::time::sleep(POLL).await;
                continue;
            }
            for entry in
                page.iter().filter(|entry| selection.includes(entry) && !states.contains_key(&entry.version.id))
            {
                if let Some(object) = entry.object()
                    && blobs::is_named(db, object.blob).await?
                {
                    failed += 1;
                    first.get_or_insert_with(|| entry.version.key.clone());
                }
            }
            last = page.pop();
            if last.is_none() {
                progress.set(queued.bytes, queued.bytes);
                return first
                    .map_or(Ok(()), |first| Err(RestoreError::Unreadable { failed, objects: queued.objects, first }));
            }
        }
    }

    /// Waiting for earlier restores to expire takes days, which is no use to whoever gave the command.
    async fn check_restores_can_go_on(&self) -> Result<(), RestoreError> {
        let (db, share) = (self.catalog.read(), self.cache.shares().restores());
        // In this order, a restore that is let in meanwhile cannot be counted twice.
        let held = counters::totals(db).await?.of(Counter::HeldBytes);
        match restores::unplaced(db, 1).await?.pop() {
            Some(next) if next.size <= share && held + next.size > share && !restores::any_queued(db).await? => {
                Err(RestoreError::CacheFull(share))
            }
            _ => Ok(()),
        }
    }
}
