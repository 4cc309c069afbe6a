//! The tags of objects and buckets.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::call::Call;
use super::reply::Reply;
use crate::objects::Governance;
use crate::s3::{Code, Payload, Query, Request, Response, S3Error, S3Result};

pub(super) const MAX_OBJECT_TAGS: usize = 10;
pub(super) const MAX_BUCKET_TAGS: usize = 50;
const MAX_KEY_CHARACTERS: usize = 128;
const MAX_VALUE_CHARACTERS: usize = 256;

pub(super) type Tags = BTreeMap<String, String>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Tagging {
    tag_set: TagSet,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct TagSet {
    pub(super) tag: Vec<Tag>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Tag {
    key: String,
    #[serde(default)]
    value: String,
}

pub(super) fn elements(tags: &Tags) -> Vec<Tag> {
    tags.iter().map(|(key, value)| Tag { key: key.clone(), value: value.clone() }).collect()
}

pub(super) fn checked(given: Vec<Tag>, limit: usize) -> S3Result<Tags> {
    if given.len() > limit {
        return Err(Code::InvalidTag.because(format!("There may be {limit} tags, not {}.", given.len())));
    }
    let mut tags = Tags::new();
    for Tag { key, value } in given {
        let broken = if !(1..=MAX_KEY_CHARACTERS).contains(&key.chars().count()) {
            format!("A tag's key must have 1 to {MAX_KEY_CHARACTERS} characters.")
        } else if value.chars().count() > MAX_VALUE_CHARACTERS {
            format!("A tag's value may have {MAX_VALUE_CHARACTERS} characters.")
        } else if key.contains('\0') || value.contains('\0') {
            "A tag cannot have a NUL character, which XML has no way to show.".to_owned()
        } else if tags.insert(key, value).is_some() {
            "Two tags have the same key.".to_owned()
        } else {
            continue;
        };
        return Err(Code::InvalidTag.because(broken));
    }
    Ok(tags)
}

/// The tags of a new object, from `x-amz-tagging`.
pub(in crate::s3) fn from_header(request: &Request) -> S3Result<Tags> {
    let invalid = |_| Code::InvalidArgument.because("x-amz-tagging must be encoded like the query of a URL.");
    let pairs = Query::parse(request.header("x-amz-tagging").unwrap_or_default()).map_err(invalid)?;
    checked(
        pairs.iter().map(|(key, value)| Tag { key: key.to_owned(), value: value.to_owned() }).collect(),
        MAX_OBJECT_TAGS,
    )
}

/// The tags of an object, from a document that has been read already.
pub(in crate::s3) fn from_xml(document: &[u8]) -> S3Result<Tags> {
    checked(crate::s3::xml::parse::<Tagging>("Tagging", document)?.tag_set.tag, MAX_OBJECT_TAGS)
}

async fn from_body(payload: Payload, limit: usize) -> S3Result<Tags> {
    checked(payload.xml::<Tagging>("Tagging").await?.tag_set.tag, limit)
}

fn show(reply: Reply, tags: &Tags) -> S3Result<Response> {
    reply.xml("Tagging", &Tagging { tag_set: TagSet { tag: elements(tags) } })
}

pub(super) fn get_object(call: &Call<'_>) -> S3Result<Response> {
    let (entry, object) = call.object()?;
    show(Reply::ok().version(&call.bucket, &entry.version), &object.attributes.tags)
}

pub(super) async fn put_object(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    set_on_object(call, Reply::ok(), from_body(payload, MAX_OBJECT_TAGS).await?).await
}

pub(super) async fn delete_object(call: &Call<'_>) -> S3Result<Response> {
    set_on_object(call, Reply::no_content(), Tags::new()).await
}

async fn set_on_object(call: &Call<'_>, reply: Reply, tags: Tags) -> S3Result<Response> {
    let (entry, _) = call.object()?;
    let version =
        call.store.change_version(&call.bucket, entry, Governance::Holds, |it| it.attributes.tags = tags).await?;
    reply.version(&call.bucket, &version).empty()
}

pub(super) fn get_bucket(call: &Call<'_>) -> S3Result<Response> {
    if call.bucket.tags.is_empty() {
        return Err(S3Error::from(Code::NoSuchTagSet).with_detail("BucketName", &call.bucket.name));
    }
    show(Reply::ok(), &call.bucket.tags)
}

pub(super) async fn put_bucket(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    set_on_bucket(call, from_body(payload, MAX_BUCKET_TAGS).await?).await
}

pub(super) async fn delete_bucket(call: &Call<'_>) -> S3Result<Response> {
    set_on_bucket(call, Tags::new()).await
}

async fn set_on_bucket(call: &Call<'_>, tags: Tags) -> S3Result<Response> {
    call.set(|bucket| bucket.tags = tags).await?;
    Reply::no_content().empty()
}
