//! Applying lifecycle rules. All that they do falls due at midnight UTC, so each bucket gets one pass a day, and one
//! when its settings change. Each action is decided again inside its own transaction, where Object Lock,
//! pending replication and a rebuild's doubts hold against it.

mod decide;
mod doubts;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use self::decide::{Action, Standing};
pub(crate) use self::decide::{abort_date, coldness, expiry};
pub use self::doubts::Doubts;
use super::key_write::KeyWrite;
use super::{Deletion, Governance, ObjectError, Store};
use crate::catalog::doubts::is_raised_up_to;
use crate::catalog::lifecycle::{self as passes, Pass};
use crate::catalog::listing::{self, Selection};
use crate::catalog::versions::{self, Entry};
use crate::catalog::{CatalogError, Db};
use crate::model::lifecycle::Lifecycle;
use crate::model::{Bucket, EventKind, NULL_VERSION, Time, Versioning};

/// The most noncurrent versions that a rule can spare.
pub(crate) const MAX_SPARED: u32 = 100;
const PAGE: usize = 128;
const POLL: Duration = Duration::from_secs(2);
/// A pass that has made no step for this long is taken up by any node.
const LEASE: Duration = Duration::from_secs(300);
/// A pass that had to leave something for now is repeated after this long, or a hundred times as long as it took.
const SOONEST_RETRY: Duration = Duration::from_secs(10);

/// Whether an action that was due had to wait for replication, for the clock, or for a cartridge to be read.
type Deferred = bool;

impl Store {
    /// Runs until the store stops. A pass can be cut off anywhere, and goes on from its last page.
    pub(super) async fn keep_lifecycles(self) {
        let passes = async {
            loop {
                if let Err(error) = self.apply_lifecycles().await {
                    tracing::warn!(%error, "a pass of lifecycle rules stopped, and will be taken up again");
                }
                tokio::time::sleep(POLL).await;
            }
        };
        self.stop.run_until_cancelled(passes).await;
    }

    /// Runs every pass that is due and that nobody else is running. None is while the clock is held.
    pub(super) async fn apply_lifecycles(&self) -> Result<(), ObjectError> {
        let clock = self.catalog.clock();
        while !clock.is_held() && self.run_due_pass(clock.witnessed()).await? {}
        Ok(())
    }

    /// Does all that is due at `now` in one bucket. False if no pass is due.
    async fn run_due_pass(&self, now: Time) -> Result<bool, ObjectError> {
        let Some(mut pass) = passes::due(self.catalog.read(), now).await? else { return Ok(false) };
        let lease = || now.max(self.catalog.clock().witnessed()) + LEASE;
        let mut next = Pass { due_at: lease(), ..pass.clone() };
        if !self.advance_pass(&mut pass, &next).await? {
            return Ok(true);
        }
        let (bucket, started, mut deferred) = (self.bucket(&pass.bucket).await?, Instant::now(), false);
        if let Some((rules, prefix)) = bucket.lifecycle.as_ref().and_then(|rules| Some((rules, decide::scope(rules)?)))
        {
            loop {
                let after = String::from_utf8_lossy(&pass.after_key).into_owned();
                let selection =
                    Selection { prefix, delimiter: "", after: &after, after_id: pass.after_id, limit: PAGE };
                let page = listing::versions(self.catalog.read(), bucket.id, selection).await?;
                let keys = page.entries.chunk_by(|one, other| one.version.key == other.version.key);
                let applied = try_join_all(keys.map(|versions| self.apply_to_key(&bucket, rules, versions, now)));
                deferred |= applied.await?.contains(&true);
                let Some((key, last)) = page.next.zip(page.entries.last()) else { break };
                next = Pass { due_at: lease(), after_key: key.into_bytes(), after_id: Some(last.version.id), ..next };
                if !self.advance_pass(&mut pass, &next).await? {
                    return Ok(true);
                }
            }
            self.abort_abandoned(&bucket, rules, prefix, now).await?;
        }
        let tomorrow = (now + Duration::from_millis(1)).midnight_after_days(0);
        let due_at = if deferred { tomorrow.min(now + SOONEST_RETRY.max(started.elapsed() * 100)) } else { tomorrow };
        self.advance_pass(&mut pass, &Pass { due_at, after_key: Vec::new(), after_id: None, ..next }).await?;
        Ok(true)
    }

