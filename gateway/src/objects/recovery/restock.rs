//! Entering the versions that were found into the catalogue.
//!
//! Each page compares what was found with what the catalogue has, so doing it twice changes nothing. That is how a
//! rebuild resumes, and how it rolls a backup forward.

use std::collections::BTreeSet;

use super::Rebuilt;
use super::content::Content;
use super::shelf::{Judged, Key, Page, Shelf};
use crate::catalog::adoption::{self, TapeBlob};
use crate::catalog::doubts::{self, Doubt};
use crate::catalog::found::{Findings, Place, Removal};
use crate::catalog::listing::{self, Selection};
use crate::catalog::policies::Policies;
use crate::catalog::records::{self, Subject};
use crate::catalog::{
    Catalog, CatalogError, Tx, blobs, buckets, changes, found, replicas, restores, uploads, versions,
};
use crate::model::{Adopted, Bucket, Change, Id, Progress, Version, Versioning};
use crate::objects::replication::may_have_replicas;
use crate::objects::token;
use crate::witness::fate::Fate;

/// What entering a page goes by.
#[derive(Clone)]
pub(super) struct Entering {
    pub(super) policies: Policies,
    /// Whether any cartridge of the site was not read this time.
    pub(super) has_absent: bool,
    /// Whether this is a roll-forward.
    pub(super) had_catalogue: bool,
}

impl Shelf {
    /// Makes the catalogue's bucket of this name, and its versions, what was found.
    pub(super) async fn restock(
        self,
        catalog: &Catalog,
        entering: &Entering,
        report: &mut Rebuilt,
        progress: &Progress,
    ) -> Result<(), CatalogError> {
        if self.record.as_ref().is_some_and(may_have_replicas) {
            let name = self.name.clone();
            catalog.write(async move |tx| replicas::note_unsynced(&tx, &name).await).await?;
        }
        let (mut after, mut sample, mut versioning, mut has_given_id) = (String::new(), None, None, false);
        loop {
            let page = self.page(catalog.read(), &after).await?;
            let Some((last, _)) = page.keys.last_key_value() else { break };
            after = last.clone();
            progress.advance(page.rows);
            for (key, row, version) in page.versions() {
                report.count(key, row, version);
                if entering.had_catalogue && row.fate.exists() && row.entry.is_none() {
                    report.done.added.add(version);
                }
                if row.fate.exists() && versioning != Some(Versioning::Enabled) {
                    versioning = versioning_shown_by(version).or(versioning);
                }
                has_given_id |= row.fate.exists() && token::was_given_in_rebuild(version);
                if sample.is_none() && (row.fate.exists() || row.fate == Fate::Lacking) {
                    sample = Some(version.clone());
                }
            }
            let (shelf, entering) = (self.clone(), entering.clone());
            report.write(catalog, async move |tx| page.store(&tx, &shelf, &entering).await).await?;
        }
        // The bucket comes last, so that a rebuild that resumes still finds the versions of the one that it replaces.
        let stand_in =
            |(id, version): (Id, Version)| Bucket { id, ..Bucket::new(&self.name, &version.owner, version.modified) };
        let mut bucket = self.record.clone().or(self.live.zip(sample).map(stand_in));
        // No client has suspended it, so no record will say so once that version is gone.
        let is_suspended_here = has_given_id
            && versioning == Some(Versioning::Suspended)
            && bucket.as_ref().is_some_and(|it| it.versioning.is_none() && it.revision.0 > 0);
        if let Some(bucket) = &mut bucket {
            bucket.versioning = bucket.versioning.or(versioning);
            report.buckets += 1;
            report.buckets_without_settings.extend((bucket.revision.0 == 0).then(|| self.name.clone()));
        }
        let policies = entering.policies.clone();
        let save = async move |tx: Tx| {
            if let Some(bucket) = bucket.as_mut().filter(|_| self.is_amended || is_suspended_here) {
                bucket.revision = if self.is_amended { tx.next_id() } else { just_after(bucket.revision) };
                changes::record_of_bucket(&tx, bucket, &Change::Bucket(Box::new(bucket.clone())), &policies).await?;
            }
            if let Some(replaced) = self.stored.filter(|_| self.stored != self.live) {
                abort_uploads(&tx, replaced).await?;
            }
            match bucket {
                Some(bucket) => buckets::save(&tx, &bucket).await,
                None => buckets::delete(&tx, &self.name).await,
            }
        };
        catalog.write(save).await
    }
}

