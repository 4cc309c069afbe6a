//! The body of a GET.

use std::ops::Range;

use super::call::Call;
use crate::model::Object;
use crate::s3::{Code, Response, S3Result};

/// Gives `head`, which has every header already, the bytes of a range that is not empty.
pub(super) async fn attach(_: &Call<'_>, _head: Response, _: &Object, _: Range<u64>) -> S3Result<Response> {
    Err(Code::NotImplemented.into())
}
