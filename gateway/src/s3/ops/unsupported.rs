//! Headers that ask for what Tapewell does not do. A client must never believe that it got encryption or a lock.

use crate::s3::{Code, Operation, Request, S3Result};

pub(super) fn refuse_headers(request: &Request) -> S3Result<()> {
    let writes = !matches!(request.operation, Operation::GetObject | Operation::HeadObject);
    for name in request.headers.keys().map(http::HeaderName::as_str) {
        let value = || request.header(name).unwrap_or_default();
        let feature = match name {
            "if-match" | "if-none-match" if writes => "conditional writes",
            _ if !name.starts_with("x-amz-") => continue,
            "x-amz-acl" if !matches!(value(), "" | "private" | "bucket-owner-full-control") => "ACLs",
            "x-amz-bucket-object-lock-enabled" if !value().eq_ignore_ascii_case("false") => "Object Lock",
            "x-amz-tagging" if !value().is_empty() => "tagging",
            "x-amz-mfa" => "MFA delete",
            "x-amz-expected-bucket-owner" | "x-amz-object-ownership" => "ownership controls",
            _ if name.contains("-server-side-encryption") && !name.starts_with("x-amz-meta-") => {
                "server-side encryption"
            }
            _ if name.starts_with("x-amz-object-lock-") => "Object Lock",
            _ if name.starts_with("x-amz-grant-") => "ACLs",
            _ if name.starts_with("x-amz-if-match-") => "conditional writes",
            _ => continue,
        };
        let error = Code::NotImplemented
            .because(format!("The header {name} needs {feature}, which Tapewell does not implement."));
        return Err(error.with_detail("Header", name));
    }
    Ok(())
}
