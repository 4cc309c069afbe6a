use super::output::{self, count, objects_and_size, words};
use super::{Context, Failure};
use crate::config::units::{format_duration, format_size};
use crate::model::Time;
use crate::objects::{Status, Unarchived};

/// Show what is not on tape yet, what needs attention, and the drives, queues and cache
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell status
  tapewell status --json | jq .unarchived.bytes")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        context.report(&context.client()?.get("/status")?, show)
    }
}

fn show(status: &Status) {
    output::line(verdict(&status.unarchived));
    for item in &status.attention {
        output::line(format_args!("{}: {}", words(item.severity).to_uppercase(), item.message));
    }

    let (cache, restores) = (&status.cache, &status.restores);
    let mut cache_use = format!("{} of {}", format_size(cache.used_bytes), format_size(cache.capacity_bytes));
    for (bytes, purpose) in [(cache.staged_bytes, "only here"), (cache.held_bytes, "held by restores")] {
        if bytes > 0 {
            cache_use.push_str(&format!(", {} {purpose}", format_size(bytes)));
        }
    }
    output::line("");
    output::fields([
        ("Stored", format_size(status.stored_bytes)),
        ("Cache", cache_use),
        ("Restoring", objects_and_size(restores.objects, restores.bytes)),
        ("Reading from tape", count(status.recalls as u64, "object")),
        ("Blank cartridges", status.blank_cartridges.to_string()),
    ]);

    if !status.remotes.is_empty() {
        output::line("");
        super::replication::show(&status.remotes);
    }
    if status.nodes.len() > 1 {
        output::line("");
        super::node::show(&status.nodes);
        output::line("");
        return super::node::show_drives(&status.nodes);
    }
    let drives = status.libraries.iter().flat_map(|library| {
        library.drives.iter().map(|drive| {
            let cartridge = drive.barcode.clone().unwrap_or_else(|| "-".to_owned());
            [library.name.clone(), drive.name.clone(), cartridge, words(drive.activity)]
        })
    });
    output::line("");
    output::table(["library", "drive", "cartridge", "activity"], drives);
}

fn verdict(waiting: &Unarchived) -> String {
    match (waiting.objects, waiting.changes) {
        (0, 0) => "Everything is on tape.".to_owned(),
        (0, _) => "Every object is on tape. Some deletions or other changes are not yet.".to_owned(),
        (objects, _) => {
            let age = waiting
                .oldest
                .map(|oldest| format!(" The oldest has waited {}.", format_duration(Time::now() - oldest)));
            format!("Not on tape yet: {}.{}", objects_and_size(objects, waiting.bytes), age.unwrap_or_default())
        }
    }
}
