//! Whether an object is on tape yet, for its owner to ask before deleting the original.

use std::collections::BTreeSet;

use super::{ObjectError, Store};
use crate::catalog::{damage, survey, tape_extents};
use crate::model::Object;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TapeState {
    /// Tape cannot give all of it.
    Pending,
    /// It can, and the policy asks for more copies.
    Partial,
    /// Every copy that the policy asks for is synced.
    Safe,
}

impl Store {
    /// The state, and the cartridges that hold any of the object.
    pub(crate) async fn tape_state(&self, object: &Object) -> Result<(TapeState, BTreeSet<String>), ObjectError> {
        // In this order, a copy that is recorded between the two statements cannot give "safe" without its cartridge.
        let archived = survey::is_safe(self.catalog.read(), object.blob).await?;
        let sources = tape_extents::sources(self.catalog.read(), object.blob).await?;
        // A copy is written from its first byte to its last.
        let has_whole_copy = sources.iter().any(|source| source.extent.range.end == object.size)
            && !damage::has_losses(self.catalog.read(), object.blob).await?;
        let state = match (has_whole_copy, archived) {
            (false, _) => TapeState::Pending,
            (true, false) => TapeState::Partial,
            (true, true) => TapeState::Safe,
        };
        Ok((state, sources.into_iter().map(|source| source.extent.barcode).collect()))
    }
}
