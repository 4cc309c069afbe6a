//! Opening the database and bringing its schema up to date.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::Duration;

use sea_orm::sqlx::sqlite::SqliteJournalMode;
use sea_orm::{ConnectOptions, ConnectionTrait, Database, DatabaseConnection, TransactionTrait};
use tapewell_migrations::{Migrator, MigratorTrait};

use super::{CatalogError, Db, postgres, sqlite};
use crate::config::Config;

const READERS: u32 = crate::seams::fewer(4, 2);
const POSTGRES_READERS: u32 = 8;
const READER_CACHE_KIB: u32 = 8 << 10;
const WRITER_CACHE_KIB: u32 = 24 << 10;

#[derive(Clone)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(postgres::Server),
}

impl Location {
    pub(crate) fn of(config: &Config) -> Self {
        match &config.database {
            Some(url) => Self::Postgres(postgres::Server { url: url.clone(), lease: config.node_lease }),
            None => Self::Sqlite(Self::sqlite_file(config)),
        }
    }

    pub(super) fn sqlite_file(config: &Config) -> PathBuf {
        config.data_dir.join("catalog.sqlite")
    }

    /// Creates the database if it is SQLite, and brings its schema up to date.
    pub(super) async fn migrate(&self) -> Result<(), CatalogError> {
        let connection = self.pool(1).await?;
        let migrated = match self {
            Self::Sqlite(_) => migrate(&connection).await,
            Self::Postgres(_) => migrate_alone(&connection).await,
        };
        connection.close().await?;
        migrated
    }

    /// Blocks, so it is for the writer's thread.
    pub(super) async fn connect_writer(&self) -> Result<Db, CatalogError> {
        match self {
            Self::Sqlite(path) => Ok(Db::sqlite_writer(sqlite::Connection::open(path, WRITER_CACHE_KIB)?)),
            Self::Postgres(_) => Ok(Db::postgres(self.pool(1).await?)),
        }
    }

    pub(super) async fn connect_readers(&self) -> Result<Db, CatalogError> {
        match self.clone() {
            Self::Sqlite(path) => {
                let opened =
                    tokio::task::spawn_blocking(move || sqlite::Readers::open(&path, READERS, READER_CACHE_KIB));
                Ok(Db::sqlite_readers(opened.await.unwrap_or(Err(CatalogError::Closed))?))
            }
            Self::Postgres(_) => Ok(Db::postgres(self.pool(POSTGRES_READERS).await?)),
        }
    }

    async fn pool(&self, connections: u32) -> Result<DatabaseConnection, CatalogError> {
        let mut options = match self {
            Self::Postgres(server) => return server.pool(connections).await,
            Self::Sqlite(path) => {
                // It holds secret keys, and its journal takes the same mode. SQLite reports any failure that matters.
                File::options().write(true).create_new(true).mode(0o600).open(path).ok();
                let path = path.clone();
                // The path is set apart from the URL so that no character in it can be read as syntax.
                let mut options = ConnectOptions::new("sqlite:catalog");
                options.map_sqlx_sqlite_opts(move |sqlite| {
                    sqlite.filename(&path).create_if_missing(true).journal_mode(SqliteJournalMode::Wal)
                });
                options
            }
        };
        options.max_connections(connections).acquire_timeout(Duration::from_secs(60)).sqlx_logging(false);
        Ok(Database::connect(options).await?)
    }
}

async fn migrate(connection: &DatabaseConnection) -> Result<(), CatalogError> {
    refuse_newer(connection).await?;
    Ok(Migrator::up(connection, None).await?)
}

/// Nodes that start at once take turns.
async fn migrate_alone(connection: &DatabaseConnection) -> Result<(), CatalogError> {
    let transaction = connection.begin().await?;
    transaction.execute_unprepared("SELECT pg_advisory_xact_lock(hashtext('tapewell migration'))").await?;
    refuse_newer(&transaction).await?;
    Migrator::up(&transaction, None).await?;
    Ok(transaction.commit().await?)
}

async fn refuse_newer(connection: &impl ConnectionTrait) -> Result<(), CatalogError> {
    let known = Migrator::migrations();
    let applied = Migrator::get_migration_models(connection).await?;
    if applied.iter().any(|applied| known.iter().all(|known| known.name() != applied.version)) {
        return Err(CatalogError::Newer);
    }
    Ok(())
}
