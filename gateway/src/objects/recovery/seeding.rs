//! Adding what only the catalogue knows to what was found on tape, so that one judgement covers both.

use uuid::Uuid;

use super::PAGE;
use crate::catalog::found::{self, Findings};
use crate::catalog::{Catalog, CatalogError, adoption, buckets, changes, listing, versions};
use crate::model::{Change, Id, Version};

/// The removals that it remembers or has yet to write, and the versions whose bytes are not where it thought.
pub(super) async fn seed(catalog: &Catalog, site: Uuid) -> Result<(), CatalogError> {
    let db = catalog.read();
    catalog.write(async move |tx| found::add_recorded_removals(&tx, site).await).await?;
    let mut after = Id(0);
    while let page @ [.., (last, _)] = &found::unwritten_changes(db, after, 20 * PAGE).await?[..] {
        after = *last;
        let is_removal = |it: &&Change| matches!(it, Change::VersionRemoved { .. } | Change::BucketRemoved { .. });
        note(catalog, site, page.iter().map(|(_, change)| change).filter(is_removal).cloned().collect()).await?;
    }
    let mut after = Id(0);
    while let page @ [.., (last, _)] = &adoption::blobs_after(db, after, 2 * PAGE).await?[..] {
        after = *last;
        let lacking: Vec<Id> = page.iter().filter(|(_, lacks)| *lacks).map(|(blob, _)| *blob).collect();
        note_versions(catalog, site, versions::by_blobs(db, &lacking).await?).await?;
    }
    Ok(())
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

/// Drops the queued records of versions that the rebuild has found to be gone, which would only puzzle the next.
pub(super) async fn drop_stale_changes(catalog: &Catalog, site: Uuid) -> Result<(), CatalogError> {
    let (db, mut after) = (catalog.read(), Id(0));
    while let page @ [.., (last, _)] = &found::unwritten_changes(db, after, PAGE).await?[..] {
        after = *last;
        let mut stale = Vec::new();
        for (id, change) in page {
            let Change::Version(version) = change else { continue };
            let bucket_id = buckets::get(db, &version.bucket).await?.unwrap_or_default().id;
            if versions::revision_of(db, &Version { bucket_id, ..*version.clone() }).await?.is_none()
                && found::pending(db, site, &version.bucket, &[&version.key])
                    .await?
                    .iter()
                    .all(|it| it.id != version.id)
            {
                stale.push(*id);
            }
        }
        if !stale.is_empty() {
            catalog.write(async move |tx| changes::finish(&tx, &stale, true).await).await?;
        }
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
