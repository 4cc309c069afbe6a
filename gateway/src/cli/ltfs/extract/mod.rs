//! Copying files off a volume in one pass over the tape.

mod destination;
mod plan;
mod unfold;

use std::path::PathBuf;

use destination::Destination;
pub(super) use plan::{Discard, Plan};
pub(super) use unfold::Unfolding;

use super::source::View;
use crate::cli::{Context, Failure, output};
use crate::config::units::format_size;
use crate::layout::Site;

/// Copy files from a volume into a directory
///
/// Files are read in tape order. Nothing is ever written outside DEST, and no link is followed. A file that cannot be
/// read is reported and left out, and the rest are still copied.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    view: View,
    /// Made if it is absent
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Only these files and directories; with --unfold, each is BUCKET or BUCKET/PREFIX
    #[arg(value_name = "PATH")]
    paths: Vec<String>,
    /// Replace files that exist in DEST
    #[arg(long)]
    overwrite: bool,
    /// Turn a Tapewell volume back into DEST/BUCKET/KEY: open its packs, and check its checksums
    #[arg(long)]
    unfold: bool,
    /// Include older and deleted versions
    #[arg(long, requires = "unfold")]
    all_versions: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (source, shown) = (&self.view.source, self.destination.display());
        let (mut tape, volume) = self.view.open(context)?;
        let (plan, unreadable) = if !self.unfold {
            (Plan::of_tree(volume.index(), &source.select(volume.index(), &self.paths)?), Vec::new())
        } else if Site::all_on(volume.index()).is_empty() {
            return Err(source.failure("no Tapewell site wrote this volume, so there is nothing to unfold"));
        } else {
            let unfolding = Unfolding { prefixes: &self.paths, all_versions: self.all_versions };
            unfolding.plan(&mut *tape, &volume).map_err(|error| source.failure(error))?
        };
        plan.remarks().for_each(|remark| source.warn(remark));

        let unwritable = |error| Failure::new(format_args!("{shown}: {error}"));
        let mut destination = Destination::open(&self.destination, self.overwrite).map_err(unwritable)?;
        let outcome = plan.run(&mut *tape, volume.label(), &mut destination, "Extracting");
        destination.finish().map_err(unwritable)?.iter().for_each(|warning| source.warn(warning));
        let mut outcome = outcome.map_err(|error| source.failure(error))?;
        outcome.problems.extend(unreadable);
        context.report(&outcome, |outcome| {
            outcome.problems.iter().for_each(|problem| output::note(output::printable(problem)));
            let (files, size) = (output::count(outcome.files, "file"), format_size(outcome.bytes));
            output::line(format_args!("Extracted {files}, {size}, into {shown}."));
        })?;
        match outcome.problems.len() {
            0 => Ok(()),
            count => {
                Err(source.failure(format_args!("not all was extracted: {}", output::count(count as u64, "problem"))))
            }
        }
    }
}
