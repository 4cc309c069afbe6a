//! Where one object's copies are.

use serde::{Deserialize, Serialize};

use super::{ObjectError, Store};
use crate::catalog::restores::{self, RestoreState};
use crate::catalog::tape_extents::{self, Source};
use crate::catalog::{cache_extents, changes, damage, pins, survey, tape_queue, versions};
use crate::model::{CartridgeState, StorageClass, Time};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Whereabouts {
    pub bucket: String,
    pub key: String,
    pub version_id: Option<String>,
    pub size: u64,
    pub etag: String,
    pub class: StorageClass,
    pub modified: Time,
    /// Whether every required copy is synced.
    pub on_tape: bool,
    /// Whether some of it can be read from nowhere.
    pub damaged: bool,
    /// Whether tape has lost some of it, which only the cache has until the repair is written.
    #[serde(default)]
    pub cache_only: bool,
    /// Whether a policy keeps it in the cache.
    pub pinned: bool,
    /// Without stubs.
    pub cached_bytes: u64,
    pub restoring: bool,
    pub restored_until: Option<Time>,
    pub copies: Vec<CopyReport>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CopyReport {
    pub copy: u8,
    pub complete: bool,
    /// Whether some of it could not be read.
    pub damaged: bool,
    /// More than one if the copy spans cartridges.
    pub segments: Vec<SegmentReport>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SegmentReport {
    pub barcode: String,
    pub present: bool,
    pub cartridge_state: CartridgeState,
    /// The file on the volume, which for a packed object is its pack.
    pub path: String,
    pub block: u64,
    /// Within the object.
    pub offset: u64,
    pub length: u64,
    pub written_at: Time,
}

impl Store {
    /// Describes the version of a key that S3 calls `version_id`, or else its latest.
    pub async fn whereabouts(
        &self,
        bucket: &str,
        key: &str,
        version_id: Option<&str>,
    ) -> Result<Whereabouts, ObjectError> {
        let db = self.catalog.read();
        let located = versions::locate(db, bucket, key, version_id).await?.ok_or(ObjectError::NoSuchBucket)?;
        let version = located.entry.ok_or(ObjectError::NoSuchKey)?.version;
        let object = version.object.ok_or(ObjectError::NoSuchKey)?;

        let pending = tape_queue::pending_copies(db, object.blob).await?;
        let sources = tape_extents::sources(db, object.blob).await?;
        let mut numbers: Vec<u8> =
            sources.iter().map(|source| source.extent.copy).chain(pending.iter().copied()).collect();
        numbers.sort_unstable();
        numbers.dedup();
        let bad = damage::of(db, object.blob).await?;
        let copies = numbers.into_iter().map(|copy| CopyReport {
            copy,
            complete: !pending.contains(&copy),
            damaged: bad.iter().any(|(damaged, _)| *damaged == copy),
            segments: sources.iter().filter(|source| source.extent.copy == copy).map(segment).collect(),
        });
        let gaps = cache_extents::missing(db, object.blob, 0..object.size, usize::MAX).await?;
        let restore = restores::state(db, version.id, self.catalog.now()).await?;
        let damaged = damage::is_lost(db, object.blob).await?;
        Ok(Whereabouts {
            bucket: version.bucket,
            key: version.key,
            version_id: version.version_id,
            size: object.size,
            etag: object.etag,
            class: object.class,
            modified: version.modified,
            on_tape: survey::is_safe(db, object.blob).await?
                && pending.is_empty()
                && changes::queued_creations(db, &[version.id]).await?.is_empty(),
            damaged,
            cache_only: !damaged && damage::has_losses(db, object.blob).await?,
            pinned: pins::is_pinned(db, object.blob).await?,
            cached_bytes: object.size - gaps.iter().map(|gap| gap.end - gap.start).sum::<u64>(),
            restoring: restore == Some(RestoreState::Ongoing),
            restored_until: if let Some(RestoreState::Restored { expires }) = restore { Some(expires) } else { None },
            copies: copies.collect(),
        })
    }
}

fn segment(Source { extent, present, state }: &Source) -> SegmentReport {
    SegmentReport {
        barcode: extent.barcode.clone(),
        present: *present,
        cartridge_state: *state,
        path: extent.path.clone(),
        block: extent.start.block,
        offset: extent.range.start,
        length: extent.range.end - extent.range.start,
        written_at: extent.written_at,
    }
}
