use serde_json::Value;

use super::client::encode;
use super::{Context, Failure, output};
use crate::admin::{Job, JobState};
use crate::config::units::{format_duration, format_size};
use crate::model::Time;

/// List the long work that commands and the console have started, or wait for one job
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell jobs
  tapewell jobs 3f9c01d27be4")]
pub struct Args {
    /// Wait for this job, and print its result as JSON
    id: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let client = context.client()?;
        if let Some(id) = self.id {
            return output::json(&client.follow::<Value>(client.get(&format!("/jobs/{}", encode(&id)))?)?);
        }
        context.report(&client.get::<Vec<Job>>("/jobs")?, |jobs| {
            output::table(["job", "work", "started", "took", "state"], jobs.iter().map(row));
        })
    }
}

fn row(job: &Job) -> [String; 5] {
    let state = match job.state {
        JobState::Running if job.total_bytes > 0 => {
            format!("running, {} of {}", format_size(job.done_bytes), format_size(job.total_bytes))
        }
        state => describe(state, job.error.as_deref()),
    };
    let took = format_duration(job.ended.unwrap_or_else(Time::now) - job.started);
    [job.id.clone(), job.title.clone(), output::time(job.started), took, state]
}

pub fn describe(state: JobState, error: Option<&str>) -> String {
    let state = output::words(state);
    error.map_or(state.clone(), |error| format!("{state}: {error}"))
}
