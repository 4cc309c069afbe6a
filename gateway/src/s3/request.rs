//! A request as handlers see it: parsed, routed and authenticated.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{Extensions, HeaderMap};

use super::uri::parse_argument;
use super::{Identity, Operation, Query, S3Result};

/// The owner of what is written without a signature.
pub const ANONYMOUS: &str = "anonymous";

#[derive(Debug)]
pub struct Request {
    pub id: RequestId,
    pub operation: Operation,
    /// Empty for `ListBuckets`.
    pub bucket: String,
    /// Empty unless the operation is on an object.
    pub key: String,
    pub query: Query,
    /// Every value is UTF-8. Holds the `x-amz-*` parameters of a presigned URL too. `aws-chunked` has been taken out of
    /// `content-encoding`.
    pub headers: HeaderMap,
    /// Absent if the request is not signed.
    pub identity: Option<Identity>,
    /// What the connection attached.
    pub extensions: Extensions,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.headers, name)
    }

    /// A value that does not parse is an `InvalidArgument`.
    pub fn parsed_header<T: FromStr>(&self, name: &str) -> S3Result<Option<T>> {
        self.header(name).map(|value| parse_argument(name, value)).transpose()
    }

    /// The user who sent the request.
    pub fn owner(&self) -> &str {
        self.identity.as_ref().map_or(ANONYMOUS, |identity| &identity.user)
    }
}

/// The first value of a header. Unlike `HeaderValue::to_str`, this takes any UTF-8.
pub(super) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// Names a request in its response and in the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RequestId(u64);

impl RequestId {
    pub fn next() -> Self {
        // A random start keeps restarts and other nodes from repeating ids.
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(rand::random()));
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016X}", self.0)
    }
}
