//! Judging the versions that were found, a page of whole keys at a time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use uuid::Uuid;

use super::PAGE;
use super::content::{Content, Sources};
use super::location::Volumes;
use crate::catalog::found::{self, FoundBucket, FoundVersion, Locks, Removal};
use crate::catalog::versions::Entry;
use crate::catalog::{CatalogError, Db, adoption, ids};
use crate::model::{Bucket, Id, Time, Version, Versioning};
use crate::objects::token;
use crate::witness::fate::{Candidate, Fate, decide};

/// Whose records were found, and where their data can be read.
#[derive(Clone)]
pub(super) struct Origin {
    pub(super) site: Uuid,
    pub(super) volumes: Arc<Volumes>,
    /// Whether the ids are this site's own.
    pub(super) is_own: bool,
    /// Whether the catalogue has applied deletions that it does not remember, and that were not read either.
    pub(super) may_lack_removals: bool,
    /// Whether a wrong clock may have given the earlier of two catalogues' writes the higher id, whatever their dates.
    pub(super) is_order_in_doubt: bool,
    pub(super) now: Time,
}

/// One name's buckets, as they were found and as the catalogue has it.
#[derive(Clone)]
pub(super) struct Shelf {
    pub(super) origin: Origin,
    pub(super) name: String,
    /// The bucket that has the name now, if any has.
    pub(super) live: Option<Id>,
    pub(super) record: Option<Bucket>,
    /// Whether the record has got back a lock, or a change of rules, that its last revision did not know of.
    pub(super) is_amended: bool,
    /// The id under which the catalogue keeps versions.
    pub(super) stored: Option<Id>,
    /// The others of this name, each with its record and whether it was removed.
    pub(super) others: BTreeMap<Id, (Option<Bucket>, bool)>,
}

/// The keys of a page, each with its versions, the newest first.
pub(super) struct Page {
    pub(super) keys: BTreeMap<String, Key>,
    /// The ids that the catalogue has given to any blob.
    pub(super) taken: BTreeSet<Id>,
    pub(super) rows: u64,
}

#[derive(Default)]
pub(super) struct Key {
    pub(super) rows: Vec<Judged>,
    pub(super) contents: Vec<Content>,
}

pub(super) struct Judged {
    pub(super) candidate: Candidate,
    pub(super) fate: Fate,
    pub(super) entry: Option<Entry>,
    /// Its place among the key's contents.
    pub(super) content: Option<usize>,
    /// Whether the catalogue once had it.
    pub(super) is_known: bool,
    pub(super) was_pending: bool,
    /// Whether it has got back a lock that its last revision lacked.
    pub(super) is_relocked: bool,
    /// Whether it was the `null` version, and has been given an id so that it need not be taken as overwritten.
    pub(super) is_given_an_id: bool,
    /// Whether it may be a later write than its key's latest version.
    pub(super) may_be_later: bool,
    /// Whether the catalogue has it as backdated, and its record on tape does not.
    pub(super) is_newly_backdated: bool,
    locks: Locks,
    /// The id of its bytes in the records that were found.
    named_blob: Option<Id>,
}

/// Puts back what a catalogue that had gone back has left out of a bucket's last revision. Whether there was any.
fn amend(record: &mut Bucket, found: Option<&FoundBucket>, stored: Option<Bucket>) -> bool {
    let as_written = record.clone();
    // Object Lock cannot be switched off.
    let lock = found.and_then(|it| it.object_lock).or(stored.as_ref().and_then(|it| it.object_lock));
    if record.object_lock.is_none() && lock.is_some() {
        (record.object_lock, record.versioning) = (lock, Some(Versioning::Enabled));
    }
    let stored = stored.map(|it| (it.lifecycle_revision, it.lifecycle));
    for (revision, rules) in found.map(|it| it.lifecycle.clone()).into_iter().chain(stored) {
        if revision > record.lifecycle_revision {
            (record.lifecycle_revision, record.lifecycle) = (revision, rules);
        }
    }
    *record != as_written
}

impl Shelf {
    /// `found` are the buckets of one name. `stored` is the catalogue's.
    pub(super) fn new(origin: &Origin, found: &[FoundBucket], stored: Option<Bucket>) -> Self {
        let (stored_id, before) = (stored.as_ref().map(|bucket| bucket.id), stored.clone());
        let mut others = BTreeMap::new();
        for bucket in found.iter().filter(|bucket| bucket.id.0 > 0) {
            let is_presumed_removed = origin.may_lack_removals && bucket.known && Some(bucket.id) != stored_id;
            others.insert(bucket.id, (bucket.record.clone(), bucket.removed || is_presumed_removed));
        }
        if let Some(stored) = stored {
            let (record, _) = others.entry(stored.id).or_insert((None, false));
            *record = record.take().into_iter().chain([stored]).max_by_key(|bucket| bucket.revision);
        }
        let live = others.iter().rfind(|(_, (_, is_removed))| !is_removed).map(|(id, _)| *id);
        let absorbers = || others.values().flat_map(|(record, _)| record);
        // A bucket that took in others takes them with it when it is removed.
        let live = live.filter(|id| absorbers().all(|bucket| !bucket.absorbed.contains(id)));
        let mut record = live.and_then(|id| others.remove(&id)).and_then(|(record, _)| record);
        let (as_found, before) = (found.iter().find(|it| Some(it.id) == live), before.filter(|_| stored_id == live));
        let is_amended = record.as_mut().is_some_and(|record| amend(record, as_found, before));
        Self {
            origin: origin.clone(),
            name: found[0].name.clone(),
            live,
            record,
            is_amended,
            stored: stored_id,
            others,
        }
    }

