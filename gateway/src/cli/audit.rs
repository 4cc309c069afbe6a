use super::{Context, Failure, jobs, output};
use crate::admin::audit::AuditEntry;
use crate::admin::{API_PREFIX, JobState};

/// Show the latest admin actions, and who asked for them
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell audit
  tapewell audit --limit 1000 --json")]
pub struct Args {
    /// How many entries to show, newest first
    #[arg(long, default_value_t = 30)]
    limit: usize,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let entries: Vec<AuditEntry> = context.client()?.get(&format!("/audit?limit={}", self.limit))?;
        context.report(&entries, |entries| {
            output::table(["time", "user", "from", "action", "outcome"], entries.iter().map(row));
        })
    }
}

fn row(entry: &AuditEntry) -> [String; 5] {
    let request = entry.request.as_object().filter(|fields| !fields.is_empty()).map(|_| entry.request.to_string());
    [
        output::time(entry.time),
        entry.user.clone(),
        entry.address.clone().unwrap_or_default(),
        format!("{} {}", entry.action.replacen(API_PREFIX, "", 1), request.unwrap_or_default()),
        match entry.outcome {
            JobState::Running => "started".to_owned(),
            ended => jobs::describe(ended, entry.error.as_deref()),
        },
    ]
}
