//! What the two kinds of import share: entering versions whose data stays on another writer's cartridges.

mod ltfs;
mod site;

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

pub use self::site::{FoundBucketReport, Mapping};
use super::cartridges::IMPORTED;
use super::location::Located;
use super::{CartridgeProblem, Listed, Named};
use crate::catalog::adoption::{self, Description, TapeBlob};
use crate::catalog::{CatalogError, Tx, cartridges, changes, versions};
use crate::layout::manifest::MAX_KEY_BYTES;
use crate::model::{Adopted, Bucket, CartridgeState, Change, Id, Version};
use crate::mover::Unreadable;
use crate::mover::survey::Reading;
use crate::objects::buckets::BucketRef;
use crate::objects::{ObjectError, Store, token};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ImportError {
    /// The operator asked for something that cannot be done.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error(transparent)]
    Object(#[from] ObjectError),
}

impl From<CatalogError> for ImportError {
    fn from(error: CatalogError) -> Self {
        Self::Object(error.into())
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Imported {
    pub objects: u64,
    pub bytes: u64,
    /// Keys that this site has already. They are left as they are.
    pub existing: Listed,
    /// Their keys would be too long, or they are larger than S3 allows.
    pub unfit: Listed,
    /// Some of their bytes are not on these cartridges.
    pub incomplete: Listed,
    /// S3 has no links.
    pub links_skipped: u64,
    pub problems: Vec<CartridgeProblem>,
    /// How an LTFS volume differs from one that was unmounted cleanly.
    pub warnings: Vec<String>,
    /// Another site's buckets, whether or not they were mapped.
    pub buckets: Vec<FoundBucketReport>,
}

/// One key to import: its versions, the oldest first, under the ids that they had where they came from.
struct Arrival {
    key: String,
    versions: Vec<Version>,
    blobs: HashMap<Id, Located>,
}

impl Arrival {
    fn named(&self, bucket: &Bucket) -> Named {
        Named { bucket: bucket.name.clone(), key: self.key.clone(), version_id: None }
    }
}

impl Store {
    /// Fails if the cartridge is this site's own, or not known to be in a library.
    async fn check_importable(&self, barcode: &str) -> Result<(), ImportError> {
        match cartridges::get(self.catalog.read(), barcode).await? {
            Some(known) if known.copy.is_some() => {
                Err(ImportError::Refused(format!("cartridge {barcode} is this site's own")))
            }
            _ => Ok(()),
        }
    }

    /// Makes sure that the cartridge is never written, and that its volume is recognised when it is loaded.
    async fn register_imported(&self, reading: &Reading) -> Result<(), ImportError> {
        let (barcode, volume, usage) = (reading.barcode.clone(), reading.volume(), reading.usage());
        let register = async move |tx: Tx| {
            let known = cartridges::get(&tx, &barcode).await?;
            if let Some(known) = known.filter(|it| it.copy.is_some() || (it.holds_objects && it.volume != volume)) {
                let held = known.volume.unwrap_or_default();
                return Err(ImportError::Refused(format!(
                    "the barcode {barcode} belongs to the volume {held}, which is in use"
                )));
            }
            let description = Description {
                usage,
                state: CartridgeState::Foreign,
                ..Description::foreign(&barcode, volume, IMPORTED)
            };
            Ok(adoption::describe_cartridge(&tx, &description).await?)
        };
        self.catalog.write(register).await
    }

    async fn bucket_or_new(&self, name: &str, configure: impl FnOnce(&mut Bucket)) -> Result<Bucket, ObjectError> {
        match self.create_bucket(name, crate::model::ROOT_USER, configure).await {
            Err(ObjectError::BucketExists { .. }) => self.bucket(name).await,
            created => created,
        }
    }

    /// Enters the keys that the bucket does not have, in one write.
    async fn admit(
        &self,
        bucket: &Bucket,
        mut arrivals: Vec<Arrival>,
        report: &mut Imported,
    ) -> Result<(), ImportError> {
        for unfit in arrivals.extract_if(.., |arrival| arrival.key.len() > MAX_KEY_BYTES) {
            report.unfit.add_named(unfit.named(bucket));
        }
        let (store, target) = (self.clone(), BucketRef::from(bucket));
        let write = async move |tx: Tx| {
            let bucket = target.load(&tx).await?;
            let keys: Vec<&str> = arrivals.iter().map(|arrival| &*arrival.key).collect();
            let present = adoption::versions_of(&tx, bucket.id, &keys).await?;
            let mut taken: HashSet<String> = present.into_iter().map(|entry| entry.version.key).collect();
            let (mut sizes, mut existing, mut blobs) = (Vec::new(), Vec::new(), Vec::new());
            for arrival in arrivals {
                if taken.insert(arrival.key.clone()) {
                    sizes.extend(arrival.versions.iter().flat_map(|version| &version.object).map(|object| object.size));
                    blobs.extend(store.enter(&tx, &bucket, arrival).await?);
                } else {
                    existing.push(arrival.named(&bucket));
                }
            }
            adoption::add_blobs(&tx, blobs).await?;
            Ok::<_, ObjectError>((sizes, existing))
        };
        let (sizes, existing) = self.catalog.write(write).await?;
        report.objects += sizes.len() as u64;
        report.bytes = sizes.into_iter().fold(report.bytes, u64::saturating_add);
        existing.into_iter().for_each(|named| report.existing.add_named(named));
        Ok(())
    }

    /// The records go to this site's own cartridges like any change, so that a rebuild finds them.
    async fn enter(&self, tx: &Tx, bucket: &Bucket, arrival: Arrival) -> Result<Vec<TapeBlob>, CatalogError> {
        let (policy, count) = (self.policies.of(bucket, &arrival.key), arrival.versions.len());
        let mut blobs: HashMap<Id, TapeBlob> = HashMap::new();
        let mut new_ids: HashMap<Id, Id> = HashMap::new();
        for (number, mut version) in arrival.versions.into_iter().enumerate() {
            let located = version.object.as_mut().and_then(|object| {
                let located = arrival.blobs.get(&object.blob)?;
                let (pieces, extents) = (located.pieces.clone(), located.extents());
                let blob = blobs.entry(object.blob).or_insert_with(|| TapeBlob {
                    id: tx.next_id(),
                    references: 0,
                    pieces,
                    extents,
                });
                // Grants name the other site's users.
                (object.blob, blob.references, object.attributes.acl) = (blob.id, blob.references + 1, None);
                Some(located)
            });
            let id = tx.next_id();
            let follows = version.follows.and_then(|old| new_ids.get(&old).copied());
            new_ids.insert(version.id, id);
            let version_id = version.version_id.filter(|_| bucket.versioning.is_some()).map(|_| token::of(id));
            let (name, key, owner) = (bucket.name.clone(), arrival.key.clone(), bucket.owner.clone());
            let version = Version {
                id,
                revision: id,
                follows,
                bucket: name,
                bucket_id: bucket.id,
                key,
                version_id,
                owner,
                ..version
            };
            versions::insert(tx, &version, number + 1 == count).await?;
            let change = match located {
                Some(Located { pieces, runs, .. }) => {
                    let runs = runs.iter().map(|(run, _)| run.clone()).collect();
                    Change::Adopted(Box::new(Adopted { version, pieces: pieces.clone(), runs }))
                }
                None => Change::Version(Box::new(version)),
            };
            changes::record(tx, bucket.id, &change, &policy).await?;
        }
        Ok(blobs.into_values().collect())
    }
}
