//! What do a cartridge's records say that the catalogue does not? A rebuild enters the answer, and an erasure needs it
//! to be "nothing".

mod comparison;
mod facts;
pub(crate) mod fate;
mod verdict;

pub(crate) use self::comparison::{Comparison, Conclusion, LeaveToErase, carry};

use crate::catalog::cartridges::Cartridge;
use crate::layout::Site;

/// Whether a volume has a batch that this catalogue did not begin, as after a snapshot was restored.
pub(crate) fn is_ahead(cartridge: &Cartridge, site: Site, index: &tapecore::ltfs::Index) -> bool {
    site.newest_batch(index) > cartridge.last_batch
}
