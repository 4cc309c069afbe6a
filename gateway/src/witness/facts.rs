//! Looking up what the catalogue knows of a page of manifest lines.

use std::collections::{BTreeMap, HashMap, HashSet};

use uuid::Uuid;

use super::verdict::{Blob, Facts, Setting, Verdict, judge};
use crate::catalog::cartridges::{self, Cartridge};
use crate::catalog::lanes::Lane;
use crate::catalog::policies::Policies;
use crate::catalog::records::{self, Recorded, Subject, subject_of};
use crate::catalog::repacks::{self, Repack};
use crate::catalog::{CatalogError, Db, adoption, buckets, changes, damage, found};
use crate::layout::manifest::Line;
use crate::model::{Bucket, CartridgeState, Change, Id, Version};

/// A cartridge that is being repacked, among the others.
#[derive(Debug, Clone)]
pub(super) struct Scene {
    policies: Policies,
    pub(super) cartridge: Cartridge,
    setting: Setting,
    lasting: HashMap<Uuid, Lane>,
    doubted: HashSet<String>,
    /// Whether the deletions on some cartridge are not known.
    pub(super) has_unindexed: bool,
}

/// A line's verdict, and where its record goes if it is carried.
pub(super) struct Judged {
    pub(super) verdict: Verdict,
    pub(super) lane: Lane,
    pub(super) bucket: Id,
}

#[derive(Default)]
struct Known {
    buckets: HashMap<String, Bucket>,
    versions: HashMap<Subject, Version>,
    null_versions: HashMap<(String, String), Version>,
    pending: HashMap<(String, String), Vec<Version>>,
    queued: HashSet<Id>,
    recorded: HashMap<Subject, Vec<Recorded>>,
    blobs: HashMap<Id, Blob>,
}

pub(super) fn subject(line: &Line) -> Subject {
    match (version_in(line), line) {
        (None, Line::Change(change)) => subject_of(change).0,
        (version, _) => version.map(Subject::of).unwrap_or_default(),
    }
}

pub(super) fn version_in(line: &Line) -> Option<&Version> {
    match line {
        Line::Object(placed) => Some(&placed.version),
        Line::Change(Change::Version(version)) => Some(version),
        Line::Change(Change::Adopted(adopted)) => Some(&adopted.version),
        Line::Change(_) => None,
    }
}

impl Scene {
    pub(super) async fn of(db: &Db, policies: &Policies, repack: &Repack) -> Result<Self, CatalogError> {
        let (all, leaving) = (cartridges::all(db).await?, repacks::all(db).await?);
        let is_own = |it: &&Cartridge| it.barcode == repack.barcode;
        let cartridge = all.iter().find(is_own).cloned();
        let cartridge = cartridge.ok_or_else(|| CatalogError::corrupt("a repack has no cartridge"))?;
        let lasts = |it: &&Cartridge| {
            matches!(it.state, CartridgeState::Open | CartridgeState::Full)
                && leaving.iter().all(|repack| repack.barcode != it.barcode)
        };

        // Vaulted, lost and retired ones count, since any of them may turn up. So does a blank that has left, which an
        // old catalogue would not know to have been written. An unknown time counts as first.
        let may_hold = |it: &&Cartridge| it.volume.is_some() || !it.present;
        let staying = all.iter().filter(may_hold).filter(|it| repack.retire || !is_own(it));
        let setting = Setting {
            volume: cartridge.volume,
            oldest_format: staying.map(|it| it.begun.unwrap_or_default()).min(),
            misses_cartridges: all.iter().any(Cartridge::is_unread),
        };
        Ok(Self {
            policies: policies.clone(),
            cartridge,
            setting,
            lasting: all.iter().filter(lasts).filter_map(|it| it.volume.zip(it.lane())).collect(),
            doubted: all.iter().filter(|it| it.is_doubted()).map(|it| it.barcode.clone()).collect(),
            has_unindexed: all.iter().any(Cartridge::is_unindexed),
        })
    }

