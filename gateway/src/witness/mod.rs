//! What do a cartridge's records say that the catalogue does not? A rebuild enters the answer, and an erasure needs it
//! to be "nothing".

mod comparison;
mod facts;
pub(crate) mod fate;
mod verdict;

pub(crate) use self::comparison::{Comparison, Conclusion, LeaveToErase, carry};

use crate::catalog::cartridges::Cartridge;
use crate::layout::Site;
use crate::model::Id;

/// A volume's newest batch, if this catalogue did not begin it, as after a snapshot was restored.
pub(crate) fn batch_ahead(cartridge: &Cartridge, site: Site, index: &tapecore::ltfs::Index) -> Option<Id> {
    site.newest_batch(index).filter(|newest| Some(*newest) > cartridge.last_batch)
}
