//! Answering a write only once it is on tape, where the policy asks for that.

use std::time::Duration;

use super::{FlushError, ObjectError, Store};
use crate::cache::{InflowSource, Staging};
use crate::catalog::awaited::{self, Standing};
use crate::catalog::tape_queue::{self, Lane};
use crate::catalog::versions;
use crate::model::{Bucket, CHUNK_BYTES, Id, Version};

/// Anything smaller has arrived before a drive could gain from starting on it.
const LARGE_BYTES: u64 = 2 * CHUNK_BYTES as u64 + 1;
/// A request goes on when its client leaves, so it needs an end of its own.
const LONGEST_WAIT: Duration = Duration::from_hours(1);

impl Store {
    /// Like [`Self::stage`], for all of the object at `key`, which a drive may then write while it arrives.
    pub(crate) async fn stage_object(&self, bucket: &Bucket, key: &str, size: u64) -> Result<Staging, ObjectError> {
        let (mut staging, policy) = (self.stage(size).await?, self.policies.of(bucket, key));
        if policy.acknowledge_on_tape
            && size >= LARGE_BYTES
            && let Some(inflow) = staging.share()
        {
            self.mover.offer(&inflow, policy.lanes());
        }
        Ok(staging)
    }

    /// Gives back a version that has just been made, once its maker may be told of it.
    pub(crate) async fn acknowledge(
        &self,
        bucket: &Bucket,
        version: Version,
        inflow: Option<InflowSource>,
    ) -> Result<Version, ObjectError> {
        let policy = self.policies.of(bucket, &version.key);
        if policy.acknowledge_on_tape {
            let lanes: Vec<Lane> = policy.lanes().collect();
            let waiting = tokio::time::timeout(LONGEST_WAIT, self.await_tape(bucket, &version, &lanes, inflow));
            let too_long = || FlushError::Blocked("no drive got to it within an hour".to_owned());
            waiting.await.unwrap_or_else(|_| Err(too_long())).map_err(ObjectError::NotOnTape)?;
        }
        Ok(version)
    }

    /// Waits for the version's data, and for the changes before it, such as the making of its bucket.
    async fn await_tape(
        &self,
        bucket: &Bucket,
        version: &Version,
        lanes: &[Lane],
        inflow: Option<InflowSource>,
    ) -> Result<(), FlushError> {
        let (db, mut waiter) = (self.catalog.read(), self.mover.waiter(lanes));
        let hasten = |blob: Option<Id>| {
            let lanes = lanes.to_vec();
            self.catalog.write(async move |tx| awaited::hasten(&tx, blob, &lanes).await)
        };
        let mut blob = version.blob();
        let mut mark = hasten(blob).await?;
        if let Some((inflow, blob)) = inflow.zip(blob) {
            inflow.stored(blob);
        }
        let (mut has_batch_ended, mut is_withdrawn) = (false, false);
        loop {
            match if let Some(blob) = blob { awaited::standing(db, blob).await? } else { Standing::OnTape } {
                Standing::OnTape if !awaited::has_changes_below(db, lanes, mark, is_withdrawn).await? => return Ok(()),
                Standing::Unreadable => return Err(FlushError::Unreadable),
                // The write counts as having come just before the one that undid it, so that one must be on tape.
                Standing::Withdrawn => {
                    blob = self.latest_blob(bucket, &version.key).await?;
                    mark = hasten(blob).await?;
                    // A deletion follows every earlier write.
                    self.catalog.write(async |tx| tape_queue::mark_flush(&tx).await).await?;
                    is_withdrawn = true;
                    continue;
                }
                // What a batch could not finish has gone back to the queue unmarked.
                Standing::OnTape | Standing::Queued if has_batch_ended => {
                    hasten(blob).await?;
                    self.mover.wake();
                }
                Standing::OnTape | Standing::Queued => {}
            }
            has_batch_ended = waiter.wait().await?;
        }
    }

    async fn latest_blob(&self, bucket: &Bucket, key: &str) -> Result<Option<Id>, FlushError> {
        let located = versions::locate(self.catalog.read(), &bucket.name, key, None).await?;
        Ok(located.and_then(|located| located.entry?.version.object).map(|object| object.blob))
    }
}
