use std::path::{Path, PathBuf};

use super::{Context, Failure, output};
use crate::catalog::{Location, backup};
use crate::config::units::format_size;

/// Look after the catalogue
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell catalog backup /backups/catalog.sqlite")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Copy the catalogue to a new file, as of one moment
    ///
    /// Run it on the server's machine. The server goes on serving meanwhile, or may be stopped. The file holds secret
    /// keys, and none of the objects' data.
    #[command(after_help = "Examples:
  tapewell catalog backup /backups/catalog-$(date +%F).sqlite")]
    Backup {
        /// It must not exist yet
        file: PathBuf,
    },
    Move(super::catalog_move::Args),
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::Backup { file } => back_up(context, &file),
            Action::Move(arguments) => arguments.run(context),
        }
    }
}

fn back_up(context: &Context, file: &Path) -> Result<(), Failure> {
    let Location::Sqlite(catalog) = Location::of(&context.config()?) else {
        return Err(Failure::new("the catalogue is in PostgreSQL; back it up with pg_dump"));
    };
    context.report(&backup::back_up(&catalog, file)?, |backup| {
        let (versions, size) = (output::count(backup.versions.unsigned_abs(), "version"), format_size(backup.bytes));
        output::line(format_args!("Saved the records of {versions} in {} ({size}).", backup.path.display()));
    })
}
