//! Pages of objects for the operator: by key with where each is, or by their place on a cartridge.

use std::collections::HashMap;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{ObjectError, Store};
use crate::catalog::changes;
use crate::catalog::listing::Selection;
use crate::catalog::restores::{self, RestoreState};
use crate::catalog::versions::{self, Entry};
use crate::catalog::{CatalogError, cartridges, survey};
use crate::model::{Id, StorageClass, Time, Version};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Folder {
    /// Whole prefixes, each ending in `/`.
    pub(crate) folders: Vec<String>,
    pub(crate) objects: Vec<ListedObject>,
    /// If there is more, what to give as `after`.
    pub(crate) next: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ListedObject {
    pub(crate) key: String,
    pub(crate) size: u64,
    pub(crate) class: StorageClass,
    pub(crate) modified: Time,
    pub(crate) on_tape: bool,
    #[serde(default)]
    pub(crate) damaged: bool,
    #[serde(default)]
    pub(crate) cache_only: bool,
    pub(crate) barcodes: Vec<String>,
    pub(crate) cached_bytes: u64,
    pub(crate) restoring: bool,
    pub(crate) restored_until: Option<Time>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub(crate) objects: Vec<HeldObject>,
    pub(crate) next: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct HeldObject {
    pub(crate) bucket: String,
    pub(crate) key: String,
    pub(crate) version_id: String,
    pub(crate) size: u64,
    /// Less than `size` if the object continues on another cartridge.
    pub(crate) length: u64,
    pub(crate) block: i64,
    pub(crate) written_at: Time,
}

/// A place in a cartridge's contents, as [`Contents::next`] gives it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bookmark([i64; 3]);

impl FromStr for Bookmark {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        let mut numbers = text.splitn(3, '-');
        let mut next = || numbers.next().unwrap_or_default().parse();
        Ok(Self([next()?, next()?, next()?]))
    }
}

impl Store {
    pub(crate) async fn browse(&self, bucket: &str, selection: Selection<'_>) -> Result<Folder, ObjectError> {
        let page = self.list_objects(&self.bucket(bucket).await?, selection).await?;
        let blobs: Vec<Id> = page.entries.iter().filter_map(Entry::object).map(|object| object.blob).collect();
        let presences = survey::presence(self.catalog.read(), &blobs).await?;
        let ids: Vec<Id> = page.entries.iter().map(|entry| entry.version.id).collect();
        let unrecorded = changes::queued_creations(self.catalog.read(), &ids).await?;
        let restores = restores::states(self.catalog.read(), &ids, self.catalog.now()).await?;
        let objects = page.entries.into_iter().filter_map(|Entry { version, .. }| {
            let object = version.object?;
            let presence = presences.get(&object.blob).cloned().unwrap_or_default();
            let restore = restores.get(&version.id).copied();
            Some(ListedObject {
                key: version.key,
                size: object.size,
                class: object.class,
                modified: version.modified,
                on_tape: presence.archived && !unrecorded.contains(&version.id),
                damaged: presence.is_lost,
                cache_only: presence.has_losses && !presence.is_lost,
                barcodes: presence.barcodes,
                cached_bytes: presence.cached_bytes.min(object.size),
                restoring: restore == Some(RestoreState::Ongoing),
                restored_until: if let Some(RestoreState::Restored { expires }) = restore {
                    Some(expires)
                } else {
                    None
                },
            })
        });
        Ok(Folder { folders: page.prefixes, objects: objects.collect(), next: page.next })
    }

    /// The versions that still exist, in tape order. `None` if the site has never seen the cartridge.
    pub(crate) async fn contents(
        &self,
        barcode: &str,
        after: Option<Bookmark>,
        limit: usize,
    ) -> Result<Option<Contents>, CatalogError> {
        let db = self.catalog.read();
        if cartridges::get(db, barcode).await?.is_none() {
            return Ok(None);
        }
        let mut places = survey::placements(db, barcode, after.map_or([-1; 3], |after| after.0), limit + 1).await?;
        let is_last_page = places.len() <= limit;
        places.truncate(limit);
        let next = places
            .last()
            .filter(|_| !is_last_page)
            .map(|last| format!("{}-{}-{}", last.block, last.byte_offset, last.blob));

        let mut by_blob: HashMap<Id, Vec<(Version, u64)>> = HashMap::new();
        for version in versions::by_blobs(db, &places.iter().map(|place| place.blob).collect::<Vec<_>>()).await? {
            if let Some((blob, size)) = version.object.as_ref().map(|object| (object.blob, object.size)) {
                by_blob.entry(blob).or_default().push((version, size));
            }
        }
        let objects = places.iter().flat_map(|place| {
            by_blob.get(&place.blob).into_iter().flatten().map(|(version, size)| HeldObject {
                bucket: version.bucket.clone(),
                key: version.key.clone(),
                version_id: version.shown_id().to_owned(),
                size: *size,
                length: place.length,
                block: place.block,
                written_at: place.written_at,
            })
        });
        Ok(Some(Contents { objects: objects.collect(), next }))
    }
}
