use serde_json::json;

use super::client::Wait;
use super::{Context, Failure, output};
use crate::admin::Flushed;

/// Write every pending object and change to tape now
///
/// It succeeds once all that was stored before it began is synced on every required cartridge.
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
        let show = |flushed: &Flushed| match (flushed.objects, flushed.changes) {
            (0, 0) => output::line("Everything was on tape already."),
            (0, _) => output::line("The pending changes are on tape."),
            (objects, _) => {
                output::line(format_args!("Now on tape: {}.", output::objects_and_size(objects, flushed.bytes)))
            }
        };
        self.wait.run(context, "/flush", &json!({}), show).map(drop)
    }
}
