//! What was acknowledged, and what may or may not have happened.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub(super) const PLAIN: &str = "plain";
pub(super) const VERSIONED: &str = "versioned";
pub(super) const LARGEST_BYTES: usize = 9 << 20;
/// A prime, so that no two blocks or chunks of an object are alike.
const PERIOD: usize = 99_991;

/// Every object is a slice of this, which costs nothing to make.
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut period = vec![0; PERIOD];
    StdRng::seed_from_u64(0).fill_bytes(&mut period);
    period.repeat(LARGEST_BYTES / PERIOD + 2).into()
});

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub(super) bucket: &'static str,
    pub(super) key: String,
}

/// One version. The store keeps its serial number in its metadata.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Content {
    pub(super) serial: usize,
    start: usize,
    pub(super) size: usize,
}

impl Content {
    pub(super) fn bytes(self) -> Bytes {
        NOISE.slice(self.start..self.start + self.size)
    }
}

/// The serial numbers of a key's versions, the oldest first.
pub(super) type History = Vec<usize>;

#[derive(Debug, Clone, Copy)]
pub(super) enum Change {
    Add(usize),
    Remove(usize),
}

#[derive(Default)]
pub(super) struct Model {
    contents: Vec<Content>,
    /// All that each key may hold. There is more than one only after a write whose outcome is unknown.
    keys: BTreeMap<Name, Vec<History>>,
}

impl Model {
    pub(super) fn new_content(&mut self, size: usize) -> Content {
        let serial = self.contents.len();
        self.same_bytes(Content { serial, start: serial * 613 % PERIOD, size })
    }

    pub(super) fn same_bytes(&mut self, as_this: Content) -> Content {
        let content = Content { serial: self.contents.len(), ..as_this };
        self.contents.push(content);
        content
    }

    pub(super) fn content(&self, serial: usize) -> Content {
        self.contents[serial]
    }

    pub(super) fn names(&self) -> Vec<Name> {
        self.keys.keys().cloned().collect()
    }

    pub(super) fn allowed(&self, name: &Name) -> Vec<History> {
        self.keys.get(name).cloned().unwrap_or_else(|| vec![History::new()])
    }

    /// From now on the change may have happened. Returns what is allowed once it is acknowledged.
    pub(super) fn attempt(&mut self, name: &Name, change: Change) -> Vec<History> {
        let before = self.allowed(name);
        let apply = |mut history: History| {
            match change {
                Change::Add(serial) if name.bucket == PLAIN => history = vec![serial],
                Change::Add(serial) => history.push(serial),
                Change::Remove(serial) => history.retain(|kept| *kept != serial),
            }
            history
        };
        let after: Vec<History> = before.iter().cloned().map(apply).collect();
        self.settle(name, [before, after.clone()].concat());
        after
    }

    pub(super) fn settle(&mut self, name: &Name, mut allowed: Vec<History>) {
        allowed.sort();
        allowed.dedup();
        self.keys.insert(name.clone(), allowed);
    }

    /// What a client has once seen must stay so.
    pub(super) fn observe(&mut self, name: &Name, found: History) {
        let allowed = self.allowed(name);
        assert!(allowed.contains(&found), "{name:?} has the versions {found:?}, but must have one of {allowed:?}");
        self.settle(name, vec![found]);
    }
}
