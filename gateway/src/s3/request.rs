//! A request as handlers see it: parsed, routed and authenticated.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{Extensions, HeaderMap};

use super::server::Peer;
use super::uri::{encode_path, parse_argument};
use super::{Identity, Operation, Query, S3Result};
use crate::model::{ANONYMOUS, Origin};

#[derive(Debug)]
pub struct Request {
    pub id: RequestId,
    pub operation: Operation,
    /// Empty for `ListBuckets`.
    pub bucket: String,
    /// Empty unless the operation is on an object.
    pub key: String,
    /// Whether the host names the bucket, and not the path.
    pub hosted: bool,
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

    /// Absent if the request is not signed.
    pub fn user(&self) -> Option<&str> {
        self.identity.as_ref().map(|identity| identity.user.as_str())
    }

    /// The user, or the name that stands for none.
    pub fn owner(&self) -> &str {
        self.user().unwrap_or(ANONYMOUS)
    }

    pub fn peer(&self) -> Option<&Peer> {
        self.extensions.get()
    }

    pub fn origin(&self) -> Origin {
        let address = self.peer().map(|peer| peer.address.ip().to_canonical());
        Origin { user: self.owner().to_owned(), address, request_id: self.id.to_string() }
    }

    /// The object's URL, in the style that the client used.
    pub fn object_url(&self) -> String {
        let scheme = if self.peer().is_some_and(|peer| peer.secure) { "https" } else { "http" };
        let bucket = if self.hosted { String::new() } else { format!("/{}", self.bucket) };
        format!("{scheme}://{}{bucket}/{}", self.header("host").unwrap_or_default(), encode_path(&self.key))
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
