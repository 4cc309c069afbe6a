//! Replication to other S3 endpoints. `docs/replication.md` describes it.
//!
//! A write queues its change for each target in its own transaction. The queue holds no data: a sender reads the object
//! as a GET would, so the cache may evict it meanwhile, and a long backlog comes back from tape.

mod client;
mod report;
mod sender;
mod transfer;
mod upload;

use std::collections::HashSet;
use std::time::Duration;

pub use self::client::RemoteError;
pub use self::report::{RemoteReport, ReplicationStatus};
pub(super) use self::sender::Remote;
use super::key_write::KeyWrite;
use super::{ObjectError, Store};
use crate::catalog::doubts::{self, Doubt};
use crate::catalog::replica_queue::{self, Action};
use crate::catalog::{CatalogError, listing, replicas};
use crate::model::{Bucket, Id, Progress, REPLICA_HEADER, ReplicaTarget, Time, Version};

const PAGE: usize = 256;
/// Bounds the write that catches up with one key.
const MOST_VERSIONS_SENT: usize = 1000;
/// A stamp that is further ahead is not followed, so that no client can use up the ids.
const FURTHEST_STAMP: Duration = Duration::from_hours(100 * 365 * 24);

/// How far one version has come on its way to one target.
#[derive(PartialEq, Eq)]
enum Dispatch {
    Unsent,
    Queued,
    Sent,
}

impl KeyWrite {
    /// Queues a change of this site's own. What came by replication goes no further, so nothing can loop.
    pub(super) async fn replicate(&self, action: Action, version: &Version) -> Result<(), CatalogError> {
        let wanted = match action {
            Action::Put | Action::Tag => !is_replica(version),
            Action::Delete | Action::Remove | Action::RemoveLatest => self.policy.replicate_deletions,
        };
        for target in self.policy.replicate_to.iter().filter(|_| wanted) {
            replica_queue::enqueue(&self.tx, target, action, version).await?;
        }
        Ok(())
    }

    /// Refuses a replicated change that is no later than the object it would replace. Two sites that both wrote a key
    /// thus keep the same object, and a change that is sent twice counts once.
    pub(super) fn check_replica(&self, stamp: Option<Id>) -> Result<(), ObjectError> {
        let found = self.entry.as_ref().and_then(|entry| Some((entry.version.id, entry.object()?)));
        if stamp.is_none()
            && let Some(theirs) = found.and_then(|(_, object)| object.attributes.replica)
            && Time(theirs.0 / 1000) < self.tx.clock().witnessed() + FURTHEST_STAMP
        {
            // The other site's ids may run ahead of ours, and it must still see this change as the later one.
            self.tx.skip_ids_past(theirs);
        }
        match stamp.zip(found) {
            Some((stamp, (id, object))) if stamp <= object.attributes.replica.unwrap_or(id) => {
                Err(ObjectError::PreconditionFailed(REPLICA_HEADER))
            }
            _ => Ok(()),
        }
    }

    /// Whether a remote is still to get the version or its tags, which S3 shows as PENDING or FAILED. After a rebuild that
    /// is not known until a sync.
    pub(super) async fn awaits_replication(&self, version: &Version) -> Result<bool, CatalogError> {
        if !self.policy.replicate_to.is_empty() && replicas::is_unsynced(&self.tx, &self.bucket.name).await? {
            return Ok(true);
        }
        let queued = replica_queue::of_version(&self.tx, version.id).await?;
        Ok(queued.iter().any(|change| matches!(change.action, Action::Put | Action::Tag)))
    }

    /// To be called for a version that has been removed.
    pub(super) async fn forget_replicas(&self, version: Id) -> Result<(), CatalogError> {
        if may_have_replicas(&self.bucket) { replicas::prune(&self.tx, version).await } else { Ok(()) }
    }

    /// Queues what each target has not been sent, oldest first. Whether anything waits.
    async fn catch_up(&self) -> Result<bool, CatalogError> {
        let (versions, mut waits) = (self.versions_to_send().await?, false);
        for target in &self.policy.replicate_to {
            let mut lacking = Vec::new();
            // An older version must not arrive after a later one.
            for version in versions.iter().filter(|it| it.object.is_some()).take_while(|it| !is_replica(it)) {
                match self.dispatch_of(version, target).await? {
                    Dispatch::Unsent => {
                        lacking.push(version);
                        continue;
                    }
                    Dispatch::Queued => waits |= replica_queue::hasten(&self.tx, &target.remote, version).await?,
                    Dispatch::Sent => {}
                }
                break;
            }
            for version in lacking.into_iter().rev() {
                replica_queue::enqueue(&self.tx, target, Action::Put, version).await?;
                waits = true;
            }
        }
        Ok(waits)
    }

    async fn dispatch_of(&self, version: &Version, target: &ReplicaTarget) -> Result<Dispatch, CatalogError> {
        let is_it =
            |remote: &str, bucket: &str| remote == target.remote && bucket == target.bucket_for(&self.bucket.name);
        let queued = replica_queue::of_version(&self.tx, version.id).await?;
        if queued.iter().any(|it| it.action == Action::Put && is_it(&it.remote, &it.far_bucket)) {
            return Ok(Dispatch::Queued);
        }
        let sent = replicas::of_version(&self.tx, version.id).await?;
        Ok(if sent.iter().any(|it| is_it(&it.remote, &it.far_bucket)) { Dispatch::Sent } else { Dispatch::Unsent })
    }

