//! The check that every request passes before its handler, and the operations that set the rules for it.

pub(super) mod acls;
pub(super) mod settings;

use super::call::Call;
use crate::catalog::versions::Entry;
use crate::model::Bucket;
use crate::objects::Governance;
use crate::s3::access::{Access, Action, Subject, Verdict};
use crate::s3::{Code, Operation, Payload, Request, S3Result};

pub(super) fn subject<'a>(key: &'a str, version_id: Option<&'a str>, entry: Option<&'a Entry>) -> Subject<'a> {
    Subject { key, version_id, version: entry.map(|entry| &entry.version) }
}

pub(super) async fn authorize(call: &Call<'_>, payload: &mut Payload) -> S3Result<()> {
    let request = call.request;
    let mut access = Access::new(request, &call.bucket)?;
    access.expect_owner("x-amz-expected-bucket-owner")?;
    let action = Action::of(request.operation, call.version_id().is_some()).ok_or(Code::AccessDenied)?;
    let subject = subject(&request.key, call.version_id(), call.entry.as_ref());
    access.inspect(payload).await?;
    match (request.operation, access.verdict(action, subject)) {
        // Each key is judged by itself, but a stranger is not worth reading megabytes of keys from.
        (Operation::DeleteObjects, verdict) if verdict == Verdict::Allowed || call.bucket.access.policy.is_some() => {
            return Ok(());
        }
        (_, Verdict::Allowed) => {}
        (Operation::AbortMultipartUpload | Operation::ListParts, Verdict::NotGranted)
            if is_uploader(call, &access).await => {}
        (_, verdict) => return Err(access.refusal(action, verdict)),
    }
    if request.user().is_none() && request.query.iter().any(|(name, _)| name.starts_with("response-")) {
        return Err(Code::InvalidRequest.because("Only a signed request may override a response's headers."));
    }
    authorize_headers(request, &access, action, subject)
}

async fn is_uploader(call: &Call<'_>, access: &Access<'_>) -> bool {
    let user = call.request.owner();
    // Where the bucket's owner owns every upload, the right to write the key has to tell.
    let may_write = || access.verdict(Action::PutObject, subject(&call.request.key, None, None)) == Verdict::Allowed;
    call.upload().await.is_ok_and(|upload| match call.bucket.access.ownership {
        Some(_) if upload.owner == call.bucket.owner => may_write(),
        _ => upload.owner == user,
    })
}

/// A header can do what would otherwise take a request of its own.
fn authorize_headers(request: &Request, access: &Access<'_>, action: Action, subject: Subject<'_>) -> S3Result<()> {
    if action != Action::PutObject {
        return Ok(());
    }
    for (name, value) in request.headers.iter().filter(|(_, value)| !value.is_empty()) {
        // A writer may set the ACL and the tags of its own object unless that is denied. A lock binds the owner too.
        let (action, needs_grant) = match name.as_str() {
            "x-amz-acl" if value == "private" => continue,
            name if name == "x-amz-acl" || name.starts_with("x-amz-grant-") => (Action::PutObjectAcl, false),
            "x-amz-tagging" => (Action::PutObjectTagging, false),
            "x-amz-object-lock-legal-hold" => (Action::PutObjectLegalHold, true),
            name if name.starts_with("x-amz-object-lock-") => (Action::PutObjectRetention, true),
            _ => continue,
        };
        match access.verdict(action, subject) {
            Verdict::Allowed => {}
            Verdict::NotGranted if !needs_grant => {}
            verdict => return Err(access.refusal(action, verdict)),
        }
    }
    Ok(())
}

/// `subject` is what a copy would read.
pub(super) fn authorize_source(request: &Request, bucket: &Bucket, subject: Subject<'_>) -> S3Result<()> {
    let access = Access::new(request, bucket)?;
    access.expect_owner("x-amz-source-expected-bucket-owner")?;
    let action = |operation| Action::of(operation, subject.version_id.is_some()).ok_or(Code::AccessDenied);
    access.require(action(Operation::GetObject)?, subject)?;
    let object = subject.version.and_then(|version| version.object.as_ref());
    let copies_tags =
        request.operation == Operation::CopyObject && request.header("x-amz-tagging-directive") != Some("REPLACE");
    if copies_tags && object.is_some_and(|object| !object.attributes.tags.is_empty()) {
        access.require(action(Operation::GetObjectTagging)?, subject)?;
    }
    Ok(())
}

/// Checks one key of a deletion, and tells whether governance retention holds against it.
pub(super) async fn authorize_deletion(
    call: &Call<'_>,
    access: &Access<'_>,
    key: &str,
    version_id: Option<&str>,
) -> S3Result<Governance> {
    let entry =
        if access.needs_version() { call.store.locate(&call.bucket.name, key, version_id).await?.entry } else { None };
    let subject = subject(key, version_id, entry.as_ref());
    access.require(if version_id.is_some() { Action::DeleteObjectVersion } else { Action::DeleteObject }, subject)?;
    Ok(governance(call.request, access, subject))
}

/// Some clients always ask to bypass retention. Without the right to, they can still change what is not locked.
pub(super) fn governance(request: &Request, access: &Access<'_>, subject: Subject<'_>) -> Governance {
    let asked = request.header("x-amz-bypass-governance-retention").is_some_and(|it| it.eq_ignore_ascii_case("true"));
    match asked && access.verdict(Action::BypassGovernanceRetention, subject) == Verdict::Allowed {
        true => Governance::Bypassed,
        false => Governance::Holds,
    }
}
