//! How every story ends: with nothing but the cartridges.

use std::time::Duration;

use super::recovery::{AFRESH, ROLL_FORWARD};
use super::story::Finale;
use super::verdict::Listing;
use super::{BUCKETS, Operator};
use crate::model::{Bucket, Progress, Version};
use crate::objects::{Scope, Store};

/// A cartridge may be resting from its failures, and a pool may need blanks more than once.
const FLUSHES: usize = 20;

/// All that clients are shown.
struct Shown {
    buckets: Vec<Option<Bucket>>,
    listing: Listing,
}

impl Operator<'_> {
    pub(super) fn finish(&self, finale: Finale) {
        self.site.tell(format!("The finale: {finale:?}."));
        self.site.machine.heal();
        self.set_clock(0);
        self.premises.return_all();
        let handed_over = (finale == Finale::Handover).then(|| {
            self.rebuild(ROLL_FORWARD);
            self.serve(async |store| self.hand_over(store).await).unwrap()
        });
        self.lose_cache();
        self.lose_catalogue();
        self.rebuild(AFRESH);
        let rebuilt = self.serve(async |store| self.inspect(store).await).unwrap();
        if let Some(handed_over) = handed_over {
            self.compare(handed_over, rebuilt);
            self.site.count("handovers", 1);
        }
        let ledger = self.ledger.borrow();
        let owed = ledger.facts.iter().filter(|fact| fact.on_tape.is_some() && !fact.may_go);
        self.site.count("versions owed at the end", owed.count() as u64);
    }

    /// Once a flush has succeeded, nothing is only in the catalogue or the cache.
    async fn hand_over(&self, store: &Store) -> Shown {
        self.confirm_clock(store).await.unwrap();
        let mut tries = 1..FLUSHES;
        while let Err(error) = self.flush(store).await {
            assert!(tries.next().is_some(), "no flush succeeds after a roll-forward with all cartridges: {error}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        // The catalogue's idea of the cartridges is on trial too.
        store.evict(&Scope::All, &Progress::default()).await.unwrap();
        self.inspect(store).await
    }

    async fn inspect(&self, store: &Store) -> Shown {
        self.unread.borrow_mut().clear();
        let listing = self.look(store).await;
        let (now, mut objects) = (self.true_time(), Vec::new());
        for (number, version) in listing.iter().filter(|(_, version)| version.object.is_some()) {
            let ledger = self.ledger.borrow();
            // A rule may remove it while it is being read.
            let is_leaving = ledger.facts[*number].may_go && ledger.is_expiring(&ledger.facts[*number].name, now);
            objects.extend((!is_leaving).then(|| version.clone()));
        }
        self.site.read_all(store, &objects).await;
        let mut buckets = Vec::new();
        for name in BUCKETS {
            buckets.push(store.catalog.bucket(name).await.unwrap());
        }
        Shown { buckets, listing }
    }

    /// Keys that a rule is at work on are left out, since either server may be further on.
    fn compare(&self, rolled: Shown, rebuilt: Shown) {
        let (ledger, now) = (self.ledger.borrow(), self.true_time());
        for (number, fact) in ledger.facts.iter().enumerate().filter(|(_, it)| !ledger.is_expiring(&it.name, now)) {
            // A lost future may have written the same version, and not as backdated.
            let plain = |version: &Version| Version { backdated: false, ..version.clone() };
            let [rolled, rebuilt] = [&rolled, &rebuilt].map(|shown| shown.listing.get(&number).map(plain));
            assert_eq!(rolled, rebuilt, "a roll-forward and a rebuild differ about {fact:?}");
        }
        assert_eq!(rolled.buckets, rebuilt.buckets, "a roll-forward and a rebuild differ about the buckets");
    }
}
