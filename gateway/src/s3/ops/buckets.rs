//! ListBuckets, CreateBucket, HeadBucket, DeleteBucket and GetBucketLocation.

use serde::{Deserialize, Serialize};

use super::call::{Call, about_bucket};
use super::elements::Owner;
use super::reply::Reply;
use super::tagging::{self, MAX_BUCKET_TAGS, TagSet};
use crate::model::{Bucket, ObjectLock, Time, Versioning};
use crate::objects::{ObjectError, Store};
use crate::s3::access::acl;
use crate::s3::{Code, Payload, Request, Response, S3Result, xml};

const MAX_BUCKETS_LISTED: usize = 10_000;
/// Requests are accepted for any region. A bucket shows the one that it was created in.
const DEFAULT_REGION: &str = "us-east-1";

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct BucketList<'a> {
    owner: Owner<'a>,
    buckets: Buckets<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    continuation_token: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<&'a str>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Buckets<'a> {
    bucket: Vec<ListedBucket<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct ListedBucket<'a> {
    name: &'a str,
    creation_date: Time,
    bucket_region: &'a str,
}

pub(super) async fn list(store: &Store, request: &Request) -> S3Result<Response> {
    let query = &request.query;
    let limit = query.parsed("max-buckets")?.unwrap_or(MAX_BUCKETS_LISTED);
    if !(1..=MAX_BUCKETS_LISTED).contains(&limit) {
        return Err(Code::InvalidArgument.because(format!("max-buckets must be from 1 to {MAX_BUCKETS_LISTED}.")));
    }
    let (prefix, after) = (query.get("prefix"), query.get("continuation-token").unwrap_or_default());
    let found = store.buckets(Some(request.owner()), prefix.unwrap_or_default(), after, limit + 1).await?;
    let continuation_token = (found.len() > limit).then(|| found[limit - 1].name.as_str());
    let wanted = |bucket: &&Bucket| query.get("bucket-region").is_none_or(|wanted| wanted == region(bucket));
    let listed = found.iter().take(limit).filter(wanted).map(|bucket| ListedBucket {
        name: &bucket.name,
        creation_date: bucket.created,
        bucket_region: region(bucket),
    });
    let (owner, buckets) = (Owner::named(request.owner()), Buckets { bucket: listed.collect() });
    xml::response("ListAllMyBucketsResult", &BucketList { owner, buckets, continuation_token, prefix })
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Configuration {
    location_constraint: String,
    tags: TagSet,
}

pub(super) async fn create(store: &Store, request: &Request, payload: Payload) -> S3Result<Response> {
    let configuration: Configuration = payload.optional_xml("CreateBucketConfiguration").await?.unwrap_or_default();
    let tags = tagging::checked(configuration.tags.tag, MAX_BUCKET_TAGS)?;
    let locks = match request.header("x-amz-bucket-object-lock-enabled").map(str::to_ascii_lowercase).as_deref() {
        None | Some("false") => false,
        Some("true") => true,
        Some(_) => return Err(Code::InvalidArgument.because("x-amz-bucket-object-lock-enabled must be true or false.")),
    };
    let region = configuration.location_constraint.trim();
    if region.len() > 64 || !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte)) {
        return Err(Code::IllegalLocationConstraintException.into());
    }
    let region = Some(region.to_owned()).filter(|region| !["", DEFAULT_REGION].contains(&region.as_str()));
    let access = acl::of_new_bucket(store, request).await?;
    let plain = region.is_none() && tags.is_empty() && !locks && access.is_default();
    let configure = |bucket: &mut Bucket| {
        (bucket.region, bucket.tags, bucket.access) = (region, tags, access);
        (bucket.versioning, bucket.object_lock) = locks.then_some((Versioning::Enabled, ObjectLock::default())).unzip();
    };
    match store.create_bucket(&request.bucket, request.owner(), configure).await {
        Ok(_) => {}
        // In AWS's first region this succeeds, and clients that create a bucket before each upload count on it.
        Err(ObjectError::BucketExists { owner }) if owner == request.owner() && plain => {}
        Err(ObjectError::BucketExists { owner }) if owner == request.owner() => {
            return Err(Code::BucketAlreadyOwnedByYou.into());
        }
        Err(error) => return Err(about_bucket(error, &request.bucket)),
    }
    Reply::ok().header("location", format!("/{}", request.bucket)).empty()
}

pub(super) fn head(call: &Call<'_>) -> S3Result<Response> {
    Reply::ok().header("x-amz-bucket-region", region(&call.bucket)).empty()
}

pub(super) async fn delete(call: &Call<'_>) -> S3Result<Response> {
    call.store.delete_bucket(&call.bucket).await.map_err(|error| about_bucket(error, &call.bucket.name))?;
    Reply::no_content().empty()
}

pub(super) fn location(call: &Call<'_>) -> S3Result<Response> {
    xml::response("LocationConstraint", &call.bucket.region.as_deref().unwrap_or_default())
}

pub(super) fn request_payment() -> S3Result<Response> {
    xml::response("RequestPaymentConfiguration", &std::collections::BTreeMap::from([("Payer", "BucketOwner")]))
}

fn region(bucket: &Bucket) -> &str {
    bucket.region.as_deref().unwrap_or(DEFAULT_REGION)
}
