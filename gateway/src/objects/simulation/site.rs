//! A site on a simulated machine, and the running of a scenario on it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::campaign::setting;
use super::model::Model;
use super::scenario::{Burst, Ending, Life, Request};
use super::workshop::children;
use crate::config::Config;
use crate::objects::site::OpenError;
use crate::objects::{Activity, Store};
use crate::seams::machine::Machine;

/// Counted in looks and not in seconds, so that a busy machine does not end a test. It is over two minutes.
const PATIENCE: usize = 4000;
/// Each may find that the library needs more blank cartridges.
const RESTARTS: usize = 6;
const BLANKS_ADDED: usize = 8;

pub(super) struct Site {
    pub(super) config: Config,
    pub(super) machine: Arc<Machine>,
    pub(super) model: RefCell<Model>,
    /// How often each thing of interest happened.
    pub(super) tally: RefCell<BTreeMap<&'static str, u64>>,
    pub(super) story: RefCell<Vec<String>>,
    rng: RefCell<StdRng>,
}

impl Site {
    pub(super) fn new(config: Config, machine: Arc<Machine>, seed: u64) -> Self {
        let rng = RefCell::new(StdRng::seed_from_u64(seed));
        Self { config, machine, model: RefCell::default(), tally: RefCell::default(), story: RefCell::default(), rng }
    }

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
        self.try_boot(work).unwrap_or_else(|error| panic!("the server does not start: {error}"))
    }

    /// The same, with an error if it refused to start though it had power.
    pub(super) fn try_boot<T>(&self, work: impl AsyncFnOnce(&Store) -> T) -> Result<Option<T>, OpenError> {
        self.tell("The server starts.".to_owned());
        self.run(async {
            let store = match Store::open(&self.config).await {
                Ok(store) => store,
                Err(error) if self.machine.has_power() => {
                    self.tell(format!("It refuses: {error}"));
                    return Err(error);
                }
                Err(_) => return Ok(None),
            };
            let outcome = work(&store).await;
            let stopping = tokio::time::timeout(Duration::from_secs(600), store.shutdown());
            stopping.await.expect("the server does not stop");
            Ok(Some(outcome))
        })
    }

    /// Runs one process to its end, and brings the power back if it was cut.
    pub(super) fn run<T>(&self, process: impl Future<Output = T>) -> T {
        let outcome = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(process);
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
            for look in 0..setting("TAPEWELL_PATIENCE", PATIENCE) as u64 {
                if !self.machine.has_power() {
                    return;
                }
                tokio::time::sleep(Duration::from_millis((2 + look / 2).min(40))).await;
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
