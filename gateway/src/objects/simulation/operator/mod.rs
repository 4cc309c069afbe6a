//! Stories in which an operator looks after the site, and does all that may leave its catalogue, cache or clock wrong.

mod author;
mod cases;
mod clients;
mod commands;
mod finale;
mod ledger;
mod plots;
mod premises;
mod recovery;
mod story;
mod verdict;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use self::ledger::Ledger;
use self::premises::Premises;
pub(super) use self::story::Story;
use self::story::{LOCKED, Step};
use self::verdict::Listing;
use super::model::{PLAIN, VERSIONED};
use super::site::Site;
use crate::catalog::{changes, listing};
use crate::model::Time;
use crate::objects::{ObjectError, Store, TapeState};

const BUCKETS: [&str; 3] = [PLAIN, VERSIONED, LOCKED];

/// All that a run of many seeds must have done.
pub(super) const DEEDS: [&str; 35] = [
    "backups rolled forward",
    "buckets made again",
    "buckets removed",
    "caches lost",
    "cancelled repacks",
    "cartridges destroyed",
    "cartridges ejected",
    "cartridges erased",
    "cartridges relabelled",
    "cartridges retired",
    "cartridges returned",
    "cartridges vaulted",
    "clock leaps ahead",
    "clock leaps back",
    "clock leaps of minutes",
    "clocks confirmed",
    "copies",
    "delete markers",
    "deletions refused by a lock",
    "handovers",
    "lifecycle rules",
    "moves",
    "partial rebuilds",
    "piecemeal rebuilds",
    "policy changes",
    "repacks by threshold",
    "revisions",
    "roll-forwards",
    "snapshots booted behind",
    "snapshots restored",
    "switches of versioning",
    "versions deleted",
    "versions expired",
    "versions owed at the end",
    "whole rebuilds",
];

struct Operator<'a> {
    site: &'a Site,
    ledger: RefCell<Ledger>,
    premises: Premises<'a>,
    /// The cartridges that may hold what the catalogue has not been told. With none, it must show all that is owed.
    unread: RefCell<BTreeSet<String>>,
    /// Those that were truly blank when the catalogue was last set back, and so hold nothing that it lacks.
    were_blank: RefCell<BTreeSet<String>>,
    /// Since the last start or rebuild. For this alone a server may refuse to start.
    is_cache_lost: Cell<bool>,
    has_lost_catalogue: Cell<bool>,
    time_passed: Cell<Duration>,
    minutes_off: Cell<i64>,
    was_clock_wrong: Cell<bool>,
}

impl Story {
    pub(super) fn play(&self, site: &Site) {
        let operator = Operator {
            site,
            ledger: RefCell::default(),
            premises: Premises::new(site),
            unread: RefCell::default(),
            were_blank: RefCell::default(),
            is_cache_lost: Cell::new(false),
            has_lost_catalogue: Cell::new(false),
            time_passed: Cell::default(),
            minutes_off: Cell::new(0),
            was_clock_wrong: Cell::new(false),
        };
        let mut steps: VecDeque<&Step> = self.steps.iter().collect();
        while let Some(step) = steps.front() {
            match step {
                Step::Offline(chore) => operator.chore(chore),
                Step::Mishap(mishap) => operator.arm(mishap),
                _ => {
                    operator.serve(async |store| operator.take_steps(store, &mut steps).await);
                    continue;
                }
            }
            steps.pop_front();
        }
        operator.finish(self.finale);
        site.count("stories", 1);
    }
}

