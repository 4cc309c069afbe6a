//! Turning the queues into demands for the scheduler. The cost follows the number of cartridges asked for, never the
//! length of a queue.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Context;
use super::peers::is_worth_another_node;
use super::report::Place;
use super::scheduler::{Cartridge, Demand, Doing, Urgency, Waits, Wish, Work};
use super::upkeep::no_blank_for;
use crate::catalog::tape_queue::{self, Lane};
use crate::catalog::{CatalogError, awaited, cartridges, changes, mounted_volumes, restores};
use crate::config::TapeKeys;
use crate::model::{CartridgeState, Id, Tier, Time};

const CARTRIDGES_PER_TIER: usize = 128;
/// This many due objects, or bytes, are worth a mount without waiting for more.
const WORTHWHILE_OBJECTS: usize = 2500;
pub(super) const WORTHWHILE_BYTES: u64 = 16 << 30;
const LONGEST_GATHERING: Duration = Duration::from_secs(15 * 60);
const WRITABLE_CONSIDERED: usize = 256;
const BLANKS_CONSIDERED: usize = 64;

pub(super) struct Gathered {
    pub(super) demands: Vec<Demand>,
    pub(super) migration_blocked: Option<String>,
}

pub(super) async fn gather(context: &Context, waits: &mut Waits, now: Time) -> Result<Gathered, CatalogError> {
    let mut wishes = gets(context);
    wishes.extend(restores(context).await?);
    wishes.extend(inspections(context));
    let (migrations, migration_blocked) = migrations(context, now).await?;
    wishes.extend(migrations);
    wishes.extend(recoveries(context).await?);
    wishes.extend(upkeep(context));
    Ok(Gathered { demands: waits.age(wishes, &running(context), now), migration_blocked })
}

fn running(context: &Context) -> Vec<Work> {
    let board = context.board.lock();
    board
        .drives
        .iter()
        .filter_map(|drive| if let Doing::Job(job) = &drive.doing { Some(job.work.clone()) } else { None })
        .collect()
}

fn gets(context: &Context) -> Vec<Wish> {
    let mut barcodes = BTreeSet::new();
    for session in context.recalls.waiting() {
        context.recalls.fail_unreachable(&session);
        barcodes.extend(context.need_of(&session).map(|need| need.extent.barcode));
    }
    recalls(context, barcodes, Urgency::Get)
}

async fn restores(context: &Context) -> Result<Vec<Wish>, CatalogError> {
    let mut wishes = Vec::new();
    if !context.are_restores_paused() {
        for tier in restores::TIERS {
            let barcodes = restores::queues(context.catalog.read(), tier, true, CARTRIDGES_PER_TIER).await?;
            wishes.extend(recalls(context, barcodes, Urgency::Restore(tier)));
        }
    }
    Ok(wishes)
}

fn recalls(context: &Context, barcodes: impl IntoIterator<Item = String>, urgency: Urgency) -> Vec<Wish> {
    let board = context.board.lock();
    let ready = barcodes.into_iter().filter_map(|barcode| board.ready(&barcode));
    ready.map(|cartridge| (Work::Recall(cartridge.barcode.clone()), urgency, vec![cartridge])).collect()
}

/// A batch, even of nothing, for each volume that went back to its slot without a clean unmount.
async fn recoveries(context: &Context) -> Result<Vec<Wish>, CatalogError> {
    // Taken first, so that one which is unmounted during the query is not among them.
    let loaded: Vec<String> = context.board.lock().drives.iter().filter_map(|drive| drive.loaded.clone()).collect();
    let mounted = mounted_volumes::open(context.catalog.read()).await?;
    let board = context.board.lock();
    let is_shelved = |barcode: &String| {
        let mut places = board.libraries.values().filter_map(|library| library.places.get(barcode));
        !loaded.contains(barcode) && board.can_write(barcode) && matches!(places.next(), Some(Place::Slot(_)))
    };
    let wishes = mounted
        .into_iter()
        .filter(|(barcode, _)| is_shelved(barcode))
        .filter_map(|(barcode, lane)| Some((Work::Migrate(lane), Urgency::Migration, vec![board.ready(&barcode)?])));
    Ok(wishes.collect())
}

