use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::client::Wait;
use super::url::S3Url;
use super::{Context, Failure, output};
use crate::admin::RestoreRequest;
use crate::model::Tier;
use crate::objects::Restored;

/// Bring a whole prefix back from tape to the cache, in tape order
///
/// It takes the latest version of each key, in any storage class, and is far quicker than reading cold objects one by
/// one. The restores go on if the command is interrupted or the server restarts.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell restore s3://vault/2029/shoot-14/
  tapewell restore s3://vault --days 7 --tier bulk --no-wait")]
pub struct Args {
    /// The objects whose keys start with this
    #[arg(value_name = "s3://BUCKET/PREFIX")]
    url: S3Url,

    /// Only the object with exactly this key
    #[arg(long)]
    exact: bool,

    /// Only this version of exactly this key
    #[arg(long, value_name = "ID")]
    version_id: Option<String>,

    /// How long the cache keeps them
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    days: u32,

    /// How urgent they are beside other restores
    #[arg(long, default_value = "standard", ignore_case = true, value_parser = tier())]
    tier: Tier,

    #[command(flatten)]
    wait: Wait,
}

fn tier() -> impl TypedValueParser<Value = Tier> {
    PossibleValuesParser::new(["expedited", "standard", "bulk"]).map(|name| match name.to_lowercase().as_str() {
        "expedited" => Tier::Expedited,
        "bulk" => Tier::Bulk,
        _ => Tier::Standard,
    })
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let request = RestoreRequest {
            bucket: self.url.bucket,
            prefix: self.url.key,
            exact: self.exact,
            version_id: self.version_id,
            days: self.days,
            tier: self.tier,
        };
        let show = |restored: &Restored| match restored.objects {
            0 => output::line("No object has that prefix."),
            objects => output::line(format_args!("Restored {}.", output::objects_and_size(objects, restored.bytes))),
        };
        self.wait.run(context, "/restore", &request, show).map(drop)
    }
}
