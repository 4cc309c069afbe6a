//! What a seed stands for: a configuration, and bursts of requests with the mishaps that go with them.

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::mishaps::Mishaps;
use super::model::{Name, PLAIN, VERSIONED};
use crate::model::Tier;
use crate::seams::machine::Mishap;

const KIB: usize = 1 << 10;
/// One is a directory of the next, and one is no legal path.
const KEYS: [(&str, &str); 5] = [(PLAIN, "a"), (PLAIN, "a/b"), (PLAIN, "c//"), (PLAIN, "d"), (VERSIONED, "v")];

#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub(super) drives: u8,
    pub(super) copies: u8,
    pub(super) cartridges: u8,
    pub(super) cartridge_megabytes: u32,
    pub(super) cache_mebibytes: u32,
    /// Whether objects go to tape at once.
    pub(super) eager: bool,
    pub(super) keeps_loaded: bool,
    pub(super) acknowledge_on_tape: bool,
    /// Whether a repacked cartridge is erased at once.
    pub(super) erases: bool,
    /// The percentage under which a full cartridge is repacked unasked.
    pub(super) repack_below: u8,
    pub(super) verifies_writes: bool,
}

impl Settings {
    pub(super) const PLAIN: Self = Self {
        drives: 1,
        copies: 1,
        cartridges: 5,
        cartridge_megabytes: 8,
        cache_mebibytes: 8,
        eager: false,
        keeps_loaded: true,
        acknowledge_on_tape: false,
        erases: false,
        repack_below: 0,
        verifies_writes: false,
    };
}

#[derive(Debug, Clone)]
pub(super) enum Request {
    /// More than one part makes it a multipart upload.
    Put {
        name: Name,
        parts: Vec<usize>,
        restorable: bool,
    },
    /// Enough small objects for a pack.
    PutMany,
    /// The client leaves just before the end.
    Abandon {
        name: Name,
        size: usize,
    },
    /// A new version of the same bytes.
    Rewrite(Name),
    Delete(Name),
    /// From and to, in 256ths of the object.
    Read(Name, u8, u8),
    Restore(Name, Tier),
    Flush,
    Evict,
    Tidy,
    /// One of the cartridges that hold data, and how many steps of upkeep to stay for.
    Repack {
        which: usize,
        steps: u32,
    },
    Verify,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Burst {
    pub(super) mishaps: Vec<Mishap>,
    /// They run at the same time.
    pub(super) requests: Vec<Request>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// The audit meets the same process, with whatever the mishaps have left in it.
    GoesOn,
    Stops,
    LosesPower,
}

/// One run of the server. A mishap may end it early.
#[derive(Debug, Clone)]
pub(super) struct Life {
    pub(super) bursts: Vec<Burst>,
    pub(super) ending: Ending,
    /// Strikes the recovery that follows, which is then done again.
    pub(super) relapse: Option<Mishap>,
}

#[derive(Debug, Clone)]
pub(super) struct Scenario {
    pub(super) settings: Settings,
    pub(super) lives: Vec<Life>,
}

struct Dice {
    rng: StdRng,
    /// Whether objects are large enough to fill cartridges and the cache.
    large: bool,
    repacks: bool,
    has_flushed: bool,
    stored: Vec<Name>,
}

impl Scenario {
    pub(super) fn of(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut dice =
            Dice { large: rng.random_ratio(1, 4), repacks: rng.random(), has_flushed: false, rng, stored: Vec::new() };
        let (drives, copies) = (dice.pick(&[1, 2, 2]), dice.pick(&[1, 1, 2]));
        let settings = Settings {
            drives,
            copies,
            cartridges: 2 + 3 * copies,
            cartridge_megabytes: if dice.large { dice.pick(&[6, 8]) } else { dice.pick(&[4, 8]) },
            cache_mebibytes: if dice.large { dice.pick(&[6, 32]) } else { dice.pick(&[1, 1, 8]) },
            eager: dice.rng.random_ratio(1, 3),
            keeps_loaded: dice.rng.random_ratio(3, 4),
            acknowledge_on_tape: dice.rng.random_ratio(1, if dice.large { 3 } else { 8 }),
            erases: dice.rng.random_ratio(3, 4),
            repack_below: 0,
            verifies_writes: dice.rng.random_ratio(1, 10),
        };
        Self { settings, lives: (0..dice.pick(&[1, 1, 1, 1, 1, 2])).map(|_| dice.life()).collect() }
    }
}

impl Dice {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    fn life(&mut self) -> Life {
        use Ending::{GoesOn, LosesPower, Stops};
        let mut bursts: Vec<Burst> = (0..self.rng.random_range(3..=8)).map(|_| self.burst()).collect();
        let ending = self.pick(&[GoesOn, GoesOn, Stops, LosesPower, LosesPower, LosesPower]);
        if ending != GoesOn {
            let struck = self.rng.random_range(bursts.len() - 2..bursts.len());
            bursts[struck].mishaps.push(self.rng.power_cut());
        }
        let relapse = (ending != GoesOn && self.rng.random_ratio(1, 6)).then(|| self.rng.power_cut());
        Life { bursts, ending, relapse }
    }

