//! Access control lists as requests give them, and the rules on which a bucket takes.

use crate::model::Permission::{FullControl, Read, ReadAcp, Write, WriteAcp};
use crate::model::{Bucket, BucketAccess, Grant, Grantee, Ownership, Permission, Time, is_user_name};
use crate::objects::Store;
use crate::s3::{Code, Request, S3Result};

const MAX_GRANTS: usize = 100;
const FOR_BUCKET_OWNER: &str = "bucket-owner-full-control";

const GRANT_HEADERS: [(&str, Permission); 5] = [
    ("x-amz-grant-full-control", FullControl),
    ("x-amz-grant-read", Read),
    ("x-amz-grant-read-acp", ReadAcp),
    ("x-amz-grant-write", Write),
    ("x-amz-grant-write-acp", WriteAcp),
];

pub const GROUPS: [(&str, Grantee); 3] = [
    ("http://acs.amazonaws.com/groups/global/AllUsers", Grantee::Everyone),
    ("http://acs.amazonaws.com/groups/global/AuthenticatedUsers", Grantee::Authenticated),
    ("http://acs.amazonaws.com/groups/s3/LogDelivery", Grantee::LogDelivery),
];

/// What an absent list stands for.
pub fn private(owner: &str) -> Vec<Grant> {
    vec![Grant { to: Grantee::User(owner.to_owned()), permission: FullControl }]
}

/// `kind` is `id`, `uri` or `emailAddress`.
pub fn grantee(kind: &str, name: &str) -> S3Result<Grantee> {
    let unknown = || Code::InvalidArgument.because(format!("There is no grantee with the {kind} {name:?}."));
    match kind.to_ascii_lowercase().as_str() {
        "id" => Ok(Grantee::User(name.to_owned())),
        "uri" => GROUPS.into_iter().find(|(uri, _)| *uri == name).map(|(_, group)| group).ok_or_else(unknown),
        "emailaddress" => Err(Code::UnresolvableGrantByEmailAddress.into()),
        _ => Err(unknown()),
    }
}

fn canned_name(request: &Request) -> Option<&str> {
    request.header("x-amz-acl").filter(|name| !name.is_empty())
}

/// The list that the headers give to something of `owner`'s, if they give one.
pub fn from_headers(request: &Request, owner: &str, bucket_owner: &str) -> S3Result<Option<Vec<Grant>>> {
    let mut grants = Vec::new();
    for (header, permission) in GRANT_HEADERS {
        for value in request.headers.get_all(header) {
            for item in String::from_utf8_lossy(value.as_bytes()).split(',').filter(|item| !item.trim().is_empty()) {
                let (kind, name) = item.split_once('=').unwrap_or((item, ""));
                grants.push(Grant { to: grantee(kind.trim(), name.trim().trim_matches('"'))?, permission });
            }
        }
    }
    match (canned_name(request), grants.is_empty()) {
        (None, true) => Ok(None),
        (None, false) => Ok(Some(grants)),
        (Some(name), true) => canned(name, owner, bucket_owner).map(Some),
        (Some(_), false) => Err(Code::InvalidRequest.because("Give x-amz-acl or x-amz-grant- headers, not both.")),
    }
}

fn canned(name: &str, owner: &str, bucket_owner: &str) -> S3Result<Vec<Grant>> {
    let (to, permissions): (_, &[_]) = match name {
        "private" | "aws-exec-read" => return Ok(private(owner)),
        "bucket-owner-read" | FOR_BUCKET_OWNER if owner == bucket_owner => return Ok(private(owner)),
        "bucket-owner-read" => (Grantee::User(bucket_owner.to_owned()), &[Read]),
        FOR_BUCKET_OWNER => (Grantee::User(bucket_owner.to_owned()), &[FullControl]),
        "public-read" => (Grantee::Everyone, &[Read]),
        "public-read-write" => (Grantee::Everyone, &[Read, Write]),
        "authenticated-read" => (Grantee::Authenticated, &[Read]),
        "log-delivery-write" => (Grantee::LogDelivery, &[Write, ReadAcp]),
        _ => return Err(Code::InvalidArgument.because(format!("There is no canned ACL {name:?}."))),
    };
    let grants = permissions.iter().map(|&permission| Grant { to: to.clone(), permission });
    Ok(grants.chain(private(owner)).collect())
}

pub fn are_disabled(bucket: &Bucket) -> bool {
    bucket.access.ownership == Some(Ownership::BucketOwnerEnforced)
}

/// A list for the bucket or an object in it, checked, and as it is to be stored.
pub async fn accepted(store: &Store, bucket: &Bucket, owner: &str, grants: Vec<Grant>) -> S3Result<Option<Vec<Grant>>> {
    if grants == private(owner) {
        return Ok(None);
    }
    if grants.len() > MAX_GRANTS {
        return Err(Code::MalformedACLError.because(format!("An ACL may have {MAX_GRANTS} grants.")));
    }
    let blocked = bucket.access.public_block.is_some_and(|block| block.block_public_acls);
    for Grant { to, .. } in &grants {
        match to {
            Grantee::User(user) if user == owner || *user == bucket.owner => {}
            Grantee::User(user) if is_user_name(user) && store.has_user(user).await? => {}
            Grantee::User(user) => return Err(Code::InvalidArgument.because(format!("There is no user {user:?}."))),
            group if blocked && group.is_public() => {
                return Err(Code::AccessDenied.because("The bucket's public access block forbids public ACLs."));
            }
            _ => {}
        }
    }
    Ok(Some(grants))
}

/// The owner and the list of an object that this request makes.
pub async fn of_new_object(
    store: &Store,
    request: &Request,
    bucket: &Bucket,
) -> S3Result<(String, Option<Vec<Grant>>)> {
    let handed_over = bucket.access.ownership == Some(Ownership::BucketOwnerPreferred)
        && canned_name(request) == Some(FOR_BUCKET_OWNER);
    let owner = if handed_over || are_disabled(bucket) { &bucket.owner } else { request.owner() };
    let Some(grants) = from_headers(request, owner, &bucket.owner)? else { return Ok((owner.to_owned(), None)) };
    // rclone and s3cmd ask for `private` unbidden. From the bucket's owner, that asks for nothing.
    let kept_from_owner = request.owner() != bucket.owner && canned_name(request) == Some("private");
    if are_disabled(bucket) && (kept_from_owner || grants != private(owner)) {
        return Err(Code::AccessControlListNotSupported.into());
    }
    Ok((owner.to_owned(), accepted(store, bucket, owner, grants).await?))
}

/// The ownership controls and the list of a bucket that this request makes.
pub async fn of_new_bucket(store: &Store, request: &Request) -> S3Result<Box<BucketAccess>> {
    let mut bucket = Bucket::new(&request.bucket, request.owner(), Time::now());
    bucket.access.ownership = request.parsed_header("x-amz-object-ownership")?;
    if let Some(grants) = from_headers(request, &bucket.owner, &bucket.owner)? {
        bucket.access.acl = accepted(store, &bucket, &bucket.owner, grants).await?;
    }
    if are_disabled(&bucket) && bucket.access.acl.is_some() {
        return Err(Code::InvalidBucketAclWithObjectOwnership.into());
    }
    Ok(bucket.access)
}