    /// Whether the versions of this bucket are the live one's.
    pub(super) fn takes(&self, bucket: Id) -> bool {
        self.live == Some(bucket) || self.record.as_ref().is_some_and(|record| record.absorbed.contains(&bucket))
    }

    /// Empty after the last key.
    pub(super) async fn page(&self, db: &Db, after: &str) -> Result<Page, CatalogError> {
        let found = found::versions(db, self.origin.site, &self.name, after, PAGE).await?;
        let mut names: Vec<&str> = found.iter().map(|row| &*row.key).collect();
        names.dedup();
        let mut entries = Vec::new();
        // A rebuild that resumes has some under each.
        for bucket in self.stored.into_iter().chain(self.live).filter(|_| self.origin.is_own).collect::<BTreeSet<_>>() {
            entries.extend(adoption::versions_of(db, bucket, &names).await?);
        }
        let rows = found.len() as u64;
        let mut keys = merge(found, entries);

        let blobs = |row: &Judged| {
            let object = row.candidate.version.as_ref().and_then(|version| version.object.as_ref());
            object.map(|object| object.blob).into_iter().chain(row.named_blob)
        };
        let ids: BTreeSet<Id> = keys.values().flat_map(|key| &key.rows).flat_map(blobs).collect();
        let ids: Vec<Id> = ids.into_iter().collect();
        let sources = Sources {
            places: found::places(db, self.origin.site, &ids).await?,
            stored: if self.origin.is_own { adoption::stored_blobs(db, &ids).await? } else { HashMap::new() },
            volumes: &self.origin.volumes,
        };
        for key in keys.values_mut() {
            key.find_contents(&sources);
            self.judge(&mut key.rows);
            key.question_order(self.origin.now);
            for row in key.rows.iter_mut().filter(|row| row.fate.exists()) {
                row.entry.iter().for_each(|entry| row.locks.add(&entry.version));
                row.is_relocked =
                    row.candidate.version.as_mut().is_some_and(|it| row.locks.restore(it, self.origin.now));
            }
        }
        Ok(Page { keys, taken: sources.stored.into_keys().collect(), rows })
    }

    /// Only versions of one bucket overwrite each other, unless a record says otherwise: the buckets may once have been
    /// merged into one that has since been removed.
    fn judge(&self, rows: &mut [Judged]) {
        let stray_in =
            |row: &Judged| row.candidate.version.as_ref().map(|it| Some(it.bucket_id).filter(|id| !self.takes(*id)));
        for bucket in rows.iter().filter_map(stray_in).collect::<BTreeSet<_>>() {
            let is_own = |row: &Judged| stray_in(row).is_none_or(|it| it == bucket);
            let mut replacements = BTreeSet::new();
            for row in rows.iter().rev() {
                if let Removal::ReplacedBy(id) = row.candidate.removal
                    && (stray_in(row) == Some(bucket) || replacements.contains(&row.candidate.id))
                {
                    replacements.insert(id);
                }
            }
            let mut group: Vec<_> =
                rows.iter_mut().filter(|row| is_own(row) || replacements.contains(&row.candidate.id)).collect();
            let mut fates = decide(group.iter().map(|row| &row.candidate));
            if self.origin.is_own && bucket.is_none() {
                for (place, _) in fates.iter().enumerate().filter(|(_, fate)| **fate == Fate::Gone) {
                    let (newer, rest) = group.split_at_mut(place);
                    if is_own(rest[0]) {
                        rest[0].keep_if_only_outranked(newer, &self.origin);
                    }
                }
                if group.iter().any(|row| row.is_given_an_id) {
                    fates = decide(group.iter().map(|row| &row.candidate));
                }
            }
            for (row, fate) in group.iter_mut().zip(fates).filter(|(row, _)| is_own(row)) {
                row.fate = match fate {
                    _ if fate == Fate::Gone || row.candidate.version.is_none() => Fate::Gone,
                    _ if self.origin.may_lack_removals && row.is_known && row.entry.is_none() => Fate::PresumedDeleted,
                    _ if bucket.is_some() => Fate::Stray,
                    _ => fate,
                };
            }
        }
    }
}

