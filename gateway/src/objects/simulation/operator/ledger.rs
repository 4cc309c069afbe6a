//! What is owed to the clients, whatever becomes of the catalogue.
//!
//! A catalogue that is put back forks the site's history, so this keeps no state of keys. It keeps facts about each
//! version that stay true on every fork.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use super::story::{PERIOD_DAYS, RULED_PREFIX};
use crate::model::{Id, Time, Version};
use crate::objects::simulation::client::serial_of;
use crate::objects::simulation::model::Name;
use crate::objects::token;

/// The true time is read a moment apart from the server's.
const SLACK: Duration = Duration::from_hours(1);

pub(super) fn days(count: u32) -> Duration {
    Duration::from_hours(24) * count
}

/// Every revision of a version raises this tag.
pub(super) const EDITION: &str = "edition";

pub(super) fn edition_of(version: &Version) -> usize {
    let tag = version.object.as_ref().and_then(|object| object.attributes.tags.get(EDITION));
    tag.map_or(0, |edition| edition.parse().unwrap())
}

/// A place in [`Ledger::facts`].
pub(super) type Number = usize;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Lock {
    pub(super) until: Time,
    pub(super) is_held: bool,
}

impl Lock {
    pub(super) fn binds(self, now: Time) -> bool {
        self.is_held || self.until > now + SLACK
    }
}

/// One version that a client asked for or a rule made.
pub(super) struct Fact {
    number: Number,
    pub(super) name: Name,
    /// Absent for a delete marker.
    pub(super) serial: Option<usize>,
    /// Absent until it has been seen.
    pub(super) id: Option<Id>,
    /// The id of the bucket in which it was first seen.
    pub(super) home: Option<Id>,
    pub(super) is_null: bool,
    /// Like every time here, by the true clock.
    pub(super) born: Time,
    pub(super) retained_from_birth: Time,
    /// As far as the present catalogue must know.
    pub(super) lock: Lock,
    /// The last edition that was reported on tape.
    pub(super) on_tape: Option<usize>,
    /// A catalogue was lost after a wrong clock, so the revisions of either may hold.
    pub(super) is_contested: bool,
    /// A client or a rule that was due may have removed it.
    pub(super) may_go: bool,
    /// It may go once one of these stands in for it.
    pub(super) moved_to: Vec<Number>,
    /// For the delete marker of a move: what it hides, and the copy.
    pub(super) ends_move: Option<(Number, Number)>,
    pub(super) replaced_by: Option<Number>,
    /// Its removal was reported on tape.
    pub(super) is_buried: bool,
    /// By a catalogue that knew nothing of some cartridge, and so may have let a repack drop the deletion.
    pub(super) was_buried_unawares: bool,
}

impl Fact {
    fn see(&mut self, version: &Version) {
        (self.id, self.home) = (Some(version.id), self.home.or(Some(version.bucket_id)));
    }
}

impl fmt::Debug for Fact {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Name { bucket, key }, kind) = (&self.name, self.serial.map_or("a delete marker", |_| "an object"));
        write!(formatter, "fact {}, {kind} at {bucket}/{key}", self.number)
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    pub(super) facts: Vec<Fact>,
    /// The buckets that were ever given the lifecycle rule.
    pub(super) ruled: BTreeSet<&'static str>,
    /// Those that a client ever asked to remove.
    pub(super) emptied: BTreeSet<&'static str>,
    /// What the present catalogue is known to have, and to have removed.
    pub(super) listed: BTreeSet<Number>,
    pub(super) removed: BTreeSet<Number>,
}

impl Ledger {
    /// From now on the version may exist. A null version overwrites every earlier one, known to the catalogue or not.
    pub(super) fn expect(&mut self, name: &Name, serial: Option<usize>, is_null: bool, now: Time) -> Number {
        let number = self.facts.len();
        for (earlier, fact) in self.facts.iter_mut().enumerate() {
            if is_null && fact.is_null && fact.name == *name {
                // Only the marker of a move leaves what was moved owed.
                fact.may_go |= serial.is_some() || fact.moved_to.is_empty() || !self.listed.contains(&earlier);
                fact.replaced_by = if self.listed.contains(&earlier) { Some(number) } else { fact.replaced_by };
            }
        }
        self.facts.push(Fact {
            number,
            name: name.clone(),
            serial,
            id: None,
            home: None,
            is_null,
            born: now,
            retained_from_birth: Time::default(),
            lock: Lock::default(),
            on_tape: None,
            is_contested: false,
            may_go: false,
            moved_to: Vec::new(),
            ends_move: None,
            replaced_by: None,
            is_buried: false,
            was_buried_unawares: false,
        });
        number
    }

