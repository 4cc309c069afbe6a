//! Claiming cartridges, and giving them up.

use std::collections::HashMap;

use crate::cache::Shares;
use crate::catalog::nodes::{self, Claim};
use crate::catalog::tape_queue::{self, Lane};
use crate::catalog::{CatalogError, Tx};
use crate::mover::Context;
use crate::mover::scheduler::{Doing, Job, Work};

const OBJECTS_MEASURED: usize = 2500;

/// Whether enough is due for a node to mount a cartridge though another is already writing the same lane.
pub(in crate::mover) fn is_worth_another_node(objects: usize, bytes: u64, cache: Shares) -> bool {
    objects >= OBJECTS_MEASURED || bytes >= (cache.capacity / 32).min(16 << 30)
}

fn lane_of(job: &Job) -> Option<Lane> {
    if let Work::Migrate(lane) = &job.work { Some(lane.clone()) } else { None }
}

impl Context {
    /// False if another node was quicker, to the cartridge or to the batch.
    pub(in crate::mover) async fn claim(&self, job: &Job) -> Result<bool, CatalogError> {
        if !self.catalog.is_shared() {
            return Ok(true);
        }
        let wanted = Claim { barcode: job.barcode.clone(), node: self.node.clone(), lane: lane_of(job) };
        let cache = self.cache.shares();
        let attempt = self.catalog.write(move |tx| async move {
            let mut others = nodes::claims(&tx).await?;
            others.retain(|claim| claim.node != wanted.node);
            let mut needed = true;
            if let Some(lane) = wanted.lane.as_ref().filter(|_| others.iter().any(|claim| claim.lane == wanted.lane)) {
                let mark = tape_queue::flush_mark(&tx).await?;
                let (objects, bytes) = tape_queue::measure_due(&tx, lane, mark, tx.now(), OBJECTS_MEASURED).await?;
                needed = is_worth_another_node(objects, bytes, cache);
            }
            Ok::<_, CatalogError>((needed && nodes::claim(&tx, &wanted).await?, others))
        });
        let (won, others) = attempt.await?;
        self.board.lock().peers.claims = others;
        Ok(won)
    }

    /// Fails if this node's claims have passed to others. To be called when a cartridge has come into a drive.
    pub(in crate::mover) async fn confirm_claims(&self) -> Result<(), CatalogError> {
        if self.catalog.is_shared() { self.catalog.write(|_| async { Ok(()) }).await } else { Ok(()) }
    }

    /// This node's claims that say more than its drives need, each with whether its cartridge is still wanted.
    pub(super) fn surplus(&self, claims: &[Claim]) -> Vec<(Claim, bool)> {
        let mut is_written = HashMap::new();
        for drive in &self.board.lock().drives {
            if let Some(barcode) = &drive.loaded {
                is_written.entry(barcode.clone()).or_insert(false);
            }
            if let Doing::Job(job) = &drive.doing {
                is_written.insert(job.barcode.clone(), lane_of(job).is_some());
            }
        }
        let own = claims.iter().filter(|claim| claim.node == self.node);
        own.filter_map(|claim| match is_written.get(&claim.barcode) {
            None => Some((claim.clone(), false)),
            Some(false) if claim.lane.is_some() => Some((Claim { lane: None, ..claim.clone() }, true)),
            Some(_) => None,
        })
        .collect()
    }

    /// A job is on the board before it claims, and the board is read here under the site's lock, so a claim that is
    /// in use is never given up.
    pub(super) async fn release_surplus(&self, tx: &Tx) -> Result<(), CatalogError> {
        for (claim, still_loaded) in self.surplus(&nodes::claims(tx).await?) {
            if still_loaded {
                nodes::claim(tx, &claim).await?;
            } else {
                nodes::release(tx, &claim).await?;
            }
        }
        Ok(())
    }
}
