//! The recall sessions of this node, and what they share.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tapecore::ring::Budget;
use tokio::runtime::Handle;
use tokio_util::task::TaskTracker;

use super::sequence::Sequences;
use super::{ReadError, Session};
use crate::cache::Cache;
use crate::catalog::counters::{self, Counter};
use crate::catalog::{Catalog, CatalogError, tape_extents};
use crate::config::RecallConfig;
use crate::model::{CHUNK_BYTES, Id};
use crate::mover::board::Board;

const READ_BACK_MARGIN: u64 = 2 * CHUNK_BYTES as u64;
const LONGEST_RUN: u64 = 32 << 20;
/// A few minutes of a drive's time: the most that a client who leaves can waste.
const WIDEST_WINDOW: u64 = 64 << 30;

#[derive(Clone)]
pub(crate) struct Recalls(Arc<Inner>);

struct Inner {
    catalog: Catalog,
    cache: Cache,
    board: Arc<Board>,
    wait_limit: Duration,
    budget: Budget,
    sessions: Mutex<Sessions>,
    sequences: Mutex<Sequences>,
    expected_wait: Mutex<Duration>,
    runtime: Handle,
    keepers: TaskTracker,
}

#[derive(Default)]
struct Sessions {
    all: HashMap<Id, Weak<Session>>,
    /// Those with data still to come, which live on without readers.
    waiting: HashMap<Id, Arc<Session>>,
}

impl Recalls {
    pub(in crate::mover) fn new(config: &RecallConfig, catalog: Catalog, cache: Cache, board: Arc<Board>) -> Self {
        Self(Arc::new(Inner {
            catalog,
            cache,
            board,
            wait_limit: config.wait_limit,
            budget: Budget::new(config.memory, READ_BACK_MARGIN),
            sessions: Mutex::default(),
            sequences: Mutex::default(),
            // A robot move, a load and a locate, until a wait has been measured.
            expected_wait: Mutex::new(Duration::from_secs(120)),
            runtime: Handle::current(),
            keepers: TaskTracker::new(),
        }))
    }

    /// The session of a blob, which is made if there is none.
    pub(in crate::mover) async fn session(&self, blob: Id) -> Result<Arc<Session>, CatalogError> {
        if let Some(session) = self.existing(blob) {
            return Ok(session);
        }
        let sources = tape_extents::sources(self.0.catalog.read(), blob).await?;
        let mut sessions = self.0.sessions.lock();
        if let Some(session) = sessions.all.get(&blob).and_then(Weak::upgrade) {
            return Ok(session);
        }
        let session = Arc::new(Session::new(blob, self.0.budget.ring(), sources, self.0.cache.pin(blob)));
        sessions.all.insert(blob, Arc::downgrade(&session));
        Ok(session)
    }

    /// Joins a blob's session for a GET, which learns at once of the cartridges that no drive can reach.
    pub(super) async fn join(&self, blob: Id) -> Result<Arc<Session>, CatalogError> {
        let session = match self.existing(blob) {
            Some(session) => self.refresh(&session).await.map(|()| session)?,
            None => self.session(blob).await?,
        };
        session.forget_unavailable();
        self.fail_unreachable(&session);
        Ok(session)
    }

    /// A session may outlive the copies that it began with, which repairs and repacks replace.
    pub(in crate::mover) async fn refresh(&self, session: &Session) -> Result<(), CatalogError> {
        session.set_sources(tape_extents::sources(self.0.catalog.read(), session.blob).await?);
        Ok(())
    }

    pub(in crate::mover) fn fail_unreachable(&self, session: &Session) {
        for barcode in &session.barcodes() {
            let obstacle = self.0.board.lock().obstacle_to_get(barcode);
            if let Some(cause) = obstacle {
                session.fail(barcode, 0..u64::MAX, ReadError::Unavailable { barcode: barcode.to_owned(), cause });
            }
        }
    }

    pub(super) fn existing(&self, blob: Id) -> Option<Arc<Session>> {
        self.0.sessions.lock().all.get(&blob).and_then(Weak::upgrade)
    }

    pub(super) fn want(&self, session: &Arc<Session>, range: Range<u64>) {
        let mut sessions = self.0.sessions.lock();
        session.want(range);
        sessions.waiting.insert(session.blob, Arc::clone(session));
        self.0.board.wake();
    }

    /// The sessions that GETs still need data from.
    pub(in crate::mover) fn waiting(&self) -> Vec<Arc<Session>> {
        let mut sessions = self.0.sessions.lock();
        sessions.waiting.retain(|_, session| session.is_waiting());
        sessions.all.retain(|_, session| session.strong_count() > 0);
        sessions.waiting.values().cloned().collect()
    }

    /// How far ahead of a reader that has `remaining` bytes to go the drive may read without the cache losing them again.
    pub(super) async fn window(&self, remaining: u64) -> Result<u64, CatalogError> {
        let totals = counters::totals(self.0.catalog.read()).await?;
        let room = self.0.cache.shares().uncommitted(&totals).saturating_sub(totals.of(Counter::StubBytes));
        let window = if remaining <= room - room / 4 { remaining } else { room / 4 };
        Ok(window.min(WIDEST_WINDOW).max(self.ring_window()))
    }

    /// The window of a reader that has only the ring to rely on.
    pub(super) fn ring_window(&self) -> u64 {
        self.0.budget.capacity_bytes() / 4
    }

    pub(super) fn run_bytes(&self) -> u64 {
        (self.0.budget.capacity_bytes() / 8).min(self.0.cache.shares().capacity / 16).min(LONGEST_RUN)
    }

    pub(super) fn sequences(&self) -> &Mutex<Sequences> {
        &self.0.sequences
    }

    /// How long the first byte of a cold read has lately taken, erring on the long side.
    pub(crate) fn expected_wait(&self) -> Duration {
        *self.0.expected_wait.lock()
    }

    pub(super) fn note_wait(&self, waited: Duration) {
        let mut expected = self.0.expected_wait.lock();
        *expected = waited.max(*expected * 15 / 16 + waited / 16);
    }

    pub(crate) fn memory_used(&self) -> u64 {
        self.0.budget.used_bytes()
    }

    pub(super) fn spawn(&self, keeper: impl Future<Output = ()> + Send + 'static) {
        self.0.keepers.spawn_on(keeper, &self.0.runtime);
    }

    /// Waits for the recalls that have ended to reach the cache, which is a little after their clients have the data.
    pub(crate) async fn settle(&self) {
        let sessions: Vec<_> = self.0.sessions.lock().all.values().filter_map(Weak::upgrade).collect();
        for session in sessions.iter().filter(|session| !session.is_waiting() && !session.is_restoring()) {
            session.kept().await.ok();
        }
    }

    /// Waits until everything that was read is in the cache.
    pub(in crate::mover) async fn drain(&self) {
        self.0.keepers.close();
        self.0.keepers.wait().await;
    }

    pub(super) fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    pub(super) fn cache(&self) -> &Cache {
        &self.0.cache
    }

    pub(super) fn board(&self) -> &Board {
        &self.0.board
    }

    pub(super) fn wait_limit(&self) -> Duration {
        self.0.wait_limit
    }
}
