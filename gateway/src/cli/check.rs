use super::client::Wait;
use super::{Context, Failure, output};
use crate::cache::SetAside;
use crate::config::units::format_size;
use crate::objects::check::{CheckRequest, Checked};

/// Cross-check the catalogue and the cache, and set orphaned files aside
///
/// It is safe while serving, and reads no tape: `verify` does that. It corrects counters, forgets cached data that is
/// gone or fails its checksum, and moves cache files that no record names to the folder `set-aside` in the cache. It
/// fails if anything else is wrong.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell check
  tapewell check --data --dry-run")]
pub struct Args {
    /// Also read all cached data, and hold it against its checksums
    #[arg(long)]
    data: bool,

    /// Change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    wait: Wait,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let request = CheckRequest { data: self.data, dry_run: self.dry_run };
        let show = |checked: &Checked| {
            checked.repaired.iter().for_each(|finding| output::line(format_args!("Repaired: {finding}")));
            checked.problems.iter().for_each(|finding| output::line(format_args!("Problem: {finding}")));
            if let Some(SetAside { path, files, bytes }) = &checked.set_aside {
                let (files, size) = (output::count(*files, "file"), format_size(*bytes));
                output::line(format_args!(
                    "Set aside: {files} of {size} in {}. Remove the folder once you need nothing from it.",
                    path.display()
                ));
            }
            if checked.problems.is_empty() {
                let size = format_size(checked.cached_bytes);
                output::line(format_args!("The catalogue and the cache agree, on {size} of cached data."));
            }
        };
        match self.wait.run(context, "/check", &request, show)?.map_or(0, |checked| checked.problems.len()) {
            0 => Ok(()),
            count => Err(Failure::new(format_args!("the check found {}", output::count(count as u64, "problem")))),
        }
    }
}
