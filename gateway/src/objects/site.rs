//! Starting and stopping a site.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::cluster::Membership;
use super::replication::Remote;
use super::{ClockError, FlushError, MoveError, NodeError, Parts, RemoteError, Store, clock};
use crate::cache::{Cache, CacheError};
use crate::catalog::policies::Policies;
use crate::catalog::{Catalog, CatalogError, Location, found, transfer};
use crate::config::Config;
use crate::model::Progress;
use crate::mover::{Mover, StartError};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("a rebuild of the catalogue was begun and not finished; run `tapewell rebuild` again")]
    Rebuilding,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Cache(#[from] CacheError),
    #[error(transparent)]
    Clock(#[from] ClockError),
    #[error(transparent)]
    Mover(#[from] StartError),
    #[error(transparent)]
    Node(#[from] NodeError),
    #[error(transparent)]
    Move(#[from] MoveError),
    #[error(transparent)]
    Remote(#[from] RemoteError),
}

impl Store {
    /// The caller makes sure that `data_dir` exists, and that no other process is using it.
    pub async fn open(config: &Config) -> Result<Self, OpenError> {
        transfer::check_side(config)?;
        let remotes =
            config.remotes.iter().map(|remote| Remote::new(remote, &config.node)).collect::<Result<_, _>>()?;
        let catalog = Catalog::open(Location::of(config), None).await?;
        if found::is_rebuilding(catalog.read()).await? {
            catalog.close().await;
            return Err(OpenError::Rebuilding);
        }
        if let Err(error) = clock::check_skew(catalog.clock().hold().as_ref()) {
            catalog.close().await;
            return Err(error.into());
        }
        catalog.clock().start_recording();
        let membership = Membership::join(config, &catalog).await?;
        let policies = Policies::new(&config.policy);
        let cache = Cache::open(&config.cache, &config.node, catalog.clone(), policies.clone()).await;
        if let (Err(_), Some(membership)) = (&cache, &membership) {
            membership.withdraw().await;
        }
        let cache = cache?;
        let mover = Mover::start(config, catalog.clone(), cache.clone()).await;
        if let (Err(_), Some(membership)) = (&mover, &membership) {
            membership.leave().await;
        }
        let mover = mover?;
        let (stop, chores) = (CancellationToken::new(), TaskTracker::new());
        chores.spawn(cache.clone().tend(stop.clone()));
        if membership.is_some() {
            chores.spawn(cache.clone().share_pins(stop.clone()));
        }
        let store = Self(Arc::new(Parts {
            catalog,
            cache,
            policies,
            mover,
            membership,
            remotes,
            hold_headers: config.recall.hold_headers,
            webhooks: config.webhooks.iter().map(|webhook| webhook.name.clone()).collect(),
            stop,
            chores,
        }));
        store.chores.spawn(store.clone().watch_clock());
        store.chores.spawn(store.clone().keep_lifecycles());
        for remote in &store.remotes {
            store.chores.spawn(Arc::clone(remote).keep_sending(store.clone()));
        }
        Ok(store)
    }

    /// Syncs the batches under way, returns every cartridge to its slot, and closes the catalogue.
    pub async fn shutdown(&self) {
        self.mover.stop().await;
        self.stop.cancel();
        self.chores.close();
        self.chores.wait().await;
        if let Some(membership) = &self.membership {
            membership.leave().await;
        }
        self.catalog.close().await;
    }

    /// Returns once every object and change that was acknowledged before the call is on tape. The writing goes on
    /// even if this is dropped, and after a restart.
    pub async fn flush(&self, progress: &Progress) -> Result<(), FlushError> {
        self.mover.flush(progress).await
    }
}
