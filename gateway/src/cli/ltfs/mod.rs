//! `tapewell ltfs`: one cartridge, with no server and no catalogue.

mod check;
mod export;
mod extract;
mod ls;
mod source;

use super::{Context, Failure};

/// Read any LTFS cartridge, with no server
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell ltfs ls tapewell-data/library/TW0001L9.tape
  tapewell ltfs check --data tapewell-data/library/TW0001L9.tape
  tapewell ltfs extract tapewell-data/library/TW0001L9.tape out")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Ls(ls::Args),
    Check(check::Args),
    Extract(extract::Args),
    Export(export::Args),
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::Ls(arguments) => arguments.run(context),
            Action::Check(arguments) => arguments.run(context),
            Action::Extract(arguments) => arguments.run(context),
            Action::Export(arguments) => arguments.run(context),
        }
    }
}
