//! All SQL. Functions that take a [`Db`] only read; those that take a [`Tx`] run inside [`Catalog::write`].

pub(crate) mod adoption;
pub(crate) mod awaited;
pub(crate) mod backup;
pub(crate) mod blobs;
pub(crate) mod buckets;
pub(crate) mod cache_extents;
pub(crate) mod cache_files;
pub(crate) mod cartridges;
pub(crate) mod changes;
pub(crate) mod check;
pub(crate) mod clock;
mod connect;
pub(crate) mod counters;
pub(crate) mod damage;
mod db;
pub(crate) mod doubts;
mod error;
pub(crate) mod events;
mod fence;
pub(crate) mod found;
pub(crate) mod ids;
pub(crate) mod keys;
mod known_buckets;
pub(crate) mod lanes;
pub(crate) mod lifecycle;
pub(crate) mod listing;
pub(crate) mod lost_future;
pub(crate) mod mounted_volumes;
pub(crate) mod nodes;
pub(crate) mod pins;
pub(crate) mod policies;
pub(crate) mod policy_passes;
pub(crate) mod pool_samples;
mod postgres;
pub(crate) mod recopies;
pub(crate) mod records;
pub(crate) mod relayed_reads;
pub(crate) mod repacks;
pub(crate) mod replica_queue;
pub(crate) mod replicas;
pub(crate) mod restores;
pub(crate) mod roster;
mod row;
mod sqlite;
pub(crate) mod stubs;
pub(crate) mod survey;
pub(crate) mod tape_extents;
pub(crate) mod tape_queue;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod transfer;
pub(crate) mod uploads;
pub(crate) mod verifications;
pub(crate) mod versions;
mod writer;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

pub(crate) use clock::Clock;
pub(crate) use connect::Location;
pub(crate) use db::Db;
pub use error::CatalogError;
pub(crate) use fence::{Company, Fence};
use known_buckets::KnownBuckets;
use row::args;
pub(crate) use writer::Tx;
use writer::{Message, Write};

use crate::model::Time;

#[derive(Clone)]
pub(crate) struct Catalog(Arc<Inner>);

struct Inner {
    site: Uuid,
    shared: bool,
    fence: Arc<Fence>,
    clock: Arc<Clock>,
    readers: Db,
    known_buckets: Arc<KnownBuckets>,
    /// Bounded by its senders: each waits for its answer, or sends once for a file that it had open.
    writes: mpsc::UnboundedSender<Message>,
    /// Closes when the writer has ended.
    writer: Mutex<Option<oneshot::Receiver<()>>>,
}

impl Catalog {
    /// Opens the catalogue, creating or migrating it as needed. A new one gets `site`, or else a random identity.
    pub(crate) async fn open(location: Location, site: Option<Uuid>) -> Result<Self, CatalogError> {
        location.migrate().await?;
        let (readers, shared) = (location.connect_readers().await?, matches!(location, Location::Postgres(_)));
        let create =
            "INSERT INTO site (singleton, uuid, last_id, flush_mark) VALUES (1, $1, 0, 0) ON CONFLICT DO NOTHING";
        readers.execute(create, args![site.unwrap_or_else(Uuid::new_v4)]).await?;
        let site = readers.one("SELECT uuid FROM site", args![]).await?;
        let clock = Arc::new(Clock::open(&location, &readers).await?);

        let ((writes, queue), (running, ended)) = (mpsc::unbounded_channel(), oneshot::channel());
        let (runtime, fence) = (tokio::runtime::Handle::current(), Arc::<Fence>::default());
        let known_buckets = Arc::<KnownBuckets>::default();
        let (guard, known, timing) = (Arc::clone(&fence), Arc::clone(&known_buckets), Arc::clone(&clock));
        sqlite::spawn("catalog-write", move || {
            runtime.block_on(writer::run(location, guard, known, timing, queue));
            drop(running);
        })?;
        Ok(Self(Arc::new(Inner {
            site,
            shared,
            fence,
            clock,
            readers,
            known_buckets,
            writes,
            writer: Mutex::new(Some(ended)),
        })))
    }

    /// Names this site's directory on every volume.
    pub(crate) fn site(&self) -> Uuid {
        self.0.site
    }

    /// Whether other nodes may be using it. If not, whatever any node left half done is this one's to clear up, even
    /// after a change of host name.
    pub(crate) fn is_shared(&self) -> bool {
        self.0.shared
    }

    pub(crate) fn fence(&self) -> &Fence {
        &self.0.fence
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.0.clock
    }

    pub(crate) fn now(&self) -> Time {
        self.clock().site_time()
    }

    /// Each statement sees everything that was committed before it began.
    pub(crate) fn read(&self) -> &Db {
        &self.0.readers
    }

    /// Runs `work` atomically, and answers once it is durable. An error undoes all that `work` did.
    ///
    /// The work is queued at the call and runs even if the answer is dropped. Every other write waits for it, so it
    /// does nothing slow and never calls `write` itself.
    pub(crate) fn write<T, E, W, F>(&self, work: W) -> impl Future<Output = Result<T, E>> + Send + use<T, E, W, F>
    where
        W: FnOnce(Tx) -> F + Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: From<CatalogError> + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        let work: Work<T, E> = Box::new(|tx| Box::pin(work(tx)));
        // A closed queue drops the reply, which the answer reports.
        self.0.writes.send(Message::Write(Box::new(Queued { work: Some(work), outcome: None, reply }))).ok();
        async move { answer.await.unwrap_or_else(|_| Err(CatalogError::Closed.into())) }
    }

    /// Finishes the queued writes and closes the database.
    pub(crate) async fn close(&self) {
        self.0.writes.send(Message::Stop).ok();
        let writer = self.0.writer.lock().take();
        if let Some(writer) = writer {
            writer.await.ok();
        }
        self.0.readers.close().await;
    }
}

type Work<T, E> = Box<dyn FnOnce(Tx) -> BoxFuture<'static, Result<T, E>> + Send>;

struct Queued<T, E> {
    work: Option<Work<T, E>>,
    outcome: Option<Result<T, E>>,
    reply: oneshot::Sender<Result<T, E>>,
}

impl<T: Send, E: From<CatalogError> + Send> Write for Queued<T, E> {
    fn run(&mut self, tx: Tx) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            if let Some(work) = self.work.take() {
                self.outcome = Some(work(tx).await);
            }
            matches!(self.outcome, Some(Ok(_)))
        })
    }

    fn answer(self: Box<Self>, committed: Result<(), CatalogError>) {
        let outcome = match (committed, self.outcome) {
            (Err(error), _) => Err(error.into()),
            (Ok(()), Some(outcome)) => outcome,
            (Ok(()), None) => Err(CatalogError::corrupt("a write was abandoned half done").into()),
        };
        self.reply.send(outcome).ok();
    }
}
