//! Connecting to PostgreSQL, and telling a server that is away from a statement that is wrong.

use std::time::Duration;

use sea_orm::sqlx::postgres::{PgConnectOptions, PgConnection};
use sea_orm::sqlx::{self, AssertSqlSafe, Connection};
use sea_orm::{ConnectOptions, Database, DatabaseConnection, DbErr, RuntimeErr, Value};

use super::CatalogError;

/// Rides out a quick restart of the server.
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(10);
/// No statement has much to do, so only a server that has fallen silent takes this long.
const WAIT_FOR_ANSWER: Duration = Duration::from_secs(45);
/// A connection that was used more lately than this cannot have sat through a restart.
const TRUSTED_IDLENESS: Duration = Duration::from_millis(250);

/// Not `Debug`, since the URL may hold a password.
#[derive(Clone)]
pub(crate) struct Server {
    pub(super) url: String,
    pub(super) lease: Duration,
}

impl Server {
    pub(super) async fn pool(&self, connections: u32) -> Result<DatabaseConnection, CatalogError> {
        let settings = self.settings();
        let mut options = ConnectOptions::new(self.url.replacen("postgresql://", "postgres://", 1));
        // sea-orm's own complaint would quote the password.
        self.options()?;
        options.max_connections(connections).acquire_timeout(WAIT_FOR_CONNECTION).sqlx_logging(false);
        options.test_before_acquire_if_idle_for(TRUSTED_IDLENESS).set_application_name("tapewell");
        options.map_sqlx_postgres_pool_opts(move |pool| {
            let settings = settings.clone();
            pool.after_connect(move |connection, _| {
                let settings = AssertSqlSafe(settings.clone());
                Box::pin(async move { sqlx::Executor::execute(connection, settings).await.map(drop) })
            })
        });
        match Database::connect(options).await {
            Ok(pool) => Ok(pool),
            Err(error) => Err(self.explain(error).await),
        }
    }

    /// A pool says only that it timed out, so one more attempt finds out why.
    async fn explain(&self, error: DbErr) -> CatalogError {
        let Ok(options) = self.options() else { return error.into() };
        let cause = match tokio::time::timeout(Duration::from_secs(1), PgConnection::connect_with(&options)).await {
            Ok(Err(cause)) => cause.to_string(),
            Ok(Ok(_)) | Err(_) => error.to_string(),
        };
        CatalogError::Away(format!("{}:{}: {cause}", options.get_host(), options.get_port()))
    }

    fn options(&self) -> Result<PgConnectOptions, CatalogError> {
        self.url.parse().map_err(|error: sqlx::Error| CatalogError::BadUrl(error.to_string()))
    }

    /// The time limits free the site's lock from a node that froze while it held it, before its lease runs out.
    /// Every query is written for an index, which a plan that was cached while a table was small must not pass over.
    fn settings(&self) -> String {
        let limit = self.lease.as_millis() / 2;
        format!(
            "SET idle_in_transaction_session_timeout = {limit}; SET tcp_user_timeout = {limit};
             SET default_transaction_isolation = 'read committed'; SET client_min_messages = warning;
             SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
             SELECT set_config('synchronous_commit', 'on', FALSE) WHERE current_setting('synchronous_commit') = 'off'"
        )
    }
}

pub(super) async fn answered<T>(request: impl Future<Output = Result<T, DbErr>>) -> Result<T, CatalogError> {
    let silent = |_| CatalogError::Away(format!("no answer came in {} s", WAIT_FOR_ANSWER.as_secs()));
    Ok(tokio::time::timeout(WAIT_FOR_ANSWER, request).await.map_err(silent)??)
}

/// Closing waits for connections that are in use, which a silent server never frees.
pub(super) async fn close(pool: &DatabaseConnection) {
    tokio::time::timeout(Duration::from_secs(1), pool.close_by_ref()).await.ok();
}

/// PostgreSQL's text cannot hold NUL. Whatever has to keep one is stored as bytes, so this is a name to look up, which
/// matches nothing either way, or a note.
pub(super) fn storable(mut arguments: Vec<Value>) -> Vec<Value> {
    for argument in &mut arguments {
        if let Value::String(Some(text)) = argument
            && text.contains('\0')
        {
            *text = text.replace('\0', "\u{fffd}");
        }
    }
    arguments
}

/// Whether the same request may well succeed later.
pub(super) fn is_passing(error: &DbErr) -> bool {
    let cause = match error {
        DbErr::ConnectionAcquire(_) => return true,
        DbErr::Conn(RuntimeErr::SqlxError(cause))
        | DbErr::Exec(RuntimeErr::SqlxError(cause))
        | DbErr::Query(RuntimeErr::SqlxError(cause)) => &**cause,
        _ => return false,
    };
    match cause {
        sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::PoolTimedOut | sqlx::Error::PoolClosed => true,
        // Connections, transaction state (a standby, an idle limit), rollbacks, resources, locks, shutdowns, I/O.
        sqlx::Error::Database(error) => error.code().is_some_and(|code| {
            code.len() == 5 && ["08", "25", "40", "53", "55", "57", "58"].iter().any(|class| code.starts_with(class))
        }),
        _ => false,
    }
}
