use serde::Serialize;
use tapecore::drive::Tape;
use tapecore::ltfs::{Access, EntryId, ReadOnly, Volume};

use super::extract::{Discard, Plan};
use super::source::{Source, Summary};
use crate::cli::{Context, Failure, output};
use crate::config::units::format_size;

/// Check that a volume is consistent; exits with 1 if it is not
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// Also read every file
    #[arg(long)]
    data: bool,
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
    problems: Vec<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let mut tape = self.source.open(context, false)?;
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

    fn read_data(&self, tape: &mut dyn Tape, volume: &Volume) -> Result<Vec<String>, Failure> {
        let plan = Plan::of_tree(volume.index(), &[EntryId::ROOT]);
        let outcome = plan.run(tape, volume.label(), &mut Discard, "Reading");
        Ok(outcome.map_err(|error| self.source.failure(error))?.problems)
    }
}

fn show(report: &Report) {
    let contents = format!("{}, {}", output::count(report.files, "file"), format_size(report.bytes));
    let facts = [("generation", report.generation.to_string()), ("contents", contents)];
    let read_only = report.read_only.iter().map(|reason| ("read-only", reason.clone()));
    let problems = report.problems.iter().map(|problem| ("problem", problem.clone()));
    output::fields(report.volume.fields().into_iter().chain(facts).chain(read_only).chain(problems));
    if report.consistent {
        output::line("The volume is consistent.");
    }
}
