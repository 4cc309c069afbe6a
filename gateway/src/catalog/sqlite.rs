//! Running statements on SQLite.
//!
//! sea-orm's driver sends each statement and each row through another thread, which costs several times what SQLite
//! itself does. So the writer calls SQLite on its own thread, and a read makes one hop to a reader's.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rusqlite::config::DbConfig;
use rusqlite::types::{ToSqlOutput, ValueRef};
use sea_orm::Value;
use tokio::sync::oneshot;

use super::CatalogError;
use super::db::Outcome;
use super::row::Record;

/// Anything less than `synchronous = FULL` can lose a committed transaction at power loss.
const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY;
                        PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = 67108864;";
const PAGE_BYTES: u64 = 4096;
const LONGEST_LOG_BYTES: u64 = 32 << 20;
const STATEMENTS_CACHED: usize = 192;
/// An id has more digits than this, and no constant does.
const LONGEST_CONSTANT: usize = 11;

/// Every method blocks.
pub(super) struct Connection {
    inner: rusqlite::Connection,
    longest_log_bytes: u64,
}

impl Connection {
    pub(super) fn open(path: &Path, cache_kib: u32) -> Result<Self, CatalogError> {
        let connection = rusqlite::Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(30))?;
        connection.set_prepared_statement_cache_capacity(STATEMENTS_CACHED);
        // Otherwise a statement is planned again whenever its LIMIT is bound.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        connection.execute_batch(&format!("{SETTINGS} PRAGMA cache_size = -{cache_kib};"))?;
        let disk_bytes = rustix::fs::statvfs(path).map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        let share = if disk_bytes == 0 { u64::MAX } else { disk_bytes / 32 };
        Ok(Self { inner: connection, longest_log_bytes: LONGEST_LOG_BYTES.min(share) })
    }

    pub(super) fn run(&self, sql: &str, arguments: &[Value]) -> Result<Outcome, CatalogError> {
        // To SQLite, `$2` is a name, and `?2` the second argument.
        let sql = sql.replace('$', "?");
        let names_ids =
            sql.as_bytes().split(|byte| !byte.is_ascii_digit()).any(|digits| digits.len() > LONGEST_CONSTANT);
        let records = if names_ids {
            step(&mut self.inner.prepare(&sql)?, arguments)?
        } else {
            step(&mut *self.inner.prepare_cached(&sql)?, arguments)?
        };
        Ok(Outcome { records, changed: self.inner.changes() })
    }

    /// Runs a statement of the writer's transaction. SQLite ends that by itself on some errors, such as a full disk,
    /// and what followed would then be committed piecemeal.
    pub(super) fn run_in_transaction(&self, sql: &str, arguments: &[Value]) -> Result<Outcome, CatalogError> {
        if self.inner.is_autocommit() {
            return Err(CatalogError::Sqlite("an earlier error ended the transaction".to_owned()));
        }
        self.run(sql, arguments)
    }

    /// SQLite would do this by itself, but ignore a failed fsync and try again. The kernel has dropped the pages by
    /// then, so the next try succeeds without them and the log is discarded. Only a new process replays all of the log.
    pub(super) fn checkpoint(&self, urgent: bool) {
        let pages =
            |mode| self.inner.query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], |row| row.get::<_, i64>(1));
        let checkpoint = || {
            if !self.inner.is_autocommit() {
                self.inner.execute_batch("ROLLBACK")?;
            }
            if urgent || pages("NOOP")?.unsigned_abs() * PAGE_BYTES >= self.longest_log_bytes {
                pages("PASSIVE")?;
            }
            Ok::<_, rusqlite::Error>(())
        };
        match checkpoint() {
            Err(error)
                if error.sqlite_error().is_some_and(|it| it.extended_code == rusqlite::ffi::SQLITE_IOERR_FSYNC) =>
            {
                tracing::error!(%error, "the catalogue's disk failed to sync; see to it, and the next start recovers");
                std::process::exit(1);
            }
            Err(error) => tracing::warn!(%error, "the catalogue's log could not be shortened"),
            Ok(()) => {}
        }
    }
}

