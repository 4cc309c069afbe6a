//! Streaming what was claimed into an open batch, and knowing when to end it.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::batch::{Claim, Item};
use super::feed::{Feed, FeedError};
use super::migrate::LEAST_BATCH_BYTES;
use crate::catalog::tape_queue::Lane;
use crate::layout::{Added, Batch, LEAST_PACKED_OBJECTS, LayoutError};
use crate::model::Id;
use crate::mover::Context;
use crate::mover::metrics::DriveMetrics;

const LONGEST_BATCH: Duration = Duration::from_secs(600);

pub(super) struct Filling<'a> {
    context: &'a Context,
    metrics: &'a DriveMetrics,
    drive: usize,
    began: Instant,
    bytes: u64,
    /// How many of the claim's items, and of its buckets, have had their turn.
    items: usize,
    pub(super) buckets: usize,
    /// Whether a client's answer waits for the sync.
    pub(super) has_awaited: bool,
    pub(super) unreadable: HashSet<Id>,
}

impl<'a> Filling<'a> {
    pub(super) fn new(context: &'a Context, metrics: &'a DriveMetrics, drive: usize) -> Self {
        let (bytes, items, buckets, has_awaited, unreadable) = Default::default();
        Self { context, metrics, drive, began: Instant::now(), bytes, items, buckets, has_awaited, unreadable }
    }

    /// Writes what the claim has gained since the last call. Whether the batch may take more.
    pub(super) fn write(&mut self, batch: &mut Batch<'_>, claim: &Claim) -> Result<bool, LayoutError> {
        if !self.write_buckets(batch, claim)? {
            return Ok(false);
        }
        let items = &claim.items[std::mem::replace(&mut self.items, claim.items.len())..];
        self.has_awaited |= items.iter().any(Item::is_awaited);
        let packing = claim.items.iter().filter(|item| item.queued.pack).count() >= LEAST_PACKED_OBJECTS;
        let cache = &self.context.cache;
        let wrote_all = std::thread::scope(|scope| {
            self.write_items(batch, &claim.lane, items, Feed::start(scope, cache, items), packing)
        })?;
        Ok(wrote_all && !self.has_awaited)
    }

    /// False if the cartridge has no room for them.
    pub(super) fn write_buckets(&mut self, batch: &mut Batch<'_>, claim: &Claim) -> Result<bool, LayoutError> {
        while self.buckets < claim.buckets.len() && batch.add_change(&claim.buckets[self.buckets])? {
            self.buckets += 1;
        }
        Ok(self.buckets == claim.buckets.len())
    }

    /// False if the batch is to end.
    fn write_items(
        &mut self,
        batch: &mut Batch<'_>,
        lane: &Lane,
        items: &[Item],
        mut feed: Feed,
        packing: bool,
    ) -> Result<bool, LayoutError> {
        let context = self.context;
        for (number, item) in items.iter().enumerate() {
            // A backlog must neither hold a client's answer back for long, nor stand still because of them.
            self.has_awaited |= context.awaiting.is_awaited(lane);
            if self.has_awaited && !item.is_awaited() && self.bytes >= LEAST_BATCH_BYTES {
                return Ok(false);
            }
            self.bytes += item.queued.size;
            let chunks = std::iter::repeat_with(|| {
                let is_stopping = context.board.stopping().is_cancelled();
                let chunk = if is_stopping { Err(FeedError::Stopped) } else { feed.next(number) }?;
                self.metrics.written_bytes.inc_by(chunk.len() as u64);
                context.count_migrated(chunk.len() as u64);
                Ok(chunk)
            });
            let cause = match batch.add(&item.source(packing), chunks) {
                Ok(Added::Whole) => None,
                Ok(Added::Partial { .. } | Added::NoRoom | Added::Skipped(FeedError::Stopped)) => return Ok(false),
                Ok(Added::Skipped(error)) => Some(error.to_string()),
                Err(error @ LayoutError::Unfit(_)) => Some(error.to_string()),
                Err(error) => return Err(error),
            };
            if let Some(cause) = cause {
                tracing::error!(bucket = item.version.bucket, key = ?item.version.key, "the object cannot be written: {cause}");
                self.unreadable.insert(item.queued.blob);
            }
            if context.must_yield(self.drive) || self.began.elapsed() >= LONGEST_BATCH {
                return Ok(false);
            }
        }
        self.has_awaited |= context.awaiting.is_awaited(lane);
        Ok(true)
    }
}

/// Gives how many of the claim's changes the cartridge had room for.
pub(super) fn write_changes(batch: &mut Batch<'_>, claim: &Claim, buckets: usize) -> Result<usize, LayoutError> {
    for (number, claimed) in claim.changes.iter().enumerate() {
        let fits = match &claimed.change {
            Some(change) => claim.buckets[..buckets].contains(change) || batch.add_change(change)?,
            None => batch.insist()?,
        };
        if !fits {
            return Ok(number);
        }
    }
    Ok(claim.changes.len())
}
