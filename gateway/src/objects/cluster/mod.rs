//! Being one of the nodes of a site whose catalogue is PostgreSQL. `docs/cluster.md` describes the design.

mod heartbeat;
mod join;
mod setup;
mod status;

use std::path::PathBuf;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

pub(super) use self::join::forget_all_nodes;
pub(crate) use self::join::forget_node;
pub use self::status::NodeReport;
use super::Store;
use crate::cache::Footprint;
use crate::catalog::{Catalog, CatalogError, nodes};
use crate::model::NodeState;

/// If the catalogue is away, the others find out when the lease ends.
const WAIT_TO_LEAVE: Duration = Duration::from_secs(5);
const WAIT_FOR_CACHE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    #[error("another node named {0} is running; give this one a name of its own with `node`")]
    NameTaken(String),
    #[error(
        "{} is not the cache that node {node} uses; mount the shared cache, or correct cache.path. \
         If that node is gone for good, run `tapewell node forget {node}`",
        path.display()
    )]
    OtherCache { path: PathBuf, node: String },
    #[error(
        "library {library} clashes with node {node}: {cause}. If that node is gone for good, run `tapewell node forget {node}`"
    )]
    Library { library: String, node: String, cause: String },
    #[error(
        "this node would make up a root key that node {0} does not know; set TAPEWELL_ACCESS_KEY and \
         TAPEWELL_SECRET_KEY, or copy root-key.json from that node's data_dir"
    )]
    NoRootKey(String),
    #[error("node {0} is running; stop it first")]
    Running(String),
    #[error("the site has no node named {0:?}")]
    Unknown(String),
    #[error("cannot use {}: {cause}", path.display())]
    Io { path: PathBuf, cause: std::io::Error },
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

pub(super) struct Membership {
    catalog: Catalog,
    name: String,
    footprint: Footprint,
    heartbeat: CancellationToken,
}

impl Membership {
    pub(super) async fn leave(&self) {
        let name = self.name.clone();
        self.depart(move |tx| async move { nodes::retire(&tx, &name, NodeState::Stopped).await }).await;
    }

    /// For a node that turned out to have the wrong cache, which the others must not be held to.
    pub(super) async fn withdraw(&self) {
        let name = self.name.clone();
        self.depart(move |tx| async move { nodes::forget(&tx, &name).await }).await;
    }

    async fn depart<F>(&self, record: impl FnOnce(crate::catalog::Tx) -> F + Send + 'static)
    where
        F: Future<Output = Result<(), CatalogError>> + Send + 'static,
    {
        self.heartbeat.cancel();
        if !matches!(tokio::time::timeout(WAIT_TO_LEAVE, self.catalog.write(record)).await, Ok(Ok(()))) {
            tracing::warn!("the other nodes could not be told that this one has stopped");
        }
    }
}

impl Store {
    /// Resolves if this node has lost its place in the site, after which it can only start afresh.
    pub(crate) async fn fenced(&self) {
        self.catalog.fence().shut().await;
    }

    /// Fails at once while the catalogue is known to be away, where a request would otherwise wait to find that out.
    pub(crate) fn check_catalog(&self) -> Result<(), CatalogError> {
        self.catalog.fence().check()
    }

    /// What keeps this node from taking writes, though the catalogue answers reads.
    pub(crate) async fn hindrance(&self) -> Option<&'static str> {
        let footprint = self.membership.as_ref()?.footprint.clone();
        if self.check_catalog().is_err() {
            return Some("the catalogue takes no writes from this node\n");
        }
        let seen = tokio::time::timeout(WAIT_FOR_CACHE, tokio::task::spawn_blocking(move || footprint.exists())).await;
        (!matches!(seen, Ok(Ok(Ok(true))))).then_some("the shared cache is not there\n")
    }
}
