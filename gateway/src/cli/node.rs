use super::{Context, Failure, output};
use crate::objects::{self, NodeReport, Status};

/// Work with the nodes of a site whose catalogue is PostgreSQL
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell node list
  tapewell node forget b")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the nodes, running or not
    List,
    /// Strike off a node that is gone for good. It needs the database but no server, and loses no data
    Forget { name: String },
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::List => context.report(&context.client()?.get::<Status>("/status")?.nodes, |nodes| {
                if nodes.is_empty() {
                    output::line("The catalogue is SQLite, so this is the only node.")
                } else {
                    show(nodes)
                }
            }),
            Action::Forget { name } => {
                tokio::runtime::Runtime::new()?.block_on(objects::forget_node(&context.config()?, &name))?;
                context.report(&serde_json::json!({ "forgotten": name }), |_| {
                    output::line(format_args!("Node {name} is no longer part of the site."));
                })
            }
        }
    }
}

pub(super) fn show(nodes: &[NodeReport]) {
    let rows = nodes.iter().map(|node| {
        let drives: usize = node.libraries.iter().map(|library| library.drives.len()).sum();
        let name = if node.this { format!("{} (this)", node.name) } else { node.name.clone() };
        [name, output::words(node.state), node.address.clone(), drives.to_string(), output::time(node.seen_at)]
    });
    output::table(["node", "state", "address", "drives", "last heard"], rows);
}

/// The drives of every running node.
pub(super) fn show_drives(nodes: &[NodeReport]) {
    let mut rows = Vec::new();
    for node in nodes.iter().filter(|node| node.state == crate::model::NodeState::Running) {
        for library in &node.libraries {
            rows.extend(library.drives.iter().map(|drive| {
                let cartridge = drive.barcode.clone().unwrap_or_else(|| "-".to_owned());
                [node.name.clone(), library.name.clone(), drive.name.clone(), cartridge, output::words(drive.activity)]
            }));
        }
    }
    output::table(["node", "library", "drive", "cartridge", "activity"], rows);
}
