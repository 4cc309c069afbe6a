//! Adding what only the catalogue knows to what was found on tape, so that one judgement covers both.

use uuid::Uuid;

use super::location::locate;
use super::{Named, PAGE, Rebuilt, cartridges};
use crate::catalog::found::{self, Findings, Removal};
use crate::catalog::records::{self, Said, Subject, subject_of};
use crate::catalog::{
    Catalog, CatalogError, Db, Tx, adoption, buckets, changes, damage, listing, replica_queue, versions,
};
use crate::model::{Change, Id, Time, Version};

/// The removals that it remembers or has yet to write, and the versions whose bytes are not where it thought.
pub(super) async fn seed(catalog: &Catalog, site: Uuid, began: Time, report: &mut Rebuilt) -> Result<(), CatalogError> {
    let db = catalog.read();
    catalog.write(async move |tx| found::add_recorded_removals(&tx, site).await).await?;
    let lost_write = seed_displaced(catalog, site, began).await?;
    let mut after = Id(0);
    while let page @ [.., (last, ..)] = &found::unwritten_changes(db, after, PAGE).await?[..] {
        after = *last;
        let (mut removals, mut withdrawn) = (Vec::new(), Vec::new());
        for (id, change, waits) in page {
            let (subject, said) = subject_of(change);
            // An overwrite takes effect only with its replacement anyway.
            let follows_loss = *waits && lost_write.is_some_and(|(write, _)| write < *id) && change.is_deletion();
            if follows_loss
                && !matches!(said.removal, Removal::ReplacedBy(_))
                && changes::queued_at(db, *id).await? < lost_write.map(|(_, noticed)| noticed)
                && !is_on_tape(db, &subject, said).await?
            {
                withdrawn.push((*id, change.clone()));
                report.note_undeleted(subject);
            } else if said.removal != Removal::None {
                removals.push(change.clone());
            }
        }
        note(catalog, site, removals).await?;
        if !withdrawn.is_empty() {
            report.write(catalog, async move |tx| withdraw(&tx, withdrawn).await).await?;
        }
    }
    Ok(())
}

/// Gives the oldest blob that never reached tape, and that the cache has lost, and when that was noticed. Whoever deleted
/// anything after that could know.
async fn seed_displaced(catalog: &Catalog, site: Uuid, began: Time) -> Result<Option<(Id, Time)>, CatalogError> {
    let (db, mut after, mut lost_write) = (catalog.read(), Id(0), None);
    let volumes = cartridges::volumes(db).await?;
    while let page @ [.., (last, _)] = &adoption::blobs_after(db, after, 2 * PAGE).await?[..] {
        after = *last;
        let lacking: Vec<Id> = page.iter().filter(|(_, lacks)| *lacks).map(|(blob, _)| *blob).collect();
        let named = versions::by_blobs(db, &lacking).await?;
        if lost_write.is_none() {
            let (places, stored) =
                (found::places(db, site, &lacking).await?, adoption::stored_blobs(db, &lacking).await?);
            let is_lost = |blob: &Id| {
                let places: Vec<_> = places.get(blob).into_iter().flatten().collect();
                stored
                    .get(blob)
                    .is_some_and(|it| !it.is_archived && locate(&it.pieces, &places, Some(it), &volumes).is_none())
            };
            lost_write = named.iter().filter_map(Version::blob).filter(is_lost).min();
        }
        note_versions(catalog, site, named).await?;
    }
    let Some(blob) = lost_write else { return Ok(None) };
    let noticed = damage::found_at(db, blob).await?.filter(|at| *at < began);
    Ok(Some((blob, noticed.unwrap_or(Time(i64::MAX)))))
}

async fn is_on_tape(db: &Db, subject: &Subject, said: Said) -> Result<bool, CatalogError> {
    let recorded = records::said_of(db, subject).await?;
    Ok(recorded.removal >= said.removal && recorded.revision >= said.revision)
}

/// Undoes deletions that would have made a move vanish. What they removed comes back from tape.
async fn withdraw(tx: &Tx, deletions: Vec<(Id, Change)>) -> Result<(), CatalogError> {
    for (id, change) in deletions {
        changes::finish(tx, &[id], true).await?;
        let subject = subject_of(&change).0;
        if let Some(bucket) = buckets::get(tx, &subject.bucket).await? {
            replica_queue::withdraw_deletions(tx, bucket.id, &subject.key).await?;
        }
        if let Change::Version(marker) = change
            && let Some(located) = versions::locate(tx, &marker.bucket, &marker.key, Some(marker.shown_id())).await?
            && let Some(entry) = located.entry.filter(|entry| entry.version.id == marker.id)
        {
            versions::delete(tx, &entry).await?;
            versions::promote(tx, located.bucket.id, &marker.key).await?;
        }
    }
    Ok(())
}

impl Rebuilt {
    /// A deletion is queued once for each lane.
    fn note_undeleted(&mut self, subject: Subject) {
        if self.last_undeleted.replace(subject.id) != Some(subject.id) && !subject.key.is_empty() {
            self.done.undeleted.add_named(Named { bucket: subject.bucket, key: subject.key, version_id: None });
        }
    }
}

/// All versions of a bucket that has lost its name.
pub(super) async fn seed_bucket(catalog: &Catalog, site: Uuid, bucket: Id) -> Result<(), CatalogError> {
    let mut page = listing::walk(catalog.read(), bucket, "", None, PAGE).await?;
    while let Some(last) = page.last().cloned() {
        note_versions(catalog, site, versions::whole(catalog.read(), page).await?).await?;
        page = listing::walk(catalog.read(), bucket, "", Some(&last), PAGE).await?;
    }
    Ok(())
}

async fn note_versions(catalog: &Catalog, site: Uuid, versions: Vec<Version>) -> Result<(), CatalogError> {
    note(catalog, site, versions.into_iter().map(|version| Change::Version(Box::new(version))).collect()).await
}

async fn note(catalog: &Catalog, site: Uuid, changes: Vec<Change>) -> Result<(), CatalogError> {
    if changes.is_empty() {
        return Ok(());
    }
    let mut findings = Findings::new(site, Id(0));
    changes.into_iter().try_for_each(|change| findings.add_change(change))?;
    catalog.write(async move |tx| findings.store(&tx).await).await
}
