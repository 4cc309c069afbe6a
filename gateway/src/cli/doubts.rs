use super::client::encode;
use super::output::{self, Confirm};
use super::url::S3Url;
use super::{Context, Failure};
use crate::admin::Prefix;
use crate::admin::doubts::Dismissed;
use crate::objects::{Doubt, DoubtedVersion, Doubts};

/// Work with the versions that a rebuild has left in doubt, and that lifecycle rules do not delete
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell doubts list s3://vault
  tapewell doubts dismiss s3://vault/2029/")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show each version, and what is in doubt
    List {
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        url: S3Url,
    },
    /// Let lifecycle rules delete them when they are due
    Dismiss {
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        url: S3Url,
        #[command(flatten)]
        confirm: Confirm,
    },
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::List { url } => {
                let path = format!("/doubts?bucket={}&prefix={}", encode(&url.bucket), encode(&url.key));
                context.report(&context.client()?.get(&path)?, |doubts| show(&url.bucket, doubts))
            }
            Action::Dismiss { url: S3Url { bucket, key: prefix }, confirm } => {
                confirm
                    .ask(format_args!("Lifecycle rules may delete the versions in doubt in s3://{bucket}/{prefix}."))?;
                let dismissed = context.client()?.post("/doubts/dismiss", &Prefix { bucket, prefix })?;
                context.report(&dismissed, |Dismissed { versions }| {
                    output::line(format_args!(
                        "Lifecycle rules apply again to {}.",
                        output::count(*versions, "version")
                    ));
                })
            }
        }
    }
}

fn show(bucket: &str, doubts: &Doubts) {
    if doubts.versions.is_empty() {
        return output::line("No version is in doubt.");
    }
    let row = |it: &DoubtedVersion| {
        let cause = match it.cause {
            Doubt::Order => "may be the last write to its key",
            Doubt::Replication => "may not have been replicated",
        };
        [format!("s3://{bucket}/{}", it.key), it.version_id.clone(), cause.to_owned()]
    };
    output::table(["object", "version", "doubt"], doubts.versions.iter().map(row));
    if doubts.truncated {
        output::note("There are more. Name a longer prefix to see them.");
    }
    output::note("Copy those that you want, and then run `tapewell doubts dismiss`.");
}