    pub(super) async fn judge(&self, db: &Db, lines: &[Line]) -> Result<Vec<Judged>, CatalogError> {
        let known = self.look_up(db, lines).await?;
        let judge = |line: &Line| {
            let subject = subject(line);
            let (name, bucket) = ((subject.bucket.clone(), subject.key.clone()), known.buckets.get(&subject.bucket));
            let (version, lane) = (known.versions.get(&subject), self.destination(bucket, &subject.key));
            let recorded = |subject: &Subject| known.recorded.get(subject).map_or(&[][..], Vec::as_slice);
            let lanes: Vec<Lane> = self.cartridge.lane().into_iter().chain([lane.clone()]).collect();
            let facts = Facts {
                bucket,
                version,
                null_version: known.null_versions.get(&name),
                pending: known.pending.get(&name).map_or(&[][..], Vec::as_slice),
                recorded: recorded(&subject),
                adoptions: if let Line::Change(change) = line { recorded(&subject_of(change).0) } else { &[] },
                is_deletion_queued: known.queued.contains(&subject.id),
                blob: version.or(version_in(line)).and_then(|it| known.blobs.get(&it.blob()?)),
                lanes: &lanes,
            };
            let bucket = bucket.map(|bucket| bucket.id).unwrap_or_default();
            Judged { verdict: judge(line, &facts, &self.setting), lane, bucket }
        };
        Ok(lines.iter().map(judge).collect())
    }

    /// A deleted version passes from `versions` through `changes` to `records`, so they are read in that order.
    async fn look_up(&self, db: &Db, lines: &[Line]) -> Result<Known, CatalogError> {
        let subjects: Vec<Subject> = lines.iter().map(subject).collect();
        let mut by_bucket: BTreeMap<&str, Vec<(&str, Id)>> = BTreeMap::new();
        subjects.iter().for_each(|it| by_bucket.entry(&it.bucket).or_default().push((&it.key, it.id)));
        let (mut known, mut nulls) = (Known::default(), Vec::new());
        for (name, wanted) in by_bucket {
            let keys: Vec<&str> = wanted.iter().map(|(key, _)| *key).collect();
            for version in found::pending(db, name, &keys).await? {
                known.pending.entry((name.to_owned(), version.key.clone())).or_default().push(version);
            }
            let Some(bucket) = buckets::get(db, name).await? else { continue };
            for version in adoption::named_and_null_versions(db, bucket.id, &wanted).await? {
                nulls.extend(Some(&version).filter(|it| it.version_id.is_none()).cloned());
                known.versions.insert(Subject::of(&version), version);
            }
            known.buckets.insert(name.to_owned(), bucket);
        }
        let mut ids: Vec<Id> = subjects.iter().map(|subject| subject.id).collect();
        known.queued = changes::queued_removals(db, &ids).await?.into_iter().collect();
        let named = || lines.iter().filter_map(version_in).filter_map(Version::blob);
        ids.extend(named());
        ids.sort_unstable();
        ids.dedup();
        known.recorded = records::of(db, &ids, &self.lasting).await?;

        let blobs: Vec<Id> = named().chain(known.versions.values().filter_map(Version::blob)).collect();
        for (id, stored) in adoption::stored_blobs(db, &blobs).await?.into_iter().filter(|(_, it)| it.references > 0) {
            let is_elsewhere = stored.extents.iter().all(|extent| extent.barcode != self.cartridge.barcode)
                && (stored.has_sound_copy()
                    || !stored.extents.is_empty() && damage::not_on_tape(db, id, 0..stored.size).await?.is_empty());
            let mut copies = stored.extents.chunk_by(|one, next| one.copy == next.copy);
            let is_in_doubt = copies.all(|copy| copy.iter().any(|extent| self.doubted.contains(&extent.barcode)));
            let is_shared = stored.references > 1;
            known.blobs.insert(id, Blob { pieces: stored.pieces, is_shared, is_elsewhere, is_in_doubt });
        }
        let is_on_tape = |version: &Version| match version.blob() {
            Some(blob) => known.blobs.get(&blob).is_some_and(|blob| blob.is_elsewhere),
            None => false,
        };
        let on_tape = nulls.into_iter().filter(is_on_tape);
        known.null_versions = on_tape.map(|it| ((it.bucket.clone(), it.key.clone()), it)).collect();
        Ok(known)
    }

    /// A record stays in its lane for as long as that is in use.
    fn destination(&self, bucket: Option<&Bucket>, key: &str) -> Lane {
        let policy = self.policies.of(bucket.unwrap_or(&Bucket::default()), key);
        let Some(own) = self.cartridge.lane() else { return policy.lane(1) };
        let may_stay = own.is_encrypted() || !policy.encryption;
        let goes_on = self.lasting.values().any(|lane| *lane == own);
        let is_asked_for = bucket.is_some_and(|bucket| self.policies.lanes_of(bucket).contains(&own));
        // Without its bucket's rules, nothing says that a key may now be named in clear.
        if may_stay && (goes_on || is_asked_for || bucket.is_none() && own.is_encrypted()) {
            own
        } else {
            policy.lane(own.copy.min(policy.copies))
        }
    }
}
