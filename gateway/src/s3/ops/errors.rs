//! The S3 error for each failure of the layers below.

use crate::cache::CacheError;
use crate::catalog::CatalogError;
use crate::objects::ObjectError;
use crate::s3::{Code, S3Error};

impl From<ObjectError> for S3Error {
    fn from(error: ObjectError) -> Self {
        let told = |code: Code| code.because(sentence(&error));
        match &error {
            ObjectError::NoSuchBucket => told(Code::NoSuchBucket),
            ObjectError::InvalidBucketName(_) => told(Code::InvalidBucketName),
            ObjectError::BucketExists { .. } => Code::BucketAlreadyExists.into(),
            ObjectError::BucketNotEmpty => told(Code::BucketNotEmpty),
            ObjectError::BucketState(_) => told(Code::InvalidBucketState),
            ObjectError::PreconditionFailed(name) => told(Code::PreconditionFailed).with_detail("Condition", name),
            ObjectError::Overtaken => told(Code::ConditionalRequestConflict),
            ObjectError::ReadOnly | ObjectError::LegalHold | ObjectError::Retained(_) => told(Code::AccessDenied),
            ObjectError::NoSuchKey => told(Code::NoSuchKey),
            ObjectError::NoSuchUpload => told(Code::NoSuchUpload),
            ObjectError::InvalidPart(number) | ObjectError::PartLost(number) => {
                told(Code::InvalidPart).with_detail("PartNumber", number)
            }
            ObjectError::UploadFillsCache { .. } => told(Code::SlowDown),
            ObjectError::InvalidPartOrder => told(Code::InvalidPartOrder),
            ObjectError::PartTooSmall { number, .. } => told(Code::EntityTooSmall).with_detail("PartNumber", number),
            ObjectError::NotRestored(class) | ObjectError::NotRestorable(class) => {
                told(Code::InvalidObjectState).with_detail("StorageClass", class)
            }
            ObjectError::NotOnTape(_) => told(Code::ServiceUnavailable),
            ObjectError::Cache(cause) => cause.clone().into(),
            ObjectError::Catalog(CatalogError::DiskFull) => told(Code::SlowDown),
            ObjectError::Catalog(cause) if cause.is_passing() => {
                Code::ServiceUnavailable.because("The catalogue is unavailable for the moment. Try again.")
            }
            ObjectError::Catalog(cause) => Self::internal(cause),
        }
    }
}

impl From<CatalogError> for S3Error {
    fn from(error: CatalogError) -> Self {
        ObjectError::from(error).into()
    }
}

impl From<CacheError> for S3Error {
    fn from(error: CacheError) -> Self {
        match error {
            CacheError::Full | CacheError::DiskFull => Code::SlowDown.because(sentence(&error)),
            CacheError::Unmounted(_) => Code::ServiceUnavailable.because("This node cannot use its cache."),
            CacheError::TooLarge { .. } => Code::EntityTooLarge.because(sentence(&error)),
            CacheError::Catalog(cause) => ObjectError::from(cause).into(),
            other => Self::internal(other),
        }
    }
}

/// An error's text with a capital and a full stop, as S3's messages have.
pub(super) fn sentence(error: &impl ToString) -> String {
    let mut text = error.to_string() + ".";
    if let Some(first) = text.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    text
}
