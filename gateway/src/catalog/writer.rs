//! Group commit. Writes queue up while a commit is on its way to disk, and then share the next transaction, each
//! inside a savepoint of its own.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::counters::{self, Counter};
use super::ids::Sequence;
use super::row::args;
use super::{CatalogError, Clock, Db, Fence, KnownBuckets, Location};
use crate::model::{Id, Time};
use crate::seams::{self, Io};

const WRITES_PER_COMMIT: usize = 256;
const PAUSE_WHILE_AWAY: Duration = Duration::from_millis(200);

/// One write's view of the open transaction. Nothing else, on any node, writes while it runs.
#[derive(Clone)]
pub(crate) struct Tx(Arc<Shared>);

struct Shared {
    db: Db,
    clock: Arc<Clock>,
    ledger: Mutex<Ledger>,
}

/// What the transaction keeps in memory and stores once, just before it commits.
#[derive(Default)]
struct Ledger {
    ids: Sequence,
    /// Whether the write that is running has taken an id.
    has_id: bool,
    counted: BTreeMap<Counter, i64>,
    changes_buckets: bool,
    accepted_setback: Option<i64>,
}

impl Tx {
    /// Those of one write are consecutive.
    pub(crate) fn next_id(&self) -> Id {
        let mut ledger = self.0.ledger.lock();
        if std::mem::replace(&mut ledger.has_id, true) {
            ledger.ids.next()
        } else {
            ledger.ids.start(self.clock().pace())
        }
    }

    /// Makes every later id larger than one that was handed out elsewhere.
    pub(crate) fn skip_ids_past(&self, id: Id) {
        self.0.ledger.lock().ids.skip_past(id, self.clock().pace());
    }

    /// The same for the last id of a catalogue that is lost, which another copy may also be counting on from.
    pub(crate) fn resume_ids_after(&self, id: Id) {
        let ids = &mut self.0.ledger.lock().ids;
        ids.last = ids.last.max(id);
        ids.start(self.clock().pace());
    }

    /// From the next transaction on the wall clock is believed, which sets the ids' clock back by this much.
    pub(super) fn accept_clock(&self, setback_millis: i64) {
        let mut ledger = self.0.ledger.lock();
        // If the clock was put right since the last id, this turns its leap into an offset before it is forgotten.
        ledger.ids.start(self.clock().pace());
        ledger.accepted_setback = Some(setback_millis);
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.0.clock
    }

    pub(crate) fn now(&self) -> Time {
        self.clock().site_time()
    }

    pub(super) fn count_up(&self, counter: Counter, amount: u64) {
        *self.0.ledger.lock().counted.entry(counter).or_default() += amount.cast_signed();
    }

    pub(super) fn count_down(&self, counter: Counter, amount: u64) {
        *self.0.ledger.lock().counted.entry(counter).or_default() -= amount.cast_signed();
    }

    pub(super) fn note_bucket_changed(&self) {
        self.0.ledger.lock().changes_buckets = true;
    }

    /// All totals, with what this transaction has counted so far.
    pub(crate) async fn totals(&self) -> Result<counters::Totals, CatalogError> {
        let stored = counters::totals(self).await?;
        Ok(stored.plus(&self.0.ledger.lock().counted))
    }
}

impl Deref for Tx {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.0.db
    }
}

/// A queued write. Dropping one unanswered tells its caller that the catalogue is closed.
pub(super) trait Write: Send {
    /// Whether it succeeded and is to be kept.
    fn run(&mut self, tx: Tx) -> BoxFuture<'_, bool>;
    fn answer(self: Box<Self>, committed: Result<(), CatalogError>);
}

pub(super) enum Message {
    Write(Box<dyn Write>),
    Stop,
}

