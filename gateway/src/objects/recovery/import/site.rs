//! Importing the objects of another Tapewell site, from the manifests on its cartridges.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use uuid::Uuid;

use super::{Arrival, ImportError, Imported};
use crate::catalog::found;
use crate::model::{Bucket, Id, Progress};
use crate::mover::survey::{self, Reading};
use crate::objects::Store;
use crate::objects::recovery::location::Shelved;
use crate::objects::recovery::shelf::{Key, Origin, Page, Shelf};
use crate::objects::recovery::{CartridgeProblem, cartridges};
use crate::witness::fate::Fate;

/// Two imports would mix what they find.
static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// Where the objects of one of the other site's buckets go.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mapping {
    pub from: String,
    pub bucket: String,
    #[serde(default)]
    pub prefix: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FoundBucketReport {
    pub name: String,
    pub objects: u64,
    pub bytes: u64,
    pub mapped: bool,
}

impl Store {
    /// Only mapped buckets are imported, so with no mapping it just tells what is there.
    pub async fn import_site(
        &self,
        barcodes: &[String],
        mappings: &[Mapping],
        progress: &Progress,
    ) -> Result<Imported, ImportError> {
        let _turn = ONE_AT_A_TIME.lock().await;
        for barcode in barcodes {
            self.check_importable(barcode).await?;
        }
        // An import that was cut short may have left some.
        self.forget_other_sites().await?;
        let imported =
            async { self.import_found(self.read_manifests(barcodes).await?, mappings, progress).await }.await;
        self.forget_other_sites().await?;
        imported
    }

    async fn forget_other_sites(&self) -> Result<(), ImportError> {
        let own = self.catalog.site();
        Ok(self.catalog.write(move |tx| async move { found::forget_other_sites(&tx, own).await }).await?)
    }

    async fn read_manifests(&self, barcodes: &[String]) -> Result<Vec<Reading>, ImportError> {
        let read = |barcode: &String| {
            let (catalog, runtime, name) = (self.catalog.clone(), Handle::current(), barcode.clone());
            let is_other = |own: Uuid| move |_, site| (site != own).then_some(Id(0));
            async move {
                let barcode = name.clone();
                let read = move |tape: &mut dyn tapecore::drive::Tape| {
                    survey::read_cartridge(tape, &name, (&catalog, &runtime), is_other(catalog.site()), false)
                };
                self.mover.inspect(&barcode, read).await
            }
        };
        let barcodes: BTreeSet<_> = barcodes.iter().collect();
        // All are waited for, so that none goes on noting records after a failure.
        let readings = futures_util::future::join_all(barcodes.into_iter().map(read).collect::<Vec<_>>()).await;
        Ok(readings.into_iter().collect::<Result<_, _>>()?)
    }

    async fn import_found(
        &self,
        readings: Vec<Reading>,
        mappings: &[Mapping],
        progress: &Progress,
    ) -> Result<Imported, ImportError> {
        let site = one_site(&readings, self.catalog.site())?;
        let buckets = found::buckets(self.catalog.read(), site).await?;
        // What that site had imported itself can be read only from cartridges that this one has imported too.
        let mut volumes = cartridges::volumes(self.catalog.read()).await?;
        volumes.retain(|volume| readings.iter().flat_map(|it| &it.adopted).any(|peer| peer.volume == *volume));
        for (volume, reading) in readings.iter().filter_map(|reading| Some((reading.volume()?, reading))) {
            volumes.insert(
                volume,
                Shelved { barcode: reading.barcode.clone(), is_spent: false, last_batch: reading.last_batch },
            );
        }
        let origin = Origin {
            site,
            volumes: Arc::new(volumes),
            is_own: false,
            may_lack_removals: false,
            is_order_in_doubt: false,
            now: self.catalog.clock().stamp(),
        };
        let shelves = buckets.chunk_by(|one, next| one.name == next.name).map(|found| Shelf::new(&origin, found, None));
        let shelves: BTreeMap<_, _> = shelves.filter(|it| it.live.is_some()).map(|it| (it.name.clone(), it)).collect();
        if let Some(stray) = mappings.iter().find(|mapping| !shelves.contains_key(&mapping.from)) {
            let names = shelves.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
            return Err(ImportError::Refused(format!("the cartridges hold no bucket {:?}, only: {names}", stray.from)));
        }

        let mut report =
            Imported { problems: readings.iter().flat_map(CartridgeProblem::all_in).collect(), ..Imported::default() };
        for reading in readings.iter().filter(|reading| reading.site.is_some() && !mappings.is_empty()) {
            self.register_imported(reading).await?;
        }
        progress.add_total(readings.iter().map(|reading| reading.used_bytes).sum());
        for shelf in shelves.values() {
            let mut targets = Vec::new();
            for mapping in mappings.iter().filter(|mapping| mapping.from == shelf.name) {
                // Access rules, notifications and lifecycle rules are the other site's business.
                let copy_settings = |bucket: &mut Bucket| {
                    if let Some(theirs) = &shelf.record {
                        (bucket.versioning, bucket.object_lock) = (theirs.versioning, theirs.object_lock);
                    }
                };
                targets.push((self.bucket_or_new(&mapping.bucket, copy_settings).await?, &*mapping.prefix));
            }
            self.import_bucket(shelf, &targets, &mut report, progress).await?;
        }
        Ok(report)
    }

