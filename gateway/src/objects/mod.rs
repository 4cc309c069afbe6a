//! What put, get, restore and delete mean, free of HTTP.

mod acknowledge;
pub(crate) mod archive_class;
pub(crate) mod browse;
mod buckets;
pub(crate) mod check;
mod clock;
mod cluster;
mod commit;
pub(crate) mod condition;
mod download;
mod drives;
mod error;
mod events;
mod eviction;
mod key_write;
mod keys;
pub(crate) mod lifecycle;
mod lock;
mod lookup;
pub(crate) mod multipart;
pub(crate) mod queues;
pub mod recovery;
mod remove;
mod replication;
mod restore_prefix;
mod revise;
#[cfg(test)]
mod simulation;
mod site;
mod status;
mod tape_state;
pub(crate) mod token;
mod upkeep;
mod whereabouts;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use crate::catalog::doubts::{Doubt, DoubtedVersion};
pub(crate) use clock::confirm_clock;
pub use clock::{ClockConfirmed, ClockError, ClockReport};
pub(crate) use cluster::forget_node;
pub use cluster::{NodeError, NodeReport};
pub(crate) use commit::Draft;
pub(crate) use drives::Errand;
pub use error::ObjectError;
pub use eviction::{Evicted, Scope};
pub use lifecycle::Doubts;
pub(crate) use lock::Governance;
pub(crate) use remove::{Deleted, Deletion};
pub use replication::{RemoteError, RemoteReport, ReplicationStatus};
pub use restore_prefix::Restored;
pub use status::{CartridgeReport, Status, Unarchived};
pub(crate) use tape_state::TapeState;
pub use upkeep::{
    CartridgeVerified, DamagedObject, Ejected, PolicyApplied, PolicyChange, PolicyList, PolicyReport, PoolRoom,
    RepackReport, RepackRequest, Room, UpkeepError, UpkeepStatus, Verified, VerifyScope,
};
pub use whereabouts::{CopyReport, SegmentReport, Whereabouts};

use crate::cache::Cache;
use crate::catalog::Catalog;
use crate::catalog::policies::Policies;
pub use crate::catalog::transfer::MoveError;
use crate::mover::Mover;
pub use crate::mover::{Activity, Attention, FlushError, LibraryReport, Place, ReadError, Severity};

/// A running site. Clones share it.
#[derive(Clone)]
pub struct Store(Arc<Parts>);

pub struct Parts {
    catalog: Catalog,
    cache: Cache,
    policies: Policies,
    mover: Mover,
    /// Absent on SQLite.
    membership: Option<cluster::Membership>,
    remotes: Vec<Arc<replication::Remote>>,
    hold_headers: bool,
    /// The names that a bucket may send notifications to.
    webhooks: Vec<String>,
    /// Ends the routine work in `chores`.
    stop: CancellationToken,
    chores: TaskTracker,
}

impl std::ops::Deref for Store {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0
    }
}
