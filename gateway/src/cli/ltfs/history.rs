use serde::Serialize;
use tapecore::ltfs::Access;

use super::source::Source;
use crate::cli::{Context, Failure, output};

/// List a volume's generations, the newest first
///
/// `ls`, `extract` and `mount` show the volume as it was at one of them, given --generation.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
}

#[derive(Serialize)]
struct Row {
    generation: u64,
    time: String,
    partition: char,
    block: u64,
    creator: String,
    comment: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let mut tape = self.source.open(context, false)?;
        let volume = self.source.mount(&mut *tape, Access::ReadOlder)?;
        volume.findings().iter().for_each(|finding| self.source.warn(finding));
        let mut rows = Vec::new();
        let shortened = |text: &str| text.chars().take(1000).collect::<String>();
        let walked = volume.history(&mut *tape, |header| {
            rows.push(Row {
                generation: header.generation,
                time: header.updated.to_string(),
                partition: volume.label().letter(header.location.partition),
                block: header.location.block,
                creator: shortened(&header.creator),
                comment: header.comment.as_deref().map(shortened),
            });
            true
        });
        context.report(&rows, |rows| {
            let cells = |row: &Row| {
                let (time, place) = (format!("{:.19}Z", row.time), format!("{} {}", row.partition, row.block));
                [row.generation.to_string(), time, place, row.creator.clone(), row.comment.clone().unwrap_or_default()]
            };
            output::table(["generation", "time", "index at", "creator", "comment"], rows.iter().map(cells));
        })?;
        walked.map_err(|error| self.source.failure(format_args!("the history ends early: {error}")))
    }
}
