//! Copying a SQLite catalogue as of one moment, whether or not a server is using it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};
use rustix::fs::{CWD, RenameFlags};
use serde::Serialize;

use crate::model::Time;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BackupError {
    #[error("there is no catalogue at {}; run this in the server's directory or with its --config", .0.display())]
    NoCatalog(PathBuf),
    #[error("{} exists already, and a backup never replaces a file", .0.display())]
    Exists(PathBuf),
    #[error("cannot write {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("the catalogue cannot be copied: {0}")]
    Sqlite(String),
}

impl From<rusqlite::Error> for BackupError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error.to_string())
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Backup {
    pub(crate) path: PathBuf,
    pub(crate) bytes: u64,
    pub(crate) site: String,
    /// All that was acknowledged before this is in it.
    pub(crate) taken: Time,
    pub(crate) versions: i64,
}

/// Blocks. The file appears whole, checked and synced, or not at all. Only its owner can read it, since it holds keys.
pub(crate) fn back_up(catalog: &Path, path: &Path) -> Result<Backup, BackupError> {
    let failed = |cause: io::Error| match cause.kind() {
        io::ErrorKind::AlreadyExists => BackupError::Exists(path.to_owned()),
        _ => BackupError::Io { path: path.to_owned(), cause },
    };
    if !catalog.try_exists().unwrap_or(true) {
        return Err(BackupError::NoCatalog(catalog.to_owned()));
    }
    if path.symlink_metadata().is_ok() {
        return Err(BackupError::Exists(path.to_owned()));
    }
    // Absolute, so that SQLite cannot take it for a URI.
    let draft = std::path::absolute(path).map_err(failed)?;
    let draft = draft.with_file_name(format!(".tapewell-backup-{:016x}", rand::random::<u64>()));
    let file = File::options().write(true).create_new(true).mode(0o600).open(&draft).map_err(failed)?;
    let taken = Time::now();
    let backup = copy(catalog, &draft).and_then(|(site, versions)| {
        let publish = || {
            file.sync_all()?;
            // Some file systems have only the one way, and some only the other.
            rustix::fs::renameat_with(CWD, &draft, CWD, path, RenameFlags::NOREPLACE)
                .or_else(|_| fs::hard_link(&draft, path))?;
            draft.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())?;
            Ok(file.metadata()?.len())
        };
        Ok(Backup { path: path.to_owned(), bytes: publish().map_err(failed)?, site, taken, versions })
    });
    fs::remove_file(&draft).ok();
    backup
}

/// Gives the site and the number of versions that the copy holds.
fn copy(catalog: &Path, draft: &Path) -> Result<(String, i64), BackupError> {
    let source = Connection::open_with_flags(catalog, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    source.busy_timeout(Duration::from_secs(30))?;
    source.execute("VACUUM INTO CAST(?1 AS TEXT)", [draft.as_os_str().as_encoded_bytes()])?;

    let copy = Connection::open_with_flags(draft, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let verdict: String = copy.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    if verdict != "ok" {
        return Err(BackupError::Sqlite(verdict));
    }
    let sql = "SELECT uuid, (SELECT COUNT(*) FROM versions) FROM site";
    Ok(copy.query_row(sql, [], |row| Ok((row.get(0)?, row.get(1)?)))?)
}
