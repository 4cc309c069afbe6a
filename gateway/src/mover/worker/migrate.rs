//! Writing one batch to a cartridge.

use std::time::Duration;

use tapecore::ltfs::Volume;

use super::batch::{Claim, Written};
use super::filling::{Filling, write_changes};
use super::{JobError, Worker};
use crate::catalog::tape_queue::Lane;
use crate::catalog::{CatalogError, cartridges, ids, lost_future, roster};
use crate::layout::{self, Batch, LayoutError, Peer, Stamp, WrittenAhead};
use crate::model::{CartridgeState, Id};
use crate::mover::report::Activity;

/// About two wraps of a current cartridge, as a share of its capacity.
const BATCHES_PER_CARTRIDGE: u64 = 128;
pub(super) const LEAST_BATCH_BYTES: u64 = 256 << 20;
/// Every sync rewrites the whole index, so a batch is at least this many times as large.
const DATA_PER_INDEX_BYTE: u64 = 100;
/// After writing this much, a batch takes in what has fallen due meanwhile. A trickle must not keep it open.
const BYTES_TO_EXPECT_MORE: u64 = 16 << 20;
const PEERS_NAMED: usize = 64;
const SETTLE_RETRY: Duration = Duration::from_secs(1);

/// The cache frees nothing of a batch before its sync, so a third is kept for what arrives meanwhile and is not yet due.
pub(in crate::mover) fn batch_bytes(cartridge_bytes: u64, cache_bytes: u64, index_bytes: u64) -> u64 {
    let least = LEAST_BATCH_BYTES.max(index_bytes * DATA_PER_INDEX_BYTE);
    (cartridge_bytes / BATCHES_PER_CARTRIDGE).min(cache_bytes / 3 * 2).max(least)
}

impl Worker {
    pub(super) fn migrate(&mut self, barcode: &str, lane: &Lane) -> Result<(), JobError> {
        let Some(mut volume) = self.mount_to_write(barcode, lane)? else { return Ok(()) };
        let ahead = self.write_ahead(&mut volume, barcode, lane)?;
        let stamp = self.stamp(barcode, lane)?;
        let cartridge_bytes = self.usage(&volume)?.capacity_bytes;
        let most_bytes = batch_bytes(cartridge_bytes, self.context.cache.shares().capacity, volume.index().xml_bytes());

        let mut claim = Claim::new(lane, volume.label().uuid, most_bytes);
        let outcome = self.write_batch(&mut volume, &stamp, &mut claim, ahead);
        let outcome = outcome.and_then(|done| match self.context.upkeep.config.verify_after_write {
            true => self.read_back(&volume, &done.0).map(|()| done),
            false => Ok(done),
        });
        self.settle(&claim, outcome.as_ref().ok().map(|(written, _)| written))?;
        self.context.awaiting.announce_batch();
        let (_, full) = outcome?;

        if full {
            self.close(volume, &stamp)
        } else {
            self.keep_volume(volume);
            Ok(())
        }
    }

