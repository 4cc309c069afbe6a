use super::{Context, Failure, output};
use crate::objects::DamagedObject;

/// List the objects of which no good copy is left
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell damaged
  tapewell damaged --json | jq -r '.[].key'")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (client, mut all) = (context.client()?, Vec::<DamagedObject>::new());
        loop {
            let after = all.last().map(|last| last.cursor).unwrap_or_default();
            match client.get::<Vec<DamagedObject>>(&format!("/damaged?after={after}"))? {
                page if page.is_empty() => break,
                page => all.extend(page),
            }
        }
        context.report(&all, |all| {
            let row = |it: &DamagedObject| {
                [format!("s3://{}/{}", it.bucket, it.key), it.version_id.clone().unwrap_or_default()]
            };
            match all.is_empty() {
                true => output::line("No object is known to be damaged."),
                false => output::table(["object", "version"], all.iter().map(row)),
            }
        })
    }
}
