//! Claiming the objects and changes of one batch, and settling them afterwards.

use std::collections::{HashMap, HashSet};

use uuid::Uuid;

use crate::catalog::cache_extents::{self, Extent};
use crate::catalog::cartridges::{self, Usage};
use crate::catalog::changes::{self, Claimed};
use crate::catalog::records::{self, Records};
use crate::catalog::tape_extents::TapeExtent;
use crate::catalog::tape_queue::{self, Lane, Queued, State};
use crate::catalog::{CatalogError, Tx, blobs, buckets, lanes, versions};
use crate::layout::{Batch, OnTape, Source, Stamp};
use crate::model::{Change, Id, Piece, Time, Version};
use crate::mover::Context;

/// Each transaction takes this many, so that other writes are never held up for long.
const PAGE: usize = 1000;
const MOST_OBJECTS: usize = 50_000;
const MOST_CHANGES: usize = 50_000;
/// Bounds the memory of a batch whose objects have many parts or much metadata.
const MOST_RECORD_BYTES: usize = 48 << 20;

/// An object to write.
pub(super) struct Item {
    pub(super) queued: Queued,
    pub(super) version: Version,
    pub(super) pieces: Vec<Piece>,
    pub(super) extents: Vec<Extent>,
}

/// What one drive has taken from the queues. It must end in [`Claim::settle`].
pub(super) struct Claim {
    pub(super) lane: Lane,
    blobs: Vec<Id>,
    pub(super) items: Vec<Item>,
    /// The records of the items' buckets that the volume lacks, so that it can stand alone.
    pub(super) buckets: Vec<Change>,
    known_buckets: HashSet<Id>,
    pub(super) changes: Vec<Claimed>,
    volume: Uuid,
    /// What is to be written of all that was taken.
    pub(super) bytes: u64,
    most_bytes: u64,
    record_bytes: usize,
}

/// What a synced batch did.
pub(super) struct Written {
    pub(super) barcode: String,
    pub(super) usage: Option<Usage>,
    pub(super) objects: Vec<OnTape>,
    /// This many of the claim's changes, and of its buckets, from the first.
    pub(super) changes: usize,
    pub(super) buckets: usize,
    pub(super) unreadable: HashSet<Id>,
}

impl Claim {
    pub(super) fn new(lane: &Lane, volume: Uuid, most_bytes: u64) -> Self {
        let (blobs, items, buckets, known_buckets, changes) = Default::default();
        let lane = lane.clone();
        Self { lane, blobs, items, buckets, known_buckets, changes, volume, bytes: 0, most_bytes, record_bytes: 0 }
    }

    /// Adds the objects that are due, as far as there is room, in the order to write them in.
    pub(super) async fn fill(&mut self, context: &Context) -> Result<(), CatalogError> {
        let first = self.items.len();
        let mut page = self.take_page(context).await?;
        while !page.is_empty() {
            // Neither is dropped when the other fails, or a page could be claimed and never settled.
            let (next, items) = tokio::join!(self.take_page(context), describe(context, page));
            let items = items?;
            self.record_bytes += items.iter().map(Item::record_bytes).sum::<usize>();
            self.items.extend(items);
            page = next?;
        }
        // An object that began on another cartridge goes first, so that it spans as few as it can. Then come
        // those that clients wait for.
        let order = |item: &Item| {
            (
                item.queued.done_bytes == 0,
                !item.is_awaited(),
                item.version.bucket.clone(),
                item.version.key.clone(),
                item.version.id,
            )
        };
        self.items[first..].sort_by_cached_key(order);
        let db = context.catalog.read();
        for Item { version, .. } in &self.items[first..] {
            if self.known_buckets.insert(version.bucket_id)
                && let Some(bucket) = buckets::get(db, &version.bucket).await?
                && records::bucket_revision(db, self.volume, bucket.id).await?.unwrap_or_default() < bucket.revision
            {
                self.buckets.push(Change::Bucket(Box::new(bucket)));
            }
        }
        Ok(())
    }

    /// Ends the claim with the changes that may go with the objects of `batch`, and notes that the batch is ours.
    pub(super) async fn close(
        &mut self,
        context: &Context,
        stamp: &Stamp,
        batch: &Batch<'_>,
    ) -> Result<(), CatalogError> {
        let (lane, node, barcode) = (self.lane.clone(), context.node.clone(), stamp.barcode.clone());
        let (id, number, finished) = (stamp.batch, batch.number(), batch.finished_blobs().iter().copied().collect());
        let claim = context.catalog.write(move |tx| async move {
            cartridges::begin_batch(&tx, &barcode, number).await?;
            changes::claim(&tx, &lane, &node, (id, &finished), MOST_CHANGES).await
        });
        self.changes = claim.await?;
        Ok(())
    }

    async fn take_page(&mut self, context: &Context) -> Result<Vec<Queued>, CatalogError> {
        if self.bytes >= self.most_bytes || self.blobs.len() >= MOST_OBJECTS || self.record_bytes >= MOST_RECORD_BYTES {
            return Ok(Vec::new());
        }
        let (lane, node, room) = (self.lane.clone(), context.node.clone(), self.most_bytes - self.bytes);
        let page = context.catalog.write(move |tx| async move { claim_page(&tx, &lane, &node, room).await }).await?;
        self.blobs.extend(page.iter().map(|queued| queued.blob));
        self.bytes += page.iter().map(|queued| queued.size - queued.done_bytes).sum::<u64>();
        Ok(page)
    }

