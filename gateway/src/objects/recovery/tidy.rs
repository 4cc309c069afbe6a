//! Bringing the catalogue's queues into line with what a rebuild has entered.

use super::PAGE;
use crate::catalog::policies::Policies;
use crate::catalog::records::{self, Subject};
use crate::catalog::tape_extents::Cursor;
use crate::catalog::{
    Catalog, CatalogError, Tx, adoption, blobs, buckets, cartridges, changes, damage, found, recopies, versions,
};
use crate::model::{CartridgeState, Change, Id, Version};

pub(super) async fn tidy(catalog: &Catalog, policies: &Policies) -> Result<(), CatalogError> {
    restate_orphans(catalog, policies).await?;
    blobs::purge_all_released(catalog).await?;
    rescue_from_retired(catalog, policies).await?;
    let mut next = Some(Id(0));
    while let Some(after) = next {
        next = catalog.write(async move |tx| recopies::reconsider_after(&tx, after).await).await?;
    }
    drop_stale_changes(catalog).await
}

/// Queues the delete markers and other records that the catalogue has, and that were only on volumes which are gone.
async fn restate_orphans(catalog: &Catalog, policies: &Policies) -> Result<(), CatalogError> {
    loop {
        let policies = policies.clone();
        let page = catalog.write(async move |tx| {
            let Some(orphans) = records::take_orphans(&tx).await? else { return Ok(false) };
            for Subject { id, bucket, key } in orphans {
                let Some(bucket) = buckets::get(&tx, &bucket).await? else { continue };
                let mut entries = adoption::versions_of(&tx, bucket.id, &[&key]).await?;
                entries.retain(|entry| entry.version.id == id);
                let version = versions::whole(&tx, entries).await?.pop().map(|it| Change::Version(Box::new(it)));
                let own = (bucket.id == id).then(|| Change::Bucket(Box::new(bucket.clone())));
                let Some(change) = version.or(own) else { continue };
                for lane in policies.of(&bucket, &key).lanes() {
                    changes::carry(&tx, bucket.id, &change, &lane).await?;
                }
            }
            Ok::<_, CatalogError>(true)
        });
        if !page.await? {
            return Ok(());
        }
    }
}

/// A retired cartridge that has left may have been destroyed, so what its repack did not move is written again from the
/// cache. What the cache lacks can only wait for the cartridge.
async fn rescue_from_retired(catalog: &Catalog, policies: &Policies) -> Result<(), CatalogError> {
    let all = cartridges::all(catalog.read()).await?;
    for cartridge in all.iter().filter(|it| it.state == CartridgeState::Retired && !it.present) {
        let mut after = None;
        loop {
            let runs = adoption::claimed_and_cached(catalog.read(), &cartridge.barcode, after.as_ref(), PAGE).await?;
            let Some(last) = runs.last() else { break };
            after = Some(last.clone());
            let policies = policies.clone();
            let record = async move |tx: Tx| {
                for run in &runs {
                    damage::record(&tx, &policies, run).await?;
                }
                Ok::<_, CatalogError>(())
            };
            catalog.write(record).await?;
        }
    }
    Ok(())
}

/// Drops the queued records of versions that the rebuild has found to be gone, which would only puzzle the next.
async fn drop_stale_changes(catalog: &Catalog) -> Result<(), CatalogError> {
    let (db, mut after) = (catalog.read(), Id(0));
    while let page @ [.., (last, ..)] = &found::unwritten_changes(db, after, PAGE).await?[..] {
        after = *last;
        let mut stale = Vec::new();
        for (id, change, _) in page {
            let Change::Version(version) = change else { continue };
            let bucket_id = buckets::get(db, &version.bucket).await?.unwrap_or_default().id;
            if versions::revision_of(db, &Version { bucket_id, ..*version.clone() }).await?.is_none()
                && found::pending(db, &version.bucket, &[&version.key]).await?.iter().all(|it| it.id != version.id)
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

/// For a rebuild that has read no cartridge, so that nothing says which were retired and destroyed since. What the cache
/// has of them may be the last copy, and is written again.
pub(super) async fn rescue_from_all(catalog: &Catalog, policies: &Policies) -> Result<(), CatalogError> {
    for cartridge in cartridges::all(catalog.read()).await?.iter().filter(|it| it.holds_our_data()) {
        let mut next = Some(Cursor::default());
        while let Some(after) = next {
            let (barcode, policies) = (cartridge.barcode.clone(), policies.clone());
            next = catalog.write(async move |tx| damage::record_cached(&tx, &policies, &barcode, after).await).await?;
        }
    }
    Ok(())
}
