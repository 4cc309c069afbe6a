//! What the operator does while the server runs.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::json;
use tapecore::emulator::{Effect, Fault};
use tapecore::scsi::command::opcode;

use super::Operator;
use super::ledger::{days, edition_of};
use super::story::{Choice, Command, Policy, Sequel};
use crate::catalog::repacks;
use crate::model::{CartridgeState, Progress};
use crate::objects::simulation::client::Outcome;
use crate::objects::{Activity, CartridgeReport, FlushError, PolicyChange, RepackReport, RepackRequest, Scope, Store};
use crate::seams::machine::Mishap;

pub(super) const OFFSITE: &str = "offsite";
const PAST_THE_FORMAT: RangeInclusive<u64> = 7..=u64::MAX;
/// Enough for a repack by threshold from its start to the erase.
const WAITING_STEPS: usize = 12;

impl Operator<'_> {
    pub(super) async fn command(&self, store: &Store, command: &Command) -> Outcome {
        match command {
            Command::Flush => self.flush(store).await?,
            Command::FillCartridge => {
                let early_warning = Fault::new(Effect::Sense(0, 0x00, 0x02)).on_opcode(opcode::WRITE);
                self.site.machine.arm(Mishap::Library(early_warning.at_blocks(1, PAST_THE_FORMAT)));
                self.flush(store).await?;
            }
            Command::Evict => drop(store.evict(&Scope::All, &Progress::default()).await?),
            Command::Wait => self.wait(store).await?,
            Command::SetPolicy(bucket, policy) => {
                let rule = match policy {
                    Policy::Copies(copies) => json!({"copies": copies}),
                    Policy::Offsite => json!({"copies": 1, "pools": [OFFSITE]}),
                    Policy::MigrateAtOnce => json!({"migrate_after_seconds": 0}),
                };
                let (bucket, rule) = (self.bucket(store, bucket).await?.name, serde_json::from_value(rule)?);
                store.set_policy(&PolicyChange { bucket, rule, ..PolicyChange::default() }).await?;
                self.site.count("policy changes", 1);
                if let Policy::Offsite = policy {
                    self.premises.has_offsite_pool.set(true);
                    self.restock(store).await?;
                }
            }
            Command::Repack(choice, sequel) => self.repack(store, *choice, *sequel).await?,
            Command::Eject(which) => {
                let mut barcodes = holding_data(store).await;
                // The server may not have noticed yet that the last one was taken.
                barcodes.retain(|barcode| self.premises.file(barcode).exists());
                let barcode = barcodes.into_iter().cycle().nth(*which).ok_or("none holds data")?;
                store.eject(&barcode, Some("the vault")).await?;
                self.premises.vault(&barcode);
                self.site.count("cartridges ejected", 1);
            }
            Command::ReturnAll => {
                self.premises.return_all();
                store.import_cartridges().await?;
            }
            Command::Snapshot => self.premises.take_snapshot(),
            Command::BackUp => self.premises.back_up(),
            Command::ConfirmClock => self.confirm_clock(store).await?,
            Command::SetClock(minutes_off) => self.set_clock(*minutes_off),
            Command::PassDays(count) => self.pass_time(days(*count)),
            Command::PassMinutes(count) => self.pass_time(Duration::from_mins((*count).into())),
        }
        Ok(())
    }

    pub(super) async fn confirm_clock(&self, store: &Store) -> Outcome {
        if self.minutes_off.get() == 0 {
            store.confirm_clock().await?;
            self.site.count("clocks confirmed", 1);
        }
        Ok(())
    }

    /// Success reports all that was listed before it on tape, and all that was removed.
    pub(super) async fn flush(&self, store: &Store) -> Outcome {
        let (listing, removed) = (self.look(store).await, self.ledger.borrow().removed.clone());
        match store.flush(&Progress::default()).await {
            Err(FlushError::Blocked(cause)) => {
                self.site.tell(format!("    is blocked: {cause}"));
                self.restock(store).await?;
                store.flush(&Progress::default()).await?;
            }
            outcome => outcome?,
        }
        let cartridges = store.cartridges().await?;
        let is_known = |barcode: &String| {
            cartridges
                .iter()
                .any(|it| it.barcode == *barcode && (it.state != CartridgeState::Blank || it.place.is_none()))
        };
        let mut ledger = self.ledger.borrow_mut();
        listing.iter().for_each(|(number, version)| ledger.report_on_tape(*number, edition_of(version)));
        ledger.bury(&removed, !self.unread.borrow().difference(&self.were_blank.borrow()).all(is_known));
        self.site.tell(format!("    reports the facts {:?} and the removal of {removed:?}", listing.keys()));
        Ok(())
    }

    /// Sees to it that each pool has blank cartridges.
    async fn restock(&self, store: &Store) -> Outcome {
        let cartridges = store.cartridges().await?;
        let blanks = |is_offsite: bool| {
            let is_blank = |it: &&CartridgeReport| it.state == CartridgeState::Blank && it.place.is_some();
            cartridges.iter().filter(is_blank).filter(|it| (it.pool.as_deref() == Some(OFFSITE)) == is_offsite).count()
        };
        let offsite_wanted = usize::from(self.premises.has_offsite_pool.get());
        let offsite: Vec<String> = (blanks(true)..offsite_wanted).map(|_| self.premises.add_blank()).collect();
        let others: Vec<String> = (blanks(false)..2).map(|_| self.premises.add_blank()).collect();
        if offsite.len() + others.len() > 0 {
            store.import_cartridges().await?;
            store.assign_cartridges(OFFSITE, &offsite).await?;
            self.premises.offsite.borrow_mut().extend(offsite);
        }
        Ok(())
    }

    async fn wait(&self, store: &Store) -> Outcome {
        let before = self.look(store).await;
        store.apply_lifecycles().await?;
        let after = self.look(store).await;
        self.site.count("versions expired", before.keys().filter(|it| !after.contains_key(it)).count() as u64);
        let mut last = None;
        for _ in 0..WAITING_STEPS {
            store.mover.wake();
            store.mover.rouse_upkeep().await?;
            let mut was_busy = false;
            while is_any_drive_busy(store) {
                was_busy = true;
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            let phases: Vec<_> =
                repacks::all(store.catalog.read()).await?.into_iter().map(|it| (it.barcode, it.phase)).collect();
            if last.replace(phases) == last && !was_busy {
                break;
            }
        }
        Ok(())
    }

    async fn repack(&self, store: &Store, choice: Choice, sequel: Sequel) -> Outcome {
        self.restock(store).await?;
        let retire = matches!(sequel, Sequel::Retire | Sequel::RetireAndDestroy);
        let request = |barcodes, below| RepackRequest { barcodes, below, retire, ..RepackRequest::default() };
        let requests = match choice {
            Choice::One(which) => {
                vec![request(holding_data(store).await.into_iter().cycle().skip(which).take(1).collect(), None)]
            }
            Choice::Every => holding_data(store).await.into_iter().map(|it| request(vec![it], None)).collect(),
            Choice::Below(percent) => vec![request(Vec::new(), Some(percent))],
            Choice::Usual => vec![request(Vec::new(), None)],
        };
        let mut begun = Vec::new();
        for request in requests {
            match store.begin_repack(&request).await {
                Ok(reports) => {
                    let by_threshold = if request.barcodes.is_empty() { reports.len() } else { 0 };
                    self.site.count("repacks by threshold", by_threshold as u64);
                    begun.extend(reports);
                }
                Err(refusal) => self.site.tell(format!("    is refused: {refusal}")),
            }
        }
        let barcodes: Vec<String> = begun.iter().map(|report| report.barcode.clone()).collect();
        self.site.tell(format!("    takes {barcodes:?}"));
        match sequel {
            _ if begun.is_empty() => {}
            Sequel::Leave => {}
            Sequel::Cancel(steps) => {
                for _ in 0..steps {
                    store.mover.rouse_upkeep().await?;
                }
                store.cancel_repacks(&barcodes).await?;
                self.site.count("cancelled repacks", 1);
            }
            Sequel::Await | Sequel::Retire | Sequel::RetireAndDestroy => {
                for report in store.await_repack(&begun, &Progress::default()).await? {
                    self.follow_up(store, &report, sequel).await?;
                }
            }
        }
        Ok(())
    }

    async fn follow_up(&self, store: &Store, report: &RepackReport, sequel: Sequel) -> Outcome {
        self.site.tell(format!("    {report:?}"));
        let is_retired = report.state == CartridgeState::Retired;
        self.site.count("cartridges erased", (report.state == CartridgeState::Blank).into());
        self.site.count("cartridges retired", is_retired.into());
        let is_needed = report.note.as_ref().is_some_and(|note| note.to_lowercase().contains("keep"));
        if is_retired && sequel == Sequel::RetireAndDestroy && !is_needed {
            store.eject(&report.barcode, None).await?;
            self.premises.destroy(&report.barcode);
        }
        Ok(())
    }
}

fn is_any_drive_busy(store: &Store) -> bool {
    let mut drives = store.mover.libraries().into_iter().flat_map(|library| library.drives);
    drives.any(|drive| !matches!(drive.activity, Activity::Idle | Activity::OutOfService))
}

/// Those in the library.
async fn holding_data(store: &Store) -> Vec<String> {
    use CartridgeState::{Full, Open, Suspect};
    let all = store.cartridges().await.unwrap().into_iter();
    all.filter(|it| it.place.is_some() && matches!(it.state, Open | Full | Suspect)).map(|it| it.barcode).collect()
}
