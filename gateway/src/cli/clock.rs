use super::lock::DataLock;
use super::{Context, Failure, output};
use crate::admin::audit::AuditLog;
use crate::objects::{self, ClockConfirmed};

/// Work with the site's clock, by which objects expire, locks end and cartridges are erased
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell clock confirm")]
pub struct Args {
    #[command(subcommand)]
    action: Action,

    #[arg(from_global)]
    server: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Accept the present time after a leap. Check it first: whatever is due by then is deleted
    Confirm,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let Action::Confirm = self.action;
        let confirmed: ClockConfirmed = match context.client() {
            Ok(client) => client.post("/clock/confirm", &serde_json::json!({}))?,
            Err(failure) if self.server.is_some_and(|url| !url.is_empty()) => return Err(failure),
            Err(failure) => confirm_without_server(context)?.ok_or(failure)?,
        };
        context.report(&confirmed, |ClockConfirmed { time, was_held }| {
            let effect = if *was_held { "Expiry, the end of locks and erasure go on." } else { "Nothing was held." };
            output::line(format_args!("The time is confirmed as {}. {effect}", output::time(*time)));
        })
    }
}

/// `None` unless `data_dir` is that of a server which is stopped.
fn confirm_without_server(context: &Context) -> Result<Option<ClockConfirmed>, Failure> {
    let config = context.config()?;
    let Some(Ok(_lock)) = config.data_dir.exists().then(|| DataLock::take(&config.data_dir)) else { return Ok(None) };
    tokio::runtime::Runtime::new()?.block_on(async {
        let confirmed = objects::confirm_clock(&config).await?;
        AuditLog::record_command(&config.data_dir, "tapewell clock confirm").await;
        Ok(Some(confirmed))
    })
}
