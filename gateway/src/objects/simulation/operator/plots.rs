//! The story that a seed stands for: a day's work, one or two episodes, and a finale.
//!
//! Each episode is a way in which archives are lost. Chance fills it in, and slips in steps of the others.

use rand::RngExt;

use super::BUCKETS;
use super::author::Author;
use super::story::{Choice, Chore, Command, DAY, Finale, LOCKED, Policy, Request, Sequel, Step, Story};
use crate::objects::simulation::model::{Name, PLAIN, VERSIONED};
use crate::objects::simulation::scenario::Settings;

impl Story {
    pub(in super::super) fn of(seed: u64) -> Self {
        let mut author = Author::new(seed);
        let settings = Settings {
            drives: author.pick(&[1, 1, 2]),
            copies: author.pick(&[1, 1, 1, 1, 1, 2]),
            cartridges: 3,
            cartridge_megabytes: 6,
            cache_mebibytes: 16,
            eager: author.one_in(8),
            erases: !author.one_in(5),
            repack_below: author.pick(&[0, 0, 50, 90]),
            ..Settings::PLAIN
        };
        author.open();
        author.has_mishaps = author.one_in(3);
        // This one goes by the seed, so that its stories are easy to run by themselves.
        let has_old_clock = seed % 10 == 2;
        for number in 0..author.pick(&[1, 1, 1, 1, 1, 1, 2, 2, 3]) {
            if has_old_clock && number == 0 { author.snapshot_with_its_old_clock() } else { author.episode() }
        }
        let finale = author.pick(&[Finale::Fire, Finale::Fire, Finale::Handover]);
        Self { settings, steps: author.steps, finale }
    }
}

impl Author {
    /// Leaves something on tape, so that there is a site to rebuild.
    fn open(&mut self) {
        self.widen();
        self.put();
        self.put();
        self.flush();
    }

    fn episode(&mut self) {
        match self.rng.random_range(0..22) {
            0..3 => self.old_snapshot(),
            3..6 => self.old_backup(),
            6..8 => self.partial_rebuild(),
            8..10 => self.bucket_in_the_vault(),
            10 => self.piecemeal_rebuild(),
            11..13 => self.vaulting(),
            13 => self.relabelling(),
            14..16 => self.lost_disk(),
            16..19 => self.wrong_clock(),
            19..21 => self.ageing(),
            _ => self.unflushed_move(),
        }
    }

    fn old_snapshot(&mut self) {
        self.perhaps(2, Self::work);
        self.command(Command::Snapshot);
        self.put();
        self.day();
        self.perhaps(4, Self::vault_some);
        let with_cache = !self.one_in(4);
        self.chore(Chore::RestoreSnapshot { with_cache });
        self.perhaps(5, |it| it.chore(Chore::RollForward));
        self.carry_on();
    }

    fn old_backup(&mut self) {
        self.perhaps(2, Self::work);
        self.command(Command::BackUp);
        self.day();
        if self.one_in(2) {
            self.repack();
        } else {
            // The cartridge that the backup believes in is then not erased, which would have told it better.
            let sequel = self.pick(&[Sequel::Retire, Sequel::RetireAndDestroy, Sequel::RetireAndDestroy]);
            self.command(Command::Repack(Choice::One(0), sequel));
        }
        self.perhaps(3, |it| it.chore(Chore::LoseCache));
        self.perhaps(4, Self::vault_some);
        self.chore(Chore::RestoreBackup);
        self.carry_on();
    }

    fn partial_rebuild(&mut self) {
        self.command(Command::FillCartridge);
        self.day();
        self.perhaps(2, Self::day);
        self.vault_some();
        self.lose_server();
        self.carry_on();
    }

    fn bucket_in_the_vault(&mut self) {
        let bucket = self.pick(&BUCKETS);
        self.command(Command::SetPolicy(bucket, Policy::Offsite));
        self.buckets = vec![bucket];
        self.put();
        self.day();
        let chore = self.pick(&[Chore::VaultOffsite, Chore::VaultOffsite, Chore::VaultAllButOffsite]);
        self.chore(chore);
        self.lose_server();
        self.perhaps(2, |it| it.request(Request::MakeBareBucket(bucket)));
        self.put();
        self.perhaps(5, |it| it.request(Request::RemoveBucket(bucket)));
        self.carry_on();
    }

    fn piecemeal_rebuild(&mut self) {
        self.work();
        self.command(Command::FillCartridge);
        self.day();
        let order = self.rng.random_range(0..1000);
        self.chore(Chore::RebuildPiecemeal(order));
        self.work();
    }

    fn vaulting(&mut self) {
        self.day();
        let which = self.which();
        self.command(Command::Eject(which));
        self.day();
        self.repack();
        self.perhaps(2, |it| it.chore(Chore::RollForward));
        self.work();
        self.command(Command::ReturnAll);
        self.perhaps(2, Self::repack);
    }

