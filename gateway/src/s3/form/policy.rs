//! The policy that a signed form carries: until when it holds, and what its fields may be.

use std::ops::RangeInclusive;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::Value;

use super::Fields;
use crate::model::Time;
use crate::s3::{Code, S3Error, S3Result};

/// Fields that need no condition. A checksum can only make an upload fail.
const FREE_FIELDS: [&str; 4] = ["awsaccesskeyid", "policy", "signature", "x-amz-signature"];
const FREE_PREFIXES: [&str; 2] = ["x-ignore-", "x-amz-checksum-"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    expiration: String,
    conditions: Vec<Value>,
}

enum Condition<'a> {
    Equals(&'a str, String),
    StartsWith(&'a str, &'a str),
    Length(RangeInclusive<u64>),
}

fn invalid(cause: impl std::fmt::Display) -> S3Error {
    Code::InvalidPolicyDocument.because(format!("The form's policy is not valid: {cause}."))
}

fn denied(cause: &str) -> S3Error {
    Code::AccessDenied.because(format!("Invalid according to Policy: {cause}."))
}

/// Checks every field, and returns the lengths that the file may have.
pub fn check(encoded: &str, fields: &Fields, now: Time) -> S3Result<RangeInclusive<u64>> {
    let text = BASE64_STANDARD.decode(encoded).map_err(|_| invalid("it is not base64"))?;
    let document: Document = serde_json::from_slice(&text).map_err(invalid)?;
    let expiry = document.expiration.parse::<jiff::Timestamp>().ok().filter(|_| document.expiration.contains('T'));
    let expiry = expiry.ok_or_else(|| invalid("its expiration must look like 2030-01-02T03:04:05Z"))?;
    let read = |value| conditions(value).ok_or_else(|| invalid(format!("{value} is no condition")));
    let conditions = document.conditions.iter().map(read).collect::<S3Result<Vec<_>>>()?;
    if Time::from(expiry) <= now {
        return Err(denied("Policy expired"));
    }

    let (mut lengths, mut covered) = (0..=u64::MAX, Vec::new());
    let value = |name: &str| fields.get(&name.to_ascii_lowercase()).map_or("", String::as_str);
    for condition in conditions.iter().flatten() {
        let (name, holds) = match condition {
            Condition::Equals(name, wanted) => (name, value(name) == wanted),
            // A browser takes the last of several types, so each must fit.
            Condition::StartsWith(name, start) if name.eq_ignore_ascii_case("content-type") => {
                (name, value(name).split(',').all(|kind| kind.trim_start().starts_with(start)))
            }
            Condition::StartsWith(name, start) => (name, value(name).starts_with(start)),
            Condition::Length(range) => {
                lengths = *lengths.start().max(range.start())..=*lengths.end().min(range.end());
                continue;
            }
        };
        if !holds {
            return Err(denied(&format!("the condition on {name:?} failed")));
        }
        covered.push(name.to_ascii_lowercase());
    }
    let is_free = |name: &str| FREE_FIELDS.contains(&name) || FREE_PREFIXES.iter().any(|it| name.starts_with(it));
    match fields.keys().find(|name| !is_free(name) && !covered.contains(name)) {
        Some(name) => Err(denied(&format!("no condition covers the field {name:?}"))),
        None => Ok(lengths),
    }
}

fn conditions(value: &Value) -> Option<Vec<Condition<'_>>> {
    let text = |value: &Value| match value {
        Value::Number(number) => Some(number.to_string()),
        other => other.as_str().map(str::to_owned),
    };
    if let Some(pairs) = value.as_object().filter(|pairs| !pairs.is_empty()) {
        return pairs.iter().map(|(name, value)| Some(Condition::Equals(name, text(value)?))).collect();
    }
    let [operator, first, second] = value.as_array()?.as_slice() else { return None };
    let name = first.as_str().and_then(|name| name.strip_prefix('$'));
    Some(vec![match operator.as_str()?.to_ascii_lowercase().as_str() {
        "eq" => Condition::Equals(name?, text(second)?),
        "starts-with" => Condition::StartsWith(name?, second.as_str()?),
        "content-length-range" => Condition::Length(text(first)?.parse().ok()?..=text(second)?.parse().ok()?),
        _ => return None,
    }])
}
