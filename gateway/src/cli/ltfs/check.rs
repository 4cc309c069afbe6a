use serde::Serialize;
use tapecore::drive::Tape;
use tapecore::ltfs::{Access, EntryId, LtfsError, ReadOnly, Volume};

use super::extract::{Discard, Plan, Unfolding};
use super::source::{Source, Summary};
use crate::cli::{Context, Failure, output};
use crate::config::units::format_size;
use crate::layout::Site;

/// Check that a volume is consistent; exits with 1 if it is not
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// Also read every file, and on a Tapewell volume check every manifest and checksum
    #[arg(long)]
    data: bool,
    /// First make the volume consistent. No file data is erased
    #[arg(long)]
    repair: bool,
    /// If the newest index is damaged or gone, give up the files that only it names
    #[arg(long, requires = "repair")]
    accept_loss: bool,
}

#[derive(Serialize)]
struct Report {
    volume: Summary,
    generation: u64,
    consistent: bool,
    files: u64,
    bytes: u64,
    /// Why nothing more can be written, if that is so.
    read_only: Option<String>,
    repairs: Vec<String>,
    problems: Vec<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let mut tape = self.source.open(context, self.repair)?;
        let repairs = if self.repair { self.repair(&mut *tape)? } else { Vec::new() };
        let volume = self.source.mount(&mut *tape, Access::Check)?;
        let mut problems: Vec<_> = volume.findings().iter().map(ToString::to_string).collect();
        if self.data {
            problems.extend(self.read_data(&mut *tape, &volume)?);
        }
        let index = volume.index();
        let lengths = || index.walk(EntryId::ROOT).filter_map(|(id, _)| Some(index.entry(id).file()?.length));
        let report = Report {
            volume: Summary::of(&volume),
            generation: index.header().generation,
            consistent: problems.is_empty(),
            files: lengths().count() as u64,
            bytes: lengths().fold(0, u64::saturating_add),
            read_only: volume.read_only().filter(|reason| *reason != ReadOnly::Mounted).map(|why| why.to_string()),
            repairs,
            problems,
        };
        context.report(&report, show)?;
        match report.problems.len() {
            0 => Ok(()),
            count => {
                Err(self.source.failure(format_args!("the volume has {}", output::count(count as u64, "problem"))))
            }
        }
    }

    fn repair(&self, tape: &mut dyn Tape) -> Result<Vec<String>, Failure> {
        match Volume::mount(tape, if self.accept_loss { Access::RepairWithLoss } else { Access::Repair }) {
            Ok(volume) => {
                volume.findings().iter().for_each(|finding| self.source.warn(finding));
                Ok(volume.repairs().iter().map(ToString::to_string).collect())
            }
            Err(error @ (LtfsError::DamagedIndex { .. } | LtfsError::ReadOnly(ReadOnly::IndexLost))) => {
                let advice = "Nothing was changed. --accept-loss goes on from the newest index that is whole.";
                Err(self.source.failure(format_args!("{error}\n{advice}")))
            }
            // The check that follows tells whether it needed any repair.
            Err(error @ LtfsError::ReadOnly(_)) => {
                self.source.warn(error);
                Ok(Vec::new())
            }
            Err(error) => Err(self.source.failure(error)),
        }
    }

    fn read_data(&self, tape: &mut dyn Tape, volume: &Volume) -> Result<Vec<String>, Failure> {
        let (index, unfolding) = (volume.index(), Unfolding { prefixes: &[], all_versions: true });
        let (objects, mut problems) = unfolding.plan(tape, volume).map_err(|error| self.source.failure(error))?;
        // Sound manifests cover a site's directory, and know more than its files do.
        let covered: Vec<_> = Site::all_on(index).into_iter().filter_map(|site| index.find(&site.path(""))).collect();
        let mut tops = index.children(EntryId::ROOT).to_vec();
        tops.retain(|top| !problems.is_empty() || !covered.contains(top));
        for plan in [objects, Plan::of_tree(index, &tops)] {
            let outcome = plan.run(tape, volume.label(), &mut Discard, "Reading");
            problems.extend(outcome.map_err(|error| self.source.failure(error))?.problems);
        }
        Ok(problems)
    }
}

fn show(report: &Report) {
    let contents = format!("{}, {}", output::count(report.files, "file"), format_size(report.bytes));
    let facts = [("generation", report.generation.to_string()), ("contents", contents)];
    let read_only = report.read_only.iter().map(|reason| ("read-only", reason.clone()));
    let repairs = report.repairs.iter().map(|repair| ("repair", repair.clone()));
    let problems = report.problems.iter().map(|problem| ("problem", problem.clone()));
    output::fields(report.volume.fields().into_iter().chain(facts).chain(read_only).chain(repairs).chain(problems));
    if report.consistent {
        output::line("The volume is consistent.");
    }
}