/// A revision that outranks no client's change, which may be on a cartridge that is away.
fn just_after(revision: Id) -> Id {
    Id(revision.0 + 1)
}

/// What a bucket that holds this version has been set to, whatever its record says.
fn versioning_shown_by(version: &Version) -> Option<Versioning> {
    match &version.version_id {
        Some(_) if token::was_given_in_rebuild(version) => Some(Versioning::Suspended),
        Some(_) => Some(Versioning::Enabled),
        None => version.object.is_none().then_some(Versioning::Suspended),
    }
}

async fn is_recorded(tx: &Tx, version: &Option<Version>) -> Result<bool, CatalogError> {
    match version {
        Some(version) => Ok(records::said_of(tx, &Subject::of(version)).await?.revision.0 > 0),
        None => Ok(false),
    }
}

async fn abort_uploads(tx: &Tx, bucket: Id) -> Result<(), CatalogError> {
    while let Some(upload) =
        listing::uploads(tx, bucket, Selection { limit: 1, ..Selection::default() }).await?.entries.pop()
    {
        for blob in uploads::take(tx, &upload).await?.unwrap_or_default() {
            blobs::release(tx, blob).await?;
        }
    }
    Ok(())
}

/// The writes of one page.
struct Store<'a> {
    tx: &'a Tx,
    shelf: &'a Shelf,
    entering: &'a Entering,
    taken: BTreeSet<Id>,
    added: Vec<TapeBlob>,
    /// What leaves the catalogue, but may be wanted again.
    kept_apart: Findings,
}

impl Page {
    async fn store(self, tx: &Tx, shelf: &Shelf, entering: &Entering) -> Result<(), CatalogError> {
        if let Some(bucket) = shelf.live {
            let located = self.keys.values().flat_map(|key| &key.contents).flat_map(|content| &content.located);
            adoption::note_lanes(tx, bucket, located.flat_map(|it| &it.runs).map(|(run, _)| &*run.barcode).collect())
                .await?;
        }
        let kept_apart = Findings::new(shelf.origin.site, Id(0));
        let mut store = Store { tx, shelf, entering, taken: self.taken, added: Vec::new(), kept_apart };
        for key in self.keys.values() {
            store.key(key).await?;
        }
        adoption::add_blobs(tx, store.added).await?;
        store.kept_apart.store(tx).await?;
        for (name, key) in &self.keys {
            for row in &key.rows {
                // With every cartridge read, what only the catalogue knew of can turn up nowhere.
                let is_pending = row.fate.is_pending()
                    && (entering.has_absent
                        || !key.has_vanished(row)
                        || is_recorded(tx, &row.candidate.version).await?);
                // Once its entry is gone, only this row tells a rebuild that resumes that the catalogue had it.
                if is_pending != row.was_pending || row.entry.is_some() && key.has_vanished(row) {
                    let is_known = row.fate == Fate::PresumedDeleted || key.has_vanished(row);
                    found::set_pending(
                        tx,
                        shelf.origin.site,
                        &shelf.name,
                        (name, row.candidate.id),
                        (is_pending, is_known),
                    )
                    .await?;
                }
            }
        }
        Ok(())
    }
}

