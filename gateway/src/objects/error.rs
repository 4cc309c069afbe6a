use crate::cache::CacheError;
use crate::catalog::CatalogError;
use crate::config::units::format_size;
use crate::model::{Retention, StorageClass};

/// Why an operation on a bucket, a version or an upload changed nothing.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ObjectError {
    #[error("the bucket does not exist")]
    NoSuchBucket,
    #[error("a bucket name {0}")]
    InvalidBucketName(&'static str),
    #[error("{owner:?} already has a bucket of that name")]
    BucketExists { owner: String },
    #[error("the bucket still holds objects, older versions or delete markers")]
    BucketNotEmpty,
    #[error("{0}")]
    BucketState(&'static str),
    #[error("the condition {0} does not hold")]
    PreconditionFailed(&'static str),
    #[error("the object was deleted or overwritten during the request")]
    Overtaken,
    #[error("the key lies in an imported cartridge's prefix, which is read-only")]
    ReadOnly,
    #[error("the version is under a legal hold")]
    LegalHold,
    #[error("the version is locked in {} mode until {}", .0.mode, .0.until)]
    Retained(Retention),
    #[error("the key does not exist")]
    NoSuchKey,
    #[error("the upload does not exist; it may have been aborted or completed")]
    NoSuchUpload,
    #[error("part {0} was not uploaded, or is gone from the cache, or its ETag or checksum does not match")]
    InvalidPart(u32),
    #[error("the cache has lost part {0}; send it again, or abort the upload")]
    PartLost(u32),
    #[error(
        "the cache is full, and this upload's parts take {} of its {}; all parts of an object must fit at once, so a \
         larger one needs a larger cache.capacity",
        format_size(*.size), format_size(*.capacity)
    )]
    UploadFillsCache { size: u64, capacity: u64 },
    #[error("the parts are not in ascending order")]
    InvalidPartOrder,
    #[error("part {number} has {size} bytes, and only the last part may be smaller than 5 MiB")]
    PartTooSmall { number: u32, size: u64 },
    #[error("an object in the class {0} must be restored before it can be read")]
    NotRestored(StorageClass),
    #[error("an object in the class {0} can be read at any time, and cannot be restored")]
    NotRestorable(StorageClass),
    /// The one error after which the write stands.
    #[error("the object is stored in the cache, but is not on tape yet as its policy asks, because {0}")]
    NotOnTape(super::FlushError),
    #[error(transparent)]
    Cache(#[from] CacheError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}
