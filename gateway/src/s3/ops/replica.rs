//! The headers of replication.

use super::access;
use super::call::Call;
use super::reply::Reply;
use crate::model::{Id, REPLICA_HEADER, Version};
use crate::objects::ReplicationStatus;
use crate::s3::S3Result;
use crate::s3::access::{Access, Action};

/// The time of a write that another site's replication sends. It keeps the write from being replicated further, so it
/// takes a right of its own.
pub(super) fn stamp(call: &Call<'_>, key: &str) -> S3Result<Option<Id>> {
    let Some(stamp) = call.request.parsed_header(REPLICA_HEADER)? else { return Ok(None) };
    Access::new(call.request, &call.bucket)?.require(Action::ReplicateObject, access::subject(key, None, None))?;
    Ok(Some(Id(stamp)))
}

pub(super) async fn show(call: &Call<'_>, reply: Reply, version: &Version) -> S3Result<Reply> {
    let status = call.store.replication_status(&call.bucket, version).await?;
    let status = status.map(|status| match status {
        ReplicationStatus::Pending => "PENDING",
        ReplicationStatus::Completed => "COMPLETED",
        ReplicationStatus::Failed => "FAILED",
        ReplicationStatus::Replica => "REPLICA",
    });
    let stamp = version.object.as_ref().and_then(|object| object.attributes.replica);
    Ok(reply.optional("x-amz-replication-status", status).optional(REPLICA_HEADER, stamp))
}
