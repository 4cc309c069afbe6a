//! Headers that ask for what Tapewell does not do. A client must never believe that it got encryption.

use crate::s3::{Code, Request, S3Result};

pub(super) fn refuse_headers(request: &Request) -> S3Result<()> {
    for name in request.headers.keys().map(http::HeaderName::as_str) {
        let value = || request.header(name).unwrap_or_default();
        let feature = match name {
            _ if !name.starts_with("x-amz-") => continue,
            "x-amz-acl" if !matches!(value(), "" | "private" | "bucket-owner-full-control") => "ACLs",
            "x-amz-mfa" => "MFA delete",
            "x-amz-expected-bucket-owner" | "x-amz-object-ownership" => "ownership controls",
            _ if name.contains("-server-side-encryption") && !name.starts_with("x-amz-meta-") => {
                "server-side encryption"
            }
            _ if name.starts_with("x-amz-grant-") => "ACLs",
            _ => continue,
        };
        let error = Code::NotImplemented
            .because(format!("The header {name} needs {feature}, which Tapewell does not implement."));
        return Err(error.with_detail("Header", name));
    }
    Ok(())
}