impl Store<'_> {
    async fn key(&mut self, key: &Key) -> Result<(), CatalogError> {
        let mut gained = vec![None; key.contents.len()];
        for row in key.rows.iter().filter(|row| row.fate.exists()) {
            if let Some(number) = row.content {
                *gained[number].get_or_insert(0) += u64::from(row.entry.is_none());
            }
        }
        let mut blobs = Vec::new();
        for (content, gained) in key.contents.iter().zip(gained) {
            blobs.push(if let Some(gained) = gained { self.blob(content, gained).await? } else { content.id });
        }
        // These come first, since a new null version may take the place of one.
        for row in &key.rows {
            if !row.fate.exists() {
                self.remove(key, row).await?;
            } else if let Some((entry, version)) = row.entry.as_ref().zip(row.candidate.version.as_ref())
                && entry.version.version_id != version.version_id
            {
                versions::set_shown_id(self.tx, &entry.version, version.shown_id()).await?;
            }
        }
        let mut rank = 0..;
        for row in key.rows.iter().filter(|row| row.fate.exists()) {
            let Some((mut version, bucket)) = row.candidate.version.clone().zip(self.shelf.live) else { continue };
            version.bucket_id = bucket;
            if let Some((object, number)) = version.object.as_mut().zip(row.content) {
                let content = &key.contents[number];
                if std::mem::replace(&mut object.blob, blobs[number]) != blobs[number] {
                    self.record_renumbered(&version, content).await?;
                }
            }
            if row.is_relocked || row.is_given_an_id || row.is_newly_backdated {
                self.record_amended(row, &mut version).await?;
            }
            if row.may_be_later {
                doubts::raise(self.tx, &version, Doubt::Order).await?;
            }
            self.enter(row, version, rank.next() == Some(0)).await?;
        }
        Ok(())
    }

    /// Gives the id that the bytes have in the catalogue.
    async fn blob(&mut self, content: &Content, gained: u64) -> Result<Id, CatalogError> {
        let extents = content.located.as_ref().map(|it| it.extents()).unwrap_or_default();
        if let Some(stored) = &content.stored {
            let are_whole = content.located.as_ref().is_some_and(|it| it.has_whole_copies);
            adoption::retain(self.tx, content.id, gained).await?;
            return adoption::relocate(self.tx, (content.id, stored), &extents, are_whole).await.map(|()| content.id);
        }
        let id = if self.taken.insert(content.id) { content.id } else { self.tx.next_id() };
        self.added.push(TapeBlob { id, references: gained, extents, pieces: content.pieces.clone() });
        Ok(id)
    }

    /// Later records of the version name its bytes by their new id, so tape must say where those are.
    async fn record_renumbered(&self, version: &Version, content: &Content) -> Result<(), CatalogError> {
        let runs = content.located.iter().flat_map(|it| &it.runs).map(|(run, _)| run.clone()).collect();
        let adopted = Adopted { version: version.clone(), pieces: content.pieces.clone(), runs };
        self.record(version, Change::Adopted(Box::new(adopted))).await
    }

    async fn record_amended(&self, row: &Judged, version: &mut Version) -> Result<(), CatalogError> {
        let listed =
            versions::whole(self.tx, row.entry.iter().cloned().collect()).await?.pop().and_then(|it| it.object);
        if let Some((object, listed)) = version.object.as_mut().zip(listed) {
            object.attributes.parts = listed.attributes.parts;
        }
        let is_mark = !row.is_relocked && !row.is_given_an_id;
        version.revision = if is_mark { just_after(version.revision) } else { self.tx.next_id() };
        self.record(version, Change::Version(Box::new(version.clone()))).await
    }

    async fn enter(&self, row: &Judged, version: Version, is_latest: bool) -> Result<(), CatalogError> {
        let tx = self.tx;
        let Some(entry) = &row.entry else { return versions::insert(tx, &version, is_latest).await };
        if entry.version.bucket_id != version.bucket_id {
            let whole =
                versions::whole(tx, vec![entry.clone()]).await?.pop().filter(|it| it.revision == version.revision);
            versions::delete(tx, entry).await?;
            return versions::insert(
                tx,
                &Version { bucket_id: version.bucket_id, ..whole.unwrap_or(version) },
                is_latest,
            )
            .await;
        }
        if version.revision > entry.version.revision {
            versions::revise(tx, &version).await?;
        }
        match (is_latest, entry.latest) {
            (true, false) => versions::promote(tx, version.bucket_id, &version.key).await,
            (false, true) => versions::demote(tx, &version).await,
            _ => Ok(()),
        }
    }

    async fn remove(&mut self, key: &Key, row: &Judged) -> Result<(), CatalogError> {
        let tx = self.tx;
        if let Some((version, newer)) = row.candidate.version.as_ref().zip(key.overwriter_of(row)) {
            let (id, bucket, key, revision) =
                (version.id, version.bucket.clone(), version.key.clone(), Some(tx.next_id()));
            self.record(version, Change::VersionRemoved { id, bucket, key, replaced_by: Some(newer), revision })
                .await?;
        }
        let Some(entry) = &row.entry else { return Ok(()) };
        if row.fate.is_pending() {
            for version in versions::whole(tx, vec![entry.clone()]).await? {
                self.kept_apart.add_change(Change::Version(Box::new(version)))?;
            }
        }
        // A version that is yet to be found may share the bytes.
        if let Some((content, stored)) = key.content_of(row).and_then(|it| Some((it, it.stored.as_ref()?))) {
            for (run, written) in stored.extents.iter().filter_map(|it| self.shelf.origin.volumes.run_of(it)) {
                let place = Place::new(&entry.version, content.pieces.clone(), vec![run], written);
                self.kept_apart.add_place(content.id, &place)?;
            }
        }
        restores::forget(tx, entry.version.id).await?;
        versions::delete(tx, entry).await?;
        match entry.object() {
            Some(object) => blobs::release(tx, object.blob).await,
            None => Ok(()),
        }
    }

    async fn record(&self, version: &Version, change: Change) -> Result<(), CatalogError> {
        let bucket = self.shelf.record.clone().unwrap_or_default();
        changes::record(
            self.tx,
            self.shelf.live.unwrap_or_default(),
            &change,
            &self.entering.policies.of(&bucket, &version.key),
        )
        .await
    }
}

