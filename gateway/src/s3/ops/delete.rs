//! DeleteObject and DeleteObjects.

use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::call::{Call, checked_version_id};
use super::reply::Reply;
use super::{access, conditions};
use crate::model::Version;
use crate::objects::condition::Precondition;
use crate::objects::{Deleted, Deletion};
use crate::s3::access::Access;
use crate::s3::{Code, MAX_KEY_BYTES, Payload, Response, S3Result, xml};

const MAX_KEYS: usize = 1000;
/// Enough for deletions to share commits, and few enough that other writes get their turn.
const AT_ONCE: usize = 128;

pub(super) async fn object(call: &Call<'_>) -> S3Result<Response> {
    let request = call.request;
    let named = Named {
        key: request.key.clone(),
        version_id: call.version_id().map(str::to_owned),
        etag: request.header("if-match").map(str::to_owned),
        size: request.parsed_header("x-amz-if-match-size")?,
        last_modified_time: request.header("x-amz-if-match-last-modified-time").map(str::to_owned),
    };
    let deleted = delete_named(call, &Access::new(request, &call.bucket)?, &named).await?;
    let marker = delete_marker(&deleted);
    Reply::no_content()
        .optional("x-amz-delete-marker", marker.map(|_| true))
        .optional("x-amz-version-id", marker.map(Version::shown_id).or(call.version_id()))
        .empty()
}

/// The delete marker that was made or removed.
fn delete_marker(deleted: &Deleted) -> Option<&Version> {
    match deleted {
        Deleted::Version(version) | Deleted::Marked(version) => {
            Some(version).filter(|version| version.object.is_none())
        }
        Deleted::Nothing => None,
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Delete {
    object: Vec<Named>,
    #[serde(default)]
    quiet: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Named {
    key: String,
    version_id: Option<String>,
    #[serde(rename = "ETag")]
    etag: Option<String>,
    size: Option<u64>,
    last_modified_time: Option<String>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "PascalCase")]
struct DeleteResult {
    deleted: Vec<Outcome>,
    error: Vec<Outcome>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "PascalCase")]
struct Outcome {
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    version_id: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    delete_marker: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    delete_marker_version_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
}

pub(super) async fn objects(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let Delete { object: named, quiet } = payload.xml("Delete").await?;
    if named.len() > MAX_KEYS {
        return Err(Code::MalformedXML.because(format!("One request may delete {MAX_KEYS} keys, not {}.", named.len())));
    }
    let access = Access::new(call.request, &call.bucket)?;
    let mut outcomes = stream::iter(named).map(|named| outcome_of(call, &access, named)).buffered(AT_ONCE);
    let mut result = DeleteResult::default();
    while let Some(outcome) = outcomes.next().await {
        if outcome.code.is_some() {
            result.error.push(outcome);
        } else if !quiet {
            result.deleted.push(outcome);
        }
    }
    xml::response("DeleteResult", &result)
}

async fn outcome_of(call: &Call<'_>, access: &Access<'_>, mut named: Named) -> Outcome {
    named.version_id.take_if(|id| id.is_empty());
    let deleted = delete_named(call, access, &named).await;
    let outcome = Outcome { key: named.key, version_id: named.version_id, ..Outcome::default() };
    match deleted {
        Ok(deleted) => {
            let marker = delete_marker(&deleted).map(|marker| marker.shown_id().to_owned());
            Outcome { delete_marker: marker.is_some(), delete_marker_version_id: marker, ..outcome }
        }
        Err(error) => Outcome { code: Some(error.code.name()), message: Some(error.message.into_owned()), ..outcome },
    }
}

async fn delete_named(call: &Call<'_>, rights: &Access<'_>, named: &Named) -> S3Result<Deleted> {
    match named.key.len() {
        0 => return Err(Code::InvalidArgument.because("The key is empty.")),
        1..=MAX_KEY_BYTES => {}
        _ => return Err(Code::KeyTooLongError.into()),
    }
    let version_id = named.version_id.as_deref().map(checked_version_id).transpose()?.map(str::to_owned);
    let modified = named.last_modified_time.as_deref().map(conditions::required_time).transpose()?;
    let deletion = Deletion {
        precondition: Precondition { if_match: named.etag.clone(), if_none_match: None, size: named.size, modified },
        governance: access::authorize_deletion(call, rights, &named.key, version_id.as_deref()).await?,
        origin: Some(call.request.origin()),
        replica: super::replica::stamp(call, &named.key)?,
        ..Deletion::new(&named.key, version_id, call.request.owner())
    };
    Ok(call.store.delete(&call.bucket, deletion).await?)
}