fn upkeep(context: &Context) -> Vec<Wish> {
    let wanted = context.upkeep.wanted();
    let board = context.board.lock();
    let ready = wanted.into_iter().filter_map(|(barcode, urgency)| Some((board.ready(&barcode)?, urgency)));
    ready.map(|(cartridge, urgency)| (Work::Tend(cartridge.barcode.clone()), urgency, vec![cartridge])).collect()
}

fn inspections(context: &Context) -> Vec<Wish> {
    let board = context.board.lock();
    let barcodes: BTreeSet<_> = board.inspections.iter().filter(|it| it.is_wanted()).map(|it| &it.barcode).collect();
    let wish = |it: Cartridge| (Work::Inspect(it.barcode.clone()), Urgency::Restore(Tier::Standard), vec![it]);
    barcodes.into_iter().filter_map(|barcode| board.ready(barcode)).map(wish).collect()
}

/// A lane that is ready for a batch.
struct DueLane {
    lane: Lane,
    urgency: Urgency,
    /// Whether there is enough for another drive than those already on it.
    plenty: bool,
    /// Whether there is enough for another node.
    ample: bool,
}

async fn due_lanes(context: &Context, now: Time) -> Result<Vec<DueLane>, CatalogError> {
    let db = context.catalog.read();
    let mark = tape_queue::flush_mark(db).await?;
    let urgency = |id: Id, due: Time| match due {
        // A client waits for it, as for a GET.
        awaited::DUE => Urgency::Get,
        _ if id <= mark => Urgency::Flush,
        _ => Urgency::Migration,
    };
    // The first to fall due waits as long again for company, so that a trickle of writes does not cost a sync each.
    let overdue = |id: Id, queued: Time, due: Time| id <= mark || due + (due - queued).min(LONGEST_GATHERING) <= now;

    let mut lanes = Vec::new();
    for lane in tape_queue::waiting_lanes(db).await? {
        let Some(first) = tape_queue::due(db, &lane, mark, now, 1).await?.pop() else { continue };
        let (objects, bytes) = tape_queue::measure_due(db, &lane, mark, now, WORTHWHILE_OBJECTS).await?;
        let plenty = bytes >= WORTHWHILE_BYTES;
        if plenty || objects >= WORTHWHILE_OBJECTS || overdue(first.blob, first.queued_at, first.due_at) {
            let ample = is_worth_another_node(objects, bytes, context.cache.shares());
            lanes.push(DueLane { lane, urgency: urgency(first.blob, first.due_at), plenty, ample });
        }
    }
    for change in changes::oldest_waiting(db).await? {
        // Changes go with any batch of their lane.
        if overdue(change.id, change.queued_at, change.due_at) && lanes.iter().all(|due| due.lane != change.lane) {
            lanes.push(DueLane {
                lane: change.lane,
                urgency: urgency(change.id, change.due_at),
                plenty: false,
                ample: false,
            });
        }
    }
    Ok(lanes)
}

