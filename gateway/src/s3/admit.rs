//! From an HTTP request to one that is routed and authenticated.

use axum::body::Body;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Authenticator, Code, Operation, Payload, Query, Request, RequestId, S3Result, Target, form, route};
use crate::model::Time;

/// Parameters that make up a signature. They stand for no header.
const SIGNING_PARAMETERS: [&str; 6] =
    ["x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-expires", "x-amz-signature", "x-amz-signedheaders"];
const MAX_HEADERS_IN_QUERY: usize = 256;

pub async fn admit(
    auth: &Authenticator,
    id: RequestId,
    target: Target,
    parts: Parts,
    body: Body,
) -> S3Result<(Request, Payload)> {
    let query = Query::parse(parts.uri.query().unwrap_or_default())?;
    let verified = auth.verify(&parts, &query, target.hosted.then_some(&target.bucket), Time::now()).await?;
    let (identity, chunks) = verified.map(|verified| (verified.identity, verified.chunks)).unzip();
    let Parts { method, mut headers, extensions, .. } = parts;
    recode_latin_1(&mut headers);
    adopt_from_query(&mut headers, &query)?;
    let operation = route::route(&method, &target, &query, &headers)?;
    let mut payload = Payload::new(operation, &mut headers, chunks.flatten(), body)?;
    let Target { bucket, key, hosted } = target;
    let mut request = Request { id, operation, bucket, key, hosted, query, headers, identity, extensions };
    if operation == Operation::PostObject {
        payload = Box::pin(form::open(auth, &mut request, payload)).await?;
    }
    Ok((request, payload))
}

/// A value that is not UTF-8 is in HTTP's older encoding.
fn recode_latin_1(headers: &mut HeaderMap) {
    for value in headers.values_mut().filter(|value| str::from_utf8(value.as_bytes()).is_err()) {
        let text: String = value.as_bytes().iter().copied().map(char::from).collect();
        if let Ok(recoded) = HeaderValue::from_bytes(text.as_bytes()) {
            *value = recoded;
        }
    }
}

/// Presigners move `x-amz-*` headers into the URL, where the signature covers them as well.
fn adopt_from_query(headers: &mut HeaderMap, query: &Query) -> S3Result<()> {
    let is_amz = |name: &str| name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"));
    for (count, (name, value)) in query.iter().filter(|(name, _)| is_amz(name)).enumerate() {
        let unfit = || Code::InvalidArgument.because(format!("The parameter {name:?} cannot stand for a header."));
        let name = HeaderName::try_from(name).ok().filter(|_| count < MAX_HEADERS_IN_QUERY).ok_or_else(unfit)?;
        // The JavaScript SDK presigns an upload with the CRC32 of a body that it has not got.
        let is_placeholder = name == "x-amz-checksum-crc32" && value == "AAAAAA==";
        if !is_placeholder && !SIGNING_PARAMETERS.contains(&name.as_str()) {
            headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).map_err(|_| unfit())?);
        }
    }
    Ok(())
}
