//! The handlers, a file for each family of operations.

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
mod put;
mod range;
mod reply;
mod restore;
mod tagging;
mod unsupported;
mod versioning;

use self::call::Call;
use super::{Code, Operation, Payload, Request, Response, S3Result};
use crate::objects::Store;

pub(super) async fn dispatch(store: &Store, request: &Request, payload: Payload) -> S3Result<Response> {
    unsupported::refuse_headers(request)?;
    match request.operation {
        Operation::ListBuckets => return buckets::list(store, request).await,
        Operation::CreateBucket => return buckets::create(store, request, payload).await,
        _ => {}
    }
    let call = &Call::open(store, request).await?;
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

        other => Err(Code::NotImplemented.because(format!("Tapewell does not implement {}.", other.name()))),
    }
}