    pub(super) fn acknowledge(&mut self, number: Number, version: &Version) {
        self.facts[number].see(version);
        self.listed.insert(number);
    }

    /// The fact of a version that the server shows. Nothing may appear that nobody asked for.
    pub(super) fn identify(&mut self, version: &Version, now: Time) -> Number {
        let serial = version.object.as_ref().map(|_| serial_of(version));
        let is_null = version.version_id.is_none() || token::was_given_in_rebuild(version);
        let of_key = |fact: &Fact| fact.name.bucket == version.bucket && fact.name.key == version.key;
        let find = |id| {
            let is_it = |fact: &Fact| fact.serial == serial && fact.id == id && fact.is_null == is_null;
            self.facts.iter().rposition(|fact| of_key(fact) && is_it(fact))
        };
        let number = find(Some(version.id)).or_else(|| find(None)).unwrap_or_else(|| {
            let expired = self.facts.iter().find(|fact| of_key(fact) && serial.is_none() && self.is_old(fact, now));
            let name =
                expired.unwrap_or_else(|| panic!("no client or rule that was due made {version:?}")).name.clone();
            let number = self.expect(&name, None, false, now);
            (self.facts[number].is_null, self.facts[number].may_go) = (is_null, true);
            number
        });
        self.facts[number].see(version);
        number
    }

    /// Whether a rule may be at work on the key.
    pub(super) fn is_expiring(&self, name: &Name, now: Time) -> bool {
        self.facts.iter().any(|fact| fact.name == *name && self.is_old(fact, now))
    }

    fn is_old(&self, fact: &Fact, now: Time) -> bool {
        self.ruled.contains(fact.name.bucket)
            && fact.name.key.starts_with(RULED_PREFIX)
            && fact.born + days(PERIOD_DAYS) <= now + SLACK
    }

    /// Gives up what the rules may have removed by now.
    pub(super) fn apply_rules(&mut self, now: Time) {
        for number in 0..self.facts.len() {
            let fact = &self.facts[number];
            let is_due = if fact.serial.is_none() {
                self.is_expiring(&fact.name, now)
            } else {
                // Unless it is the null version, it is noncurrent for a period first.
                let mut later = self.facts[number + 1..].iter().filter(|it| it.name == fact.name);
                self.is_old(fact, now)
                    && (fact.is_null
                        || later.any(|it| self.is_old(it, now))
                        || fact.born + days(2 * PERIOD_DAYS) <= now + SLACK)
            };
            self.facts[number].may_go |= is_due && !fact.lock.binds(now);
        }
    }

    /// Takes the server's listing. What it has lost since the last must have had leave to go.
    pub(super) fn observe(&mut self, listed: BTreeSet<Number>) {
        for number in &self.listed - &listed {
            let fact = &self.facts[number];
            assert!(fact.may_go || !fact.moved_to.is_empty(), "gone from the listing without cause: {fact:?}");
            self.removed.insert(number);
        }
        for number in &listed {
            let fact = &self.facts[*number];
            let is_back = self.removed.remove(number);
            assert!(!(is_back && fact.is_buried), "back, though this catalogue flushed its deletion: {fact:?}");
        }
        self.listed = listed;
    }

    pub(super) fn report_on_tape(&mut self, number: Number, edition: usize) {
        let Fact { on_tape, is_contested, .. } = &mut self.facts[number];
        *on_tape = Some(if *is_contested { 0 } else { edition }).max(*on_tape);
    }

    /// A flush that began after these removals has succeeded. An overwrite counts once its replacement does.
    pub(super) fn bury(&mut self, removed: &BTreeSet<Number>, is_unaware: bool) {
        for number in removed.iter().rev() {
            self.facts[*number].was_buried_unawares |= is_unaware;
            let replacement = self.facts[*number].replaced_by.map(|by| &self.facts[by]);
            self.facts[*number].is_buried |= replacement.is_none_or(|it| it.on_tape.is_some() || it.is_buried);
        }
    }

    /// The next catalogue may know nothing of what this one did.
    pub(super) fn lose_catalogue(&mut self, was_clock_wrong: bool) {
        self.listed.clear();
        self.removed.clear();
        for fact in &mut self.facts {
            fact.lock = Lock { until: fact.retained_from_birth, is_held: false };
            fact.is_contested |= was_clock_wrong;
        }
    }
}