    /// Records what was written, and puts the rest back in the queues. It may be called again after a failure.
    pub(super) async fn settle(&self, context: &Context, written: Option<&Written>) -> Result<(), CatalogError> {
        let (catalog, copy) = (&context.catalog, self.lane.copy);
        let mut recorded = HashSet::new();
        if let Some(written) = written {
            if let Some(usage) = written.usage {
                let barcode = written.barcode.clone();
                catalog.write(move |tx| async move { cartridges::record_usage(&tx, &barcode, usage).await }).await?;
            }
            for page in written.objects.chunks(PAGE) {
                let extents = page.iter().map(|object| (object.blob, extent(object, &written.barcode, copy))).collect();
                catalog.write(move |tx| async move { tape_queue::record_written(&tx, copy, extents).await }).await?;
            }
            recorded.extend(written.objects.iter().map(|object| object.blob));
        }

        // A blob that was begun again may have been claimed twice, and written once.
        let left = self.blobs.iter().copied().filter(|blob| !recorded.remove(blob));
        let (unreadable, waiting): (Vec<Id>, Vec<Id>) =
            left.partition(|blob| written.is_some_and(|written| written.unreadable.contains(blob)));
        for (blobs, state) in [(unreadable, State::Unreadable), (waiting, State::Waiting)] {
            for page in blobs.chunks(PAGE).map(<[Id]>::to_vec) {
                catalog.write(move |tx| async move { tape_queue::set_state(&tx, copy, &page, state).await }).await?;
            }
        }

        let (done, undone) = self.changes.split_at(written.map_or(0, |written| written.changes));
        let (ids, volume) = (|page: &[Claimed]| page.iter().map(|it| it.id).collect::<Vec<_>>(), self.volume);
        let buckets: Records = self.buckets[..written.map_or(0, |written| written.buckets)].iter().collect();
        if !buckets.is_empty() {
            catalog.write(move |tx| async move { buckets.store_known(&tx, volume).await }).await?;
        }
        for page in done.chunks(PAGE) {
            let [new, known]: [Records; 2] = [true, false]
                .map(|waited| page.iter().filter(|it| it.waited == waited).flat_map(|it| &it.change).collect());
            let ids = ids(page);
            let finish = catalog.write(move |tx| async move {
                known.store_known(&tx, volume).await?;
                new.store_new(&tx, volume).await?;
                changes::finish(&tx, &ids, true).await
            });
            finish.await?;
        }
        for ids in undone.chunks(PAGE).map(ids) {
            catalog.write(move |tx| async move { changes::finish(&tx, &ids, false).await }).await?;
        }
        Ok(())
    }
}

impl Item {
    pub(super) fn is_awaited(&self) -> bool {
        self.queued.due_at == crate::catalog::awaited::DUE
    }

    pub(super) fn source(&self, packing: bool) -> Source<'_> {
        let Self { queued, version, pieces, .. } = self;
        Source {
            version,
            pieces,
            offset: queued.done_bytes,
            end: queued.size,
            segment: queued.done_segments,
            pack: packing && queued.pack,
        }
    }

    /// Roughly what it takes in memory and in a manifest.
    fn record_bytes(&self) -> usize {
        let sums: usize = self.pieces.iter().map(|piece| 64 + 12 * piece.sums.len()).sum();
        sums + 32 * self.extents.len() + serde_json::to_vec(&self.version).map_or(0, |json| json.len())
    }
}

async fn claim_page(tx: &Tx, lane: &Lane, node: &str, room: u64) -> Result<Vec<Queued>, CatalogError> {
    let mut page = tape_queue::due(tx, lane, tape_queue::flush_mark(tx).await?, tx.now(), PAGE).await?;
    let mut bytes = 0;
    page.retain(|queued| {
        let fits = bytes < room;
        bytes += queued.size - queued.done_bytes;
        fits
    });
    let blobs: Vec<Id> = page.iter().map(|queued| queued.blob).collect();
    tape_queue::set_state(tx, lane.copy, &blobs, State::Writing(node)).await?;
    lanes::note_use(tx, lane, &blobs).await?;
    Ok(page)
}

/// Leaves out what has been deleted since it was claimed.
async fn describe(context: &Context, page: Vec<Queued>) -> Result<Vec<Item>, CatalogError> {
    let db = context.catalog.read();
    let ids: Vec<Id> = page.iter().map(|queued| queued.blob).collect();
    let mut queued: HashMap<Id, Queued> = page.into_iter().map(|queued| (queued.blob, queued)).collect();
    let mut pieces = grouped(blobs::pieces_of_all(db, &ids).await?);
    let mut extents = grouped(cache_extents::of_all(db, &ids).await?);
    // Read last, so that a version which is found vouches for the rest. Later versions of a blob go to tape as changes.
    let items = versions::by_blobs(db, &ids).await?.into_iter().filter_map(|version| {
        let blob = version.object.as_ref()?.blob;
        let (pieces, extents) = (pieces.remove(&blob).unwrap_or_default(), extents.remove(&blob).unwrap_or_default());
        Some(Item { queued: queued.remove(&blob)?, version, pieces, extents })
    });
    Ok(items.collect())
}

fn grouped<T>(rows: Vec<(Id, T)>) -> HashMap<Id, Vec<T>> {
    let mut groups: HashMap<Id, Vec<T>> = HashMap::new();
    for (blob, row) in rows {
        groups.entry(blob).or_insert_with(|| Vec::with_capacity(1)).push(row);
    }
    groups
}

pub(super) fn extent(object: &OnTape, barcode: &str, copy: u8) -> TapeExtent {
    TapeExtent {
        copy,
        range: object.offset..object.offset + object.length,
        barcode: barcode.to_owned(),
        start: object.start.position,
        byte_offset: object.start.byte_offset,
        path: object.pack.clone().unwrap_or_else(|| object.path.clone()),
        written_at: Time::now(),
    }
}
