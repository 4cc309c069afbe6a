//! What must hold once the mishaps are over.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;

use super::client::serial_of;
use super::model::{History, Name, PLAIN, VERSIONED};
use super::site::Site;
use crate::catalog::listing::{self, Selection};
use crate::catalog::tape_extents::{self, Source};
use crate::catalog::{mounted_volumes, policy_passes};
use crate::model::{Progress, RepackPhase, Time, Version};
use crate::objects::check::CheckRequest;
use crate::objects::{
    Activity, CartridgeReport, FlushError, Place, ReadError, RepackReport, RepackRequest, Scope, Store, UpkeepStatus,
    VerifyScope,
};

/// What the cartridges must bear out.
pub(super) struct Audited {
    pub(super) versions: Vec<(Version, Vec<Source>)>,
    pub(super) cartridges: Vec<CartridgeReport>,
}

fn waits_for_suspects(repacks: &[RepackReport]) -> bool {
    repacks.iter().all(|it| it.phase == Some(RepackPhase::Released))
        && repacks.iter().flat_map(|it| &it.hold).any(|hold| hold.contains("suspect cartridges"))
}

impl Site {
    /// `None` if it takes an operator and a restart first.
    pub(super) async fn audit(&self, store: &Store) -> Option<Audited> {
        self.tell("The audit begins.".to_owned());
        self.machine.heal();
        self.watch(store, "the audit", self.examine(store)).await?
    }

    async fn examine(&self, store: &Store) -> Option<Audited> {
        let versions = self.list(store).await;
        self.drain(store).await?;

        // Reading what the cache has now, and then again with nothing cached, tries both.
        self.read_all(store, &versions).await;
        self.empty_cache(store).await;
        self.read_all(store, &versions).await;

        let checked = store.check(CheckRequest { data: true, dry_run: true }, &Progress::default()).await.unwrap();
        assert!(checked.problems.is_empty(), "the check found {:#?}", checked.problems);

        let mut placed = Vec::new();
        for version in versions {
            let blob = version.object.as_ref().unwrap().blob;
            placed.push((version, tape_extents::sources(store.catalog.read(), blob).await.unwrap()));
        }
        Some(Audited { versions: placed, cartridges: store.cartridges().await.unwrap() })
    }

    /// Nothing acknowledged is lost, and nothing deleted returns. Uploads that were cut off are aborted.
    async fn list(&self, store: &Store) -> Vec<Version> {
        let mut found: BTreeMap<Name, History> =
            self.model.borrow().names().into_iter().map(|name| (name, History::new())).collect();
        let mut versions = Vec::new();
        for name in [PLAIN, VERSIONED] {
            let bucket = store.bucket(name).await.unwrap();
            for entry in listing::walk(store.catalog.read(), bucket.id, "", None, 1000).await.unwrap() {
                let history = found.entry(Name { bucket: name, key: entry.version.key.clone() }).or_default();
                history.insert(0, serial_of(&entry.version));
                versions.push(entry.version);
            }
            let uploads = store.list_uploads(&bucket, Selection { limit: 1000, ..Selection::default() }).await.unwrap();
            for upload in uploads.entries {
                store.abort_upload(upload).await.unwrap();
            }
        }
        found.into_iter().for_each(|(name, history)| self.model.borrow_mut().observe(&name, history));
        versions
    }

    /// Every queue drains, unless a drive has failed or the cartridges are used up.
    async fn drain(&self, store: &Store) -> Option<()> {
        let mut has_verified = false;
        loop {
            let flushed = store.flush(&Progress::default()).await;
            let status = store.status().await.unwrap();
            let mut drives = status.libraries.iter().flat_map(|library| &library.drives);
            if drives.any(|drive| drive.error.is_some()) {
                self.count("drives out of service", 1);
                return None;
            }
            let is_drained = match flushed {
                // A cartridge may still be resting from its failures.
                Err(FlushError::Blocked(_) | FlushError::Unrepaired(_)) => false,
                Err(error) => panic!("the flush failed: {error}"),
                Ok(()) => {
                    assert_eq!(status.unarchived.objects, 0, "a flush left something behind");
                    status.unarchived.changes == 0
                        && status.restores.objects == 0
                        && self.is_upkeep_done(store, &status.upkeep).await
                        && self.are_shelved_volumes_clean(store).await
                }
            };
            if is_drained {
                return Some(());
            }
            if status.blank_cartridges == 0 {
                self.count("libraries out of blanks", 1);
                self.add_blanks();
                return None;
            }
            // Restores that are complete may hold the room that the rest wait for.
            store.cache.purge_released(Duration::ZERO).await.unwrap();
            store.cache.expire_restores(Duration::MAX).await.unwrap();
            // No fault lasts, so what seemed lost reads well when the operator tries again.
            if status.upkeep.damaged_objects > 0 {
                self.count("objects that seemed damaged", status.upkeep.damaged_objects);
                store.verify(&VerifyScope::All, &Progress::default()).await.unwrap();
            }
            // The operator tries each way out that the hold names.
            if waits_for_suspects(&status.upkeep.repacks) {
                self.count("erasures held for suspect cartridges", 1);
                if std::mem::replace(&mut has_verified, true) {
                    // It is refused while one rests from its failures.
                    store.begin_repack(&RepackRequest { suspect: true, ..RepackRequest::default() }).await.ok();
                } else {
                    store.verify(&VerifyScope::All, &Progress::default()).await.unwrap();
                }
            }
            tokio::time::sleep(Duration::from_millis(3)).await;
        }
    }

    async fn is_upkeep_done(&self, store: &Store, upkeep: &UpkeepStatus) -> bool {
        let is_over = |it: &RepackReport| it.phase == Some(RepackPhase::Released) && it.erase_at > Some(Time::now());
        (upkeep.copies_to_write, upkeep.damaged_objects) == (0, 0)
            && upkeep.verifying.is_empty()
            && upkeep.repacks.iter().all(is_over)
            && !policy_passes::is_running(store.catalog.read(), None).await.unwrap()
    }

    async fn are_shelved_volumes_clean(&self, store: &Store) -> bool {
        let mounted = mounted_volumes::open(store.catalog.read()).await.unwrap();
        mounted.iter().all(|(barcode, _)| matches!(store.mover.place_of(barcode), Some(Place::Drive(_))))
            && store.mover.libraries().iter().flat_map(|it| &it.drives).all(|drive| drive.activity == Activity::Idle)
            && mounted == mounted_volumes::open(store.catalog.read()).await.unwrap()
    }

    /// No space is lost for good. A recall that its client left may still be adding to the cache.
    async fn empty_cache(&self, store: &Store) {
        store.cache.expire_restores(Duration::MAX).await.unwrap();
        loop {
            store.evict(&Scope::All, &Progress::default()).await.unwrap();
            let cache = store.status().await.unwrap().cache;
            if (cache.staged_bytes, cache.held_bytes, cache.used_bytes) == (0, 0, cache.stub_bytes) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub(super) async fn read_all(&self, store: &Store, versions: &[Version]) {
        let read = async |version: &Version| {
            let whole = || self.read(store, version, 0..version.object.as_ref().unwrap().size);
            let (mut outcome, mut tries) = (whole().await, 0..200);
            // A cartridge may still be resting from its failures.
            while matches!(outcome, Err(ReadError::Unavailable { .. })) && tries.next().is_some() {
                tokio::time::sleep(Duration::from_millis(10)).await;
                outcome = whole().await;
            }
            outcome.unwrap_or_else(|error| panic!("version {} cannot be read: {error}", serial_of(version)));
        };
        join_all(versions.iter().map(read)).await;
    }
}