    /// False if the pass is no longer ours.
    async fn advance_pass(&self, pass: &mut Pass, next: &Pass) -> Result<bool, CatalogError> {
        let (known, next) = (std::mem::replace(pass, next.clone()).due_at, next.clone());
        self.catalog.write(async move |tx| passes::advance(&tx, known, &next).await).await
    }

    /// The oldest first, so that a delete marker can follow the last version beneath it.
    async fn apply_to_key(
        &self,
        bucket: &Bucket,
        rules: &Lifecycle,
        versions: &[Entry],
        now: Time,
    ) -> Result<Deferred, ObjectError> {
        let mut deferred = false;
        for entry in versions.iter().rev() {
            if due_action(self.catalog.read(), rules, entry, now).await?.is_some() {
                if !self.mover.is_catalogue_current().await? {
                    return Ok(true);
                }
                let (key, version_id) = (&entry.version.key, entry.version.shown_id());
                match self
                    .write_key(bucket, key, Some(version_id), async move |write| write.apply_rules(now).await)
                    .await
                {
                    Ok(waits) => deferred |= waits,
                    // A later pass comes back to a locked version.
                    Err(ObjectError::LegalHold | ObjectError::Retained(_)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(deferred)
    }

    async fn abort_abandoned(
        &self,
        bucket: &Bucket,
        rules: &Lifecycle,
        prefix: &str,
        now: Time,
    ) -> Result<(), ObjectError> {
        let (mut next, mut after_id) = (Some(String::new()), None);
        while let Some(after) = next {
            let page = self
                .list_uploads(bucket, Selection { prefix, delimiter: "", after: &after, after_id, limit: PAGE })
                .await?;
            (next, after_id) = (page.next, page.entries.last().map(|last| last.id));
            for upload in page.entries {
                if abort_date(rules, &upload).is_some_and(|(date, _)| date <= now) {
                    match self.abort_upload(upload).await {
                        Ok(()) | Err(ObjectError::NoSuchUpload) => {}
                        Err(error) => return Err(error),
                    }
                }
            }
        }
        Ok(())
    }
}

impl KeyWrite {
    async fn apply_rules(self, now: Time) -> Result<Deferred, ObjectError> {
        let Some((rules, entry)) = self.bucket.lifecycle.as_ref().zip(self.entry.as_ref()) else { return Ok(false) };
        if self.check_writable().is_err() {
            return Ok(false);
        }
        if self.tx.clock().is_held() || self.awaits_replication(&entry.version).await? {
            return Ok(true);
        }
        let version_id = match due_action(&self.tx, rules, entry, now).await? {
            None => return Ok(false),
            Some(Action::Transition(class)) => {
                let version = self.revise(entry, Governance::Holds, |object| object.class = class).await?;
                return self.notify(EventKind::LifecycleTransition, &version, None).await.map(|()| false);
            }
            Some(Action::Expire) => None,
            Some(Action::Remove) => Some(entry.version.shown_id().to_owned()),
        };
        if is_raised_up_to(&self.tx, &entry.version).await? {
            return Ok(false);
        }
        // While versioning is suspended, a delete marker takes the place of the key's `null` version.
        if version_id.is_none()
            && self.bucket.versioning == Some(Versioning::Suspended)
            && let Some(displaced) = versions::find_older(&self.tx, self.bucket.id, &self.key, NULL_VERSION).await?
            && self.awaits_replication(&displaced.version).await?
        {
            return Ok(true);
        }
        self.delete(Deletion::new(&self.key, version_id, &self.bucket.owner)).await.map(|_| false)
    }
}

async fn due_action(db: &Db, rules: &Lifecycle, entry: &Entry, now: Time) -> Result<Option<Action>, CatalogError> {
    let version = &entry.version;
    let standing = if entry.latest {
        Standing::Current { alone: version.object.is_none() && !versions::has_older(db, version).await? }
    } else {
        // No version became noncurrent before it was made, so most need no look at their neighbours.
        let at_the_earliest = Standing::Noncurrent { since: version.modified, newer_noncurrent: MAX_SPARED };
        if decide::action(rules, version, at_the_earliest, now).is_none() {
            return Ok(None);
        }
        let newer = versions::newer_times(db, version, MAX_SPARED + 1).await?;
        let Some(&since) = newer.first() else { return Ok(None) };
        Standing::Noncurrent { since, newer_noncurrent: newer.len() as u32 - 1 }
    };
    Ok(decide::action(rules, version, standing, now))
}
