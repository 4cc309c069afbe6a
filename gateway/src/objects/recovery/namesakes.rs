//! Buckets that share a name. A client may make a bucket again, or remove it, while the catalogue lacks its objects.
//! Neither deletes them.

use std::collections::{BTreeMap, BTreeSet};

use super::shelf::Shelf;
use crate::catalog::found::Findings;
use crate::catalog::policies::Policies;
use crate::catalog::{Catalog, CatalogError, changes};
use crate::model::{Bucket, Change, Id, Versioning};
use crate::witness::fate::Fate;

/// What is left in the buckets that do not have the name.
#[derive(Default)]
struct Strays {
    /// Each with what stands in for its record.
    buckets: BTreeMap<Id, Bucket>,
    /// Whether the catalogue lists any that tape cannot give back.
    has_unwritten: bool,
}

impl Shelf {
    /// Puts the objects of other buckets of this name into one, if they have one owner. Whether it did.
    ///
    /// While cartridges are missing, those may record that all of it was deleted, so the objects are only kept apart.
    pub(super) async fn merge_namesakes(
        &mut self,
        catalog: &Catalog,
        policies: &Policies,
        misses_cartridges: bool,
    ) -> Result<bool, CatalogError> {
        let Strays { buckets, has_unwritten } = self.strays(catalog).await?;
        if buckets.is_empty() || misses_cartridges && !has_unwritten {
            return Ok(false);
        }
        // The newest first, each with whether it was removed.
        let described = |(id, stand_in): (Id, Bucket)| {
            let (record, is_removed) = self.others.get(&id).cloned().unwrap_or_default();
            (record.unwrap_or(stand_in), is_removed)
        };
        let mut all: Vec<(Bucket, bool)> = buckets.into_iter().rev().map(described).collect();
        if let Some(id) = self.live {
            all.insert(0, (self.record.clone().unwrap_or(Bucket { id, ..Bucket::default() }), false));
        }
        // What only the catalogue has must stay listed, whoever else claims the name.
        let owns =
            |(bucket, _): &&(Bucket, bool)| bucket.revision.0 > 0 && (!has_unwritten || Some(bucket.id) == self.stored);
        let owner = all.iter().find(owns).map(|(bucket, _)| bucket.owner.clone());
        all.retain(|(bucket, _)| bucket.revision.0 == 0 || owner.as_ref().is_none_or(|owner| *owner == bucket.owner));
        let keeps_id = all.first().is_some_and(|(first, _)| Some(first.id) == self.live);
        if keeps_id && all.len() == 1 {
            return Ok(false);
        }
        let ids = all.iter().flat_map(|(bucket, _)| bucket.absorbed.iter().copied().chain([bucket.id]));
        let ids: BTreeSet<Id> = ids.collect();
        let Some((mut merged, _)) = all.into_iter().reduce(|(newer, _), older| (combined(newer, older), false)) else {
            return Ok(false);
        };
        let (site, policies, live) = (self.origin.site, policies.clone(), self.live.filter(|_| keeps_id));
        merged.name.clone_from(&self.name);
        let record = catalog.write(async move |tx| {
            merged.revision = tx.next_id();
            merged.lifecycle_revision = Some(merged.revision);
            merged.id = live.unwrap_or(merged.revision);
            merged.absorbed = ids.into_iter().filter(|id| *id != merged.id).collect();
            let (change, mut findings) = (Change::Bucket(Box::new(merged.clone())), Findings::new(site, Id(0)));
            changes::record_of_bucket(&tx, &merged, &change, &policies).await?;
            findings.add_change(change)?;
            findings.store(&tx).await.map(|()| merged)
        });
        let merged = record.await?;
        (self.live, self.record) = (Some(merged.id), Some(merged));
        Ok(true)
    }

    async fn strays(&self, catalog: &Catalog) -> Result<Strays, CatalogError> {
        let (mut strays, mut after) = (Strays::default(), String::new());
        if self.others.keys().all(|id| self.takes(*id)) {
            return Ok(strays);
        }
        loop {
            let page = self.page(catalog.read(), &after).await?;
            let Some((last, _)) = page.keys.last_key_value() else { return Ok(strays) };
            after = last.clone();
            for (key, row, version) in page.versions().filter(|(_, row, _)| row.fate == Fate::Stray) {
                let content = key.content_of(row);
                // What is nowhere whole is no reason to bring a bucket back.
                if content.is_some_and(|content| content.is_whole()) {
                    let stand_in = || Bucket {
                        id: version.bucket_id,
                        ..Bucket::new(&self.name, &version.owner, version.modified)
                    };
                    strays.buckets.entry(version.bucket_id).or_insert_with(stand_in);
                    strays.has_unwritten |= content.is_some_and(|content| content.located.is_none());
                }
            }
        }
    }
}

/// The older bucket's settings hold, unless it was removed. No lock is lost, and no lifecycle rule reaches objects that
/// it was not made for.
fn combined(newer: Bucket, (older, was_removed): (Bucket, bool)) -> Bucket {
    let lifecycle = newer.lifecycle.clone().filter(|_| newer.lifecycle == older.lifecycle);
    let is_newer_first = newer.revision.0 > 0 && (was_removed || older.revision.0 == 0);
    let (first, second) = if is_newer_first { (newer, older) } else { (older, newer) };
    let object_lock =
        first.object_lock.filter(|lock| lock.default.is_some()).or(second.object_lock).or(first.object_lock);
    let is_versioned = object_lock.is_some() || second.versioning == Some(Versioning::Enabled);
    Bucket {
        versioning: if is_versioned { Some(Versioning::Enabled) } else { first.versioning.or(second.versioning) },
        object_lock,
        lifecycle,
        policies: second.policies.into_iter().chain(first.policies).collect(),
        tags: second.tags.into_iter().chain(first.tags).collect(),
        read_only: [first.read_only, second.read_only].concat(),
        ..first
    }
}
