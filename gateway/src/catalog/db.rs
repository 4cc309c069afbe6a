use sea_orm::{ConnectionTrait, DatabaseConnection, DatabaseTransaction, QueryResult, Statement, Value};

use super::CatalogError;
use super::row::Row;

const ROWS_PER_INSERT: usize = 64;

/// Somewhere to run SQL: the readers' pool, or the transaction behind a [`super::Tx`].
pub(crate) enum Db {
    Pool(DatabaseConnection),
    Transaction(DatabaseTransaction),
}

macro_rules! on_connection {
    ($db:expr, $connection:ident => $action:expr) => {
        match $db {
            Db::Pool($connection) => $action,
            Db::Transaction($connection) => $action,
        }
    };
}

impl Db {
    /// Returns the number of rows changed.
    pub(super) async fn execute(&self, sql: &str, arguments: Vec<Value>) -> Result<u64, CatalogError> {
        let statement = self.statement(sql, arguments);
        Ok(on_connection!(self, connection => connection.execute_raw(statement).await)?.rows_affected())
    }

    pub(super) async fn all<T: Row>(&self, sql: &str, arguments: Vec<Value>) -> Result<Vec<T>, CatalogError> {
        self.rows(sql, arguments).await?.iter().map(T::read).collect()
    }

    /// The first row, if there is one. The statement must bound its own result.
    pub(super) async fn first<T: Row>(&self, sql: &str, arguments: Vec<Value>) -> Result<Option<T>, CatalogError> {
        self.rows(sql, arguments).await?.first().map(T::read).transpose()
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

    /// Runs statements that take no arguments.
    pub(super) async fn script(&self, sql: &str) -> Result<(), CatalogError> {
        on_connection!(self, connection => connection.execute_unprepared(sql).await)?;
        Ok(())
    }

    async fn rows(&self, sql: &str, arguments: Vec<Value>) -> Result<Vec<QueryResult>, CatalogError> {
        let statement = self.statement(sql, arguments);
        Ok(on_connection!(self, connection => connection.query_all_raw(statement).await)?)
    }

    fn statement(&self, sql: &str, arguments: Vec<Value>) -> Statement {
        let backend = on_connection!(self, connection => connection.get_database_backend());
        Statement::from_sql_and_values(backend, sql, arguments)
    }
}