impl Judged {
    /// Where no record says that it was overwritten, the clock would be the one witness.
    fn keep_if_only_outranked(&mut self, newer: &[&mut Self], origin: &Origin) {
        let Candidate { id, version: Some(version), removal: Removal::None, is_whole: true } = &mut self.candidate
        else {
            return;
        };
        let newer = || newer.iter().flat_map(|row| &row.candidate.version).filter(|it| it.version_id.is_none());
        let is_in_doubt = origin.is_order_in_doubt
            || version.backdated
            || newer().any(|it| ids::may_be_reversed(version, it, origin.now));
        if version.version_id.is_none() && is_in_doubt && newer().all(|it| it.follows != Some(*id)) {
            (version.version_id, self.is_given_an_id) = (Some(token::given_in_rebuild(*id)), true);
        }
    }
}

impl Key {
    /// The second witness of a version's place is that the next, whose own place is sure, followed it; or else its date.
    fn question_order(&mut self, now: Time) {
        let mut rows = self.rows.iter_mut().skip_while(|row| !row.fate.exists());
        let Some(latest) = rows.next().and_then(|row| row.candidate.version.as_ref()) else { return };
        let mut followed = latest.follows;
        for row in rows {
            let Some(version) = &row.candidate.version else { continue };
            let has_sign = token::was_given_in_rebuild(version) || ids::may_be_reversed(version, latest, now);
            if followed == Some(version.id) || row.fate.exists() && !has_sign {
                followed = version.follows;
            } else if row.fate.exists() {
                (followed, row.may_be_later) = (None, version.object.is_some());
            }
        }
    }

    fn find_contents(&mut self, sources: &Sources<'_>) {
        let listed: Vec<Version> = self.rows.iter().flat_map(|row| &row.entry).map(|it| it.version.clone()).collect();
        let mut by_blob: HashMap<Id, Vec<&Version>> = HashMap::new();
        for version in &listed {
            by_blob.entry(version.object.as_ref().map_or(Id(0), |it| it.blob)).or_default().push(version);
        }
        let mut numbers: HashMap<Id, Vec<usize>> = HashMap::new();
        for row in &mut self.rows {
            let Some(version) = &row.candidate.version else { continue };
            let Some(object) = &version.object else {
                row.candidate.is_whole = true;
                continue;
            };
            let sharers = by_blob.get(&object.blob).map_or(&[][..], Vec::as_slice);
            let Some(content) = sources.content(version, row.named_blob.unwrap_or(object.blob), sharers) else {
                continue;
            };
            let alike = numbers.entry(content.id).or_default();
            let number = alike.iter().copied().find(|number| self.contents[*number].pieces == content.pieces);
            let number = number.unwrap_or_else(|| {
                alike.push(self.contents.len());
                self.contents.push(content);
                self.contents.len() - 1
            });
            (row.content, row.candidate.is_whole) = (Some(number), self.contents[number].is_whole());
        }
    }

    pub(super) fn content_of(&self, row: &Judged) -> Option<&Content> {
        row.content.map(|number| &self.contents[number])
    }
}

fn merge(found: Vec<FoundVersion>, entries: Vec<Entry>) -> BTreeMap<String, Key> {
    let judged = |id, entry: Option<Entry>| Judged {
        candidate: Candidate {
            id,
            version: entry.as_ref().map(|it| it.version.clone()),
            removal: Removal::None,
            is_whole: false,
        },
        fate: Fate::Gone,
        is_known: entry.is_some(),
        entry,
        content: None,
        was_pending: false,
        is_relocked: false,
        is_given_an_id: false,
        may_be_later: false,
        is_newly_backdated: false,
        locks: Locks::default(),
        named_blob: None,
    };
    let mut merged: BTreeMap<_, _> = entries
        .into_iter()
        .map(|it| ((it.version.key.clone(), it.version.id), judged(it.version.id, Some(it))))
        .collect();
    for FoundVersion { key, id, record, removal, known, pending, locks } in found {
        let row = merged.entry((key, id)).or_insert_with(|| judged(id, None));
        (row.candidate.removal, row.is_known, row.was_pending) = (removal, row.is_known || known, pending);
        row.locks = locks;
        let Some(mut record) = record else { continue };
        row.named_blob = record.blob();
        let listed = row.candidate.version.as_ref();
        row.is_newly_backdated =
            !record.backdated && listed.is_some_and(|it| it.backdated && it.revision >= record.revision);
        if listed.is_none_or(|listed| listed.revision < record.revision) {
            // A revision changes neither where a version is listed nor its bytes.
            record.bucket_id = listed.map_or(record.bucket_id, |listed| listed.bucket_id);
            if let Some((object, listed)) = record.object.as_mut().zip(listed.and_then(|it| it.object.as_ref())) {
                (object.blob, object.size, object.etag) = (listed.blob, listed.size, listed.etag.clone());
            }
            row.candidate.version = Some(record);
        }
    }
    let mut keys: BTreeMap<String, Key> = BTreeMap::new();
    merged.into_iter().rev().for_each(|((key, _), row)| keys.entry(key).or_default().rows.push(row));
    keys
}

impl Page {
    pub(super) fn versions(&self) -> impl Iterator<Item = (&Key, &Judged, &Version)> {
        let rows = self.keys.values().flat_map(|key| key.rows.iter().map(move |row| (key, row)));
        rows.filter_map(|(key, row)| Some((key, row, row.candidate.version.as_ref()?)))
    }
}
