//! What the archive classes ask of a reader: a restore first.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::key_write::KeyWrite;
use super::{ObjectError, Store};
use crate::catalog::restores::{self, Request, Requested, RestoreState};
use crate::catalog::versions::Entry;
use crate::model::{Bucket, EventKind, Id, Origin, StorageClass, Tier};

pub(crate) const RESTORE_DAYS: RangeInclusive<u32> = 1..=36_500;

/// A restore of an `INTELLIGENT_TIERING` object is a prefetch.
fn is_restorable(class: StorageClass) -> bool {
    class.needs_restore() || class == StorageClass::IntelligentTiering
}

fn restorable_id(entry: &Entry) -> Option<Id> {
    entry.object().filter(|object| is_restorable(object.class)).map(|_| entry.version.id)
}

impl Store {
    /// Asks for a version to be brought to the cache and kept there for `days`.
    pub(crate) async fn request_restore(
        &self,
        bucket: &Bucket,
        key: &str,
        version_id: Option<&str>,
        tier: Tier,
        days: u32,
        origin: Origin,
    ) -> Result<Requested, ObjectError> {
        let request = async move |write: KeyWrite| {
            let entry = write.entry.as_ref().ok_or(ObjectError::NoSuchKey)?;
            let object = entry.object().ok_or(ObjectError::NoSuchKey)?;
            let version = restorable_id(entry).ok_or(ObjectError::NotRestorable(object.class))?;
            let request = Request { version, blob: object.blob, size: object.size, tier, days };
            let requested = restores::request(&write.tx, request).await?;
            if requested == Requested::Started {
                write.notify(EventKind::RestoreRequested, &entry.version, Some(&origin)).await?;
            }
            Ok(requested)
        };
        self.write_key(bucket, key, version_id, request).await.inspect(|_| self.mover.wake())
    }

    /// Costs no statement for an object of another class.
    pub(crate) async fn restore_state(&self, entry: &Entry) -> Result<Option<RestoreState>, ObjectError> {
        let Some(version) = restorable_id(entry) else { return Ok(None) };
        Ok(restores::state(self.catalog.read(), version, self.catalog.now()).await?)
    }

    /// The state of each of `entries` that is being restored or is restored.
    pub(crate) async fn restore_states(&self, entries: &[Entry]) -> Result<HashMap<Id, RestoreState>, ObjectError> {
        let versions: Vec<Id> = entries.iter().filter_map(restorable_id).collect();
        Ok(restores::states(self.catalog.read(), &versions, self.catalog.now()).await?)
    }
}

/// An archived object is refused until it is restored, even while the cache still has it, as on AWS.
pub(crate) fn check_readable(class: StorageClass, restore: Option<RestoreState>) -> Result<(), ObjectError> {
    if class.needs_restore() && !matches!(restore, Some(RestoreState::Restored { .. })) {
        return Err(ObjectError::NotRestored(class));
    }
    Ok(())
}