    /// Also says whether the cartridge is now full.
    fn write_batch(
        &mut self,
        volume: &mut Volume,
        stamp: &Stamp,
        claim: &mut Claim,
        ahead: Option<(Id, WrittenAhead)>,
    ) -> Result<(Written, bool), JobError> {
        self.show(Activity::Writing);
        let generation = volume.index().header().generation;
        let context = &self.context;
        // Either can take a good part of a second, in which the drive stands still.
        let (batch, filled) = std::thread::scope(|scope| {
            let filling = scope.spawn(|| self.runtime.block_on(claim.fill(context)));
            let batch = Batch::begin(volume, &mut self.bay.drive, stamp, &context.scratch);
            (batch, filling.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        let mut batch = batch?;
        filled?;
        let mut filling = Filling::new(context, &self.metrics, self.id);
        if let Some((blob, written)) = ahead
            && filling.write_buckets(&mut batch, claim)?
            && let Some(place) = claim.items.iter().position(|item| item.queued.blob == blob)
        {
            filling.has_awaited |= batch.adopt(&claim.items.remove(place).source(false), &written)?;
        }
        let mut claimed_before = 0;
        while filling.write(&mut batch, claim)? && claim.bytes - claimed_before >= BYTES_TO_EXPECT_MORE {
            claimed_before = claim.bytes;
            // What is written is worth its sync even if the catalogue has no more to give.
            if self.runtime.block_on(claim.fill(context)).is_err() {
                break;
            }
        }
        let Filling { buckets, unreadable, .. } = filling;
        self.runtime.block_on(claim.close(context, stamp, &batch))?;
        let changes = write_changes(&mut batch, claim, buckets)?;

        context.board.lock().drives[self.id].activity = Activity::Syncing;
        let committed = batch.commit()?;
        let synced = volume.index().header().generation > generation;
        if synced {
            self.metrics.index_syncs.inc();
            let bytes: u64 = committed.objects.iter().map(|object| object.length).sum();
            tracing::info!(
                barcode = stamp.barcode,
                objects = committed.objects.len(),
                bytes,
                changes,
                "a batch is on tape"
            );
        }
        // The batch is on tape even if the drive will not say how much room is left.
        let usage = self.usage(volume).ok().filter(|_| synced);
        Ok((
            Written { barcode: stamp.barcode.clone(), usage, objects: committed.objects, changes, buckets, unreadable },
            committed.full,
        ))
    }

    /// Keeps trying, since a claim that is not settled would hold its objects back until the next start.
    fn settle(&self, claim: &Claim, written: Option<&Written>) -> Result<(), CatalogError> {
        loop {
            match self.runtime.block_on(claim.settle(&self.context, written)) {
                Err(error) if !self.context.board.stopping().is_cancelled() => {
                    tracing::warn!(%error, "the batch could not be recorded yet");
                    std::thread::sleep(crate::seams::rest(SETTLE_RETRY));
                }
                outcome => return outcome,
            }
        }
    }

    fn close(&mut self, mut volume: Volume, stamp: &Stamp) -> Result<(), JobError> {
        match layout::close(&mut volume, &mut self.bay.drive, stamp, &self.context.scratch) {
            Ok(synced) => self.metrics.index_syncs.inc_by(synced.into()),
            Err(error @ LayoutError::Tape(_)) => return Err(error.into()),
            Err(error) => tracing::warn!(barcode = stamp.barcode, %error, "the cartridge gets no closing manifest"),
        }
        let (barcode, usage) = (stamp.barcode.clone(), self.usage(&volume)?);
        // Unmounted first: a cartridge that is full in the catalogue is never mounted for writing again.
        self.unmount_volume(volume, &barcode)?;
        self.write(move |tx| async move {
            cartridges::record_usage(&tx, &barcode, usage).await?;
            cartridges::set_state(&tx, &barcode, CartridgeState::Full, None).await
        })?;
        tracing::info!(barcode = stamp.barcode, "the cartridge is full");
        Ok(())
    }

    fn stamp(&self, barcode: &str, lane: &Lane) -> Result<Stamp, CatalogError> {
        let (catalog, clock) = (&self.context.catalog, self.context.catalog.clock());
        // Taken first, so that the header has all the news from before this id.
        let batch = self.write(|tx| async move { Ok(tx.next_id()) })?;
        let peers = self.runtime.block_on(cartridges::last_written(catalog.read(), barcode, PEERS_NAMED))?;
        Ok(Stamp {
            site: catalog.site(),
            batch,
            copy: lane.copy.into(),
            pool: lane.pool.clone(),
            barcode: barcode.to_owned(),
            peers: peers.into_iter().map(|(barcode, volume)| Peer { barcode, volume }).collect(),
            cartridges: self.runtime.block_on(roster::mentions(catalog.read()))?,
            starts: self.runtime.block_on(lost_future::last_starts(catalog.read()))?,
            witnessed: Some(clock.witnessed()).filter(|time| clock.is_held() || ids::is_ahead_of(batch, *time)),
        })
    }
}
