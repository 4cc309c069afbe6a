//! Showing that this node is alive, and taking over from one that is not.
//!
//! No clock decides that. A node is lost once another has committed a lease's worth of heartbeats in a row without
//! seeing it commit anything. So nobody is blamed for an outage of the database, or by a node that was itself paused.

use std::collections::HashMap;
use std::time::Duration;

use super::setup::Setup;
use crate::catalog::nodes::{self, Node};
use crate::catalog::{Catalog, CatalogError, Company, Tx};
use crate::model::{Id, NodeState};

const INTERVAL: Duration = Duration::from_millis(500);

/// For how many heartbeats each incarnation has stood at its count of commits.
#[derive(Default)]
struct Watch(HashMap<(Id, u64), u32>);

impl Watch {
    /// How long each of `running` has been silent, at least.
    fn observe(&mut self, running: &[Node]) -> Vec<Duration> {
        let earlier = std::mem::take(&mut self.0);
        let silence = |node: &Node| {
            let position = (node.incarnation, node.commits);
            let beats = earlier.get(&position).map_or(0, |beats| beats + 1);
            self.0.insert(position, beats);
            INTERVAL * beats
        };
        running.iter().map(silence).collect()
    }
}

pub(super) async fn beat(catalog: Catalog, name: String) {
    let (mut watch, mut was_away) = (Watch::default(), false);
    loop {
        tokio::time::sleep(INTERVAL).await;
        let (name, mut carried) = (name.clone(), std::mem::take(&mut watch));
        let beaten = catalog.write(move |tx| async move {
            look_round(&tx, &name, &mut carried).await.map(|(company, lost)| (carried, company, lost))
        });
        match beaten.await {
            Ok((carried, company, lost)) => {
                watch = carried;
                catalog.fence().note_company(company);
                for node in lost {
                    tracing::warn!(node, "a node has fallen silent, and its work is taken over");
                }
                if std::mem::take(&mut was_away) {
                    tracing::info!("the catalogue is back");
                }
            }
            Err(CatalogError::Fenced) => return,
            Err(_) => was_away = true,
        }
    }
}

async fn look_round(tx: &Tx, name: &str, watch: &mut Watch) -> Result<(Company, Vec<String>), CatalogError> {
    nodes::mark_seen(tx, name).await?;
    let mut running = nodes::all(tx).await?;
    running.retain(|node| node.state == NodeState::Running);
    running.sort_by_key(|node| node.incarnation);
    let (mut alive, mut lost) = (Vec::new(), Vec::new());
    for (silence, node) in watch.observe(&running).into_iter().zip(running) {
        if silence >= Setup::of(&node)?.lease {
            nodes::retire(tx, &node.name, NodeState::Lost).await?;
            lost.push(node.name);
        } else {
            alive.push(node.name);
        }
    }
    let company = match alive.as_slice() {
        [_] => Company::Alone,
        [first, ..] if first == name => Company::Leading,
        _ => Company::Following,
    };
    Ok((company, lost))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Time;

    fn node(incarnation: i64, commits: u64) -> Node {
        let (name, setup, state) = (String::new(), String::new(), NodeState::Running);
        Node { name, incarnation: Id(incarnation), state, commits, seen_at: Time(0), setup, revision: 0 }
    }

    #[test]
    fn silence_is_counted_in_heartbeats_and_ends_with_a_commit_or_a_restart() {
        let mut watch = Watch::default();
        let mut beats = |nodes: &[Node]| {
            watch.observe(nodes).iter().map(|silence| silence.as_millis() / INTERVAL.as_millis()).collect::<Vec<_>>()
        };
        assert_eq!(beats(&[node(1, 5), node(2, 5)]), [0, 0]);
        assert_eq!(beats(&[node(1, 5), node(2, 6)]), [1, 0]);
        assert_eq!(beats(&[node(1, 5), node(2, 6)]), [2, 1]);
        assert_eq!(beats(&[node(1, 6), node(3, 6)]), [0, 0]);
    }
}
