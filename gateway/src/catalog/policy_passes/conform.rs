//! What a policy asks of one page of versions.
//!
//! Missing copies are queued, and queued ones follow the policy. A copy that is on tape is never touched.

use std::collections::{BTreeSet, HashSet};

use crate::catalog::policies::{Policies, Policy};
use crate::catalog::recopies::{self, FETCH_ONLY, Reason, Recopy};
use crate::catalog::versions::{self, Entry};
use crate::catalog::{CatalogError, Tx, changes, lanes, pins, tape_extents, tape_queue};
use crate::model::{Bucket, Change, Id, Version};

/// The copies of the page's blobs, as blob and copy number.
struct Copies {
    whole: Vec<(Id, u8)>,
    queued: Vec<(Id, u8)>,
    recopies: Vec<Recopy>,
}

pub(super) async fn page(
    tx: &Tx,
    policies: &Policies,
    bucket: &Bucket,
    entries: Vec<Entry>,
    restate: bool,
) -> Result<(), CatalogError> {
    if restate {
        let apart = entries.iter().filter(|entry| may_stand_apart(&entry.version)).cloned().collect();
        for version in versions::whole(tx, apart).await? {
            let policy = policies.of(bucket, &version.key);
            changes::record(tx, bucket.id, &Change::Version(Box::new(version)), &policy).await?;
        }
    }
    let blobs: Vec<Id> = entries.iter().filter_map(Entry::object).map(|object| object.blob).collect();
    if blobs.is_empty() {
        return Ok(());
    }
    lanes::note_holders(tx, bucket.id, &blobs).await?;
    let copies = Copies {
        whole: tape_extents::whole_copies(tx, &blobs).await?,
        queued: tape_queue::first_copies(tx, &blobs).await?,
        recopies: recopies::of_blobs(tx, &blobs).await?,
    };
    let (mut seen, mut unpinned) = (HashSet::new(), Vec::new());
    for Entry { version, .. } in &entries {
        let Some(object) = version.object.as_ref().filter(|object| seen.insert(object.blob)) else { continue };
        let policy = policies.of(bucket, &version.key);
        conform(tx, version, (object.blob, object.size), &policy, &copies).await?;
        if policy.pin {
            pins::add(tx, object.blob, object.size).await?;
        } else {
            unpinned.push(object.blob);
        }
    }
    pins::remove(tx, &unpinned).await
}

/// False only if the version's record is certain to be the one that goes to tape with its data: it is unchanged, and no
/// other version can have been made between its blob and itself.
fn may_stand_apart(version: &Version) -> bool {
    version.revision != version.id || version.object.as_ref().is_none_or(|object| object.blob.0 + 1 != version.id.0)
}

async fn conform(
    tx: &Tx,
    version: &Version,
    (blob, size): (Id, u64),
    policy: &Policy,
    copies: &Copies,
) -> Result<(), CatalogError> {
    let numbers = |all: &[(Id, u8)]| all.iter().filter(|it| it.0 == blob).map(|it| it.1).collect::<BTreeSet<u8>>();
    let (whole, queued) = (numbers(&copies.whole), numbers(&copies.queued));
    let again: Vec<&Recopy> = copies.recopies.iter().filter(|it| it.blob == blob && it.copy != FETCH_ONLY).collect();
    let coming = queued.iter().copied().chain(again.iter().map(|recopy| recopy.copy));
    let mut counted: BTreeSet<u8> = coming.filter(|copy| *copy <= policy.copies).chain(whole.iter().copied()).collect();

    for lane in policy.lanes() {
        if queued.contains(&lane.copy) {
            tape_queue::set_copy(tx, blob, size, &lane, policy).await?;
        } else if again.iter().any(|recopy| recopy.copy == lane.copy) {
            recopies::redirect(tx, blob, &lane).await?;
        } else if counted.len() < policy.copies.into() && counted.insert(lane.copy) {
            if queued.is_empty() {
                recopies::request(tx, version, &lane, Some(policy), Reason::Policy).await?;
            } else {
                // The cache keeps all of it until the queue is done with it.
                tape_queue::set_copy(tx, blob, size, &lane, policy).await?;
            }
        }
    }
    for copy in queued.range(policy.copies.saturating_add(1)..) {
        tape_queue::cancel_copy(tx, blob, *copy).await?;
    }
    for recopy in again.into_iter().filter(|recopy| recopy.copy > policy.copies && !whole.contains(&recopy.copy)) {
        recopies::remove(tx, recopy).await?;
    }
    Ok(())
}