    /// For a version whose key has been caught up after a rebuild. If that passed it over, this may be its only site.
    async fn doubt_if_unsent(&self) -> Result<(), CatalogError> {
        let Some(version) = self.entry.as_ref().map(|it| &it.version).filter(|it| !is_replica(it)) else {
            return Ok(());
        };
        for target in &self.policy.replicate_to {
            if self.dispatch_of(version, target).await? == Dispatch::Unsent {
                return doubts::raise(&self.tx, version, Doubt::Replication).await;
            }
        }
        Ok(())
    }

    /// The latest, and after a rebuild those before it too, since any of them may have been pending.
    async fn versions_to_send(&self) -> Result<Vec<Version>, CatalogError> {
        let Some(latest) = self.entry.as_ref().map(|entry| &entry.version) else { return Ok(Vec::new()) };
        // Sending them would undo the deletion there.
        let is_deleted_there = latest.object.is_none() && self.policy.replicate_deletions;
        let is_alone = self.bucket.versioning.is_none();
        if is_alone || is_deleted_there || !replicas::is_unsynced(&self.tx, &self.bucket.name).await? {
            return Ok(vec![latest.clone()]);
        }
        let all = listing::walk(&self.tx, self.bucket.id, &latest.key, None, MOST_VERSIONS_SENT).await?;
        Ok(all.into_iter().map(|entry| entry.version).take_while(|version| version.key == latest.key).collect())
    }
}

fn is_replica(version: &Version) -> bool {
    version.object.as_ref().is_some_and(|object| object.attributes.replica.is_some())
}

/// Spares every other bucket a statement for each read and each deletion.
pub(super) fn may_have_replicas(bucket: &Bucket) -> bool {
    bucket.policies.values().any(|rule| rule.replicate_to.is_some())
}

impl Store {
    /// Says what is wrong with the targets of a policy of `bucket`.
    pub(super) fn check_targets(&self, bucket: &str, targets: &[ReplicaTarget]) -> Result<(), String> {
        let mut seen = HashSet::new();
        for target in targets {
            if self.remotes.iter().all(|remote| remote.name() != target.remote) {
                return Err(format!("the configuration has no [[remote]] named {:?}", target.remote));
            }
            if !seen.insert((&target.remote, target.bucket_for(bucket))) {
                return Err(format!("the target {target} is named twice"));
            }
        }
        Ok(())
    }

    /// Queues the objects under a prefix that their policy's targets lack, as after a new policy. Returns how many wait.
    pub(crate) async fn catch_up_replicas(
        &self,
        bucket: &str,
        prefix: &str,
        progress: &Progress,
    ) -> Result<u64, ObjectError> {
        let (db, bucket) = (self.catalog.read(), self.bucket(bucket).await?);
        let (mut page, mut waiting) = (listing::walk(db, bucket.id, prefix, None, PAGE).await?, 0);
        let follows_rebuild = bucket.versioning.is_some() && replicas::is_unsynced(db, &bucket.name).await?;
        while !page.is_empty() {
            let writes = page.iter().filter(|entry| entry.latest).map(async |entry| {
                let catch_up = async |write: KeyWrite| Ok(write.catch_up().await?);
                let queued = self.write_key(&bucket, &entry.version.key, None, catch_up).await?;
                progress.advance(entry.object().map_or(0, |object| object.size));
                Ok::<_, ObjectError>(u64::from(queued))
            });
            waiting += futures_util::future::try_join_all(writes.collect::<Vec<_>>()).await?.into_iter().sum::<u64>();
            let writes = page.iter().filter(|entry| follows_rebuild && entry.object().is_some()).map(|entry| {
                let doubt = async |write: KeyWrite| Ok(write.doubt_if_unsent().await?);
                self.write_key(&bucket, &entry.version.key, Some(entry.version.shown_id()), doubt)
            });
            futures_util::future::try_join_all(writes.collect::<Vec<_>>()).await?;
            page = listing::walk(db, bucket.id, prefix, page.last(), PAGE).await?;
        }
        if prefix.is_empty() {
            self.catalog.write(async move |tx| replicas::note_synced(&tx, &bucket.name).await).await?;
        }
        Ok(waiting)
    }

    /// Empties the queue of a remote, and returns how many changes it will now never get.
    pub(crate) async fn abandon_backlog(&self, remote: String) -> Result<u64, CatalogError> {
        let mut abandoned = 0;
        loop {
            let remote = remote.clone();
            let page = self.catalog.write(move |tx| async move {
                let changes = replica_queue::oldest(&tx, &remote, PAGE).await?;
                for change in &changes {
                    transfer::settle(&tx, change, transfer::Done::Nothing).await?;
                }
                Ok::<_, CatalogError>(changes.len())
            });
            let length = page.await?;
            abandoned += length as u64;
            if length < PAGE {
                return Ok(abandoned);
            }
        }
    }
}