    fn burst(&mut self) -> Burst {
        let mut names = KEYS.map(|(bucket, key)| Name { bucket, key: key.to_owned() });
        names.shuffle(&mut self.rng);
        // No two requests of a burst write one key, so the model needs no order among them.
        let count = self.rng.random_range(1..=3);
        let mut requests: Vec<Request> = names.into_iter().take(count).map(|name| self.request(name)).collect();
        requests.extend(self.rng.random_ratio(2, 5).then_some(Request::Flush));
        requests.extend(self.rng.random_ratio(1, 3).then_some(Request::Evict));
        if self.repacks && self.has_flushed && self.rng.random_ratio(1, 3) {
            requests.push(Request::Repack { which: self.rng.random_range(0..6), steps: self.pick(&[0, 2, 4, 8]) });
        }
        self.has_flushed |= requests.iter().any(|request| matches!(request, Request::Flush));
        let mishaps = (0..self.pick(&[0, 0, 0, 1, 1, 2])).map(|_| self.rng.mishap()).collect();
        Burst { mishaps, requests }
    }

    fn request(&mut self, name: Name) -> Request {
        let exists = self.stored.contains(&name);
        let stored = self.stored.choose(&mut self.rng).cloned();
        match (self.rng.random_range(0..1000), stored) {
            (0..3, _) => Request::PutMany,
            (3..45, _) => Request::Abandon { name, size: self.size() },
            (45..78, _) => Request::Tidy,
            (78..90, _) => Request::Verify,
            (90..250, Some(stored)) => Request::Read(stored, self.pick(&[0, 0, 30, 150]), self.pick(&[255, 255, 200])),
            (250..370, Some(stored)) => Request::Restore(stored, self.pick(&[Tier::Expedited, Tier::Bulk])),
            (370..620, _) if exists => Request::Delete(name),
            (620..720, _) if exists => Request::Rewrite(name),
            _ => {
                self.stored.push(name.clone());
                let count = self.pick(&[1, 1, 1, 1, 2, 3]);
                let parts = (0..count).map(|_| self.size() / count).collect();
                Request::Put { name, parts, restorable: self.rng.random_ratio(2, 3) }
            }
        }
    }

    fn size(&mut self) -> usize {
        let most = match self.large {
            // Only this is large enough for a drive to write while it arrives.
            true if self.rng.random_ratio(1, 5) => return self.rng.random_range(4100 * KIB..4400 * KIB),
            true => self.pick(&[4 * KIB, 4 * KIB, 2000 * KIB, 3000 * KIB]),
            false => self.pick(&[0, 100, 4 * KIB, 4 * KIB, 40 * KIB, 40 * KIB, 200 * KIB, 600 * KIB]),
        };
        self.rng.random_range(most / 2..=most)
    }
}
