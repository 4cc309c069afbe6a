use super::client::Wait;
use super::url::S3Url;
use super::{Context, Failure, output};
use crate::admin::EvictRequest;
use crate::objects::Evicted;

/// Drop cached data that is safe on tape
///
/// Nothing is lost: data that is not on tape yet, data that a restore holds, and stubs all stay.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell evict --all
  tapewell evict s3://vault/2029/")]
pub struct Args {
    /// The objects whose keys start with this
    #[arg(value_name = "s3://BUCKET/PREFIX", required_unless_present = "all")]
    url: Option<S3Url>,

    /// Every object in every bucket
    #[arg(long, conflicts_with = "url")]
    all: bool,

    #[command(flatten)]
    wait: Wait,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (bucket, prefix) = self.url.map(|url| (url.bucket, url.key)).unzip();
        let request = EvictRequest { all: self.all, bucket, prefix: prefix.unwrap_or_default() };
        let show = |evicted: &Evicted| match evicted.objects {
            0 => {
                output::line("Nothing was evicted. Only cached data that is on tape and not held by a restore can be.")
            }
            objects => output::line(format_args!("Evicted {}.", output::objects_and_size(objects, evicted.bytes))),
        };
        self.wait.run(context, "/evict", &request, show).map(drop)
    }
}