impl Operator<'_> {
    fn true_time(&self) -> Time {
        Time::now() + self.time_passed.get()
    }

    /// The true time, unless the clock is behind and the time that has passed was lost with a catalogue or the power, or
    /// allows for so much drift. No server can then know of it, and what is written now may count as that much older.
    fn knowable_time(&self) -> Time {
        let behind = Duration::from_mins(u64::try_from(-self.minutes_off.get()).unwrap_or(0));
        let has_lost_time = self.has_lost_catalogue.get() || self.site.tally.borrow().contains_key("power cuts");
        let passed = self.time_passed.get();
        self.true_time().earlier_by(behind.min(if has_lost_time { passed } else { passed / 1000 }))
    }

    fn pass_time(&self, duration: Duration) {
        self.time_passed.set(self.time_passed.get() + duration);
        self.site.machine.pass_time(duration);
    }

    fn set_clock(&self, minutes_off: i64) {
        self.site.machine.shift_clock((minutes_off - self.minutes_off.replace(minutes_off)) * 60_000);
        self.was_clock_wrong.set(self.was_clock_wrong.get() || minutes_off != 0);
        self.site.count("clock leaps ahead", (minutes_off > 0).into());
        self.site.count("clock leaps back", (minutes_off < 0).into());
        self.site.count("clock leaps of minutes", (1..60).contains(&minutes_off.abs()).into());
    }

    fn arm(&self, mishap: &crate::seams::machine::Mishap) {
        self.site.tell(format!("Next, with {mishap:?}:"));
        self.site.machine.arm(mishap.clone());
    }

    /// Starts the server, and tells it that its cache is lost if it asks. `None` if power was cut.
    fn serve<T>(&self, work: impl AsyncFnOnce(&Store) -> T) -> Option<T> {
        let mut work = Some(work);
        let mut start = || {
            self.site.try_boot(async |store| {
                self.is_cache_lost.set(false);
                let work = async { work.take().unwrap()(store).await };
                self.site.watch(store, "the story", work).await
            })
        };
        let mut outcome = start();
        if outcome.is_err() && self.is_cache_lost.get() {
            self.premises.declare_cache_lost();
            outcome = start();
        }
        outcome.unwrap_or_else(|error| panic!("the server does not start: {error}")).flatten()
    }

    /// Up to the next chore.
    async fn take_steps(&self, store: &Store, steps: &mut VecDeque<&Step>) {
        self.look(store).await;
        while let Some(step) = steps.pop_front_if(|step| !matches!(step, Step::Offline(_))) {
            let outcome = match step {
                Step::Client(request) => {
                    self.site.tell(format!("  {request:?}"));
                    self.request(store, request).await
                }
                Step::Operator(command) => {
                    self.site.tell(format!("  {command:?}"));
                    self.command(store, command).await
                }
                Step::Mishap(mishap) => {
                    self.arm(mishap);
                    Ok(())
                }
                Step::PowerCut | Step::Offline(_) => {
                    self.look_at_tape_states(store).await;
                    return self.site.machine.cut_power();
                }
            };
            if let Err(error) = outcome {
                self.site.tell(format!("    failed: {error}"));
            }
            if !self.site.machine.has_power() {
                return;
            }
        }
        self.look_at_tape_states(store).await;
    }

    /// Lists every bucket, and holds that against the ledger.
    async fn look(&self, store: &Store) -> Listing {
        let mut versions = Vec::new();
        for name in BUCKETS {
            match store.bucket(name).await {
                Err(ObjectError::NoSuchBucket) => {}
                bucket => versions
                    .extend(listing::walk(store.catalog.read(), bucket.unwrap().id, "", None, 1000).await.unwrap()),
            }
        }
        let (mut ledger, now) = (self.ledger.borrow_mut(), self.true_time());
        ledger.apply_rules(now);
        let count = versions.len();
        let listing: Listing = versions.into_iter().map(|it| (ledger.identify(&it.version, now), it.version)).collect();
        assert_eq!(listing.len(), count, "a version is listed twice");
        ledger.observe(listing.keys().copied().collect());
        if self.unread.borrow().is_empty() {
            ledger.judge(&listing);
        }
        listing
    }

    /// A client that sees its object on tape may delete the original.
    async fn look_at_tape_states(&self, store: &Store) {
        for (number, version) in self.look(store).await {
            if let Some(object) = &version.object
                && self.ledger.borrow().facts[number].on_tape.is_none()
                // The state is that of the bytes. A version that shares another's also needs its own record.
                && changes::queued_creations(store.catalog.read(), &[version.id]).await.unwrap().is_empty()
                && store.tape_state(object).await.unwrap().0 != TapeState::Pending
            {
                self.site.tell(format!("  fact {number} shows as on tape"));
                self.ledger.borrow_mut().report_on_tape(number, 0);
            }
        }
    }
}
