//! What the operator does while the server is stopped.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::Operator;
use super::ledger::{Fact, days};
use super::story::Chore;
use crate::model::{Id, Progress};
use crate::objects::recovery::{Observer, Rebuild, RebuildError};
use crate::objects::simulation::volumes::Told;
use crate::objects::simulation::workshop::{clear_cache, clear_catalogue};

pub(super) const AFRESH: Rebuild = Rebuild { site: None, roll_forward: false, is_from_backup: false };
pub(super) const ROLL_FORWARD: Rebuild = Rebuild { roll_forward: true, ..AFRESH };
const FROM_BACKUP: Rebuild = Rebuild { is_from_backup: true, ..ROLL_FORWARD };

struct Unobserved;

impl Observer for Unobserved {
    fn reading(&self, _: u64, _: u64) {}
    fn has_read(&self, _: &str, _: &str) {}
    fn entering(&self, _: &Progress) {}
}

impl Operator<'_> {
    pub(super) fn chore(&self, chore: &Chore) {
        let (site, premises) = (self.site, &self.premises);
        site.tell(format!("{chore:?}"));
        site.machine.sync();
        match chore {
            Chore::RestoreSnapshot { with_cache } => {
                if premises.restore_snapshot(*with_cache) {
                    self.note_old_catalogue();
                    self.is_cache_lost.set(self.is_cache_lost.get() && !with_cache);
                    site.count("snapshots restored", 1);
                    site.count("snapshots booted behind", (self.minutes_off.get() < 0).into());
                }
            }
            Chore::RestoreBackup => {
                if premises.restore_backup() {
                    self.note_old_catalogue();
                    self.rebuild(FROM_BACKUP);
                    site.count("backups rolled forward", 1);
                }
            }
            Chore::RollForward => self.rebuild(ROLL_FORWARD),
            Chore::Rebuild => {
                self.lose_catalogue();
                self.rebuild(AFRESH);
            }
            Chore::RebuildAfterFirstStart => {
                self.lose_cache();
                self.lose_catalogue();
                site.boot(async |_| {});
                self.rebuild(AFRESH);
            }
            Chore::RebuildPiecemeal(order) => self.rebuild_piecemeal(*order),
            Chore::LoseCache => self.lose_cache(),
            Chore::Vault(bits) => self.vault(|place, _| bits >> (place % 32) & 1 == 1),
            Chore::VaultOffsite => self.vault(|_, barcode| premises.offsite.borrow().contains(barcode)),
            Chore::VaultAllButOffsite => self.vault(|_, barcode| !premises.offsite.borrow().contains(barcode)),
            Chore::ReturnAll => premises.return_all(),
            Chore::Relabel(which) | Chore::SwapLabels(which) => {
                let Some(barcode) = premises.used().into_iter().cycle().nth(*which) else { return };
                let mut others = premises.in_library().into_iter().filter(|it| *it != barcode);
                let other = others.next().filter(|_| matches!(chore, Chore::SwapLabels(_)));
                let label = premises.relabel(&barcode, other.as_deref());
                self.were_blank.borrow_mut().retain(|it| *it != label && *it != barcode);
                let mut unread = self.unread.borrow_mut();
                if !unread.is_empty() {
                    unread.remove(&barcode);
                    unread.extend([label].into_iter().chain(other.map(|_| barcode)));
                }
            }
            Chore::SetClock(minutes_off) => self.set_clock(*minutes_off),
            Chore::PassDays(count) => self.pass_time(days(*count)),
            Chore::Reboot => site.machine.change_boot_id(),
        }
    }

    fn vault(&self, is_chosen: impl Fn(usize, &str) -> bool) {
        let used = self.premises.used().into_iter().enumerate();
        used.filter(|(place, barcode)| is_chosen(*place, barcode))
            .for_each(|(_, barcode)| self.premises.vault(&barcode));
    }

    /// Once repacks have erased both a version and its deletion, an old catalogue is the only witness, and may keep it.
    fn note_old_catalogue(&self) {
        self.note_setback();
        self.unbury(|_| true, |id, told| told.versions.contains(&id) || told.removed.contains(&id));
    }

    /// Lets deleted versions that are in doubt come back, unless the cartridges still tell enough of them.
    fn unbury(&self, is_in_doubt: impl Fn(&Fact) -> bool, is_told: impl Fn(Id, &Told) -> bool) {
        let told = LazyCell::new(|| self.premises.records());
        for fact in self.ledger.borrow_mut().facts.iter_mut().filter(|fact| fact.is_buried && is_in_doubt(fact)) {
            fact.is_buried = fact.id.is_some_and(|id| is_told(id, &told));
        }
    }

    fn note_setback(&self) {
        self.has_lost_catalogue.set(true);
        self.ledger.borrow_mut().lose_catalogue(self.was_clock_wrong.get());
        self.unread.replace(&self.premises.in_library() | &self.premises.in_vault());
        self.were_blank.replace(&self.premises.in_library() - &self.premises.used().into_iter().collect());
    }

    pub(super) fn lose_catalogue(&self) {
        clear_catalogue(&self.site.config.data_dir);
        self.note_setback();
    }

    pub(super) fn lose_cache(&self) {
        clear_cache(&self.site.config.cache.path);
        self.is_cache_lost.set(true);
        self.site.count("caches lost", 1);
    }

    fn rebuild_piecemeal(&self, order: u64) {
        self.premises.return_all();
        self.lose_catalogue();
        let mut used = self.premises.used();
        used.shuffle(&mut StdRng::seed_from_u64(order));
        used.iter().for_each(|barcode| self.premises.vault(barcode));
        let mut has_begun = false;
        for barcode in &used {
            self.premises.fetch(barcode);
            has_begun |= self.try_rebuild(Rebuild { roll_forward: has_begun, ..AFRESH });
            self.premises.vault(barcode);
        }
        assert!(has_begun, "no cartridge holds anything of the site");
        self.premises.return_all();
        self.site.count("piecemeal rebuilds", 1);
    }

    /// If the library holds nothing of the site, the operator fetches the rest.
    pub(super) fn rebuild(&self, rebuild: Rebuild) {
        if !self.try_rebuild(rebuild.clone()) {
            self.premises.return_all();
            assert!(self.try_rebuild(rebuild), "no cartridge holds anything of the site");
        }
    }

    /// False if it found nothing. One that a power cut ends is run again.
    fn try_rebuild(&self, rebuild: Rebuild) -> bool {
        let site = self.site;
        site.tell(format!("{rebuild:?} starts."));
        if rebuild.roll_forward && !rebuild.is_from_backup {
            self.premises.declare_cache_lost();
        }
        self.unbury(|fact| fact.was_buried_unawares, |id, told| told.removed.contains(&id));
        let run = rebuild.clone().run(&site.config, Arc::new(Unobserved), |report| report);
        let (outcome, had_power) = site.run(async { (run.await, site.machine.has_power()) });
        site.tell(format!("    gave {outcome:?}"));
        let report = match outcome {
            // It may have been all but over, which a plain rebuild would refuse.
            _ if !had_power => return self.try_rebuild(ROLL_FORWARD),
            Err(RebuildError::NothingFound { .. }) => return false,
            outcome => outcome.unwrap_or_else(|error| panic!("the rebuild failed: {error}")),
        };
        let mut read: BTreeSet<String> = self.premises.in_library();
        read.retain(|barcode| report.problems.iter().all(|problem| problem.barcode != *barcode));
        let away = self.premises.in_vault();
        self.unread.borrow_mut().retain(|it| !read.contains(it) && (away.contains(it) || !report.problems.is_empty()));
        // What only the cache had may be dropped, and what it overwrote come back.
        self.ledger.borrow_mut().listed.clear();
        self.is_cache_lost.set(false);
        site.count(if away.is_empty() { "whole rebuilds" } else { "partial rebuilds" }, 1);
        site.count("roll-forwards", rebuild.roll_forward.into());
        true
    }
}
