//! Judging the versions that were found, a page of whole keys at a time.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use uuid::Uuid;

use super::PAGE;
use super::fate::{Candidate, Fate, decide};
use super::location::{Located, Volumes, locate};
use crate::catalog::adoption;
use crate::catalog::found::{self, FoundBucket, FoundVersion, Removal};
use crate::catalog::versions::Entry;
use crate::catalog::{CatalogError, Db};
use crate::model::{Bucket, Id, Version};

/// Whose records were found, and where their data can be read.
#[derive(Clone)]
pub(super) struct Origin {
    pub(super) site: Uuid,
    pub(super) volumes: Arc<Volumes>,
    /// Whether the ids are this site's own.
    pub(super) is_own: bool,
    /// Whether the record of a deletion may be on a cartridge that was not read.
    pub(super) may_lack_removals: bool,
}

/// One name's buckets, as they were found and as the catalogue has it.
#[derive(Clone)]
pub(super) struct Shelf {
    pub(super) origin: Origin,
    pub(super) name: String,
    /// The bucket that has the name now, unless it is removed. Any other's versions are gone.
    pub(super) live: Option<Id>,
    pub(super) record: Option<Bucket>,
    /// The id under which the catalogue keeps versions.
    pub(super) stored: Option<Id>,
}

/// The keys of a page, each with its versions, the newest first.
pub(super) struct Page {
    pub(super) keys: BTreeMap<String, Vec<Judged>>,
    pub(super) located: HashMap<Id, Located>,
    /// The blobs that the catalogue has already.
    pub(super) whole_copies: HashMap<Id, Vec<u8>>,
    pub(super) rows: u64,
}

pub(super) struct Judged {
    pub(super) candidate: Candidate,
    pub(super) fate: Fate,
    pub(super) entry: Option<Entry>,
    pub(super) was_pending: bool,
}

impl Shelf {
    /// `found` are the buckets of one name, the oldest first. `stored` is the catalogue's.
    pub(super) fn new(origin: &Origin, found: &[FoundBucket], stored: Option<Bucket>) -> Self {
        let stored_id = stored.as_ref().map(|bucket| bucket.id);
        let id = found.last().map(|bucket| bucket.id).max(stored_id).filter(|id| id.0 > 0);
        let newest = found.last().filter(|bucket| Some(bucket.id) == id);
        let is_removed = newest
            .is_some_and(|bucket| bucket.removed || (origin.may_lack_removals && bucket.known && id != stored_id));
        let records =
            newest.and_then(|bucket| bucket.record.clone()).into_iter().chain(stored.filter(|_| stored_id == id));
        let (name, record) = (found[0].name.clone(), records.max_by_key(|bucket| bucket.revision));
        Self { origin: origin.clone(), name, live: id.filter(|_| !is_removed), record, stored: stored_id }
    }

    /// Empty after the last key.
    pub(super) async fn page(&self, db: &Db, after: &str) -> Result<Page, CatalogError> {
        let found = found::versions(db, self.origin.site, &self.name, after, PAGE).await?;
        let mut names: Vec<&str> = found.iter().map(|row| &*row.key).collect();
        names.dedup();
        let entries = match self.stored {
            Some(bucket) => adoption::versions_of(db, bucket, &names).await?,
            None => Vec::new(),
        };
        let rows = found.len() as u64;
        let merged = self.merge(found, entries);

        let objects = || merged.values().flat_map(|row| &row.candidate.version).flat_map(|version| &version.object);
        let sizes: BTreeMap<Id, u64> = objects().map(|object| (object.blob, object.size)).collect();
        let ids: Vec<Id> = sizes.keys().copied().collect();
        let locate = |(blob, places): (Id, Vec<_>)| Some((blob, locate(&places, sizes[&blob], &self.origin.volumes)?));
        let located: HashMap<_, _> =
            found::places(db, self.origin.site, &ids).await?.into_iter().filter_map(locate).collect();
        let whole_copies = if self.origin.is_own { adoption::whole_copies(db, &ids).await? } else { HashMap::new() };

        let mut keys: BTreeMap<String, Vec<Judged>> = BTreeMap::new();
        for ((key, _), mut row) in merged.into_iter().rev() {
            let is_at_hand = |blob| located.contains_key(&blob) || whole_copies.contains_key(&blob);
            let has_bytes = |version: &Version| version.object.as_ref().is_none_or(|object| is_at_hand(object.blob));
            row.candidate.is_whole = row.candidate.version.as_ref().is_some_and(has_bytes);
            keys.entry(key).or_default().push(row);
        }
        for rows in keys.values_mut() {
            let fates = decide(rows.iter().map(|row| &row.candidate));
            rows.iter_mut().zip(fates).for_each(|(row, fate)| row.fate = fate);
        }
        Ok(Page { keys, located, whole_copies, rows })
    }

    fn merge(&self, found: Vec<FoundVersion>, entries: Vec<Entry>) -> BTreeMap<(String, Id), Judged> {
        let judged = |id, version, removal, entry, was_pending| Judged {
            candidate: Candidate { id, version, removal, is_whole: false },
            fate: Fate::Gone,
            entry,
            was_pending,
        };
        let mut stored: BTreeMap<_, _> =
            entries.into_iter().map(|it| ((it.version.key.clone(), it.version.id), it)).collect();
        let mut merged = BTreeMap::new();
        for FoundVersion { key, id, record, removal, known, pending } in found {
            let key = (key, id);
            let entry = stored.remove(&key);
            // What the catalogue once had and has no longer was deleted, wherever the record of that may be.
            let removal =
                if self.origin.may_lack_removals && known && entry.is_none() { Removal::Deleted } else { removal };
            let version =
                record.into_iter().chain(entry.iter().map(|it| it.version.clone())).max_by_key(|it| it.revision);
            merged.insert(key, judged(id, version, removal, entry, pending));
        }
        for (key, entry) in stored {
            merged
                .insert(key, judged(entry.version.id, Some(entry.version.clone()), Removal::None, Some(entry), false));
        }
        for candidate in merged.values_mut().map(|row| &mut row.candidate) {
            if self.live.is_none() || candidate.version.as_ref().is_some_and(|it| Some(it.bucket_id) != self.live) {
                candidate.removal = Removal::Deleted;
            }
        }
        merged
    }
}

impl Page {
    pub(super) fn versions(&self) -> impl Iterator<Item = (Fate, &Version)> {
        self.keys.values().flatten().filter_map(|row| Some((row.fate, row.candidate.version.as_ref()?)))
    }
}
