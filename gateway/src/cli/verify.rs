use super::client::Wait;
use super::url::S3Url;
use super::{Context, Failure, output};
use crate::admin::VerifyRequest;
use crate::config::units::format_size;
use crate::objects::{CartridgeVerified, Verified};

/// Read data back from tape, and check it
///
/// A bad copy is written again from a good one, and its cartridge takes no more writes. Exits with 1 if anything was bad.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell verify
  tapewell verify TW0001L9 TW0002L9
  tapewell verify s3://vault/2029/")]
pub struct Args {
    /// Cartridges, or every copy of the objects under one prefix [default: everything]
    #[arg(value_name = "BARCODE|s3://BUCKET/PREFIX")]
    targets: Vec<String>,

    /// Every cartridge in the libraries
    #[arg(long, conflicts_with = "targets")]
    all: bool,

    #[command(flatten)]
    wait: Wait,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let request = match &self.targets[..] {
            [] => VerifyRequest { all: true, ..VerifyRequest::default() },
            [url] if url.contains("://") => {
                let url: S3Url =
                    url.parse().map_err(|cause| Failure::usage(format_args!("{url:?} is no prefix: {cause}")))?;
                VerifyRequest { bucket: Some(url.bucket), prefix: url.key, ..VerifyRequest::default() }
            }
            all if all.iter().any(|it| it.contains("://")) => {
                return Err(Failure::usage("give either barcodes, or one prefix"));
            }
            _ => VerifyRequest { barcodes: self.targets, ..VerifyRequest::default() },
        };
        match self.wait.run(context, "/verify", &request, show)? {
            Some(verified) if !verified.is_sound() => {
                Err(Failure::new("not all could be read back; see `tapewell status`"))
            }
            _ => Ok(()),
        }
    }
}

fn show(verified: &Verified) {
    if verified.cartridges.is_empty() {
        output::line("Nothing was verified, since no cartridge in a library holds any of it.");
    } else {
        output::table(["cartridge", "objects", "read", "result"], verified.cartridges.iter().map(row));
    }
    for cartridge in &verified.cartridges {
        for fault in &cartridge.faults {
            let fate = if fault.damaged { "No good copy is left" } else { "It will be written again" };
            output::line(format_args!(
                "s3://{}/{} on {}: {}. {fate}.",
                fault.bucket, fault.key, cartridge.barcode, fault.cause
            ));
        }
    }
    if !verified.absent.is_empty() {
        output::line(format_args!("Not verified, for being in no library: {}.", verified.absent.join(", ")));
    }
}

fn row(cartridge: &CartridgeVerified) -> [String; 4] {
    let bad = (cartridge.bad_objects > 0).then(|| output::count(cartridge.bad_objects, "bad object"));
    let faults: Vec<String> = bad.into_iter().chain(cartridge.problem.clone()).collect();
    let result = if faults.is_empty() { "good".to_owned() } else { faults.join("; ") };
    [cartridge.barcode.clone(), cartridge.objects.to_string(), format_size(cartridge.bytes), result]
}
