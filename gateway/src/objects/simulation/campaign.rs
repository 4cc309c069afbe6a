//! Running many cases, and telling the story of each that fails.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;

use parking_lot::Mutex;

use super::operator::{DEEDS, Story};
use super::scenario::Scenario;
use super::site::Site;
use super::workshop::Workshop;

const QUICK_SEEDS_BELOW: u64 = 60;
/// Scenarios are few among the seeds, so the quick run goes on with those alone.
const QUICK_SCENARIOS_BELOW: u64 = 350;
/// One seed in so many is a scenario of faults. The others are an operator's stories.
const SCENARIO_EVERY: u64 = 5;
const THREADS: usize = 3;
/// One fault may fail every case, and slowly.
const FAILURES_TO_STOP: usize = 10;

/// Runs each case on a new site, and adds up their tallies.
pub(super) fn run<C: Sync>(
    cases: &[C],
    set_up: impl Fn(&Workshop, &C) -> (String, Site) + Sync,
    play: impl Fn(&Site, &C) + Sync,
) -> BTreeMap<&'static str, u64> {
    start_logging();
    let (remaining, failures, tally) = (Mutex::new(cases.iter()), Mutex::new(Vec::new()), Mutex::new(BTreeMap::new()));
    let failures_to_stop = setting("TAPEWELL_FAILURES", FAILURES_TO_STOP);
    let work = || {
        let mut workshop = Workshop::new();
        while let Some(case) = { remaining.lock().next() }.filter(|_| failures.lock().len() < failures_to_stop) {
            let (name, site) = set_up(&workshop, case);
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| play(&site, case))) {
                let cause =
                    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
                eprintln!("FAILED: {name}: {}\n{}\n", cause.unwrap_or_default(), site.story.borrow().join("\n"));
                failures.lock().push(name);
                // Its drives' threads may still be running there.
                site.machine.cut_power();
                workshop = Workshop::new();
            }
            site.count("cases", 1);
            site.count("failed disk operations", site.machine.failed_operations());
            let mut tally = tally.lock();
            site.tally.take().into_iter().for_each(|(what, times)| *tally.entry(what).or_default() += times);
            if tally["cases"] % 500 == 0 {
                eprintln!("{} cases have run, and {} failed", tally["cases"], failures.lock().len());
            }
        }
    };
    std::thread::scope(|scope| (0..setting("TAPEWELL_THREADS", THREADS)).for_each(|_| drop(scope.spawn(work))));
    let (failures, tally) = (failures.into_inner(), tally.into_inner());
    eprintln!("{tally:#?}");
    assert!(failures.is_empty(), "these failed: {}", failures.join("; "));
    tally
}

pub(super) fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn start_logging() {
    static STARTED: Once = Once::new();
    if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_default_env() {
        STARTED.call_once(|| tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).init());
    }
}

/// `7`, `0..10000`, or several of those with commas between them.
fn chosen_seeds(text: &str) -> Vec<u64> {
    let number = |text: &str| text.trim().parse::<u64>().expect("TAPEWELL_SEEDS must be like 7 or 0..10000");
    let range = |text: &str| match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(text)..number(text) + 1,
    };
    text.split(',').flat_map(range).collect()
}

#[test]
fn acknowledged_writes_survive_every_seed() {
    let chosen = std::env::var("TAPEWELL_SEEDS").ok();
    let quick = (0..QUICK_SCENARIOS_BELOW).filter(|seed| *seed < QUICK_SEEDS_BELOW || seed % SCENARIO_EVERY == 0);
    let seeds = chosen.as_deref().map_or_else(|| quick.collect(), chosen_seeds);
    let tally = run(
        &seeds,
        |workshop, &seed| match seed % SCENARIO_EVERY {
            0 => (format!("seed {seed}"), workshop.site(&Scenario::of(seed).settings, seed)),
            _ => (format!("seed {seed}"), workshop.new_site(&Story::of(seed).settings, seed)),
        },
        |site, &seed| match seed % SCENARIO_EVERY {
            0 => Scenario::of(seed).lives.iter().for_each(|life| site.live(life)),
            _ => Story::of(seed).play(site),
        },
    );
    if chosen.is_none() {
        let expected = ["power cuts", "evictions", "restores", "repacks", "suspect cartridges", "full cartridges"];
        for what in expected.into_iter().chain(DEEDS).chain([
            "failed disk operations",
            "objects across cartridges",
            "writes acknowledged on tape",
        ]) {
            assert!(tally.get(what) > Some(&0), "no seed had any {what}");
        }
    }
}
