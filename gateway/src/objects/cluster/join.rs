//! Joining a site, and being struck off it.

use std::path::PathBuf;
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::setup::{ROOT_KEY, Setup, at};
use super::{Membership, NodeError, heartbeat};
use crate::cache::Footprint;
use crate::catalog::nodes::{self, Node};
use crate::catalog::{Catalog, CatalogError, Company, Location, Tx, cartridges};
use crate::config::Config;
use crate::model::{Id, NodeState};

const WATCH_INTERVAL: Duration = Duration::from_millis(200);

struct Applicant {
    site: Uuid,
    name: String,
    cache: PathBuf,
    setup: Setup,
    /// The row of its name, from when that was seen to stand still.
    predecessor: Option<Node>,
}

impl Membership {
    /// Gives up what this node had claimed when it last stopped, so nothing may be claimed before. `None` on SQLite.
    pub(in crate::objects) async fn join(config: &Config, catalog: &Catalog) -> Result<Option<Self>, NodeError> {
        if !catalog.is_shared() {
            catalog.write(|tx| async move { nodes::release_work(&tx, None).await }).await?;
            return Ok(None);
        }
        let (name, cache, owned) = (config.node.clone(), config.cache.path.clone(), config.clone());
        let setup = blocking(move || Setup::new(&owned)).await?;
        let predecessor = named(nodes::all(catalog.read()).await?, &name);
        if let Some(node) = &predecessor
            && Setup::of(node)?.home != setup.home
            && is_alive(catalog, node).await?
        {
            return Err(NodeError::NameTaken(name));
        }

        let applicant =
            Applicant { site: catalog.site(), name: name.clone(), cache: cache.clone(), setup, predecessor };
        let (incarnation, company) = catalog.write(move |tx| async move { applicant.admit(&tx).await }).await?;
        catalog.fence().erect(&name, incarnation, config.node_lease, company);
        let heartbeat = CancellationToken::new();
        tokio::spawn(heartbeat.clone().run_until_cancelled_owned(heartbeat::beat(catalog.clone(), name.clone())));

        let footprint = Footprint::new(&cache, catalog.site(), &name, incarnation);
        let newest = footprint.clone();
        blocking(move || newest.sweep().map_err(at(&cache))).await.ok();
        Ok(Some(Self { catalog: catalog.clone(), name, footprint, heartbeat }))
    }
}

impl Applicant {
    /// Runs under the site's lock, so that of two nodes which start at once, the second is held to the first.
    async fn admit(self, tx: &Tx) -> Result<(Id, Company), NodeError> {
        let (own, others): (Vec<Node>, Vec<Node>) =
            nodes::all(tx).await?.into_iter().partition(|node| node.name == self.name);
        if let Some(own) = own.first().filter(|own| own.state == NodeState::Running)
            && Setup::of(own)?.home != self.setup.home
            && self.predecessor.as_ref().is_none_or(|seen| has_moved(seen, own))
        {
            return Err(NodeError::NameTaken(self.name));
        }
        for other in &others {
            self.agree_with(other).await?;
        }

        let incarnation = tx.next_id();
        let (footprint, cache) = (Footprint::new(&self.cache, self.site, &self.name, incarnation), self.cache.clone());
        blocking(move || footprint.leave().map_err(at(&cache))).await?;
        nodes::join(tx, &self.name, incarnation, &serde_json::to_string(&self.setup).map_err(CatalogError::from)?)
            .await?;
        forget_libraries(tx).await?;
        if others.iter().any(|other| other.state == NodeState::Running) {
            return Ok((incarnation, Company::Following));
        }
        // A catalogue that came from SQLite has claims in the name of a node that never had a row.
        nodes::release_work(tx, None).await?;
        Ok((incarnation, Company::Alone))
    }