/// Blocks, so it has a thread of its own.
pub(super) async fn run(
    location: Location,
    fence: Arc<Fence>,
    known_buckets: Arc<KnownBuckets>,
    clock: Arc<Clock>,
    mut queue: mpsc::UnboundedReceiver<Message>,
) {
    let mut connection = None;
    let mut messages = Vec::new();
    let mut last_id = Id::default();
    while queue.recv_many(&mut messages, WRITES_PER_COMMIT).await > 0 {
        let mut writes = Vec::new();
        for message in messages.drain(..) {
            match message {
                Message::Write(write) => writes.push(write),
                Message::Stop => queue.close(),
            }
        }
        if writes.is_empty() {
            continue;
        }
        let committed =
            commit(&location, &fence, &known_buckets, &clock, &mut connection, &mut last_id, &mut writes).await;
        if let Err(error) = &committed {
            tracing::error!(%error, "a catalogue transaction failed");
            if let (CatalogError::DiskFull, Some(connection)) = (error, &connection) {
                connection.checkpoint(true);
            }
            // After a failed write or fsync, the connection's idea of its transaction cannot be trusted.
            close(connection.take()).await;
        }
        for write in writes {
            write.answer(committed.clone());
        }
        connection.iter().for_each(|connection| connection.checkpoint(false));
        if matches!(committed, Err(CatalogError::Away(_))) {
            tokio::time::sleep(PAUSE_WHILE_AWAY).await;
        }
    }
    close(connection).await;
}

async fn close(connection: Option<Db>) {
    if let Some(connection) = connection {
        connection.close().await;
    }
}

async fn commit(
    location: &Location,
    fence: &Fence,
    known_buckets: &KnownBuckets,
    clock: &Arc<Clock>,
    connection: &mut Option<Db>,
    last_id: &mut Id,
    writes: &mut [Box<dyn Write>],
) -> Result<(), CatalogError> {
    let connection = match connection {
        Some(connection) => connection,
        None => connection.insert(location.connect_writer().await?),
    };
    let db = connection.begin().await?;
    let stored = clock.begin(&db).await?;
    let passed = fence.pass(&db).await?;
    // The ids of a transaction that failed are not handed out again either.
    let ids = Sequence { last: stored.last.max(*last_id), ..stored };
    let ledger = Mutex::new(Ledger { ids, ..Ledger::default() });
    let tx = Tx(Arc::new(Shared { db, clock: Arc::clone(clock), ledger }));

    tx.script("SAVEPOINT write").await?;
    for write in writes {
        let counted = tx.0.ledger.lock().counted.clone();
        tx.0.ledger.lock().has_id = false;
        // A bug in one write must not take the writer, and so the whole server, with it.
        let keep = AssertUnwindSafe(write.run(tx.clone())).catch_unwind().await.unwrap_or(false);
        *last_id = tx.0.ledger.lock().ids.last;
        if keep {
            tx.script("RELEASE SAVEPOINT write; SAVEPOINT write").await?;
        } else {
            tx.script("ROLLBACK TO SAVEPOINT write").await?;
            tx.0.ledger.lock().counted = counted;
        }
    }

    let Some(Shared { db, ledger, .. }) = Arc::into_inner(tx.0) else {
        return Err(CatalogError::corrupt("a write kept hold of its transaction"));
    };
    let ledger = ledger.into_inner();
    counters::add(&db, &ledger.counted).await?;
    let ids = ledger.accepted_setback.map_or(ledger.ids, |setback| ledger.ids.after_confirmation(setback));
    if ids != stored {
        let sql = "UPDATE site SET last_id = $1, id_offset = $2, id_leap = $3";
        db.execute(sql, args![ids.last, ids.offset_millis, ids.leap_millis]).await?;
    }
    let recorded = clock.record_if_due(&db).await?;
    if let Location::Sqlite(path) = location {
        seams::disk(path, Io::Commit, || Ok(())).map_err(|error| CatalogError::Sqlite(error.to_string()))?;
    }
    let committed = db.commit().await;
    if ledger.changes_buckets {
        known_buckets.forget();
    }
    committed?;
    fence.committed(passed);
    clock.committed(recorded);
    Ok(())
}
