//! The cartridges as they stand, and what can be done with them. It only steers: nothing is decided from it alone.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Step;
use crate::catalog::cartridges::{self, Cartridge};
use crate::catalog::lanes::Lane;
use crate::catalog::recopies::Shunned;
use crate::catalog::{CatalogError, pool_samples};
use crate::config::TapeKeys;
use crate::model::{CartridgeState, DEFAULT_POOL};
use crate::mover::board::Unreachable;
use crate::mover::{Context, HardwareError};

const SAMPLE_EVERY: Duration = Duration::from_hours(1);
const SAMPLES_KEPT: Duration = Duration::from_hours(30 * 24);

pub(crate) struct Survey {
    /// By barcode.
    pub(crate) cartridges: Vec<Cartridge>,
    /// Those that are in a library but cannot be mounted, and why.
    failing: BTreeMap<String, String>,
    /// Those that no drive here writes.
    unwritable: Shunned,
    has_key: bool,
}

impl Survey {
    pub(super) async fn take(context: &Context) -> Result<Self, CatalogError> {
        let cartridges = cartridges::all(context.catalog.read()).await?;
        let has_key = TapeKeys::load(&context.tape_key_file).is_ok_and(|keys| keys.current().is_some());
        let (mut failing, mut unwritable) = (BTreeMap::new(), Shunned::new());
        let board = context.board.lock();
        for Cartridge { barcode, .. } in cartridges.iter().filter(|cartridge| cartridge.present) {
            match board.reach(barcode) {
                Ok(_) if !board.can_write(barcode) => drop(unwritable.insert(barcode.clone())),
                Err(cause @ (Unreachable::NoDrive(_) | Unreachable::Failing(_))) => {
                    failing.insert(barcode.clone(), cause.to_string());
                }
                // Another node may have it.
                _ => {}
            }
        }
        drop(board);
        Ok(Self { cartridges, failing, unwritable, has_key })
    }

    pub(crate) fn get(&self, barcode: &str) -> Option<&Cartridge> {
        self.cartridges
            .binary_search_by(|it| it.barcode.as_str().cmp(barcode))
            .ok()
            .map(|index| &self.cartridges[index])
    }

    pub(in crate::mover) fn shunned(&self) -> Shunned {
        self.failing.keys().cloned().collect()
    }

    /// Why a cartridge cannot be read, as the rest of a sentence that begins with its barcode.
    pub(crate) fn obstacle_to_reading(&self, barcode: &str) -> Option<String> {
        match self.get(barcode).filter(|cartridge| !cartridge.present) {
            Some(Cartridge { location: Some(location), .. }) => {
                Some(format!("is in no library (location: {location})"))
            }
            Some(_) => Some("is in no library".to_owned()),
            None => self.failing.get(barcode).map(|cause| format!("cannot be mounted: {cause}")),
        }
    }

    /// A cartridge at hand that may hold deletions which the catalogue does not remember.
    pub(crate) fn next_to_index(&self) -> Option<&Cartridge> {
        self.cartridges.iter().find(|it| it.is_unindexed() && self.obstacle_to_reading(&it.barcode).is_none())
    }

    /// The cartridges in a library that take writes.
    pub(crate) fn writable(&self) -> impl Iterator<Item = &Cartridge> {
        use CartridgeState::{Blank, Formatting, Open};
        let takes_more = |it: &&Cartridge| it.present && matches!(it.state, Blank | Formatting | Open);
        self.cartridges.iter().filter(takes_more).filter(|cartridge| !self.unwritable.contains(&cartridge.barcode))
    }

    fn blanks_in(&self, pool: &str) -> usize {
        self.writable().filter(|it| it.state == CartridgeState::Blank && it.pool_name() == pool).count()
    }

    /// Why one object cannot get a copy in each of these lanes.
    pub(crate) fn obstacle_to_writing(&self, lanes: &[Lane]) -> Option<String> {
        if !self.has_key && lanes.iter().any(Lane::is_encrypted) {
            return Some(HardwareError::NoKey.to_string());
        }
        self.lane_without_cartridge(lanes).map(no_blank_for)
    }

    /// Each lane that has no open cartridge needs a blank one of its own.
    pub(crate) fn lane_without_cartridge<'a>(&self, lanes: &'a [Lane]) -> Option<&'a Lane> {
        let mut taken: BTreeMap<&str, usize> = BTreeMap::new();
        let mut unopened = lanes.iter().filter(|lane| !self.writable().any(|it| it.lane().as_ref() == Some(*lane)));
        unopened.find(|lane| {
            let taken = taken.entry(lane.pool_name()).or_default();
            *taken += 1;
            *taken > self.blanks_in(lane.pool_name())
        })
    }

    /// Why a batch cannot be written to a lane now.
    pub(crate) fn obstacle_to_lane(&self, lane: &Lane) -> Option<String> {
        self.obstacle_to_writing(std::slice::from_ref(lane)).or_else(|| {
            let serves = |it: &&Cartridge| it.lane().map_or(it.pool_name() == lane.pool_name(), |own| own == *lane);
            let causes: Option<Vec<_>> =
                self.writable().filter(serves).map(|it| self.failing.get(&it.barcode)).collect();
            Some(format!("no cartridge with room can be mounted: {}", causes?.first()?))
        })
    }

    /// Whether what is live on a cartridge seems to have somewhere else to go.
    pub(crate) fn has_room_for(&self, source: &Cartridge) -> bool {
        let takes_it = |it: &Cartridge| {
            it.state == CartridgeState::Blank
                || it.copy == source.copy && it.capacity_bytes.saturating_sub(it.used_bytes) > source.live_bytes
        };
        !source.holds_objects || self.writable().any(|it| it.barcode != source.barcode && takes_it(it))
    }

    /// What the cartridges of each pool hold, wherever they are. Those that a repack has emptied count as free.
    pub(crate) fn used_by_pool(&self) -> BTreeMap<String, u64> {
        let mut used = BTreeMap::new();
        for cartridge in self.cartridges.iter().filter(|cartridge| cartridge.holds_our_data()) {
            *used.entry(cartridge.pool_name().to_owned()).or_default() += cartridge.used_bytes;
        }
        used
    }
}

pub(in crate::mover) fn no_blank_for(lane: &Lane) -> String {
    match (lane.pool_name(), lane.copy) {
        (DEFAULT_POOL, copy) => format!("no blank cartridge is left for copy {copy}; add some to the library"),
        (pool, copy) => format!(
            "no blank cartridge is left in pool {pool} for copy {copy}; \
             give it some with `tapewell cartridge assign {pool} BARCODE`"
        ),
    }
}

impl Step<'_> {
    pub(super) async fn sample_pools(&mut self, sampled_at: &mut Option<Instant>) -> Result<(), CatalogError> {
        let (now, used) = (self.context.catalog.now(), self.survey.used_by_pool());
        if used.is_empty() || sampled_at.is_some_and(|at| at.elapsed() < SAMPLE_EVERY) {
            return Ok(());
        }
        let (fresh, stale) = (now.earlier_by(SAMPLE_EVERY / 2), now.earlier_by(SAMPLES_KEPT));
        self.context
            .catalog
            .write(move |tx| async move { pool_samples::record(&tx, &used, fresh, stale).await })
            .await?;
        *sampled_at = Some(Instant::now());
        Ok(())
    }
}
