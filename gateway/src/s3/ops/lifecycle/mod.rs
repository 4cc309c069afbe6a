//! A bucket's lifecycle configuration, and the headers that say what it will do to an object or upload.

mod rule;

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use self::rule::RuleElement;
use super::call::Call;
use super::reply::{Reply, http_date};
use crate::model::lifecycle::{Lifecycle, Rule};
use crate::model::{Bucket, Upload, Version};
use crate::objects::lifecycle::{abort_date, expiry};
use crate::s3::{Code, Payload, Response, S3Error, S3Result, uri};

const ROOT: &str = "LifecycleConfiguration";
const MAX_RULES: usize = 1000;
const MINIMUM_SIZE: &str = "x-amz-transition-default-minimum-object-size";
const SAME_MINIMUM: &str = "all_storage_classes_128K";
const VARYING_MINIMUM: &str = "varies_by_storage_class";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Configuration {
    rule: Vec<RuleElement>,
}

pub(super) fn get(call: &Call<'_>) -> S3Result<Response> {
    let missing = || S3Error::from(Code::NoSuchLifecycleConfiguration).with_detail("BucketName", &call.bucket.name);
    let lifecycle = call.bucket.lifecycle.as_ref().ok_or_else(missing)?;
    reply(lifecycle).xml(ROOT, &Configuration { rule: lifecycle.rules.iter().map(RuleElement::from).collect() })
}

pub(super) async fn put(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let archives_small_objects = match call.request.header(MINIMUM_SIZE).unwrap_or(SAME_MINIMUM) {
        SAME_MINIMUM => false,
        VARYING_MINIMUM => true,
        _ => {
            return Err(
                Code::InvalidArgument.because(format!("{MINIMUM_SIZE} must be {SAME_MINIMUM} or {VARYING_MINIMUM}."))
            );
        }
    };
    let given = payload.xml::<Configuration>(ROOT).await?.rule;
    if given.len() > MAX_RULES {
        return Err(Code::MalformedXML.because(format!("A bucket may have {MAX_RULES} lifecycle rules.")));
    }
    let rules = given.into_iter().map(Rule::try_from).collect::<S3Result<Vec<_>>>()?;
    let mut ids = HashSet::new();
    if let Some(second) = rules.iter().find(|rule| !ids.insert(&rule.id)) {
        return Err(Code::InvalidArgument.because(format!("Two rules have the ID {:?}.", second.id)));
    }
    let lifecycle = Lifecycle { rules, archives_small_objects };
    let reply = reply(&lifecycle);
    call.set(|bucket| bucket.lifecycle = Some(lifecycle)).await?;
    reply.empty()
}

pub(super) async fn delete(call: &Call<'_>) -> S3Result<Response> {
    call.set(|bucket| bucket.lifecycle = None).await?;
    Reply::no_content().empty()
}

fn reply(lifecycle: &Lifecycle) -> Reply {
    Reply::ok().header(MINIMUM_SIZE, if lifecycle.archives_small_objects { VARYING_MINIMUM } else { SAME_MINIMUM })
}

/// The value of `x-amz-expiration` for the latest version of a key.
pub(super) fn expiration(bucket: &Bucket, version: &Version) -> Option<String> {
    let (date, rule) = expiry(bucket.lifecycle.as_ref()?, version)?;
    Some(format!(r#"expiry-date="{}", rule-id="{}""#, http_date(date), uri::encode(rule)))
}

pub(super) fn show_abort(reply: Reply, bucket: &Bucket, upload: &Upload) -> Reply {
    match bucket.lifecycle.as_ref().and_then(|lifecycle| abort_date(lifecycle, upload)) {
        Some((date, rule)) => {
            reply.header("x-amz-abort-date", http_date(date)).header("x-amz-abort-rule-id", uri::encode(rule))
        }
        None => reply,
    }
}
