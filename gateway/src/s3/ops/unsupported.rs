//! Headers that ask for what Tapewell does not do. A client must never believe that it got encryption.

use crate::s3::{Code, Operation, Request, S3Error, S3Result};

const MANAGED: &str = "x-amz-server-side-encryption";

pub(super) fn encryption() -> S3Error {
    Code::NotImplemented.because("Tapewell does not implement server-side encryption. Encrypt on the client.")
}

pub(super) fn refuse_headers(request: &Request) -> S3Result<()> {
    if request.headers.contains_key("x-amz-mfa") {
        return Err(Code::NotImplemented.because("Tapewell does not implement MFA delete."));
    }
    let asks = |name: &&str| name.starts_with(MANAGED) || name.starts_with("x-amz-copy-source-server-side-encryption");
    let Some(name) = request.headers.keys().map(|name| name.as_str()).find(asks) else { return Ok(()) };
    let error = match (request.operation, fault(request)) {
        (Operation::GetObject | Operation::HeadObject | Operation::GetObjectAttributes, _) => {
            Code::InvalidRequest.because("The object is not encrypted, so encryption headers do not apply to it.")
        }
        (_, Some(fault)) => Code::InvalidArgument.because(fault),
        (_, None) => encryption(),
    };
    Err(error.with_detail("Header", name))
}

/// Why AWS would refuse these headers too.
fn fault(request: &Request) -> Option<&'static str> {
    let has = |suffix: &str| request.headers.contains_key(format!("{MANAGED}-{suffix}"));
    let customer = ["customer-algorithm", "customer-key", "customer-key-md5"].map(has);
    match request.header(MANAGED) {
        Some(_) if customer.contains(&true) => Some("A request cannot ask for both a customer's key and the server's."),
        _ if customer.contains(&true) && customer.contains(&false) => {
            Some("A customer's key needs all of its algorithm, key and key-MD5 headers.")
        }
        Some("aws:kms" | "aws:kms:dsse") => None,
        Some("AES256") | None => has("aws-kms-key-id").then_some("A KMS key id needs the method aws:kms."),
        Some(_) => Some("The encryption method is not known."),
    }
}
