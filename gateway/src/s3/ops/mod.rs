//! The handlers, a file for each family of operations.

mod access;
mod attributes;
mod body;
mod buckets;
mod call;
mod complete;
mod conditions;
mod copy;
mod copy_source;
mod delete;
mod draft;
mod elements;
mod errors;
mod get;
mod keep_alive;
mod lifecycle;
mod list;
mod lock;
mod multipart;
mod notifications;
mod post;
mod put;
mod range;
mod replica;
mod reply;
mod restore;
pub(super) mod tagging;
mod unsupported;
mod versioning;

use self::access::{acls, settings};
use self::call::Call;
use super::{Code, Operation, Payload, Request, Response, S3Result};
use crate::objects::Store;

pub(super) async fn dispatch(store: &Store, request: &Request, mut payload: Payload) -> S3Result<Response> {
    match request.operation {
        Operation::ListBuckets | Operation::CreateBucket if request.user().is_none() => {
            return Err(Code::AccessDenied.because("Access Denied: the request is not signed."));
        }
        Operation::ListBuckets => return buckets::list(store, request).await,
        Operation::CreateBucket => return buckets::create(store, request, payload).await,
        _ => {}
    }
    let call = &Call::open(store, request).await?;
    access::authorize(call, &mut payload).await?;
    unsupported::refuse_headers(request)?;
    match request.operation {
        Operation::HeadBucket => buckets::head(call),
        Operation::DeleteBucket => buckets::delete(call).await,
        Operation::GetBucketLocation => buckets::location(call),
        Operation::GetBucketRequestPayment => buckets::request_payment(),
        Operation::GetBucketVersioning => versioning::get(call),
        Operation::PutBucketVersioning => versioning::put(call, payload).await,
        Operation::GetBucketLifecycleConfiguration => lifecycle::get(call),
        Operation::PutBucketLifecycleConfiguration => lifecycle::put(call, payload).await,
        Operation::DeleteBucketLifecycle => lifecycle::delete(call).await,

        Operation::GetObject | Operation::HeadObject => get::object(call).await,
        Operation::PutObject => put::object(call, payload).await,
        Operation::PostObject => post::object(call, payload).await,
        Operation::CopyObject => copy::object(call).await,
        Operation::GetObjectAttributes => attributes::get(call).await,
        Operation::DeleteObject => delete::object(call).await,
        Operation::DeleteObjects => delete::objects(call, payload).await,
        Operation::RestoreObject => restore::object(call, payload).await,

        Operation::ListObjects | Operation::ListObjectsV2 => list::objects(call).await,
        Operation::ListObjectVersions => list::versions(call).await,
        Operation::ListMultipartUploads => list::uploads(call).await,

        Operation::CreateMultipartUpload => multipart::create(call).await,
        Operation::UploadPart => multipart::upload_part(call, payload).await,
        Operation::UploadPartCopy => copy::part(call).await,
        Operation::ListParts => multipart::list_parts(call).await,
        Operation::AbortMultipartUpload => multipart::abort(call).await,
        Operation::CompleteMultipartUpload => complete::upload(call, payload).await,

        Operation::GetObjectTagging => tagging::get_object(call),
        Operation::PutObjectTagging => tagging::put_object(call, payload).await,
        Operation::DeleteObjectTagging => tagging::delete_object(call).await,
        Operation::GetBucketTagging => tagging::get_bucket(call),
        Operation::PutBucketTagging => tagging::put_bucket(call, payload).await,
        Operation::DeleteBucketTagging => tagging::delete_bucket(call).await,

        Operation::GetObjectLockConfiguration => lock::get_configuration(call),
        Operation::PutObjectLockConfiguration => lock::put_configuration(call, payload).await,
        Operation::GetObjectRetention => lock::get_retention(call),
        Operation::PutObjectRetention => lock::put_retention(call, payload).await,
        Operation::GetObjectLegalHold => lock::get_legal_hold(call),
        Operation::PutObjectLegalHold => lock::put_legal_hold(call, payload).await,

        Operation::GetObjectAcl => acls::of_object(call),
        Operation::PutObjectAcl => acls::set_object(call, payload).await,
        Operation::GetBucketAcl => acls::of_bucket(call),
        Operation::PutBucketAcl => acls::set_bucket(call, payload).await,
        Operation::GetBucketPolicy => settings::policy(call),
        Operation::PutBucketPolicy => settings::set_policy(call, payload).await,
        Operation::DeleteBucketPolicy => settings::remove(call, |access| access.policy = None).await,
        Operation::GetBucketPolicyStatus => settings::policy_status(call),
        Operation::GetBucketOwnershipControls => settings::ownership(call),
        Operation::PutBucketOwnershipControls => settings::set_ownership(call, payload).await,
        Operation::DeleteBucketOwnershipControls => settings::remove(call, |access| access.ownership = None).await,
        Operation::GetPublicAccessBlock => settings::public_block(call),
        Operation::PutPublicAccessBlock => settings::set_public_block(call, payload).await,
        Operation::DeletePublicAccessBlock => settings::remove(call, |access| access.public_block = None).await,
        Operation::GetBucketCors => settings::cors(call),
        Operation::PutBucketCors => settings::set_cors(call, payload).await,
        Operation::DeleteBucketCors => settings::remove(call, |access| access.cors.clear()).await,

        Operation::GetBucketNotificationConfiguration => notifications::get(call),
        Operation::PutBucketNotificationConfiguration => notifications::put(call, payload).await,

        Operation::GetBucketEncryption => Err(Code::ServerSideEncryptionConfigurationNotFoundError.into()),
        Operation::PutBucketEncryption => Err(unsupported::encryption()),
        Operation::DeleteBucketEncryption => reply::Reply::no_content().empty(),

        Operation::ListBuckets | Operation::CreateBucket => unreachable!("answered above"),
    }
}
