//! What a catalogue that has been told of every cartridge must show.

use std::collections::BTreeMap;

use super::ledger::{Fact, Ledger, Number, edition_of};
use crate::model::Version;

/// Every version that a server lists.
pub(super) type Listing = BTreeMap<Number, Version>;

impl Ledger {
    pub(super) fn judge(&self, listing: &Listing) {
        for (number, fact) in self.facts.iter().enumerate() {
            let Some(version) = listing.get(&number) else {
                let what = if fact.moved_to.is_empty() { "lost" } else { "vanished in a move" };
                // A bucket that one catalogue removed is not brought back for another's delete marker.
                let is_hidden = |it: &Fact| it.name == fact.name && it.home == fact.home && it.id < fact.id;
                let is_idle_marker = fact.serial.is_none()
                    && self.emptied.contains(fact.name.bucket)
                    && !listing.keys().any(|listed| is_hidden(&self.facts[*listed]));
                let is_owed = fact.on_tape.is_some() && !is_idle_marker && !self.is_accounted_for(number, listing);
                assert!(!is_owed, "{what}, though it was reported on tape: {fact:?}");
                continue;
            };
            assert!(!fact.is_buried, "back, though its deletion was flushed: {fact:?}");
            assert!(Some(edition_of(version)) >= fact.on_tape, "a flushed revision is undone: {fact:?} is {version:?}");
            let retention = version.object.as_ref().and_then(|object| object.attributes.retention);
            let until = retention.map(|retention| retention.until).unwrap_or_default();
            assert!(until >= fact.retained_from_birth, "its lock ends early: {fact:?} is {version:?}");
            if let Some((hidden, copy)) = fact.ends_move {
                let Fact { on_tape, may_go, .. } = self.facts[hidden];
                let has_vanished = on_tape.is_some() && !may_go && !self.is_accounted_for(copy, listing);
                assert!(!has_vanished, "vanished in a move, behind its delete marker: {:?}", self.facts[hidden]);
            }
        }
    }

    fn is_accounted_for(&self, number: Number, listing: &Listing) -> bool {
        let fact = &self.facts[number];
        listing.contains_key(&number)
            || fact.may_go
            || fact.moved_to.iter().any(|copy| self.is_accounted_for(*copy, listing))
    }
}