    async fn import_bucket(
        &self,
        shelf: &Shelf,
        targets: &[(Bucket, &str)],
        report: &mut Imported,
        progress: &Progress,
    ) -> Result<(), ImportError> {
        let mut found =
            FoundBucketReport { name: shelf.name.clone(), objects: 0, bytes: 0, mapped: !targets.is_empty() };
        let mut page = shelf.page(self.catalog.read(), "").await?;
        while let Some((last, _)) = page.keys.last_key_value() {
            for (fate, version) in page.versions().map(|(_, row, version)| (row.fate, version)) {
                match &version.object {
                    Some(object) if fate.exists() => {
                        (found.objects, found.bytes) = (found.objects + 1, found.bytes.saturating_add(object.size));
                        progress.advance(object.size);
                    }
                    _ if fate == Fate::Lacking && found.mapped => report.incomplete.add(version),
                    _ => {}
                }
            }
            for (bucket, prefix) in targets {
                self.admit(bucket, arrivals(&page, bucket, prefix), report).await?;
            }
            page = shelf.page(self.catalog.read(), last).await?;
        }
        report.buckets.push(found);
        Ok(())
    }
}

fn one_site(readings: &[Reading], own: Uuid) -> Result<Uuid, ImportError> {
    let refuse =
        |reading: &Reading, why: &str| Err(ImportError::Refused(format!("cartridge {}{why}", reading.barcode)));
    let mut found = None;
    for reading in readings {
        match (reading.site, reading.problems.first()) {
            (Some(site), _) if site == own => {
                return refuse(reading, " is this site's own; `tapewell rebuild --roll-forward` reads it");
            }
            (Some(site), _) if *found.get_or_insert(site) != site => {
                return refuse(reading, " is of a third site; import one at a time");
            }
            (None, None) => {
                return refuse(reading, " holds no Tapewell manifests; `tapewell import ltfs` takes any LTFS volume");
            }
            _ => {}
        }
    }
    match (found, readings.first()) {
        (Some(site), _) => Ok(site),
        (None, Some(reading)) => refuse(reading, &format!(": {}", reading.summary())),
        (None, None) => Err(ImportError::Refused("no cartridge was named".into())),
    }
}

/// A bucket without versioning takes only the latest version of a key, and no delete marker.
fn arrivals(page: &Page, bucket: &Bucket, prefix: &str) -> Vec<Arrival> {
    let arrival = |(key, found): (&String, &Key)| {
        // What was overwritten over there stays so, even if its replacement is on a cartridge that is not here.
        let live = found.rows.iter().filter(|row| row.fate == Fate::Live);
        let (mut versions, mut blobs) = (Vec::new(), HashMap::new());
        for row in live.take(if bucket.versioning.is_some() { usize::MAX } else { 1 }) {
            let Some(mut version) = row.candidate.version.clone() else { continue };
            if let Some((object, number)) = version.object.as_mut().zip(row.content) {
                // The other site may have given one id to different bytes.
                object.blob = Id(number as i64);
                blobs.extend(found.contents[number].located.clone().map(|located| (object.blob, located)));
            }
            versions.extend(Some(version).filter(|it| it.object.is_some() || bucket.versioning.is_some()));
        }
        versions.reverse();
        (!versions.is_empty()).then(|| Arrival { key: format!("{prefix}{key}"), versions, blobs })
    };
    page.keys.iter().filter_map(arrival).collect()
}
