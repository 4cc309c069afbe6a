use serde_json::json;

use super::client::Wait;
use super::{Context, Failure, output};
use crate::admin::Flushed;
use crate::objects::Status;

/// Write every pending object and change to tape now
///
/// It succeeds once all that was stored before it began is synced on every required cartridge. It waits
/// for the repair of what tape has lost and the cache still has, and fails if that cannot be written.
/// Interrupting it does not stop the server's work.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell flush
  aws s3 sync footage s3://vault/footage && tapewell flush && echo 'safe on tape'")]
pub struct Args {
    #[command(flatten)]
    wait: Wait,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let show = |flushed: &Flushed| {
            // No flush can help objects that are damaged beyond repair, but it must not speak for them.
            let status = context.client().and_then(|client| client.get::<Status>("/status"));
            let (damaged, lost_records) =
                status.ok().map(|it| (it.upkeep.damaged_objects, it.upkeep.lost_records)).unzip();
            let lost_records = lost_records.unwrap_or_default();
            match (flushed.objects, flushed.changes) {
                (0, 0) if damaged == Some(0) && lost_records.is_empty() => {
                    output::line("Everything was on tape already.")
                }
                (0, 0) => output::line("Nothing was waiting to be written."),
                (0, _) => output::line("The pending changes are on tape."),
                (objects, _) => {
                    output::line(format_args!("Now on tape: {}.", output::objects_and_size(objects, flushed.bytes)));
                }
            }
            for barcode in &lost_records {
                output::line(format_args!(
                    "Records cannot be read from {barcode}. `tapewell repack {barcode}` writes them afresh."
                ));
            }
            if let Some(damaged @ 1..) = damaged {
                let objects = output::count(damaged, "object");
                output::line(format_args!(
                    "Damaged, with no good copy left: {objects}. `tapewell damaged` lists them."
                ));
            }
        };
        self.wait.run(context, "/flush", &json!({}), show).map(drop)
    }
}
