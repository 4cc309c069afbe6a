//! Which cartridges are worth repacking.

use tapecore::drive::Media;

use crate::catalog::cartridges::Cartridge;
use crate::catalog::{CatalogError, Db, recopies, records, tape_extents};
use crate::config::UpkeepConfig;
use crate::model::CartridgeState;

/// About what an object's tar header, index entry and manifest lines take. Without it, a cartridge of tiny objects would
/// look sparse for ever.
const OVERHEAD_BYTES: u64 = 3 << 10;
/// The same for a record without data, which the closing manifest repeats.
const RECORD_BYTES: u64 = 512;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Thresholds {
    /// A full cartridge is sparse if less than this percentage of it is live.
    pub(crate) below: u8,
    pub(crate) suspect: bool,
    pub(crate) before_generation: u8,
}

impl Thresholds {
    pub(super) fn of(config: &UpkeepConfig) -> Self {
        Self {
            below: config.repack_below,
            suspect: config.repack_suspect,
            before_generation: config.repack_before_generation,
        }
    }

    /// One that is old is not used again.
    pub(crate) fn is_old(self, barcode: &str) -> bool {
        Media::from_barcode(barcode).is_some_and(|media| media.generation() < self.before_generation)
    }

    pub(crate) async fn selects(self, db: &Db, cartridge: &Cartridge) -> Result<bool, CatalogError> {
        let is_sparse = |live: u64| u128::from(live) * 100 < u128::from(cartridge.used_bytes) * u128::from(self.below);
        Ok(match cartridge.state {
            _ if !cartridge.holds_our_data() || cartridge.is_unread() => false,
            _ if self.is_old(&cartridge.barcode) => true,
            CartridgeState::Suspect => self.suspect,
            CartridgeState::Full if is_sparse(cartridge.live_bytes) => {
                let objects = OVERHEAD_BYTES * tape_extents::count_on(db, &cartridge.barcode).await?;
                let records = RECORD_BYTES * records::count_on(db, cartridge.volume.unwrap_or_default()).await?;
                // A copy that is not whole yet would begin again, and fill the next cartridge in the same way.
                let unfinished = recopies::bytes_written_to(db, &cartridge.barcode).await?;
                let live = cartridge.live_bytes + objects + records + unfinished;
                if !is_sparse(live) {
                    return Ok(false);
                }
                // An object moves whole, and leaves its other segments dead. Unless less is dead afterwards, their
                // cartridges would be next, and so on for ever.
                let continued = tape_extents::bytes_continued_from(db, &cartridge.barcode).await?;
                continued == 0 || live + continued < cartridge.used_bytes / 10 * 9
            }
            _ => false,
        })
    }
}
