//! Moving a catalogue from SQLite to PostgreSQL: every row of whatever tables the migrations make, in one transaction.

use std::fs;
use std::path::{Path, PathBuf};

use rusqlite::types::Value as Cell;
use sea_orm::Value;
use serde::Serialize;
use tokio::sync::mpsc;
use uuid::Uuid;

use super::row::args;
use super::{CatalogError, Db, Location};
use crate::config::Config;
use crate::model::Id;

const ROWS_PER_PAGE: usize = 256;
/// Each database has its own, written by its own migration.
const MIGRATIONS_TABLE: &str = "seaql_migrations";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MoveError {
    #[error("set `database` to the PostgreSQL database that the catalogue is to move to")]
    NoDatabase,
    #[error("there is no catalogue at {} to move", .0.display())]
    NoCatalog(PathBuf),
    #[error("the database already holds a catalogue, of site {0}; nothing was moved. Create an empty database")]
    Occupied(Uuid),
    #[error("table {table} has {read} rows, but {stored} arrived; nothing was moved")]
    Miscounted { table: String, read: u64, stored: u64 },
    #[error("`database` is set, but the catalogue is still {}; run `tapewell catalog move`", .0.display())]
    NotMoved(PathBuf),
    #[error("this site's catalogue has moved to PostgreSQL, and {} is out of date; set `database`", .0.display())]
    Moved(PathBuf),
    #[error("the catalogue has moved, but {} cannot be renamed: {cause}; run this again", path.display())]
    Rename { path: PathBuf, cause: std::io::Error },
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

#[derive(Debug, Serialize)]
pub(crate) struct Moved {
    pub(crate) site: Uuid,
    pub(crate) rows: u64,
    /// The SQLite file, which is no longer used.
    pub(crate) old_catalog: PathBuf,
}

fn files(config: &Config) -> (PathBuf, PathBuf) {
    let file = Location::sqlite_file(config);
    (file.with_added_extension("moved"), file)
}

/// Refuses a configuration that would start an empty site beside the real one.
pub(crate) fn check_side(config: &Config) -> Result<(), MoveError> {
    let (retired, file) = files(config);
    match (&config.database, file.exists()) {
        (Some(_), true) => Err(MoveError::NotMoved(file)),
        (None, false) if retired.exists() => Err(MoveError::Moved(retired)),
        _ => Ok(()),
    }
}

/// The caller holds the lock on `data_dir`. If it is cut short, it can be run again.
pub(crate) async fn move_to_postgres(config: &Config) -> Result<Moved, MoveError> {
    let (target, (retired, file)) = (Location::of(config), files(config));
    if config.database.is_none() {
        return Err(MoveError::NoDatabase);
    }
    if !file.exists() {
        return Err(MoveError::NoCatalog(file));
    }
    let source = Location::Sqlite(file.clone());
    source.migrate().await?;
    target.migrate().await?;
    let (old, new) = (source.connect_readers().await?, target.connect_writer().await?);
    let copied = copy(&file, &old, &new).await;
    // Closing the last connection folds SQLite's log into the file.
    old.close().await;
    new.close().await;
    let (site, rows) = copied?;
    let renamed = fs::rename(&file, &retired).and_then(|()| fs::File::open(&config.data_dir)?.sync_all());
    renamed.map_err(|cause| MoveError::Rename { path: file, cause })?;
    Ok(Moved { site, rows, old_catalog: retired })
}

async fn copy(file: &Path, old: &Db, new: &Db) -> Result<(Uuid, u64), MoveError> {
    let identify = "SELECT uuid, last_id FROM site";
    let site: (Uuid, Id) = old.one(identify, args![]).await?;
    let tables = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%' AND name <> $1";
    let tables: Vec<String> = old.all(tables, args![MIGRATIONS_TABLE]).await?;

    let new = new.begin().await?;
    // Counting a large table, on either side, takes longer than any statement of a running node.
    new.script("SET LOCAL idle_in_transaction_session_timeout = 0; LOCK TABLE site").await?;
    let finished_before = match new.first::<(Uuid, Id)>(identify, args![]).await? {
        Some(found) if found != site => return Err(MoveError::Occupied(found.0)),
        found => found.is_some(),
    };
    let mut rows = 0;
    for table in tables {
        let count = format!("SELECT COUNT(*) FROM {table}");
        if !finished_before {
            copy_table(file, &table, &new).await?;
        }
        let (read, stored) = (old.one(&count, args![]).await?, new.one(&count, args![]).await?);
        if read != stored {
            return Err(MoveError::Miscounted { table, read, stored });
        }
        rows += read;
    }
    new.commit().await?;
    Ok((site.0, rows))
}

async fn copy_table(file: &Path, table: &str, new: &Db) -> Result<(), CatalogError> {
    let sql = "SELECT CAST(column_name AS TEXT), CAST(data_type AS TEXT) FROM information_schema.columns
               WHERE table_schema = current_schema() AND table_name = $1 ORDER BY ordinal_position";
    let (names, kinds): (Vec<String>, Vec<String>) =
        new.all::<(String, String)>(sql, args![table]).await?.into_iter().unzip();
    let (file, names) = (file.to_owned(), names.join(", "));
    let (select, (pages, mut arriving)) = (format!("SELECT {names} FROM {table}"), mpsc::channel(2));
    let reading = tokio::task::spawn_blocking(move || read_pages(&file, &select, &kinds, &pages));
    // A migration may have put in first rows of its own.
    new.script(&format!("DELETE FROM {table}")).await?;
    while let Some(page) = arriving.recv().await {
        new.insert_rows(&format!("INSERT INTO {table} ({names}) VALUES"), page, "").await?;
    }
    reading.await.unwrap_or(Err(CatalogError::Closed))
}

type Page = Vec<Vec<Value>>;

fn read_pages(file: &Path, select: &str, kinds: &[String], pages: &mpsc::Sender<Page>) -> Result<(), CatalogError> {
    let connection = rusqlite::Connection::open(file)?;
    let mut statement = connection.prepare(select)?;
    let (mut rows, mut page) = (statement.raw_query(), Page::new());
    while let Some(row) = rows.next()? {
        let values = kinds.iter().enumerate().map(|(index, kind)| convert(row.get(index)?, kind));
        page.push(values.collect::<Result<_, _>>()?);
        if page.len() == ROWS_PER_PAGE {
            pages.blocking_send(std::mem::take(&mut page)).map_err(|_| CatalogError::Closed)?;
        }
    }
    pages.blocking_send(page).map_err(|_| CatalogError::Closed)
}

fn convert(cell: Cell, kind: &str) -> Result<Value, CatalogError> {
    Ok(match (kind, cell) {
        ("bigint", Cell::Integer(number)) => number.into(),
        ("boolean", Cell::Integer(number)) => (number != 0).into(),
        ("text", Cell::Text(text)) => text.into(),
        ("bytea", Cell::Blob(bytes)) => bytes.into(),
        ("bigint", Cell::Null) => Value::BigInt(None),
        ("boolean", Cell::Null) => Value::Bool(None),
        ("text", Cell::Null) => Value::String(None),
        ("bytea", Cell::Null) => Value::Bytes(None),
        (_, cell) => return Err(CatalogError::corrupt(format!("a {kind} column holds a {}", cell.data_type()))),
    })
}