async fn migrations(context: &Context, now: Time) -> Result<(Vec<Wish>, Option<String>), CatalogError> {
    // Taken first: a job that ends during the queries below then counts as running, and is planned for next time.
    let running = running(context);
    let mut due = due_lanes(context, now).await?;
    if context.catalog.is_shared() {
        context.awaiting.note_marked(due.iter().filter(|due| due.urgency == Urgency::Get).map(|due| due.lane.clone()));
    }
    // These get a drive only if one is free, and the upload outruns it.
    let mut arriving = context.awaiting.inflow_lanes();
    arriving.retain(|lane| due.iter().all(|due| due.lane != *lane));
    due.extend(arriving.iter().map(|lane| DueLane {
        lane: lane.clone(),
        urgency: Urgency::Migration,
        plenty: false,
        ample: false,
    }));
    if due.is_empty() {
        return Ok((Vec::new(), None));
    }
    let db = context.catalog.read();
    // The first few may all be in other nodes' libraries.
    let blanks = if context.catalog.is_shared() { usize::MAX } else { BLANKS_CONSIDERED };
    let mut blank = Vec::new();
    for pool in due.iter().map(|due| due.lane.pool_name()).collect::<BTreeSet<_>>() {
        blank.extend(cartridges::blanks(db, pool, blanks).await?);
    }
    let mut writable = cartridges::present_in(db, CartridgeState::Formatting, WRITABLE_CONSIDERED).await?;
    writable.extend(cartridges::present_in(db, CartridgeState::Open, WRITABLE_CONSIDERED).await?);
    // Filling one cartridge before starting on the next keeps what was written together on few.
    writable.sort_by_key(|cartridge| std::cmp::Reverse(cartridge.used_bytes));

    let has_key = due.iter().any(|due| due.lane.is_encrypted())
        && TapeKeys::load(&context.tape_key_file).is_ok_and(|keys| keys.current().is_some());

    let mut board = context.board.lock();
    let mut stranded: Vec<Lane> = due.iter().map(|due| due.lane.clone()).collect();
    stranded.retain(|lane| !running.contains(&Work::Migrate(lane.clone())));
    let (mut wishes, mut blocked) = (Vec::new(), None);
    board.shun_stranded(&mut writable, &blank);
    for DueLane { lane, urgency, plenty, ample } in due {
        if board.is_left_to_others(&lane, ample, &writable, &blank) {
            stranded.retain(|stranded| *stranded != lane);
            continue;
        }
        if let Some(obstacle) = board.obstacle_to_encrypting(has_key).filter(|_| lane.is_encrypted()) {
            blocked = Some(obstacle.to_string());
            continue;
        }
        let work = Work::Migrate(lane.clone());
        let is_running = running.contains(&work);
        if is_running && !plenty {
            continue;
        }
        let is_writing = |barcode: &str| {
            board.drives.iter().any(|drive| matches!(&drive.doing, Doing::Job(job) if job.barcode == barcode && matches!(job.work, Work::Migrate(_))))
        };
        let usable = |cartridge: &&cartridges::Cartridge| {
            board.reach(&cartridge.barcode).is_ok()
                && board.can_write(&cartridge.barcode)
                && !is_writing(&cartridge.barcode)
        };
        let of_lane = writable
            .iter()
            .filter(|cartridge| cartridge.pool.as_ref() == Some(&lane.pool) && cartridge.copy == Some(lane.copy));
        let mut choices: Vec<_> = of_lane.filter(usable).collect();
        if choices.is_empty() {
            choices = blank.iter().filter(|blank| blank.pool_name() == lane.pool_name()).filter(usable).collect();
        }
        if choices.is_empty()
            && !is_running
            && !writable
                .iter()
                .chain(&blank)
                .any(|cartridge| is_writing(&cartridge.barcode) && cartridge.copy.is_none())
        {
            let out_of_reach =
                blank.iter().chain(&writable).find_map(|cartridge| board.reach(&cartridge.barcode).err());
            blocked = Some(match out_of_reach {
                Some(cause) => format!("no cartridge with room can be mounted: {cause}"),
                None => no_blank_for(&lane),
            });
        }
        stranded.retain(|stranded| *stranded != lane || choices.is_empty());
        if arriving.contains(&lane) {
            choices.retain(|cartridge| context.awaiting.is_outrun(&lane, &cartridge.library, &cartridge.barcode));
        }
        wishes.push((work, urgency, choices.iter().filter_map(|cartridge| board.ready(&cartridge.barcode)).collect()));
    }
    board.stranded_lanes = stranded;
    Ok((wishes, blocked))
}
