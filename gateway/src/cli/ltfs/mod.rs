//! `tapewell ltfs`: one cartridge, with no server and no catalogue.

mod check;
mod export;
mod extract;
mod format;
mod history;
mod ls;
mod mount;
mod source;

use super::{Context, Failure};

/// Work with any one LTFS cartridge, with no server
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell ltfs ls tapewell-data/library/TW0001L9.tape
  tapewell ltfs check --data tapewell-data/library/TW0001L9.tape
  tapewell ltfs extract tapewell-data/library/TW0001L9.tape out
  tapewell ltfs extract --unfold /dev/sg3 out vault/photos/")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Ls(ls::Args),
    Check(check::Args),
    Extract(extract::Args),
    Mount(mount::Args),
    Export(export::Args),
    History(history::Args),
    Format(format::Args),
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::Ls(arguments) => arguments.run(context),
            Action::Check(arguments) => arguments.run(context),
            Action::Extract(arguments) => arguments.run(context),
            Action::Mount(arguments) => arguments.run(context),
            Action::Export(arguments) => arguments.run(context),
            Action::History(arguments) => arguments.run(context),
            Action::Format(arguments) => arguments.run(context),
        }
    }
}
