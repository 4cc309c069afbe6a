use super::client::{Client, encode};
use super::url::S3Url;
use super::{Context, Failure, output};
use crate::admin::browse::Buckets;
use crate::config::units::format_size;
use crate::objects::browse::{Folder, ListedObject};

/// List the buckets, or the objects under a prefix with the cartridges that hold them
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell ls
  tapewell ls s3://vault/2029/
  tapewell ls --recursive --json s3://vault | jq -r '.[] | select(.on_tape | not) | .key'")]
pub struct Args {
    #[arg(value_name = "s3://BUCKET/PREFIX")]
    url: Option<S3Url>,

    /// List every key under the prefix, instead of stopping at each /
    #[arg(long, short, requires = "url")]
    recursive: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let client = context.client()?;
        let Some(S3Url { bucket, key }) = self.url else { return buckets(context, &client) };
        let path = format!("/objects?bucket={}&prefix={}&recursive={}&", encode(&bucket), encode(&key), self.recursive);
        let mut listing = context.listing(["modified", "size", "class", "on tape", "cache", "key"]);
        client.each_page(&path, |page: Folder| {
            let folders = page.folders.into_iter().map(|folder| {
                let blank = String::new;
                (
                    serde_json::json!({"folder": folder}),
                    [blank(), blank(), "folder".to_owned(), blank(), blank(), folder],
                )
            });
            listing.add(folders)?;
            listing.add(page.objects.iter().map(|object| (object, row(object))))?;
            Ok(page.next)
        })?;
        listing.finish();
        Ok(())
    }
}

fn buckets(context: &Context, client: &Client) -> Result<(), Failure> {
    let mut listing = context.listing(["created", "owner", "bucket"]);
    client.each_page("/buckets?", |page: Buckets| {
        listing
            .add(page.buckets.iter().map(|it| (it, [output::time(it.created), it.owner.clone(), it.name.clone()])))?;
        Ok(page.next)
    })?;
    listing.finish();
    Ok(())
}

fn row(object: &ListedObject) -> [String; 6] {
    let tape = match (object.on_tape, object.barcodes.join(",")) {
        _ if object.damaged => "DAMAGED".to_owned(),
        _ if object.cache_only => "cache only".to_owned(),
        (true, barcodes) if barcodes.is_empty() => "yes".to_owned(),
        (true, barcodes) => barcodes,
        (false, _) => "not yet".to_owned(),
    };
    let cache = match object.cached_bytes {
        _ if object.restoring => "restoring",
        _ if object.restored_until.is_some() => "restored",
        all if all == object.size => "cached",
        0 => "-",
        _ => "partly",
    };
    let (modified, size) = (output::time(object.modified), format_size(object.size));
    [modified, size, object.class.to_string(), tape, cache.to_owned(), object.key.clone()]
}
