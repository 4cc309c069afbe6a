//! Conditional headers.

use std::time::SystemTime;

use crate::model::Time;
use crate::objects::condition::{Precondition, names_etag};
use crate::s3::{Code, Request, S3Error, S3Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Freshness {
    Modified,
    NotModified,
}

/// Checks `If-Match` and its three relatives, whose names start with `prefix`, in RFC 9110's order of precedence.
pub(super) fn check(request: &Request, prefix: &str, etag: &str, modified: Time) -> S3Result<Freshness> {
    let header = |name: &str| request.header(&[prefix, name].concat());
    let changed_since = |name| header(name).and_then(seconds).map(|since| modified.0.div_euclid(1000) > since);
    match header("if-match") {
        Some(etags) if !names_etag(etags, etag) => return Err(failed("If-Match")),
        None if changed_since("if-unmodified-since") == Some(true) => return Err(failed("If-Unmodified-Since")),
        _ => {}
    }
    let modified = match header("if-none-match") {
        Some(etags) => !names_etag(etags, etag),
        None => changed_since("if-modified-since").unwrap_or(true),
    };
    Ok(if modified { Freshness::Modified } else { Freshness::NotModified })
}

/// Whether `If-Range` lets the range stand. If not, the client holds part of another object and needs all of this one.
pub(super) fn range_applies(request: &Request, etag: &str, modified: Time) -> bool {
    request.header("if-range").is_none_or(|known| match seconds(known) {
        Some(known) => known == modified.0.div_euclid(1000),
        None => known.trim_matches('"') == etag,
    })
}

pub(super) fn of_write(request: &Request) -> Precondition {
    let [if_match, if_none_match] = ["if-match", "if-none-match"].map(|name| request.header(name).map(str::to_owned));
    Precondition { if_match, if_none_match, ..Precondition::default() }
}

/// The time that a deletion or an abort must find. Unlike that of a read, it is never passed over.
pub(super) fn required_time(date: &str) -> S3Result<Time> {
    let time =
        seconds(date).map(|seconds| Time(seconds * 1000)).or(date.parse::<jiff::Timestamp>().ok().map(Time::from));
    time.ok_or_else(|| Code::InvalidArgument.because("The time in a condition is not a date."))
}

pub(super) fn failed(condition: &str) -> S3Error {
    S3Error::from(Code::PreconditionFailed).with_detail("Condition", condition)
}

/// A date that cannot be read sets no condition.
fn seconds(date: &str) -> Option<i64> {
    let since_1970 = httpdate::parse_http_date(date).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    Some(since_1970.as_secs().cast_signed())
}
