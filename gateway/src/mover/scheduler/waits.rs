//! Ageing: since when each demand counts as waiting.

use std::collections::HashMap;

use super::{Cartridge, Demand, Urgency, Work};
use crate::model::Time;

/// Being served uses up waiting time this many times as fast as waiting earns it.
const COST_OF_SERVICE: i64 = 4;

/// A demand before it has an age.
pub(in crate::mover) type Wish = (Work, Urgency, Vec<Cartridge>);

#[derive(Default)]
pub(in crate::mover) struct Waits {
    /// Since when each has been waiting, less the service that it has had. A backlog thus earns its rank by being
    /// passed over, not by being old.
    since: HashMap<(Work, Urgency), Time>,
    last_aged: Time,
}

impl Waits {
    /// What is not among `wishes` is forgotten. What is `running` counts as served since the last call.
    pub(in crate::mover) fn age(&mut self, wishes: Vec<Wish>, running: &[Work], now: Time) -> Vec<Demand> {
        let elapsed = now.0 - std::mem::replace(&mut self.last_aged, now).0;
        let earlier = std::mem::take(&mut self.since);
        let demands = wishes.into_iter().map(|(work, urgency, cartridges)| {
            let key = (work.clone(), urgency);
            let service = if running.contains(&work) { elapsed.max(0).saturating_mul(COST_OF_SERVICE) } else { 0 };
            let since = earlier.get(&key).map_or(now, |earlier| Time(earlier.0.saturating_add(service)).min(now));
            self.since.insert(key, since);
            Demand { work, urgency, since, cartridges }
        });
        demands.collect()
    }
}
