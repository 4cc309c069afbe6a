//! Running many cases, and telling the story of each that fails.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;

use parking_lot::Mutex;

use super::scenario::{Scenario, Settings};
use super::site::{Site, Workshop};

const QUICK_SEEDS: &str = "0..100";
const THREADS: usize = 3;
/// One fault may fail every case, and slowly.
const FAILURES_TO_STOP: usize = 10;

/// Runs each case on a new site, and adds up their tallies.
pub(super) fn run<C: Sync>(
    cases: &[C],
    describe: impl Fn(&C) -> (String, Settings, u64) + Sync,
    play: impl Fn(&Site, &C) + Sync,
) -> BTreeMap<&'static str, u64> {
    start_logging();
    let (remaining, failures, tally) = (Mutex::new(cases.iter()), Mutex::new(Vec::new()), Mutex::new(BTreeMap::new()));
    let work = || {
        let mut workshop = Workshop::new();
        while let Some(case) = { remaining.lock().next() }.filter(|_| failures.lock().len() < FAILURES_TO_STOP) {
            let (name, settings, seed) = describe(case);
            let site = workshop.site(&settings, seed);
            if catch_unwind(AssertUnwindSafe(|| play(&site, case))).is_err() {
                eprintln!("FAILED: {name}, with {settings:?}\n{}\n", site.story.borrow().join("\n"));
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
    std::thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(work))));
    let (failures, tally) = (failures.into_inner(), tally.into_inner());
    eprintln!("{tally:#?}");
    assert!(failures.is_empty(), "these failed: {}", failures.join("; "));
    tally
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
    let seeds = chosen_seeds(chosen.as_deref().unwrap_or(QUICK_SEEDS));
    let tally = run(
        &seeds,
        |&seed| (format!("seed {seed}"), Scenario::of(seed).settings, seed),
        |site, &seed| Scenario::of(seed).lives.iter().for_each(|life| site.live(life)),
    );
    if chosen.is_none() {
        let expected = ["power cuts", "evictions", "restores", "repacks", "suspect cartridges", "full cartridges"];
        for what in expected.into_iter().chain([
            "failed disk operations",
            "objects across cartridges",
            "writes acknowledged on tape",
        ]) {
            assert!(tally.get(what) > Some(&0), "no seed had any {what}");
        }
    }
}
