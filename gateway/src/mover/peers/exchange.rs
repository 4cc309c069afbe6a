//! Telling the other nodes of this one's drives, and learning of theirs. Reports travel only when they change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Peer, Peers, Report};
use crate::catalog::{CatalogError, nodes};
use crate::model::NodeState;
use crate::mover::Context;

const INTERVAL: Duration = Duration::from_millis(400);

pub(in crate::mover) async fn keep_exchanging(context: Context) {
    let rounds = async {
        let mut published = String::new();
        loop {
            tokio::time::sleep(INTERVAL).await;
            if let Err(error) = exchange(&context, &mut published).await {
                tracing::debug!(%error, "the other nodes could not be heard");
            }
        }
    };
    context.board.stopping().run_until_cancelled(rounds).await;
}

/// `published` is this node's last report.
pub(in crate::mover) async fn exchange(context: &Context, published: &mut String) -> Result<(), CatalogError> {
    let (catalog, db) = (&context.catalog, context.catalog.read());
    let report = Report::of(&context.board.lock());
    let report = serde_json::to_string(&report)?;
    if report != *published {
        let (node, text) = (context.node.clone(), report.clone());
        catalog.write(move |tx| async move { nodes::publish(&tx, &node, &text).await }).await?;
        *published = report;
    }

    let mut peers = BTreeMap::new();
    for node in nodes::all(db).await?.into_iter().filter(|node| node.name != context.node) {
        let known = context.board.lock().peers.nodes.get(&node.name).cloned();
        let report = match known.filter(|known| known.revision == node.revision) {
            Some(known) => known.report,
            None => {
                let text = nodes::report(db, &node.name).await?;
                Arc::new(text.as_deref().map_or_else(|| Ok(Report::default()), serde_json::from_str)?)
            }
        };
        peers.insert(node.name, Peer { running: node.state == NodeState::Running, revision: node.revision, report });
    }

    let mut claims = nodes::claims(db).await?;
    if !context.surplus(&claims).is_empty() {
        let context = context.clone();
        catalog.write(move |tx| async move { context.release_surplus(&tx).await }).await?;
    }
    claims.retain(|claim| claim.node != context.node);
    let mut board = context.board.lock();
    if board.peers.claims != claims {
        context.board.wake();
    }
    board.peers = Peers { nodes: peers, claims };
    Ok(())
}
