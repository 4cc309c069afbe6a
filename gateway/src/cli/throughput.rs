use super::{Context, Failure, output};
use crate::admin::throughput::{Sample, Throughput};

/// Show how fast data is moving to and from clients and tape, over up to the last hour
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell throughput
  tapewell throughput --json | jq .drives")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        context.report(&context.client()?.get("/throughput")?, show)
    }
}

fn show(Throughput { samples, .. }: &Throughput) {
    let row = |name: &str, field: fn(&Sample) -> u64| {
        let rates = || samples.iter().map(field);
        let figures = [rates().next_back(), rates().sum::<u64>().checked_div(samples.len() as u64), rates().max()];
        let [now, mean, peak] = figures.map(|rate| format!("{:.1} MB/s", rate.unwrap_or(0) as f64 / 1e6));
        [name.to_owned(), now, mean, peak]
    };
    let rows = [
        row("from clients", |sample| sample.s3_received),
        row("to clients", |sample| sample.s3_sent),
        row("to tape", |sample| sample.tape_written),
        row("from tape", |sample| sample.tape_read),
    ];
    output::table(["direction", "now", "mean", "peak"], rows);
}
