use std::sync::Arc;

use tempfile::TempDir;

use super::*;
use crate::catalog::{lifecycle, tape_queue};
use crate::model::lifecycle::{Due, Lifecycle, Rule};
use crate::model::{Attributes, Bucket, LockMode, ObjectLock, Retention, Version, Versioning};
use crate::objects::{Deletion, Draft, ObjectError};
use crate::seams::machine::Machine;

const DAY: Duration = Duration::from_hours(24);
const DAY_MILLIS: i64 = 86_400_000;

/// A site with a bucket whose objects expire after 30 days.
struct Site {
    store: Store,
    bucket: Bucket,
    machine: Arc<Machine>,
    config: Config,
    _directory: TempDir,
}

/// The tests do the chores themselves.
async fn open(config: &Config) -> Store {
    let store = Store::open(config).await.unwrap();
    store.stop.cancel();
    store
}

impl Site {
    async fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let machine = Machine::new(directory.path());
        let config = Config::parse("data_dir = '.'\nlibrary = []", directory.path()).unwrap();
        let store = open(&config).await;
        let rules = vec![Rule { enabled: true, expiration: Some(Due::Days(30)), ..Rule::default() }];
        let configure = |bucket: &mut Bucket| {
            (bucket.versioning, bucket.object_lock) = (Some(Versioning::Enabled), Some(ObjectLock::default()));
            bucket.lifecycle = Some(Lifecycle { rules, archives_small_objects: false });
        };
        let bucket = store.create_bucket("vault", "owner", configure).await.unwrap();
        Self { store, bucket, machine, config, _directory: directory }
    }

    async fn put(&self, retention: Option<Retention>) -> Version {
        let mut staging = self.store.stage(1).await.unwrap();
        staging.write(vec![7].into()).await.unwrap();
        let attributes = Attributes { retention, ..Attributes::default() };
        let draft = Draft { key: "key".to_owned(), attributes, ..Draft::default() };
        self.store.put(&self.bucket, draft, staging.finish().await.unwrap(), String::new()).await.unwrap()
    }

    async fn has_expired(&self) -> bool {
        self.store.apply_lifecycles().await.unwrap();
        self.store.locate("vault", "key", None).await.unwrap().entry.unwrap().object().is_none()
    }

    async fn reboot(&mut self, off: Duration) {
        self.store.shutdown().await;
        self.machine.cut_power();
        self.machine.pass_time(off);
        self.machine.reboot(&mut rand::SeedableRng::seed_from_u64(0));
        self.store = open(&self.config).await;
    }
}

#[tokio::test]
async fn a_lock_ends_by_the_time_that_passes_and_not_by_a_leap() {
    let site = Site::new().await;
    let version = site.put(Some(Retention { mode: LockMode::Compliance, until: Time::now() + DAY * 10 })).await;
    let remove = || site.store.delete(&site.bucket, Deletion::new("key", version.version_id.clone(), "owner"));
    site.machine.shift_clock(4000 * DAY_MILLIS);
    site.machine.pass_time(DAY * 9);
    assert!(matches!(remove().await, Err(ObjectError::Retained(_))));
    site.machine.pass_time(DAY * 2);
    remove().await.unwrap();
}

#[tokio::test]
async fn what_was_written_under_a_clock_set_back_lasts_its_whole_time() {
    let site = Site::new().await;
    site.machine.shift_clock(-4000 * DAY_MILLIS);
    site.put(None).await;
    site.machine.shift_clock(4000 * DAY_MILLIS);
    site.machine.pass_time(DAY * 29);
    assert!(!site.has_expired().await);
    site.machine.pass_time(DAY * 3);
    assert!(site.has_expired().await);
}

#[tokio::test]
async fn a_weekend_off_is_believed_and_a_fortnight_once_it_is_confirmed() {
    let mut site = Site::new().await;
    site.put(None).await;
    site.machine.pass_time(DAY * 20);
    clock::settle(&site.store.catalog).await.unwrap();
    site.reboot(DAY * 3).await;
    assert!(site.store.clock_trouble().is_none());
    site.reboot(DAY * 14).await;
    assert!(site.store.clock_trouble().is_some() && !site.has_expired().await);
    assert!(site.store.confirm_clock().await.unwrap().was_held);
    assert!(site.store.clock_trouble().is_none() && site.has_expired().await);
}

#[tokio::test]
async fn a_catalogue_with_no_recorded_time_goes_by_its_newest_object() {
    let mut site = Site::new().await;
    site.put(None).await;
    for (shift, is_held) in [(0, false), (400 * DAY_MILLIS, true)] {
        site.store.shutdown().await;
        let catalog = rusqlite::Connection::open(site.config.data_dir.join("catalog.sqlite")).unwrap();
        catalog.execute("UPDATE site SET clock = NULL", []).unwrap();
        site.machine.shift_clock(shift);
        site.store = open(&site.config).await;
        assert_eq!((site.store.clock_report().held, site.has_expired().await), (is_held, false));
    }
}

#[tokio::test]
async fn what_waits_for_tape_does_not_wait_for_a_clock_that_was_set_back() {
    let site = Site::new().await;
    let (catalog, db) = (&site.store.catalog, site.store.catalog.read());
    site.put(None).await;
    site.machine.shift_clock(-300 * DAY_MILLIS);
    assert!(catalog.clock().needs_tending());
    clock::settle(catalog).await.unwrap();
    let lane = tape_queue::waiting_lanes(db).await.unwrap().remove(0);
    let due = tape_queue::due(db, &lane, crate::model::Id(0), catalog.clock().now(), 10).await.unwrap();
    assert!(due.len() == 1 && catalog.clock().is_held() && !catalog.clock().needs_tending());
}

#[tokio::test]
async fn nothing_stays_due_in_the_future_of_a_clock_that_was_confirmed_by_mistake() {
    let site = Site::new().await;
    let (catalog, db) = (&site.store.catalog, site.store.catalog.read());
    site.put(None).await;
    site.machine.shift_clock(20 * DAY_MILLIS);
    site.store.confirm_clock().await.unwrap();
    assert!(!site.has_expired().await);
    // What was queued at the real time is in the future of this one.
    site.machine.shift_clock(-30 * DAY_MILLIS);
    site.store.confirm_clock().await.unwrap();
    assert!(lifecycle::due(db, catalog.clock().now()).await.unwrap().is_some());
    assert!(tape_queue::oldest(db).await.unwrap().unwrap() <= catalog.clock().now());
}
