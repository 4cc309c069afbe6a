//! The handlers, a file for each family of operations.

mod body;
mod buckets;
mod call;
mod complete;
mod conditions;
mod delete;
mod draft;
mod elements;
mod errors;
mod get;
mod list;
mod multipart;
mod put;
mod range;
mod reply;
mod restore;
mod unsupported;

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

        Operation::GetObject | Operation::HeadObject => get::object(call).await,
        Operation::PutObject => put::object(call, payload).await,
        Operation::DeleteObject => delete::object(call).await,
        Operation::DeleteObjects => delete::objects(call, payload).await,
        Operation::RestoreObject => restore::object(call, payload).await,

        Operation::ListObjects | Operation::ListObjectsV2 => list::objects(call).await,
        Operation::ListMultipartUploads => list::uploads(call).await,

        Operation::CreateMultipartUpload => multipart::create(call).await,
        Operation::UploadPart => multipart::upload_part(call, payload).await,
        Operation::ListParts => multipart::list_parts(call).await,
        Operation::AbortMultipartUpload => multipart::abort(call).await,
        Operation::CompleteMultipartUpload => complete::upload(call, payload).await,

        other => Err(Code::NotImplemented.because(format!("Tapewell does not implement {}.", other.name()))),
    }
}
