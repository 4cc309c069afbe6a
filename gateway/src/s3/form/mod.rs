//! Uploads from a browser's form. The fields before the file become the key, headers and identity of a request, and the
//! file becomes its payload, so that the same rules apply to it as to a PUT.

mod parts;
mod policy;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use axum::body::Body;
use http::{HeaderMap, HeaderName, HeaderValue};

use self::parts::Parts;
use super::ops::tagging;
use super::{Authenticator, Code, MAX_KEY_BYTES, Payload, Request, S3Error, S3Result, uri};
use crate::model::Time;

/// By name in lower case.
type Fields = BTreeMap<String, String>;

/// Headers of the POST itself that still count.
const KEPT_HEADERS: [&str; 4] = ["host", "origin", "referer", "user-agent"];
const HEADER_PREFIXES: [&str; 4] = ["x-amz-", "content-", "cache-control", "expires"];

/// What the handler needs beyond the request. Found in its extensions.
#[derive(Debug, Clone)]
pub struct Form {
    pub redirect: Option<String>,
    pub status: Option<String>,
}

pub async fn open(auth: &Authenticator, request: &mut Request, payload: Payload) -> S3Result<Payload> {
    let whole_length = payload.length();
    let mut parts = Parts::new(request.header("content-type").unwrap_or_default(), payload)?;
    let whole_length = whole_length.ok_or(Code::MissingContentLength)?;
    let mut fields = fields_before_file(&mut parts).await?;
    request.key = fields.get("key").cloned().unwrap_or_default();
    match request.key.len() {
        0 => return Err(Code::InvalidArgument.because("The form needs a key before its file.")),
        1..=MAX_KEY_BYTES => {}
        _ => return Err(Code::KeyTooLongError.into()),
    }
    fields.insert("bucket".to_owned(), request.bucket.clone());
    request.identity = auth.verify_form(|name| fields.get(name).map(String::as_str)).await?;
    let lengths = fields.get("policy").map(|text| policy::check(text, &fields, Time::now()));
    let lengths = lengths.transpose()?.unwrap_or(0..=u64::MAX);

    request.headers = headers(&request.headers, &fields)?;
    request.extensions.insert(Form {
        redirect: fields.remove("success_action_redirect").or_else(|| fields.remove("redirect")),
        status: fields.remove("success_action_status"),
    });
    let most_bytes = whole_length.min(*lengths.end());
    Ok(Payload::new(request.operation, &mut request.headers, None, file(parts, lengths))?.at_most(most_bytes))
}

async fn fields_before_file(parts: &mut Parts) -> S3Result<Fields> {
    let invalid = |cause: String| Code::InvalidArgument.because(cause);
    let mut fields = Fields::new();
    loop {
        let head = parts.next_part().await?.ok_or_else(|| invalid("The form has no field named file.".into()))?;
        if head.name == "file" {
            let path = head.file_name.unwrap_or_default();
            if let Some(key) = fields.get_mut("key").filter(|key| key.len() <= MAX_KEY_BYTES) {
                *key = key.replace("${filename}", path.rsplit(['/', '\\']).next().unwrap_or_default());
            }
            return Ok(fields);
        }
        let value = String::from_utf8(parts.field().await?);
        let value = value.map_err(|_| invalid(format!("The field {:?} is not UTF-8.", head.name)))?;
        if fields.insert(head.name.clone(), value).is_some() {
            return Err(invalid(format!("The form has the field {:?} twice.", head.name)));
        }
    }
}

fn headers(sent: &HeaderMap, fields: &Fields) -> S3Result<HeaderMap> {
    let kept = sent.iter().filter(|(name, _)| KEPT_HEADERS.contains(&name.as_str()));
    let mut headers: HeaderMap = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    for (field, value) in fields {
        let (name, value) = match field.as_str() {
            "acl" => ("x-amz-acl", value.clone()),
            "tagging" => {
                let tags = tagging::from_xml(value.as_bytes())?;
                let pairs = tags.iter().map(|(key, value)| format!("{}={}", uri::encode(key), uri::encode(value)));
                ("x-amz-tagging", pairs.collect::<Vec<_>>().join("&"))
            }
            name if HEADER_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => (name, value.clone()),
            _ => continue,
        };
        let header = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        let unfit = || Code::InvalidArgument.because(format!("The field {field:?} cannot stand for a header."));
        let (name, value) = header.ok_or_else(unfit)?;
        headers.insert(name, value);
    }
    Ok(headers)
}

/// Ends only once the rest of the form has come.
fn file(parts: Parts, lengths: RangeInclusive<u64>) -> Body {
    let (least, most) = lengths.into_inner();
    Body::from_stream(futures_util::stream::try_unfold((parts, 0), move |(mut parts, length)| async move {
        let Some(data) = parts.data().await? else {
            if length < least {
                return Err(S3Error::from(Code::EntityTooSmall).with_detail("MinSizeAllowed", least));
            }
            return parts.finish().await.map(|()| None);
        };
        let length = length + data.len() as u64;
        if length > most {
            return Err(S3Error::from(Code::EntityTooLarge).with_detail("MaxSizeAllowed", most));
        }
        Ok(Some((data, (parts, length))))
    }))
}
