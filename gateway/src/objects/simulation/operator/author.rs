//! The scenes that episodes are made of, filled in by chance.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::BUCKETS;
use super::story::{Choice, Chore, Command, Policy, Request, Revision, Sequel, Step};
use crate::objects::simulation::mishaps::Mishaps;
use crate::objects::simulation::model::{Name, PLAIN, VERSIONED};

const KEYS: [&str; 4] = ["a", "b", "tmp/c", "tmp/d"];

pub(super) struct Author {
    pub(super) rng: StdRng,
    pub(super) steps: Vec<Step>,
    stored: Vec<Name>,
    /// Those that clients write to for now.
    pub(super) buckets: Vec<&'static str>,
    pub(super) has_mishaps: bool,
}

impl Author {
    pub(super) fn new(seed: u64) -> Self {
        let rng = StdRng::seed_from_u64(seed);
        Self { rng, steps: Vec::new(), stored: Vec::new(), buckets: Vec::new(), has_mishaps: false }
    }

    /// The site is used as if nothing had happened, and perhaps put right in the end.
    pub(super) fn carry_on(&mut self) {
        self.perhaps(4, Self::pass_time);
        self.work();
        self.flush();
        self.perhaps(3, Self::repack);
        if self.one_in(3) {
            self.chore(Chore::ReturnAll);
            self.perhaps(4, |it| it.steps.push(Step::Mishap(it.rng.power_cut())));
            self.chore(Chore::RollForward);
            self.work();
        }
        if self.one_in(2) { self.repack() } else { self.command(Command::Repack(Choice::Every, Sequel::Await)) }
    }

    pub(super) fn day(&mut self) {
        self.perhaps(3, Self::widen);
        self.work();
        self.flush();
        self.perhaps(4, Self::repack);
    }

    pub(super) fn widen(&mut self) {
        let bucket = self.pick(&BUCKETS);
        self.buckets.push(bucket);
    }

    pub(super) fn work(&mut self) {
        for _ in 0..self.rng.random_range(1..=4) {
            self.errand();
        }
    }

    fn errand(&mut self) {
        let (name, bucket, which) = (self.stored_name(), self.pick(&BUCKETS), self.which());
        let retain = Revision::Retain { days: 3650 };
        let revision = self.pick(&[Revision::Tag, retain, Revision::Hold(true), Revision::Hold(false)]);
        let policy = self.pick(&[Policy::Copies(1), Policy::Copies(2), Policy::Offsite, Policy::MigrateAtOnce]);
        let request = match self.rng.random_range(0..100) {
            0..12 => Request::Delete(name),
            12..22 => Request::DeleteVersion(name, which),
            22..28 => Request::Rewrite(name),
            28..31 => Request::Copy(name, self.new_name()),
            31..39 => Request::Move(name, self.new_name()),
            39..47 => Request::Revise(name, revision),
            47..49 => Request::Read(name),
            49..52 => Request::SwitchVersioning(self.pick(&[PLAIN, VERSIONED])),
            52..54 => Request::SetLifecycle(bucket),
            54..56 => Request::RemoveBucket(name.bucket),
            56..59 => return self.command(Command::SetPolicy(name.bucket, policy)),
            59..62 => return self.command(Command::Evict),
            62..66 => return self.stray_step(),
            _ => return self.put(),
        };
        self.request(request);
    }

    /// Of another episode.
    fn stray_step(&mut self) {
        let which = self.which();
        let commands = [Command::Snapshot, Command::BackUp, Command::Eject(which), Command::PassDays(45)];
        let restore = Chore::RestoreSnapshot { with_cache: true };
        let chores = [
            restore,
            Chore::RestoreBackup,
            Chore::RollForward,
            Chore::Rebuild,
            Chore::LoseCache,
            Chore::Relabel(which),
            Chore::Vault(1 << (which % 3)),
        ];
        let steps: Vec<Step> = commands.map(Step::Operator).into_iter().chain(chores.map(Step::Offline)).collect();
        let step = self.pick(&steps);
        self.steps.push(step);
    }

    pub(super) fn put(&mut self) {
        // The largest spans cartridges.
        let most = if self.one_in(100) { 4_800_000 } else { self.pick(&[0, 100, 3000, 3000, 20_000]) };
        let request = Request::Put(self.new_name(), self.rng.random_range(most * 3 / 4..=most));
        self.request(request);
    }

    pub(super) fn overwrite(&mut self, names: &[Name]) {
        for name in names {
            self.request(Request::Put(name.clone(), 3000));
        }
    }

    pub(super) fn flush(&mut self) {
        self.perhaps_mishap();
        let command = self.pick(&[Command::Flush, Command::Flush, Command::FillCartridge]);
        self.command(command);
    }

    pub(super) fn repack(&mut self) {
        use Sequel::{Await, Cancel, Leave, Retire, RetireAndDestroy};
        self.perhaps_mishap();
        if self.one_in(6) {
            return self.command(Command::Wait);
        }
        let (one, steps) = (Choice::One(self.which()), self.rng.random_range(0..4));
        let choice = self.pick(&[one, one, one, Choice::Every, Choice::Usual, Choice::Below(90)]);
        let sequel = self.pick(&[Await, Await, Await, Await, Await, Leave, Cancel(steps), Retire, RetireAndDestroy]);
        self.command(Command::Repack(choice, sequel));
    }

    pub(super) fn vault_some(&mut self) {
        let bits = self.pick(&[0b1, 0b1, 0b10, 0b10, 0b100, 0b101, 0b110]);
        self.chore(Chore::Vault(bits));
    }

    pub(super) fn lose_server(&mut self) {
        self.perhaps(2, |it| it.chore(Chore::LoseCache));
        self.chore(Chore::Rebuild);
    }

    pub(super) fn pass_time(&mut self) {
        let count = self.pick(&[8, 14, 45, 100]);
        if self.one_in(3) { self.chore(Chore::PassDays(count)) } else { self.command(Command::PassDays(count)) }
    }

    pub(super) fn set_clock(&mut self, minutes_off: i64) {
        if self.one_in(2) {
            self.chore(Chore::SetClock(minutes_off))
        } else {
            self.command(Command::SetClock(minutes_off))
        }
    }

    fn perhaps_mishap(&mut self) {
        if self.has_mishaps && self.one_in(3) {
            let mishap = if self.one_in(2) { self.rng.power_cut() } else { self.rng.library_fault() };
            self.steps.push(Step::Mishap(mishap));
        }
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    pub(super) fn one_in(&mut self, count: u32) -> bool {
        self.rng.random_ratio(1, count)
    }

    pub(super) fn perhaps(&mut self, one_in: u32, scene: impl FnOnce(&mut Self)) {
        if self.one_in(one_in) {
            scene(self);
        }
    }

    pub(super) fn which(&mut self) -> usize {
        self.rng.random_range(0..6)
    }

    pub(super) fn new_name(&mut self) -> Name {
        let bucket = *self.buckets.choose(&mut self.rng).unwrap();
        let name = Name { bucket, key: self.pick(&KEYS).to_owned() };
        self.stored.push(name.clone());
        name
    }

    pub(super) fn stored_name(&mut self) -> Name {
        self.stored.choose(&mut self.rng).unwrap().clone()
    }

    pub(super) fn request(&mut self, request: Request) {
        self.steps.push(Step::Client(request));
    }

    pub(super) fn command(&mut self, command: Command) {
        self.steps.push(Step::Operator(command));
    }

    pub(super) fn chore(&mut self, chore: Chore) {
        self.steps.push(Step::Offline(chore));
    }
}
