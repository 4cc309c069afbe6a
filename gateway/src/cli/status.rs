use super::output::{self, count, objects_and_size, words};
use super::{Context, Failure, repack};
use crate::config::units::{format_duration, format_size};
use crate::model::Time;
use crate::objects::{PoolRoom, Status, Unarchived};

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
    output::line(headline(status));
    for item in &status.attention {
        output::line(format_args!("{}: {}", words(item.severity).to_uppercase(), item.message));
    }

    let (cache, restores) = (&status.cache, &status.restores);
    let mut cache_use = format!("{} of {}", format_size(cache.used_bytes), format_size(cache.capacity_bytes));
    for (bytes, purpose) in [
        (cache.staged_bytes, "only here"),
        (cache.held_bytes, "held by restores"),
        (status.upkeep.pinned_bytes, "pinned"),
    ] {
        if bytes > 0 {
            cache_use.push_str(&format!(", {} {purpose}", format_size(bytes)));
        }
    }
    output::line("");
    let always = [
        ("Stored", format_size(status.stored_bytes)),
        ("Cache", cache_use),
        ("Restoring", objects_and_size(restores.objects, restores.bytes)),
        ("Reading from tape", count(status.recalls as u64, "object")),
        ("Blank cartridges", status.blank_cartridges.to_string()),
    ];
    output::fields(always.into_iter().chain(upkeep(status)));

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

fn headline(Status { upkeep, unarchived, .. }: &Status) -> String {
    if upkeep.damaged_objects > 0 {
        format!("Damaged: {}.", count(upkeep.damaged_objects, "object"))
    } else if upkeep.cache_only_objects > 0 {
        let objects = objects_and_size(upkeep.cache_only_objects, upkeep.cache_only_bytes);
        format!("Whole only in the cache, until repaired: {objects}.")
    } else if !upkeep.assessing.is_empty() {
        format!("Working out what was lost with {}.", upkeep.assessing.join(", "))
    } else if !upkeep.lost_records.is_empty() {
        format!("Records cannot be read from {}.", upkeep.lost_records.join(", "))
    } else if unarchived.objects == 0 && upkeep.copies_to_write > 0 {
        "Every object has been written to tape, but some copies are still to be made from there.".to_owned()
    } else {
        verdict(unarchived)
    }
}

fn upkeep(Status { upkeep, room, .. }: &Status) -> Vec<(&'static str, String)> {
    let mut fields: Vec<_> = room.pools.iter().filter_map(|pool| Some(("Room on tape", room_in(pool)?))).collect();
    if upkeep.copies_to_write > 0 {
        fields.push(("Copying from tape", objects_and_size(upkeep.copies_to_write, upkeep.bytes_to_write)));
    }
    if !upkeep.verifying.is_empty() {
        fields.push(("Verifying", upkeep.verifying.join(", ")));
    }
    fields.extend(upkeep.repacks.iter().map(|it| ("Repack", format!("{}: {}", it.barcode, repack::describe(it)))));
    fields
}

fn room_in(pool: &PoolRoom) -> Option<String> {
    let forecast = pool.full_at.map(|full| {
        format!(
            ", full in about {} at {} a day",
            format_duration(full - Time::now()),
            format_size(pool.growth_bytes_per_day)
        )
    });
    Some(format!("{} in pool {}{}", format_size(pool.free_bytes?), pool.pool, forecast.unwrap_or_default()))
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
