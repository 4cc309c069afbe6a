//! Entering the versions that were found into the catalogue.
//!
//! Each page compares what was found with what the catalogue has, so doing it twice changes nothing. That is how a
//! rebuild resumes, and how it rolls a backup forward.

use std::collections::BTreeMap;

use super::Rebuilt;
use super::fate::Fate;
use super::shelf::{Judged, Page, Shelf};
use crate::catalog::adoption::{self, TapeBlob};
use crate::catalog::{Catalog, CatalogError, Tx, blobs, buckets, found, restores, versions};
use crate::model::{Bucket, Id, Progress, Version, Versioning};

impl Shelf {
    /// Makes the catalogue's bucket of this name, and its versions, what was found.
    pub(super) async fn restock(
        self,
        catalog: &Catalog,
        report: &mut Rebuilt,
        progress: &Progress,
    ) -> Result<(), CatalogError> {
        let (mut after, mut sample, mut is_versioned) = (String::new(), None, false);
        loop {
            let page = self.page(catalog.read(), &after).await?;
            let Some((last, _)) = page.keys.last_key_value() else { break };
            after = last.clone();
            progress.advance(page.rows);
            for (fate, version) in page.versions() {
                report.count(fate, version);
                is_versioned |= fate.exists() && version.version_id.is_some();
                if sample.is_none() && fate != Fate::Gone {
                    sample = Some(version.clone());
                }
            }
            let shelf = self.clone();
            catalog.write(move |tx| async move { page.store(&tx, &shelf).await }).await?;
        }

        // The bucket comes last, so that a rebuild that resumes still finds the versions of the one that it replaces.
        let stand_in = |version: Version| Bucket {
            id: version.bucket_id,
            ..Bucket::new(&self.name, &version.owner, version.modified)
        };
        let mut bucket = self.record.clone().or(sample.map(stand_in)).filter(|_| self.live.is_some());
        if let Some(bucket) = &mut bucket {
            bucket.versioning = bucket.versioning.or(is_versioned.then_some(Versioning::Enabled));
            report.buckets += 1;
            report.buckets_without_settings.extend((bucket.revision.0 == 0).then(|| self.name.clone()));
        }
        let save = async move |tx: Tx| match bucket {
            Some(bucket) => buckets::save(&tx, &bucket).await,
            None => buckets::delete(&tx, &self.name).await,
        };
        catalog.write(save).await
    }
}

impl Page {
    async fn store(mut self, tx: &Tx, shelf: &Shelf) -> Result<(), CatalogError> {
        let (mut gained, mut lost) = (BTreeMap::<Id, u64>::new(), Vec::new());
        for (key, rows) in &self.keys {
            store_key(tx, rows).await?;
            for row in rows {
                let blob = row.candidate.version.as_ref().and_then(|it| it.object.as_ref()).map(|object| object.blob);
                match (blob, row.fate.exists(), row.entry.is_some()) {
                    (Some(blob), true, is_stored) => *gained.entry(blob).or_default() += u64::from(!is_stored),
                    (Some(blob), false, true) => lost.push(blob),
                    _ => {}
                }
                let is_pending = matches!(row.fate, Fate::Lacking | Fate::Reverted);
                if is_pending != row.was_pending {
                    found::set_pending(tx, shelf.origin.site, &shelf.name, (key, row.candidate.id), is_pending).await?;
                }
            }
        }
        if let Some(bucket) = shelf.live {
            let barcodes = self.located.values().flat_map(|it| &it.runs).map(|(run, _)| &*run.barcode);
            adoption::note_lanes(tx, bucket, barcodes.collect()).await?;
        }
        let mut added = Vec::new();
        for (id, references) in gained {
            match (self.whole_copies.get(&id), self.located.remove(&id)) {
                (Some(whole), located) => {
                    adoption::retain(tx, id, references).await?;
                    let extents = located.filter(|it| it.has_whole_copies).map(|it| it.extents()).unwrap_or_default();
                    for copy in extents.chunk_by(|one, next| one.copy == next.copy) {
                        if !whole.contains(&copy[0].copy) {
                            adoption::complete_copy(tx, id, copy[0].copy, copy.to_vec()).await?;
                        }
                    }
                }
                (None, Some(it)) => added.push(TapeBlob { id, references, extents: it.extents(), pieces: it.pieces }),
                (None, None) => {}
            }
        }
        adoption::add_blobs(tx, added).await?;
        for blob in lost {
            blobs::release(tx, blob).await?;
        }
        Ok(())
    }
}

async fn store_key(tx: &Tx, rows: &[Judged]) -> Result<(), CatalogError> {
    // Removals come first, since a new null version may take the place of one.
    for entry in rows.iter().filter(|row| !row.fate.exists()).flat_map(|row| &row.entry) {
        restores::forget(tx, entry.version.id).await?;
        versions::delete(tx, entry).await?;
    }
    let existing = rows.iter().filter(|row| row.fate.exists());
    let existing = existing.filter_map(|row| Some((row.candidate.version.as_ref()?, &row.entry)));
    for (rank, (version, entry)) in existing.enumerate() {
        let Some(entry) = entry else {
            versions::insert(tx, version, rank == 0).await?;
            continue;
        };
        if version.revision > entry.version.revision {
            versions::revise(tx, version).await?;
        }
        match (rank == 0, entry.latest) {
            (true, false) => versions::promote(tx, version.bucket_id, &version.key).await?,
            (false, true) => versions::demote(tx, version).await?,
            _ => {}
        }
    }
    Ok(())
}

impl Rebuilt {
    fn count(&mut self, fate: Fate, version: &Version) {
        match (fate, &version.object) {
            (Fate::Gone, _) => {}
            (Fate::Lacking, _) => self.incomplete.add(version),
            (_, Some(object)) => {
                (self.objects, self.bytes) = (self.objects + 1, self.bytes.saturating_add(object.size))
            }
            (_, None) => self.delete_markers += 1,
        }
        if fate == Fate::Reverted {
            self.reverted.add(version);
        }
    }
}
