//! A site on a simulated machine, and the running of a scenario on it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tempfile::TempDir;

use super::model::{Model, PLAIN, VERSIONED};
use super::scenario::{Burst, Ending, Life, Request, Settings};
use crate::config::Config;
use crate::model::Versioning;
use crate::objects::{Activity, Store};
use crate::seams::machine::Machine;

/// Counted in looks and not in seconds, so that a busy machine does not end a test. It is over two minutes.
const PATIENCE: u32 = 4000;
/// Connections that close at the same moment may leave the log behind.
const CATALOGUE: [&str; 2] = ["catalog.sqlite", "catalog.sqlite-wal"];
/// Each may find that the library needs more blank cartridges.
const RESTARTS: usize = 6;
const BLANKS_ADDED: usize = 8;

/// What one thread's sites have in common: a catalogue with two buckets and nothing else, and the cache's directories.
pub(super) struct Workshop {
    directory: TempDir,
    catalogue: [Vec<u8>; 2],
}

pub(super) struct Site {
    pub(super) config: Config,
    pub(super) machine: Arc<Machine>,
    pub(super) model: RefCell<Model>,
    /// How often each thing of interest happened.
    pub(super) tally: RefCell<BTreeMap<&'static str, u64>>,
    pub(super) story: RefCell<Vec<String>>,
    rng: RefCell<StdRng>,
}

impl Workshop {
    pub(super) fn new() -> Self {
        let memory = Path::new("/dev/shm");
        let has_room = rustix::fs::statvfs(memory).is_ok_and(|disk| disk.f_bavail * disk.f_frsize > 2 << 30);
        let directory = if has_room { TempDir::new_in(memory) } else { TempDir::new() }.unwrap();
        let mut workshop = Self { directory, catalogue: Default::default() };
        let site = workshop.site_with("library = []", 0);
        site.boot(async |store| {
            store.create_bucket(PLAIN, "owner", |_| {}).await.unwrap();
            let versioning = |bucket: &mut crate::model::Bucket| bucket.versioning = Some(Versioning::Enabled);
            store.create_bucket(VERSIONED, "owner", versioning).await.unwrap();
        });
        workshop.catalogue = CATALOGUE.map(|name| fs::read(site.config.data_dir.join(name)).unwrap_or_default());
        workshop
    }

    /// Replaces the site that there was.
    pub(super) fn site(&self, settings: &Settings, seed: u64) -> Site {
        let Settings {
            drives,
            copies,
            cartridge_megabytes,
            cache_mebibytes,
            eager,
            keeps_loaded,
            acknowledge_on_tape,
            ..
        } = settings;
        let wait = |waits: bool| if waits { "1h" } else { "0s" };
        let (migrate_after, keep_loaded) = (wait(!eager), wait(*keeps_loaded));
        let (erase_after, verifies) = (wait(!settings.erases), settings.verifies_writes);
        // The machine skips every wait, so the rate only decides that uploads outrun the drives.
        let text = format!(
            "[cache]\ncapacity = '{cache_mebibytes} MiB'
             [policy]\ncopies = {copies}\nmigrate_after = '{migrate_after}'\nacknowledge_on_tape = {acknowledge_on_tape}
             [upkeep]\nerase_after = '{erase_after}'\nverify_after_write = {verifies}
             [recall]\nmemory = '16 MiB'\nkeep_loaded = '{keep_loaded}'
             [[library]]\ndrives = {drives}\ncartridges = {}\ncapacity = '{cartridge_megabytes} MB'\ntime_scale = 0
             rate = '1 kB/s'",
            2 + 3 * copies
        );
        self.site_with(&text, seed)
    }

    fn site_with(&self, text: &str, seed: u64) -> Site {
        let mut config = Config::parse(text, self.directory.path()).unwrap();
        config.cache.path = self.directory.path().join("cache");
        fs::remove_dir_all(&config.data_dir).ok();
        fs::create_dir(&config.data_dir).unwrap();
        for (name, bytes) in CATALOGUE.iter().zip(&self.catalogue).filter(|(_, bytes)| !bytes.is_empty()) {
            fs::write(config.data_dir.join(name), bytes).unwrap();
        }
        children(&config.cache.path).flat_map(|shard| children(&shard)).for_each(|file| fs::remove_file(file).unwrap());
        Site {
            config,
            machine: Machine::new(self.directory.path()),
            model: RefCell::default(),
            tally: RefCell::default(),
            story: RefCell::default(),
            rng: RefCell::new(StdRng::seed_from_u64(seed)),
        }
    }
}

