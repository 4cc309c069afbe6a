//! What the other nodes' drives can do, and which cartridges they have.
//!
//! Each node schedules its own drives from the site's queues. It claims a cartridge in the catalogue before it fetches
//! it, and passes the fence again once it has it. A drive belongs to one node, so from then on no other can write to
//! that cartridge, however long this one is paused: it would have to come out of the drive first.

mod claims;
mod exchange;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(super) use self::claims::is_worth_another_node;
pub(super) use self::exchange::{exchange, keep_exchanging};
use super::board::{State, Unreachable};
use super::report::{Attention, LibraryReport, Place};
use crate::catalog::cartridges::Cartridge;
use crate::catalog::nodes::Claim;
use crate::catalog::tape_queue::Lane;

/// What a node tells the others.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Report {
    pub(crate) libraries: Vec<LibraryReport>,
    pub(crate) attention: Vec<Attention>,
    cartridges: BTreeMap<String, Sighting>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Sighting {
    place: Place,
    /// Why that node cannot mount it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    hindrance: Option<String>,
}

/// Empty on a site of one node.
#[derive(Default)]
pub(super) struct Peers {
    nodes: BTreeMap<String, Peer>,
    /// Of other nodes.
    claims: Vec<Claim>,
}

#[derive(Clone)]
struct Peer {
    running: bool,
    revision: u64,
    report: Arc<Report>,
}

impl Report {
    fn of(board: &State) -> Self {
        let places = board.libraries.values().flat_map(|library| &library.places);
        let sighting = |(barcode, place): (&String, &Place)| {
            let hindrance = board.reach_here(barcode).err().map(|cause| cause.to_string());
            (barcode.clone(), Sighting { place: place.clone(), hindrance })
        };
        let mut attention = board.attention();
        attention.sort();
        Self { libraries: board.library_reports(), attention, cartridges: places.map(sighting).collect() }
    }

    fn drives(&self) -> impl Iterator<Item = &super::DriveReport> {
        self.libraries.iter().flat_map(|library| &library.drives)
    }
}

impl Peers {
    fn running(&self) -> impl Iterator<Item = (&String, &Report)> {
        self.nodes.iter().filter(|(_, peer)| peer.running).map(|(name, peer)| (name, &*peer.report))
    }

    /// What keeps this node from a cartridge that another has claimed, or has in a drive.
    pub(super) fn hold_on(&self, barcode: &str) -> Option<Unreachable> {
        let claimant = self.claims.iter().find(|claim| claim.barcode == barcode).map(|claim| &claim.node);
        let has_it = |report: &Report| report.drives().any(|drive| drive.barcode.as_deref() == Some(barcode));
        let node = claimant.or_else(|| self.running().find(|(_, report)| has_it(report)).map(|(name, _)| name))?;
        let sighting = self.nodes.get(node).and_then(|peer| peer.report.cartridges.get(barcode));
        Some(match sighting.and_then(|sighting| sighting.hindrance.as_ref()) {
            Some(cause) => Unreachable::Failing(format!("on node {node}, {cause}")),
            None => Unreachable::Elsewhere(node.clone()),
        })
    }

    /// What is to be said of a cartridge that this node cannot mount, for the reason `here`.
    pub(super) fn instead(&self, barcode: &str, here: Unreachable) -> Unreachable {
        let sightings = self.nodes.iter().filter_map(|(node, peer)| {
            Some((!peer.running, peer.report.cartridges.get(barcode)?.hindrance.as_ref(), node))
        });
        match (sightings.min(), here) {
            (Some((false, None, node)), _) => Unreachable::Elsewhere(node.clone()),
            (Some((false, Some(cause), node)), Unreachable::Absent) => {
                Unreachable::Failing(format!("on node {node}, {cause}"))
            }
            (Some((true, _, node)), Unreachable::Absent) => {
                Unreachable::Failing(format!("its library is attached to node {node}, which is not running"))
            }
            (_, here) => here,
        }
    }

    /// Whether a drive is that of a node which has gone, so that the robot may try to take its cartridge.
    fn is_deserted(&self, drive: &str) -> bool {
        let has_it = |report: &Report| report.drives().any(|known| known.name == drive);
        self.nodes.values().any(|peer| has_it(&peer.report)) && !self.running().any(|(_, report)| has_it(report))
    }

    pub(super) fn place_of(&self, barcode: &str) -> Option<Place> {
        let sightings =
            self.nodes.values().filter_map(|peer| Some((peer.running, peer.report.cartridges.get(barcode)?)));
        sightings.max_by_key(|(running, _)| *running).map(|(_, sighting)| sighting.place.clone())
    }

    pub(super) fn report_of(&self, node: &str) -> Option<Arc<Report>> {
        self.nodes.get(node).map(|peer| Arc::clone(&peer.report))
    }
}

impl State {
    /// Whether a lane's next batch is for other nodes. Unless `ample` is due, one node writes at a time, and a cartridge
    /// that is open anywhere is filled before a blank one is begun.
    pub(super) fn is_left_to_others(
        &self,
        lane: &Lane,
        ample: bool,
        writable: &[Cartridge],
        blank: &[Cartridge],
    ) -> bool {
        if self.peers.nodes.is_empty() {
            return false;
        }
        let here = |cartridge: &Cartridge| self.reach(&cartridge.barcode).is_ok() && self.can_write(&cartridge.barcode);
        let elsewhere =
            |cartridge: &Cartridge| matches!(self.reach(&cartridge.barcode), Err(Unreachable::Elsewhere(_)));
        let open = || writable.iter().filter(|open| open.lane().as_ref() == Some(lane));
        let is_written = self.peers.claims.iter().any(|claim| claim.lane.as_ref() == Some(lane));
        let blank = || blank.iter().filter(|blank| blank.pool_name() == lane.pool_name());
        if open().any(here) {
            is_written && !ample
        } else if blank().any(here) {
            (is_written || open().any(elsewhere)) && !ample
        } else {
            is_written || open().chain(blank()).any(elsewhere)
        }
    }

    /// A stranded cartridge may never come out of its drive, so writes wait for one only if there is no blank.
    pub(super) fn shun_stranded(&self, writable: &mut Vec<Cartridge>, blank: &[Cartridge]) {
        let has_blank = |pool: &str| blank.iter().any(|it| it.pool_name() == pool && self.reach(&it.barcode).is_ok());
        writable.retain(|cartridge| !(self.is_stranded(&cartridge.barcode) && has_blank(cartridge.pool_name())));
    }

    /// Whether a cartridge was left in the drive of a node that has gone, perhaps in mid-write.
    pub(super) fn is_stranded(&self, barcode: &str) -> bool {
        let is_own = |name: &String| self.drives.iter().any(|drive| drive.name == *name);
        self.libraries.values().any(|library| {
            matches!(library.places.get(barcode), Some(Place::Drive(name)) if !is_own(name) && self.peers.is_deserted(name))
        })
    }
}
