use sea_orm::DbErr;

#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum CatalogError {
    #[error("the catalogue's database failed: {0}")]
    Database(#[source] DbErr),
    /// Worth trying again later. A write may have taken effect all the same.
    #[error("the catalogue's database is unavailable: {0}")]
    Away(String),
    #[error("this node has lost its place in the site, and is starting afresh")]
    Fenced,
    #[error("`database` is not a PostgreSQL URL: {0}")]
    BadUrl(String),
    #[error("the catalogue's database failed: {0}")]
    Sqlite(String),
    #[error("the catalogue holds a value that cannot be read: {0}")]
    Corrupt(String),
    #[error("the catalogue was written by a newer release of Tapewell; run that release or a later one")]
    Newer,
    /// Worth trying again later.
    #[error("the disk that holds the catalogue is full")]
    DiskFull,
    #[error("the catalogue is closed")]
    Closed,
}

impl CatalogError {
    pub(crate) fn corrupt(cause: impl ToString) -> Self {
        Self::Corrupt(cause.to_string())
    }

    pub(crate) fn is_passing(&self) -> bool {
        matches!(self, Self::Away(_) | Self::Fenced)
    }
}

impl From<DbErr> for CatalogError {
    fn from(error: DbErr) -> Self {
        if super::postgres::is_passing(&error) { Self::Away(error.to_string()) } else { Self::Database(error) }
    }
}

impl From<serde_json::Error> for CatalogError {
    fn from(error: serde_json::Error) -> Self {
        Self::corrupt(error)
    }
}

impl From<rusqlite::Error> for CatalogError {
    fn from(error: rusqlite::Error) -> Self {
        // The log's index is a file too, and has a code of its own for failing to grow.
        if error.sqlite_error().is_some_and(|it| {
            it.code == rusqlite::ErrorCode::DiskFull || it.extended_code == rusqlite::ffi::SQLITE_IOERR_SHMSIZE
        }) {
            return Self::DiskFull;
        }
        Self::Sqlite(error.to_string())
    }
}
