//! What a request says about its Signature Version 4, from the Authorization header or a presigned URL.

use std::time::Duration;

use http::HeaderMap;
use jiff::Timestamp;
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::TimeZone;

use super::v4::{ALGORITHM, TIME_FORMAT};
use super::{CONTENT_SHA256, UNSIGNED_PAYLOAD};
use crate::model::Time;
use crate::s3::request::header;
use crate::s3::{Code, Query, S3Error, S3Result};

const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
const MAX_LIFETIME_SECONDS: u64 = 7 * 24 * 60 * 60;

/// A credential: `<access key>/<date>/<region>/s3/aws4_request`.
pub struct Scope<'a> {
    pub access_key: &'a str,
    pub region: &'a str,
    /// All but the access key.
    pub text: &'a str,
}

impl<'a> Scope<'a> {
    /// The error is the cause alone, since its code depends on where the credential stood.
    pub fn parse(credential: &'a str, time: Time) -> Result<Self, &'static str> {
        let parts: Vec<_> = credential.rsplitn(5, '/').collect();
        let ["aws4_request", "s3", region, date, access_key] = parts[..] else {
            return Err("The credential must be <access key>/<date>/<region>/s3/aws4_request.");
        };
        if date != time.timestamp().strftime("%Y%m%d").to_string() {
            return Err("The credential's date is not that of the request.");
        }
        Ok(Self { access_key, region, text: &credential[access_key.len() + 1..] })
    }
}

pub struct Claim<'a> {
    pub scope: Scope<'a>,
    pub time: Time,
    /// Lower-case names, joined by `;`.
    pub signed_headers: &'a str,
    pub signature: &'a str,
    pub payload_hash: Option<&'a str>,
    /// Present for a presigned URL.
    pub lifetime: Option<Duration>,
}

impl<'a> Claim<'a> {
    pub fn read(headers: &'a HeaderMap, query: &'a Query) -> S3Result<Option<Self>> {
        let presigned = ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Signature"].iter().any(|name| query.has(name));
        match (headers.contains_key("authorization"), presigned) {
            (true, true) => Err(Code::InvalidArgument.because("Sign with the header or the query, not with both.")),
            (true, false) => Self::from_header(headers).map(Some),
            (false, true) => Self::from_query(headers, query).map(Some),
            (false, false) => Ok(None),
        }
    }

    fn from_header(headers: &'a HeaderMap) -> S3Result<Self> {
        let fields = match header(headers, "authorization").and_then(|value| value.split_once(' ')) {
            Some((ALGORITHM, fields)) => fields,
            _ => return Err(Code::InvalidArgument.because("The Authorization header must be AWS4-HMAC-SHA256.")),
        };
        let field = |name: &str| {
            let value = fields.split(',').find_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
            let missing = || format!("The Authorization header has no {name}.");
            value.ok_or_else(|| Code::AuthorizationHeaderMalformed.because(missing()))
        };
        let time = request_time(headers)?;
        let scope = Scope::parse(field("Credential")?, time);
        Ok(Self {
            scope: scope.map_err(|cause| Code::AuthorizationHeaderMalformed.because(cause))?,
            time,
            signed_headers: field("SignedHeaders")?,
            signature: field("Signature")?,
            payload_hash: header(headers, CONTENT_SHA256),
            lifetime: None,
        })
    }

