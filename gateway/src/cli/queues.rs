use std::time::Duration;

use super::{Context, Failure, output};
use crate::config::units::{format_duration, format_size};
use crate::model::Time;
use crate::objects::queues::Queues;

/// Show the restores and writes that wait for a drive, with rough times until each is done
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell queues
  watch tapewell queues")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        context.report(&context.client()?.get("/queues")?, show)
    }
}

fn show(queues: &Queues) {
    if queues.restores.is_empty() && queues.writes.is_empty() {
        return output::line("No restore or write is waiting for a drive.");
    }
    let row = |work: String, objects: u64, bytes, since: Time, expected: Option<u64>| {
        let expected = expected.map(|seconds| format!("about {}", format_duration(Duration::from_secs(seconds))));
        let expected = expected.unwrap_or_else(|| "unknown; see `tapewell status`".to_owned());
        [work, objects.to_string(), format_size(bytes), format_duration(Time::now() - since), expected]
    };
    let restores = queues.restores.iter().map(|it| {
        row(format!("restore from {} ({})", it.barcode, it.tier), it.objects, it.bytes, it.since, it.expected_seconds)
    });
    let writes = queues.writes.iter().map(|it| {
        row(format!("write copy {} to pool {}", it.copy, it.pool), it.objects, it.bytes, it.since, it.expected_seconds)
    });
    output::table(["work", "objects", "size", "waited", "done in"], restores.chain(writes));
    if queues.truncated {
        output::line("More is waiting behind these. `tapewell status` has the totals.");
    }
}
