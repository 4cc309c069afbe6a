//! Which of a cartridge's records without data must outlive it, and where they go.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::{Repack, get, save};
use crate::catalog::lanes::Lane;
use crate::catalog::policies::Policies;
use crate::catalog::row::args;
use crate::catalog::{CatalogError, Db, Tx, buckets, cartridges, changes, versions};
use crate::model::{Bucket, Change, Id};

/// Queues those of `lines`, from the manifests of a cartridge that is being repacked, that still matter.
pub(crate) async fn carry(tx: &Tx, policies: &Policies, barcode: &str, lines: Vec<Change>) -> Result<(), CatalogError> {
    let own = cartridges::get(tx, barcode).await?.and_then(|cartridge| cartridge.lane());
    let Some((mut repack, own)) = get(tx, barcode).await?.zip(own) else { return Ok(()) };
    let (oldest, lane_goes_on) = (oldest_format(tx, &repack).await?, has_others(tx, barcode, &own).await?);
    let mut known: HashMap<String, Option<Bucket>> = HashMap::new();
    for change in lines {
        let (name, key) = subject(&change);
        if !known.contains_key(name) {
            known.insert(name.to_owned(), buckets::get(tx, name).await?);
        }
        let bucket = known[name].as_ref();
        if !still_matters(tx, &change, bucket, oldest).await? {
            continue;
        }
        let policy = policies.of(bucket.unwrap_or(&Bucket::default()), key);
        let may_stay = own.is_encrypted() || !policy.encryption;
        let is_asked_for = bucket.is_some_and(|bucket| policies.lanes_of(bucket).contains(&own));
        // Without its bucket's rules, nothing says that a key may now be named in clear.
        let lane = if may_stay && (lane_goes_on || is_asked_for || bucket.is_none() && own.is_encrypted()) {
            own.clone()
        } else {
            policy.lane(own.copy.min(policy.copies))
        };
        let id = bucket.map(|bucket| bucket.id).unwrap_or_default();
        changes::record_in(tx, id, &change, &BTreeSet::from([lane.clone()]), Duration::ZERO).await?;
        repack.carried_to.insert(lane);
    }
    save(tx, &repack).await
}

/// The bucket and the key, which is empty for a bucket's own records.
fn subject(change: &Change) -> (&str, &str) {
    match change {
        Change::Bucket(Bucket { name, .. }) | Change::BucketRemoved { name, .. } => (name, ""),
        Change::Version(version) => (&version.bucket, &version.key),
        Change::Adopted(adopted) => (&adopted.version.bucket, &adopted.version.key),
        Change::VersionRemoved { bucket, key, .. } => (bucket, key),
    }
}

/// A record that a later one has overtaken does not, since that one is on another cartridge or queued.
async fn still_matters(
    db: &Db,
    change: &Change,
    bucket: Option<&Bucket>,
    oldest_format: Option<Id>,
) -> Result<bool, CatalogError> {
    Ok(match change {
        Change::Bucket(line) => bucket.is_some_and(|now| now.id == line.id && now.revision <= line.revision),
        Change::Version(line) => versions::revision_of(db, line).await?.is_some_and(|now| now <= line.revision),
        // Any cartridge that was formatted before the removal may hold the version, or one that it had replaced.
        Change::VersionRemoved { revision, .. } => {
            oldest_format.is_some_and(|oldest| revision.is_none_or(|removed| oldest < removed))
        }
        // Nothing else says where its data is, whichever version now names that.
        Change::Adopted(adopted) => match &adopted.version.object {
            Some(object) => versions::blob_size(db, object.blob).await?.is_some(),
            None => versions::revision_of(db, &adopted.version).await?.is_some(),
        },
        Change::BucketRemoved { .. } => true,
    })
}

/// When the oldest of our volumes that will still exist was formatted, wherever it is. An unknown time counts as first.
async fn oldest_format(db: &Db, repack: &Repack) -> Result<Option<Id>, CatalogError> {
    let sql = "SELECT MIN(COALESCE(begun, 0)) FROM cartridges WHERE volume_uuid IS NOT NULL AND (barcode <> $1 OR $2)";
    db.one(sql, args![repack.barcode, repack.retire]).await
}

async fn has_others(db: &Db, barcode: &str, lane: &Lane) -> Result<bool, CatalogError> {
    let sql =
        "SELECT barcode FROM cartridges WHERE pool = $2 AND copy = $3 AND barcode <> $1 AND state IN ('open', 'full')
               AND barcode NOT IN (SELECT barcode FROM repacks) LIMIT 1";
    Ok(db.first::<String>(sql, args![barcode, lane.pool, lane.copy]).await?.is_some())
}