    fn from_query(headers: &'a HeaderMap, query: &'a Query) -> S3Result<Self> {
        let code = Code::AuthorizationQueryParametersError;
        let field = |name| query.get(name).ok_or_else(|| code.because(format!("The URL has no {name}.")));
        if field("X-Amz-Algorithm")? != ALGORITHM {
            return Err(code.because("X-Amz-Algorithm must be AWS4-HMAC-SHA256."));
        }
        let time = parse_time(field("X-Amz-Date")?);
        let time = time.ok_or_else(|| code.because("X-Amz-Date must look like 20300102T030405Z."))?;
        let seconds = field("X-Amz-Expires")?.parse().ok().filter(|seconds| *seconds <= MAX_LIFETIME_SECONDS);
        let seconds = seconds.ok_or_else(|| code.because("X-Amz-Expires must be a week at most, in seconds."))?;
        let payload_hash = query.get("X-Amz-Content-Sha256").or(header(headers, CONTENT_SHA256));
        Ok(Self {
            scope: Scope::parse(field("X-Amz-Credential")?, time).map_err(|cause| code.because(cause))?,
            time,
            signed_headers: field("X-Amz-SignedHeaders")?,
            signature: field("X-Amz-Signature")?,
            payload_hash: payload_hash.or(Some(UNSIGNED_PAYLOAD)),
            lifetime: Some(Duration::from_secs(seconds)),
        })
    }

    pub fn check_time(&self, now: Time) -> S3Result<()> {
        match self.lifetime {
            None => check_skew(self.time, now),
            Some(_) if self.time - now > MAX_SKEW => Err(Code::AccessDenied.because("Request is not valid yet")),
            Some(lifetime) => check_expiry(self.time + lifetime, now),
        }
    }

    /// An unsigned `x-amz-*` header would let the holder of a signed request change what it does.
    pub fn check_coverage(&self, headers: &HeaderMap) -> S3Result<()> {
        // A name listed many times over would make the canonical request far larger than the request.
        if !self.signed_headers.split(';').is_sorted_by(|earlier, later| earlier < later) {
            return Err(Code::AuthorizationHeaderMalformed.because("The signed headers must be sorted and distinct."));
        }
        // The payload hash of a header signature is signed whether or not it is listed.
        let covered_anyway = |name: &str| name == CONTENT_SHA256 && self.lifetime.is_none();
        let amz = headers.keys().map(|name| name.as_str()).filter(|name| name.starts_with("x-amz-"));
        let needed = amz.filter(|name| !covered_anyway(name)).chain(["host"]);
        let unsigned: Vec<_> = needed.filter(|name| !self.signed_headers.split(';').any(|it| it == *name)).collect();
        if unsigned.is_empty() {
            return Ok(());
        }
        let error = Code::AccessDenied.because("There were headers present in the request which were not signed");
        Err(error.with_detail("HeadersNotSigned", unsigned.join(", ")))
    }
}

pub fn parse_time(text: &str) -> Option<Time> {
    let civil = strtime::parse(TIME_FORMAT, text).ok()?.to_datetime().ok()?;
    TimeZone::UTC.to_timestamp(civil).ok().map(Time::from)
}

pub fn request_time(headers: &HeaderMap) -> S3Result<Time> {
    // The day of the week says nothing, so it need not be right.
    let as_http_date = |text: &str| {
        let dated = text.split_once(", ").map_or(text, |(_, dated)| dated);
        rfc2822::DateTimeParser::new().parse_timestamp(dated).ok().map(Time::from)
    };
    let text = header(headers, "x-amz-date").or(header(headers, "date"));
    let time = text.and_then(|text| parse_time(text).or_else(|| as_http_date(text)));
    let time = time.filter(|time| *time >= Time::from(Timestamp::UNIX_EPOCH));
    time.ok_or_else(|| Code::AccessDenied.because("A signed request needs a valid Date or x-amz-date header."))
}

pub fn check_skew(time: Time, now: Time) -> S3Result<()> {
    if (time - now).max(now - time) <= MAX_SKEW {
        return Ok(());
    }
    Err(S3Error::from(Code::RequestTimeTooSkewed).with_detail("RequestTime", time).with_detail("ServerTime", now))
}

pub fn check_expiry(expiry: Time, now: Time) -> S3Result<()> {
    if now < expiry {
        return Ok(());
    }
    Err(Code::AccessDenied.because("Request has expired").with_detail("Expires", expiry).with_detail("ServerTime", now))
}
