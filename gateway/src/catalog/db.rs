use std::sync::Arc;

use parking_lot::Mutex;
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, Statement, TransactionTrait, Value,
};

use super::postgres::{self, answered};
use super::row::{Record, Row};
use super::{CatalogError, sqlite};

const ROWS_PER_INSERT: usize = 64;

/// Somewhere to run SQL: the readers' connections, or the transaction behind a [`super::Tx`].
pub(crate) struct Db(Backend);

enum Backend {
    Postgres(DatabaseConnection),
    PostgresTransaction(DatabaseTransaction),
    SqliteReaders(sqlite::Readers),
    /// Blocks, so only the writer's thread has one.
    SqliteWriter {
        connection: Arc<Mutex<sqlite::Connection>>,
        in_transaction: bool,
    },
}

pub(super) struct Outcome {
    pub(super) records: Vec<Record>,
    pub(super) changed: u64,
}

#[derive(Clone, Copy)]
enum Wanted {
    Records,
    Changed,
}

impl Db {
    pub(super) fn postgres(pool: DatabaseConnection) -> Self {
        Self(Backend::Postgres(pool))
    }

    pub(super) fn sqlite_readers(readers: sqlite::Readers) -> Self {
        Self(Backend::SqliteReaders(readers))
    }

    pub(super) fn sqlite_writer(connection: sqlite::Connection) -> Self {
        Self(Backend::SqliteWriter { connection: Arc::new(Mutex::new(connection)), in_transaction: false })
    }

    /// Begins a transaction on the writer's connection. If it is not committed, the connection must be closed.
    pub(super) async fn begin(&self) -> Result<Self, CatalogError> {
        match &self.0 {
            Backend::Postgres(pool) => Ok(Self(Backend::PostgresTransaction(answered(pool.begin()).await?))),
            Backend::SqliteWriter { connection, .. } => {
                connection.lock().run("BEGIN IMMEDIATE", &[])?;
                Ok(Self(Backend::SqliteWriter { connection: Arc::clone(connection), in_transaction: true }))
            }
            Backend::PostgresTransaction(_) | Backend::SqliteReaders(_) => Err(CatalogError::Closed),
        }
    }

    pub(super) async fn commit(self) -> Result<(), CatalogError> {
        match self.0 {
            Backend::PostgresTransaction(transaction) => answered(transaction.commit()).await,
            _ => self.script("COMMIT").await,
        }
    }

    /// Moves SQLite's log into its database if the log is long, or if it is `urgent` to use the log's space again.
    pub(super) fn checkpoint(&self, urgent: bool) {
        if let Backend::SqliteWriter { connection, .. } = &self.0 {
            connection.lock().checkpoint(urgent);
        }
    }

    /// SQLite's writer closes when it is dropped.
    pub(super) async fn close(&self) {
        match &self.0 {
            Backend::Postgres(pool) => postgres::close(pool).await,
            Backend::SqliteReaders(readers) => readers.close().await,
            Backend::PostgresTransaction(_) | Backend::SqliteWriter { .. } => {}
        }
    }

    /// Returns the number of rows changed.
    pub(super) async fn execute(&self, sql: &str, arguments: Vec<Value>) -> Result<u64, CatalogError> {
        Ok(self.run(sql, arguments, Wanted::Changed).await?.changed)
    }

    pub(super) async fn all<T: Row>(&self, sql: &str, arguments: Vec<Value>) -> Result<Vec<T>, CatalogError> {
        self.run(sql, arguments, Wanted::Records).await?.records.iter().map(T::read).collect()
    }

    /// The first row, if there is one. The statement must bound its own result.
    pub(super) async fn first<T: Row>(&self, sql: &str, arguments: Vec<Value>) -> Result<Option<T>, CatalogError> {
        self.run(sql, arguments, Wanted::Records).await?.records.first().map(T::read).transpose()
    }

    /// The row of a statement that always gives one.
    pub(super) async fn one<T: Row>(&self, sql: &str, arguments: Vec<Value>) -> Result<T, CatalogError> {
        self.first(sql, arguments).await?.ok_or_else(|| CatalogError::corrupt(format!("no row for: {sql}")))
    }

    /// Runs `head (row), (row), ... tail` over all the rows, many at a time.
    pub(super) async fn insert_rows(&self, head: &str, rows: Vec<Vec<Value>>, tail: &str) -> Result<(), CatalogError> {
        let mut rows = rows.into_iter().peekable();
        while rows.peek().is_some() {
            let (mut tuples, mut arguments) = (Vec::new(), Vec::new());
            for row in rows.by_ref().take(ROWS_PER_INSERT) {
                let numbers: Vec<String> =
                    (1..=row.len()).map(|column| format!("${}", arguments.len() + column)).collect();
                tuples.push(format!("({})", numbers.join(", ")));
                arguments.extend(row);
            }
            self.execute(&format!("{head} {} {tail}", tuples.join(", ")), arguments).await?;
        }
        Ok(())
    }

    /// Runs statements that take no arguments, separated by semicolons.
    pub(super) async fn script(&self, sql: &str) -> Result<(), CatalogError> {
        match &self.0 {
            Backend::Postgres(pool) => answered(pool.execute_unprepared(sql)).await.map(drop)?,
            Backend::PostgresTransaction(transaction) => {
                answered(transaction.execute_unprepared(sql)).await.map(drop)?
            }
            Backend::SqliteReaders(_) | Backend::SqliteWriter { .. } => {
                for statement in sql.split(';') {
                    self.execute(statement, Vec::new()).await?;
                }
            }
        }
        Ok(())
    }

    async fn run(&self, sql: &str, arguments: Vec<Value>, wanted: Wanted) -> Result<Outcome, CatalogError> {
        match &self.0 {
            Backend::Postgres(pool) => Box::pin(run_on_postgres(pool, sql, arguments, wanted)).await,
            Backend::PostgresTransaction(transaction) => {
                Box::pin(run_on_postgres(transaction, sql, arguments, wanted)).await
            }
            Backend::SqliteReaders(readers) => readers.run(sql, arguments).await,
            Backend::SqliteWriter { connection, in_transaction: true } => {
                connection.lock().run_in_transaction(sql, &arguments)
            }
            Backend::SqliteWriter { connection, in_transaction: false } => connection.lock().run(sql, &arguments),
        }
    }
}

async fn run_on_postgres(
    on: &impl ConnectionTrait,
    sql: &str,
    arguments: Vec<Value>,
    wanted: Wanted,
) -> Result<Outcome, CatalogError> {
    let statement = Statement::from_sql_and_values(DbBackend::Postgres, sql, postgres::storable(arguments));
    Ok(match wanted {
        Wanted::Changed => {
            Outcome { records: Vec::new(), changed: answered(on.execute_raw(statement)).await?.rows_affected() }
        }
        Wanted::Records => Outcome {
            records: answered(on.query_all_raw(statement)).await?.into_iter().map(Record::Postgres).collect(),
            changed: 0,
        },
    })
}
