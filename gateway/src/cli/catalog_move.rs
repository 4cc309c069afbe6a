use super::lock::DataLock;
use super::{Context, Failure, output};
use crate::catalog::transfer;

/// Move the catalogue from SQLite to the PostgreSQL database that `database` names
///
/// Stop the server, create an empty database and set `database` first. Everything moves or nothing does, and the
/// cache and the cartridges are not touched.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell catalog move")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let config = context.config()?;
        let _lock = DataLock::take(&config.data_dir)?;
        let moved = tokio::runtime::Runtime::new()?.block_on(transfer::move_to_postgres(&config))?;
        context.report(&moved, |moved| {
            output::line(format_args!("Moved {} to PostgreSQL. Start the server.", output::count(moved.rows, "row")));
            output::line(format_args!(
                "The old catalogue, which is no longer used, is {}.",
                moved.old_catalog.display()
            ));
        })
    }
}
