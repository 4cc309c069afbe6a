//! Signature Version 2, for old clients. It covers neither the body nor the host, so it is off by default.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use http::request::Parts;
use sha1::Sha1;

use super::claim::{check_expiry, check_skew, request_time};
use super::keys::Key;
use crate::model::Time;
use crate::s3::operation::SHAPES;
use crate::s3::request::header;
use crate::s3::{Code, Query, S3Error, S3Result};

pub struct Claim<'a> {
    pub access_key: &'a str,
    signature: &'a str,
    /// Seconds since 1970, in a presigned URL.
    expires: Option<&'a str>,
}

impl<'a> Claim<'a> {
    pub fn read(headers: &'a HeaderMap, query: &'a Query) -> S3Result<Option<Self>> {
        if let Some(authorization) = header(headers, "authorization") {
            let Some(credential) = authorization.strip_prefix("AWS ") else { return Ok(None) };
            let malformed = || Code::InvalidArgument.because("The header must be AWS <access key>:<signature>.");
            let (access_key, signature) = credential.rsplit_once(':').ok_or_else(malformed)?;
            return Ok(Some(Self { access_key, signature, expires: None }));
        }
        let Some(access_key) = query.get("AWSAccessKeyId") else { return Ok(None) };
        let field = |name| query.get(name).ok_or_else(|| Code::AccessDenied.because(format!("The URL has no {name}.")));
        Ok(Some(Self { access_key, signature: field("Signature")?, expires: Some(field("Expires")?) }))
    }

    /// `hosted_bucket` is the bucket, if the host names it.
    pub fn verify(
        &self,
        key: &Key,
        parts: &Parts,
        query: &Query,
        hosted_bucket: Option<&str>,
        now: Time,
    ) -> S3Result<()> {
        let named = |name| header(&parts.headers, name).unwrap_or_default();
        let date = match self.expires {
            Some(expires) => {
                let seconds =
                    expires.parse::<i64>().map_err(|_| Code::AccessDenied.because("Expires is no number."))?;
                check_expiry(Time(seconds.saturating_mul(1000)), now).map(|()| expires)?
            }
            None => {
                check_skew(request_time(&parts.headers)?, now)?;
                if parts.headers.contains_key("x-amz-date") { "" } else { named("date") }
            }
        };
        let amz = amz_lines(&parts.headers, query);
        let start = format!("{}\n{}\n{}\n{date}\n{amz}", parts.method, named("content-md5"), named("content-type"));
        let path = hosted_bucket.map(|bucket| format!("/{bucket}")).unwrap_or_default() + parts.uri.path();
        let text = |slash| format!("{start}{path}{slash}{}", subresources(query));
        // Clients differ on whether a bucket's own path ends with a slash.
        let is_bucket = path.matches('/').count() == 1;
        if signed(key, &text(""), self.signature) || is_bucket && signed(key, &text("/"), self.signature) {
            return Ok(());
        }
        Err(S3Error::from(Code::SignatureDoesNotMatch).with_detail("StringToSign", text("")))
    }
}

pub fn signed(key: &Key, text: &str, signature: &str) -> bool {
    let (Ok(mac), Ok(signature)) =
        (Hmac::<Sha1>::new_from_slice(key.secret.as_bytes()), BASE64_STANDARD.decode(signature))
    else {
        return false;
    };
    mac.chain_update(text).verify_slice(&signature).is_ok()
}

/// Parameters count too, since they take the place of headers afterwards.
fn amz_lines(headers: &HeaderMap, query: &Query) -> String {
    let mut lines = BTreeMap::new();
    for name in headers.keys() {
        let values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        lines.insert(name.to_string(), values.collect::<Vec<_>>().join(","));
    }
    lines.extend(query.iter().map(|(name, value)| (name.to_ascii_lowercase(), value.to_owned())));
    let amz = lines.iter().filter(|(name, _)| name.starts_with("x-amz-"));
    amz.map(|(name, value)| format!("{name}:{value}\n")).collect()
}

/// Whatever selects an operation must be signed, even where the specification is older than that operation.
fn subresources(query: &Query) -> String {
    let selects = |name| name != "list-type" && SHAPES.iter().any(|shape| shape.required.contains(&name));
    let is_signed = |name| selects(name) || name == "versionId" || str::starts_with(name, "response-");
    let mut pairs: Vec<_> = query.iter().filter(|(name, _)| is_signed(name)).collect();
    pairs.sort_by_key(|(name, _)| *name);
    let pair = |(index, (name, value)): (usize, (&str, &str))| {
        format!("{}{name}{}{value}", if index == 0 { "?" } else { "&" }, if value.is_empty() { "" } else { "=" })
    };
    pairs.into_iter().enumerate().map(pair).collect()
}
