use std::time::Duration;

use crate::cache::CacheError;
use crate::catalog::CatalogError;
use crate::config::units::format_duration;

#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    #[error("the object was deleted or replaced")]
    Gone,
    /// Worth trying again once an operator has acted.
    #[error("the object is only on cartridge {barcode}, which is unavailable: {cause}")]
    Unavailable { barcode: String, cause: String },
    #[error("the object is damaged, and no other copy is left: {0}")]
    Damaged(String),
    /// Worth trying again.
    #[error("the tape did not deliver within {}; the recall goes on, so try again", format_duration(*.0))]
    TimedOut(Duration),
    #[error("the server is shutting down")]
    ShuttingDown,
    #[error(transparent)]
    Cache(#[from] CacheError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}