    fn relabelling(&mut self) {
        self.perhaps(2, Self::day);
        let which = self.which();
        let chore = self.pick(&[Chore::Relabel(which), Chore::Relabel(which), Chore::SwapLabels(which)]);
        self.chore(chore);
        self.perhaps(2, |it| it.chore(Chore::RollForward));
        self.carry_on();
    }

    fn lost_disk(&mut self) {
        self.perhaps(2, Self::day);
        self.work();
        let chore = self.pick(&[Chore::LoseCache, Chore::LoseCache, Chore::Rebuild, Chore::RebuildAfterFirstStart]);
        self.chore(chore);
        self.carry_on();
    }

    fn wrong_clock(&mut self) {
        let bucket = self.pick(&BUCKETS);
        self.request(Request::SetLifecycle(bucket));
        self.buckets = vec![bucket, bucket, LOCKED];
        self.put();
        self.day();
        self.perhaps(4, |it| it.command(Command::Snapshot));
        self.perhaps(3, Self::pass_time);
        let minutes_off = self.pick(&[400 * DAY, 400 * DAY, 4400 * DAY, -2 * DAY, -400 * DAY, 3, 10, 50, -3, -10]);
        self.set_clock(minutes_off);
        self.perhaps(5, Self::lose_server);
        self.perhaps(6, |it| it.steps.push(Step::PowerCut));
        self.command(Command::Wait);
        let name = self.stored_name();
        self.request(Request::DeleteVersion(name, 0));
        self.day();
        self.set_clock(0);
        self.perhaps(5, |it| it.chore(Chore::RestoreSnapshot { with_cache: true }));
        self.perhaps(2, Self::pass_time);
        self.command(Command::ConfirmClock);
        self.command(Command::Wait);
        self.perhaps(2, Self::day);
    }

    /// Both catalogues write the same keys, and the later writes get the earlier dates.
    fn snapshot_with_its_old_clock(&mut self) {
        let bucket = self.pick(&BUCKETS);
        self.request(Request::SetLifecycle(bucket));
        self.buckets = vec![bucket];
        let names = [self.new_name(), self.new_name()];
        self.overwrite(&names[..1]);
        self.perhaps(2, Self::flush);
        self.command(Command::Snapshot);
        let lost_minutes = self.pick(&[2, 30, 600]);
        self.command(Command::PassMinutes(lost_minutes));
        for _ in 0..self.pick(&[1, 2]) {
            self.overwrite(&names);
            self.command(Command::Flush);
        }
        self.perhaps(3, |it| it.chore(Chore::Vault(u32::MAX)));
        let minutes_behind = self.pick(&[lost_minutes / 2, lost_minutes, lost_minutes + 10]);
        self.chore(Chore::SetClock(-i64::from(minutes_behind)));
        self.chore(Chore::Reboot);
        self.chore(Chore::RestoreSnapshot { with_cache: true });
        self.overwrite(&names);
        self.perhaps(2, |it| it.command(Command::Flush));
        self.set_clock(0);
        self.command(Command::ConfirmClock);
        self.perhaps(2, |it| it.command(Command::Flush));
        // Unless it has met its lost future, only this catalogue knows which of the two went back.
        self.perhaps(3, |it| it.chore(Chore::RollForward));
        self.chore(Chore::ReturnAll);
        self.chore(Chore::RollForward);
        self.command(Command::Flush);
        self.perhaps(2, Self::lose_server);
        self.command(Command::PassDays(45));
        self.command(Command::Wait);
        self.perhaps(2, Self::carry_on);
    }

    /// Time truly passes, so rules fall due and locks end.
    fn ageing(&mut self) {
        let bucket = self.pick(&[PLAIN, PLAIN, VERSIONED, LOCKED]);
        self.request(Request::SetLifecycle(bucket));
        self.buckets = vec![bucket];
        self.put();
        for days in [45, self.pick(&[14, 45])] {
            self.work();
            self.perhaps(2, Self::flush);
            self.command(Command::PassDays(days));
            self.command(Command::Wait);
        }
        self.perhaps(2, Self::day);
    }

    /// Another bucket's batch, or a repack, may overtake the copy.
    fn unflushed_move(&mut self) {
        self.command(Command::SetPolicy(VERSIONED, Policy::MigrateAtOnce));
        let (from, key) = (self.stored_name(), "moved".to_owned());
        self.request(Request::Move(from, Name { bucket: PLAIN, key }));
        self.buckets = vec![VERSIONED];
        self.put();
        self.command(Command::Wait);
        self.perhaps(2, Self::repack);
        self.perhaps(2, |it| it.steps.push(Step::PowerCut));
    }
}