impl Key {
    /// The version that has taken the place of this one, if no record says so.
    fn overwriter_of(&self, row: &Judged) -> Option<Id> {
        let is_implied = row.fate == Fate::Gone && row.candidate.removal == Removal::None;
        let rows = if is_implied {
            &self.rows[..self.rows.partition_point(|it| it.candidate.id > row.candidate.id)]
        } else {
            &[]
        };
        let newer = rows.iter().rev();
        let is_settled = |it: &&Judged| it.fate != Fate::Lacking;
        let is_null = |it: &&Judged| match &it.candidate.version {
            Some(version) => version.version_id.is_none(),
            None => matches!(it.candidate.removal, Removal::ReplacedBy(_)),
        };
        newer.filter(is_settled).find(is_null).map(|it| it.candidate.id)
    }

    /// Whether the catalogue had it, and nothing has its bytes.
    fn has_vanished(&self, row: &Judged) -> bool {
        let is_nowhere = matches!(row.fate, Fate::Lacking | Fate::Stray) && !row.candidate.is_whole;
        is_nowhere && row.is_known && self.content_of(row).is_none_or(|content| !content.was_written)
    }
}

impl Rebuilt {
    fn count(&mut self, key: &Key, row: &Judged, version: &Version) {
        match (row.fate, &version.object) {
            (Fate::Gone, _) if key.overwriter_of(row).is_some() => self.done.overwritten.add(version),
            (Fate::Gone, _) => {}
            _ if key.has_vanished(row) => self.vanished.add(version),
            (Fate::PresumedDeleted, _) => self.presumed_deleted.add(version),
            // No bucket comes back for a delete marker, so nothing is kept from anyone.
            (Fate::Stray, None) => {}
            (Fate::Stray, _) if row.candidate.is_whole => self.withheld.add(version),
            (Fate::Lacking | Fate::Stray, _) => self.incomplete.add(version),
            (_, Some(object)) => {
                (self.objects, self.bytes) = (self.objects + 1, self.bytes.saturating_add(object.size))
            }
            (_, None) => self.delete_markers += 1,
        }
        if row.is_relocked {
            self.done.relocked.add(version);
        }
        if row.may_be_later {
            self.kept_beside.add(version);
        }
        if row.fate == Fate::Reverted {
            self.reverted.add(version);
        }
    }
}