fn step(statement: &mut rusqlite::Statement<'_>, arguments: &[Value]) -> Result<Vec<Record>, CatalogError> {
    for (number, argument) in (1..=statement.parameter_count()).zip(arguments) {
        statement.raw_bind_parameter(number, ToSqlOutput::Borrowed(borrowed(argument)?))?;
    }
    let (mut rows, mut records) = (statement.raw_query(), Vec::new());
    while let Some(row) = rows.next()? {
        let columns = (0..row.as_ref().column_count()).map(|index| row.get(index));
        records.push(Record::Sqlite(columns.collect::<Result<_, _>>()?));
    }
    Ok(records)
}

fn borrowed(argument: &Value) -> Result<ValueRef<'_>, CatalogError> {
    Ok(match argument {
        Value::BigInt(Some(number)) => ValueRef::Integer(*number),
        Value::Bool(Some(flag)) => ValueRef::Integer((*flag).into()),
        Value::String(Some(text)) => ValueRef::Text(text.as_bytes()),
        Value::Bytes(Some(bytes)) => ValueRef::Blob(bytes),
        Value::BigInt(None) | Value::Bool(None) | Value::String(None) | Value::Bytes(None) => ValueRef::Null,
        other => return Err(CatalogError::corrupt(format!("{other:?} is of no column's type"))),
    })
}

/// Threads with a connection each. Dropping it ends them.
pub(crate) struct Readers {
    queue: Arc<Queue>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

#[derive(Default)]
struct Queue {
    state: Mutex<QueueState>,
    filled: Condvar,
}

#[derive(Default)]
struct QueueState {
    /// Bounded by its senders, each of which waits for its answer.
    reads: VecDeque<Read>,
    closed: bool,
}

struct Read {
    sql: String,
    arguments: Vec<Value>,
    answer: oneshot::Sender<Result<Outcome, CatalogError>>,
}

impl Readers {
    /// Blocks.
    pub(super) fn open(path: &Path, count: u32, cache_kib: u32) -> Result<Self, CatalogError> {
        let readers = Self { queue: Arc::default(), threads: Mutex::default() };
        for _ in 0..count {
            let (connection, queue) = (Connection::open(path, cache_kib)?, Arc::clone(&readers.queue));
            readers.threads.lock().push(spawn("catalog-read", move || {
                while let Some(Read { sql, arguments, answer }) = queue.next() {
                    answer.send(connection.run(&sql, &arguments)).ok();
                }
            })?);
        }
        Ok(readers)
    }

    pub(super) async fn run(&self, sql: &str, arguments: Vec<Value>) -> Result<Outcome, CatalogError> {
        let (answer, answered) = oneshot::channel();
        self.queue.push(Read { sql: sql.to_owned(), arguments, answer });
        answered.await.unwrap_or(Err(CatalogError::Closed))
    }

    /// Returns once the connections are closed.
    pub(super) async fn close(&self) {
        self.queue.close();
        let threads = std::mem::take(&mut *self.threads.lock());
        tokio::task::spawn_blocking(|| threads.into_iter().for_each(|thread| drop(thread.join()))).await.ok();
    }
}

impl Drop for Readers {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl Queue {
    fn push(&self, read: Read) {
        let mut state = self.state.lock();
        if !state.closed {
            state.reads.push_back(read);
            drop(state);
            self.filled.notify_one();
        }
    }

    fn next(&self) -> Option<Read> {
        let mut state = self.state.lock();
        self.filled.wait_while(&mut state, |state| state.reads.is_empty() && !state.closed);
        state.reads.pop_front()
    }

    fn close(&self) {
        self.state.lock().closed = true;
        self.filled.notify_all();
    }
}

pub(super) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, CatalogError> {
    let spawned = std::thread::Builder::new().name(name.to_owned()).spawn(work);
    spawned.map_err(|error| CatalogError::Sqlite(format!("no thread can be started for it: {error}")))
}
