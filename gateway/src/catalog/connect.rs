//! Opening the database and bringing its schema up to date.

use std::path::PathBuf;
use std::time::Duration;

use sea_orm::sqlx::sqlite::{SqliteJournalMode, SqliteSynchronous};
use sea_orm::{ConnectOptions, Database, DatabaseConnection};
use tapewell_migrations::{Migrator, MigratorTrait};

use super::CatalogError;
use crate::config::Config;

#[derive(Clone)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(String),
}

impl Location {
    pub(crate) fn of(config: &Config) -> Self {
        match &config.database {
            Some(url) => Self::Postgres(url.clone()),
            None => Self::Sqlite(config.data_dir.join("catalog.sqlite")),
        }
    }

    pub(super) async fn connect(&self, connections: u32) -> Result<DatabaseConnection, CatalogError> {
        let mut options = match self {
            Self::Postgres(url) => ConnectOptions::new(url),
            Self::Sqlite(path) => {
                let path = path.clone();
                // The path is set apart from the URL so that no character in it can be read as syntax.
                let mut options = ConnectOptions::new("sqlite:catalog");
                options.test_before_acquire(false).idle_timeout(None).max_lifetime(None);
                options.map_sqlx_sqlite_opts(move |sqlite| {
                    sqlite
                        .filename(&path)
                        .create_if_missing(true)
                        .journal_mode(SqliteJournalMode::Wal)
                        // Anything less can lose a committed transaction at power loss.
                        .synchronous(SqliteSynchronous::Full)
                        .busy_timeout(Duration::from_secs(30))
                        .statement_cache_capacity(256)
                        .pragma("cache_size", "-8192")
                        .pragma("journal_size_limit", "67108864")
                        .pragma("temp_store", "memory")
                });
                options
            }
        };
        options.max_connections(connections).acquire_timeout(Duration::from_secs(60)).sqlx_logging(false);
        Ok(Database::connect(options).await?)
    }
}

pub(super) async fn migrate(connection: &DatabaseConnection) -> Result<(), CatalogError> {
    let known = Migrator::migrations();
    let applied = Migrator::get_migration_models(connection).await?;
    if applied.iter().any(|applied| known.iter().all(|known| known.name() != applied.version)) {
        return Err(CatalogError::Newer);
    }
    Ok(Migrator::up(connection, None).await?)
}
