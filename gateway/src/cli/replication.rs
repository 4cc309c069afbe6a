use super::client::Wait;
use super::output::{self, Confirm};
use super::url::S3Url;
use super::{Context, Failure};
use crate::admin::Prefix;
use crate::admin::replication::{AbandonRequest, Changes};
use crate::config::units::{format_duration, format_size};
use crate::model::Time;
use crate::objects::{RemoteReport, Status};

/// Follow and steer replication to other S3 endpoints
///
/// Each endpoint is a [[remote]] in the configuration, and `tapewell policy set --replicate-to` says what goes there.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell replication status
  tapewell replication sync s3://vault/2029/")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show what each remote still lacks
    Status,
    /// Queue the objects that were there before their policy, and try those that failed again now
    Sync {
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        url: S3Url,
        #[command(flatten)]
        wait: Wait,
    },
    /// Empty the queue of a remote that is gone for good
    Abandon {
        remote: String,
        #[command(flatten)]
        confirm: Confirm,
        #[command(flatten)]
        wait: Wait,
    },
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::Status => context.report(&context.client()?.get::<Status>("/status")?.remotes, |remotes| {
                if remotes.is_empty() { output::line("The configuration has no [[remote]].") } else { show(remotes) }
            }),
            Action::Sync { url, wait } => {
                let say = |queued: &Changes| {
                    output::line(format_args!("Queued {}.", output::count(queued.changes, "object")))
                };
                wait.run(context, "/replication/sync", &Prefix { bucket: url.bucket, prefix: url.key }, say).map(drop)
            }
            Action::Abandon { remote, confirm, wait } => {
                confirm.ask(format_args!("Remote {remote} will not get the changes that wait for it."))?;
                let say =
                    |gone: &Changes| output::line(format_args!("Abandoned {}.", output::count(gone.changes, "change")));
                wait.run(context, "/replication/abandon", &AbandonRequest { remote }, say).map(drop)
            }
        }
    }
}

pub(super) fn show(remotes: &[RemoteReport]) {
    let rows = remotes.iter().map(|remote| {
        [
            remote.name.clone(),
            remote.endpoint.clone().unwrap_or_else(|| "not configured".to_owned()),
            remote.changes.to_string(),
            format_size(remote.bytes),
            remote.oldest.map_or_else(|| "-".to_owned(), |oldest| format_duration(Time::now() - oldest)),
        ]
    });
    output::table(["remote", "endpoint", "changes waiting", "size", "lag"], rows);
}