pub(super) fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path())
}

impl Site {
    pub(super) fn count(&self, what: &'static str, times: u64) {
        *self.tally.borrow_mut().entry(what).or_default() += times;
    }

    pub(super) fn tell(&self, event: String) {
        tracing::info!("{event}");
        self.story.borrow_mut().push(event);
    }

    pub(super) fn library_path(&self) -> &Path {
        &self.config.libraries[0].as_virtual().unwrap().path
    }

    /// One life, then the recovery and its audit.
    pub(super) fn live(&self, life: &Life) {
        let audited = self.boot(async |store| {
            for burst in &life.bursts {
                self.burst(store, burst).await?;
            }
            match life.ending {
                Ending::GoesOn => self.audit(store).await,
                Ending::Stops => None,
                Ending::LosesPower => {
                    self.machine.cut_power();
                    None
                }
            }
        });
        if let Some(relapse) = &life.relapse {
            self.machine.arm(relapse.clone());
            self.boot(async |store| {
                self.burst(store, &Burst { requests: vec![Request::Flush], ..Burst::default() }).await
            });
        }
        match audited.flatten() {
            Some(audited) => self.check_volumes(&audited),
            None => self.recover(),
        }
    }

    pub(super) fn recover(&self) {
        let audited = (0..RESTARTS).find_map(|_| self.boot(async |store| self.audit(store).await).flatten());
        self.check_volumes(&audited.expect("the site does not recover"));
    }

    /// Starts the server, runs `work`, and stops it. Nothing of it is left running. `None` if it did not start.
    pub(super) fn boot<T>(&self, work: impl AsyncFnOnce(&Store) -> T) -> Option<T> {
        self.tell("The server starts.".to_owned());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let outcome = runtime.block_on(async {
            let store = match Store::open(&self.config).await {
                Ok(store) => store,
                Err(error) => {
                    assert!(!self.machine.has_power(), "the server does not start: {error}");
                    return None;
                }
            };
            let outcome = work(&store).await;
            let stopping = tokio::time::timeout(Duration::from_secs(600), store.shutdown());
            stopping.await.expect("the server does not stop");
            Some(outcome)
        });
        drop(runtime);
        if !self.machine.has_power() {
            self.tell("Power was cut.".to_owned());
            self.count("power cuts", 1);
        }
        self.machine.reboot(&mut self.rng.borrow_mut());
        outcome
    }

    /// `None` if power was cut.
    pub(super) async fn burst(&self, store: &Store, burst: &Burst) -> Option<()> {
        self.tell(format!("Next, with {:?}:", burst.mishaps));
        burst.mishaps.iter().for_each(|mishap| self.machine.arm(mishap.clone()));
        let requests = burst.requests.iter().map(|request| self.request(store, request));
        self.watch(store, "a burst of requests", join_all(requests)).await.map(drop)
    }

    /// Waits for `work`, or for the power to fail. It stands in for the mover's tick, which is too slow to wait for.
    pub(super) async fn watch<T>(&self, store: &Store, what: &str, work: impl Future<Output = T>) -> Option<T> {
        let watching = async {
            for look in 0..PATIENCE {
                if !self.machine.has_power() {
                    return;
                }
                tokio::time::sleep(Duration::from_millis((2 + u64::from(look) / 2).min(40))).await;
                let mut drives = store.mover.libraries().into_iter().flat_map(|library| library.drives);
                if look % 4 == 3
                    && drives.all(|drive| matches!(drive.activity, Activity::Idle | Activity::OutOfService))
                {
                    store.mover.wake();
                    store.mover.wake_upkeep();
                }
            }
            panic!("{what} never ended: {:#?}", store.status().await);
        };
        tokio::select! {
            biased;
            () = watching => None,
            outcome = work => Some(outcome).filter(|_| self.machine.has_power()),
        }
    }

    /// An operator puts in more blank cartridges, which the next start finds.
    pub(super) fn add_blanks(&self) {
        let present =
            children(self.library_path()).filter(|file| file.extension().is_some_and(|it| it == "tape")).count();
        let capacity = self.config.libraries[0].as_virtual().unwrap().capacity;
        for number in present..present + BLANKS_ADDED {
            let path = self.library_path().join(format!("XB{number:04}L9.tape"));
            tapecore::emulator::create_cartridge(&path, capacity).unwrap();
        }
    }
}
