//! The nodes, for the operator.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::setup::Setup;
use crate::catalog::{CatalogError, nodes};
use crate::model::{NodeState, Time};
use crate::objects::{Attention, LibraryReport, Store};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeReport {
    pub name: String,
    pub state: NodeState,
    /// Whether it is the one that answered.
    pub this: bool,
    /// Its `listen`.
    pub address: String,
    pub seen_at: Time,
    /// As they were last, if it is not running.
    pub libraries: Vec<LibraryReport>,
}

impl Store {
    /// Every node, and none on SQLite. What the others need seen to is added to `attention`.
    pub(in crate::objects) async fn nodes(
        &self,
        attention: &mut Vec<Attention>,
    ) -> Result<Vec<NodeReport>, CatalogError> {
        let Some(membership) = &self.membership else { return Ok(Vec::new()) };
        let (mut reports, mut settings) = (Vec::new(), BTreeMap::<String, BTreeSet<String>>::new());
        for node in nodes::all(self.catalog.read()).await? {
            let (setup, report) = (Setup::of(&node)?, self.mover.report_of(&node.name).unwrap_or_default());
            let nodes::Node { name, state, seen_at, .. } = node;
            if state == NodeState::Lost {
                attention.push(Attention::warning(format!(
                    "Node {name} has been silent since {seen_at}. Start it, or run `tapewell node forget {name}`."
                )));
            } else if state == NodeState::Running {
                let news: Vec<_> = report.attention.iter().filter(|item| !attention.contains(item)).collect();
                attention.extend(news.into_iter().map(|item| {
                    let mut item = item.clone();
                    item.message = format!("Node {name}: {}", item.message);
                    item
                }));
                for (setting, value) in setup.settings {
                    settings.entry(setting).or_default().insert(value);
                }
            }
            let this = name == membership.name;
            let libraries = if this { self.mover.libraries() } else { report.libraries.clone() };
            reports.push(NodeReport { name, state, this, address: setup.address, seen_at, libraries });
        }
        let differing = settings.into_iter().filter(|(_, values)| values.len() > 1);
        attention.extend(differing.map(|(setting, _)| {
            Attention::warning(format!("The nodes differ in {setting}. Make it the same on all, and restart them."))
        }));
        Ok(reports)
    }
}
