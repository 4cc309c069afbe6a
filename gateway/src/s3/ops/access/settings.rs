//! A bucket's policy, ownership controls, public access block and CORS rules.

use serde::{Deserialize, Serialize};

use crate::model::{BucketAccess, CorsRule, Ownership};
use crate::s3::access::policy::Policy;
use crate::s3::ops::call::Call;
use crate::s3::ops::reply::Reply;
use crate::s3::{Code, Payload, Response, S3Result, cors, xml};

const MAX_POLICY_BYTES: usize = 20 << 10;
const MAX_CORS_BYTES: usize = 64 << 10;

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct PolicyStatus {
    is_public: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct OwnershipControls {
    rule: OwnershipRule,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct OwnershipRule {
    object_ownership: Ownership,
}

#[derive(Serialize, Deserialize)]
struct CorsConfiguration {
    #[serde(rename = "CORSRule", default)]
    rules: Vec<CorsRule>,
}

/// Answers each of the four Delete operations.
pub async fn remove(call: &Call<'_>, clear: fn(&mut BucketAccess)) -> S3Result<Response> {
    call.set(move |bucket| clear(&mut bucket.access)).await?;
    Reply::no_content().empty()
}

pub fn policy(call: &Call<'_>) -> S3Result<Response> {
    let text = call.bucket.access.policy.clone().ok_or(Code::NoSuchBucketPolicy)?;
    Reply::ok().header("content-type", "application/json").body(text.into())
}

pub async fn set_policy(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    if call.request.header("x-amz-confirm-remove-self-bucket-access").is_some_and(|it| it.eq_ignore_ascii_case("true"))
    {
        return Err(Code::NotImplemented.because("A bucket's owner can always change its policy."));
    }
    let text = String::from_utf8(payload.read_all(MAX_POLICY_BYTES).await?.into());
    let text = text.map_err(|_| Code::MalformedPolicy.because("The policy is not UTF-8."))?;
    let is_public = Policy::parse(&text, &call.bucket.name)?.is_public();
    if is_public && call.bucket.access.public_block.is_some_and(|block| block.block_public_policy) {
        return Err(Code::AccessDenied.because("The bucket's public access block forbids public policies."));
    }
    call.set(|bucket| bucket.access.policy = Some(text)).await?;
    Reply::no_content().empty()
}

pub fn policy_status(call: &Call<'_>) -> S3Result<Response> {
    let by_acl = call.bucket.access.acl.iter().flatten().any(|grant| grant.to.is_public());
    xml::response("PolicyStatus", &PolicyStatus { is_public: by_acl || Policy::of(&call.bucket)?.is_public() })
}

pub fn ownership(call: &Call<'_>) -> S3Result<Response> {
    let object_ownership = call.bucket.access.ownership.ok_or(Code::OwnershipControlsNotFoundError)?;
    xml::response("OwnershipControls", &OwnershipControls { rule: OwnershipRule { object_ownership } })
}

pub async fn set_ownership(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let ownership = payload.xml::<OwnershipControls>("OwnershipControls").await?.rule.object_ownership;
    if ownership == Ownership::BucketOwnerEnforced && call.bucket.access.acl.is_some() {
        return Err(Code::InvalidBucketAclWithObjectOwnership.into());
    }
    call.set(move |bucket| bucket.access.ownership = Some(ownership)).await?;
    Reply::ok().empty()
}

pub fn public_block(call: &Call<'_>) -> S3Result<Response> {
    let block = call.bucket.access.public_block.ok_or(Code::NoSuchPublicAccessBlockConfiguration)?;
    xml::response("PublicAccessBlockConfiguration", &block)
}

pub async fn set_public_block(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let block = payload.xml("PublicAccessBlockConfiguration").await?;
    call.set(move |bucket| bucket.access.public_block = Some(block)).await?;
    Reply::ok().empty()
}

pub fn cors(call: &Call<'_>) -> S3Result<Response> {
    let rules = Some(call.bucket.access.cors.clone()).filter(|rules| !rules.is_empty());
    xml::response("CORSConfiguration", &CorsConfiguration { rules: rules.ok_or(Code::NoSuchCORSConfiguration)? })
}

pub async fn set_cors(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let CorsConfiguration { rules } = xml::parse("CORSConfiguration", &payload.read_all(MAX_CORS_BYTES).await?)?;
    cors::check(&rules)?;
    call.set(|bucket| bucket.access.cors = rules).await?;
    Reply::ok().empty()
}