    async fn agree_with(&self, other: &Node) -> Result<(), NodeError> {
        let (node, path) = (other.name.clone(), self.cache.clone());
        let footprint = Footprint::new(&path, self.site, &node, other.incarnation);
        if !blocking(move || footprint.is_or_was_there().map_err(at(&path))).await? {
            return Err(NodeError::OtherCache { path: self.cache.clone(), node });
        }
        for theirs in Setup::of(other)?.libraries {
            for ours in &self.setup.libraries {
                if let Some(cause) = ours.clash(&theirs, other.state == NodeState::Running) {
                    return Err(NodeError::Library { library: ours.name.clone(), node, cause });
                }
            }
        }
        if self.setup.settings.contains_key(ROOT_KEY) { Ok(()) } else { Err(NodeError::NoRootKey(node)) }
    }
}

/// Strikes off a node that is not running, so that it is no longer missed, nor others held to its settings.
pub(crate) async fn forget_node(config: &Config, name: &str) -> Result<(), NodeError> {
    let unknown = || NodeError::Unknown(name.to_owned());
    config.database.as_ref().ok_or_else(unknown)?;
    let catalog = Catalog::open(Location::of(config), None).await?;
    let forgetting = async {
        let seen = named(nodes::all(catalog.read()).await?, name).ok_or_else(unknown)?;
        let alive = is_alive(&catalog, &seen).await?;
        let forgotten = catalog.write(move |tx| async move {
            if alive || named(nodes::all(&tx).await?, &seen.name).is_some_and(|now| has_moved(&seen, &now)) {
                return Err(NodeError::Running(seen.name));
            }
            nodes::forget(&tx, &seen.name).await?;
            Ok(forget_libraries(&tx).await?)
        });
        forgotten.await
    };
    let outcome = forgetting.await;
    catalog.close().await;
    outcome
}

/// For a rebuild, which needs the site to itself, and after which the nodes may have another cache and other libraries.
pub(in crate::objects) async fn forget_all_nodes(catalog: &Catalog) -> Result<(), NodeError> {
    let seen = nodes::all(catalog.read()).await?;
    for node in &seen {
        if is_alive(catalog, node).await? {
            return Err(NodeError::Running(node.name.clone()));
        }
    }
    let forgotten = catalog.write(move |tx| async move {
        for node in nodes::all(&tx).await? {
            if node.state == NodeState::Running && seen.iter().all(|earlier| has_moved(earlier, &node)) {
                return Err(NodeError::Running(node.name));
            }
            nodes::forget(&tx, &node.name).await?;
        }
        Ok(())
    });
    forgotten.await
}

/// Marks the cartridges of a library that no node has any more as absent.
async fn forget_libraries(tx: &Tx) -> Result<(), CatalogError> {
    let mut known = Vec::new();
    for node in nodes::all(tx).await? {
        known.extend(Setup::of(&node)?.libraries.into_iter().map(|library| library.name));
    }
    for library in cartridges::libraries(tx).await?.iter().filter(|library| !known.contains(library)) {
        cartridges::record_inventory(tx, library, &[]).await?;
    }
    Ok(())
}

/// Watches a node that claims to be running for as long as its lease.
async fn is_alive(catalog: &Catalog, seen: &Node) -> Result<bool, CatalogError> {
    let deadline = Instant::now() + Setup::of(seen)?.lease;
    loop {
        match named(nodes::all(catalog.read()).await?, &seen.name).filter(|now| now.state == NodeState::Running) {
            Some(now) if has_moved(seen, &now) => return Ok(true),
            Some(_) if Instant::now() < deadline => tokio::time::sleep(WATCH_INTERVAL).await,
            _ => return Ok(false),
        }
    }
}

fn has_moved(before: &Node, now: &Node) -> bool {
    (before.incarnation, before.commits) != (now.incarnation, now.commits)
}

fn named(nodes: Vec<Node>, name: &str) -> Option<Node> {
    nodes.into_iter().find(|node| node.name == name)
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, NodeError> + Send + 'static,
) -> Result<T, NodeError> {
    tokio::task::spawn_blocking(work).await.unwrap_or(Err(CatalogError::Closed.into()))
}
