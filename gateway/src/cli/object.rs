use super::client::encode;
use super::url::S3Url;
use super::{Context, Failure, output};
use crate::config::units::format_size;
use crate::objects::{CopyReport, SegmentReport, Whereabouts};

/// Show where one object's copies are
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell object s3://vault/big.bin
  tapewell object s3://vault/big.bin --json | jq .on_tape")]
pub struct Args {
    #[arg(value_name = "s3://BUCKET/KEY")]
    url: S3Url,

    /// A version other than the latest
    #[arg(long, value_name = "ID")]
    version_id: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        if self.url.key.is_empty() {
            return Err(Failure::usage("give a key as well, as in s3://BUCKET/KEY"));
        }
        let version = self.version_id.map(|id| format!("&version_id={}", encode(&id))).unwrap_or_default();
        let path = format!("/object?bucket={}&key={}{version}", encode(&self.url.bucket), encode(&self.url.key));
        context.report(&context.client()?.get(&path)?, show)
    }
}

fn show(object: &Whereabouts) {
    let complete = object.copies.iter().filter(|copy| copy.complete).count();
    let on_tape = match object.on_tape {
        _ if object.damaged => "DAMAGED: no good copy of some of it is left".to_owned(),
        _ if object.cache_only => {
            "NO: tape has lost some of it, which only the cache has until it is repaired".to_owned()
        }
        true => "yes".to_owned(),
        false => format!("not yet ({complete} of {} copies written)", object.copies.len()),
    };
    let cached = match object.cached_bytes {
        all if all == object.size && object.pinned => "yes, pinned".to_owned(),
        all if all == object.size => "yes".to_owned(),
        0 => "no".to_owned(),
        some => format_size(some),
    };
    let restore = match object.restored_until {
        Some(expiry) => Some(format!("restored until {}", output::time(expiry))),
        None if object.restoring => Some("in progress".to_owned()),
        None => object.class.needs_restore().then(|| "needed before it can be read".to_owned()),
    };
    let fields = [
        ("Object", Some(format!("s3://{}/{}", object.bucket, object.key))),
        ("Version", object.version_id.clone()),
        ("Size", Some(format!("{} ({} bytes)", format_size(object.size), object.size))),
        ("Modified", Some(output::time(object.modified))),
        ("Class", Some(object.class.to_string())),
        ("On tape", Some(on_tape)),
        ("In the cache", Some(cached)),
        ("Restore", restore),
    ];
    output::fields(fields.into_iter().filter_map(|(name, value)| Some((name, value?))));

    let rows: Vec<_> =
        object.copies.iter().flat_map(|copy| copy.segments.iter().map(|segment| row(copy, segment))).collect();
    if !rows.is_empty() {
        output::line("");
        output::table(["copy", "cartridge", "state", "size", "block", "file"], rows);
    }
}

fn row(copy: &CopyReport, segment: &SegmentReport) -> [String; 6] {
    let absence = if segment.present { "" } else { ", not in a library" };
    [
        format!("{}{}", copy.copy, if copy.damaged { " (damaged)" } else { "" }),
        segment.barcode.clone(),
        format!("{}{absence}", output::words(segment.cartridge_state)),
        format_size(segment.length),
        segment.block.to_string(),
        segment.path.clone(),
    ]
}
