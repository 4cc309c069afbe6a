//! Whether an object is on tape yet, for its owner to ask before deleting the original.

use std::collections::BTreeSet;

use super::{ObjectError, Store};
use crate::catalog::{blobs, recopies, tape_extents};
use crate::model::Object;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TapeState {
    /// No whole copy is on tape.
    Pending,
    /// One is, and the policy asks for more.
    Partial,
    /// Every copy that the policy asks for is synced.
    Safe,
}

impl Store {
    /// The state, and the cartridges that hold any of the object.
    pub(crate) async fn tape_state(&self, object: &Object) -> Result<(TapeState, BTreeSet<String>), ObjectError> {
        // In this order, a copy that is recorded between the two statements cannot give "safe" without its cartridge.
        let archived = blobs::is_archived(self.catalog.read(), object.blob).await? == Some(true)
            && recopies::lacking_copies(self.catalog.read(), object.blob).await?.is_empty();
        let sources = tape_extents::sources(self.catalog.read(), object.blob).await?;
        // A copy is written from its first byte to its last.
        let has_whole_copy = sources.iter().any(|source| source.extent.range.end == object.size);
        let state = match (has_whole_copy, archived) {
            (false, _) => TapeState::Pending,
            (true, false) => TapeState::Partial,
            (true, true) => TapeState::Safe,
        };
        Ok((state, sources.into_iter().map(|source| source.extent.barcode).collect()))
    }
}
