//! What the headers say about the body, and the check that it was true.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, HeaderValue};

use super::chunked::{Framing, Trailer};
use super::hashing::Sums;
use crate::model::ChecksumAlgorithm;
use crate::s3::auth::{CONTENT_SHA256, UNSIGNED_PAYLOAD};
use crate::s3::request::header;
use crate::s3::uri::parse_argument;
use crate::s3::{Code, Operation, S3Result, checksum};

#[derive(Default)]
pub struct Declared {
    pub length: Option<u64>,
    /// Present if the body is `aws-chunked`.
    pub framing: Option<Framing>,
    pub sha256: Option<[u8; 32]>,
    pub algorithm: Option<ChecksumAlgorithm>,
    md5: Option<[u8; 16]>,
    checksum: Claim,
}

/// Where the client put the value of its checksum.
#[derive(Default)]
enum Claim {
    #[default]
    Nowhere,
    Header(String),
    Trailer(ChecksumAlgorithm),
}

impl Declared {
    pub fn read(operation: Operation, headers: &HeaderMap, has_signature: bool) -> S3Result<Self> {
        let mut declared = Self::default();
        declared.read_form(header(headers, CONTENT_SHA256).unwrap_or(UNSIGNED_PAYLOAD))?;
        if declared.framing.is_some_and(|framing| framing.signed) && !has_signature {
            return Err(Code::InvalidRequest.because("Signed chunks need a request signed with Signature Version 4."));
        }
        declared.read_length(headers)?;
        if let Some(value) = header(headers, "content-md5") {
            let md5 = BASE64_STANDARD.decode(value).ok().and_then(|bytes| bytes.try_into().ok());
            declared.md5 = Some(md5.ok_or(Code::InvalidDigest)?);
        }
        // There, the checksum headers describe the finished object and not the body.
        if operation != Operation::CompleteMultipartUpload {
            declared.read_checksum(headers)?;
        }
        Ok(declared)
    }

    fn read_form(&mut self, form: &str) -> S3Result<()> {
        match form {
            UNSIGNED_PAYLOAD => {}
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => self.framing = Some(Framing { signed: false, trailer: true }),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" => self.framing = Some(Framing { signed: true, trailer: false }),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                self.framing = Some(Framing { signed: true, trailer: true });
            }
            digest => {
                let message = "x-amz-content-sha256 must be a SHA-256, UNSIGNED-PAYLOAD or a STREAMING form.";
                let digest = hex::FromHex::from_hex(digest).map_err(|_| Code::InvalidArgument.because(message))?;
                self.sha256 = Some(digest);
            }
        }
        Ok(())
    }

    fn read_length(&mut self, headers: &HeaderMap) -> S3Result<()> {
        const DECODED_LENGTH: &str = "x-amz-decoded-content-length";
        let number = |name| header(headers, name).map(|value| parse_argument::<u64>(name, value)).transpose();
        let (plain, decoded) = (number("content-length")?, number(DECODED_LENGTH)?);
        self.length = match (self.framing, plain, decoded) {
            (Some(_), _, None) => {
                return Err(Code::MissingContentLength.because(format!("A chunked body needs {DECODED_LENGTH}.")));
            }
            // Storing this body as it is would store its chunk framing.
            (None, Some(plain), Some(decoded)) if plain != decoded => {
                return Err(Code::InvalidRequest.because("A chunked body needs a STREAMING x-amz-content-sha256."));
            }
            _ => decoded.or(plain),
        };
        Ok(())
    }

    fn read_checksum(&mut self, headers: &HeaderMap) -> S3Result<()> {
        let invalid = |message: &'static str| Err(Code::InvalidRequest.because(message));
        match (checksum::from_headers(headers)?, header(headers, "x-amz-trailer")) {
            (Some(_), Some(_)) => return invalid("A request may have only one x-amz-checksum- value."),
            (Some((algorithm, value)), None) => {
                checksum::decode(algorithm, &value)?;
                (self.algorithm, self.checksum) = (Some(algorithm), Claim::Header(value));
            }
            (None, Some(_)) if !self.framing.is_some_and(|framing| framing.trailer) => {
                return invalid("x-amz-trailer needs an x-amz-content-sha256 that ends in -TRAILER.");
            }
            (None, Some(name)) => {
                let Some(algorithm) = checksum::algorithm_of_header(&name.to_ascii_lowercase())? else {
                    return invalid("x-amz-trailer must name one x-amz-checksum- value.");
                };
                (self.algorithm, self.checksum) = (Some(algorithm), Claim::Trailer(algorithm));
            }
            (None, None) => {}
        }
        if let Some(named) = header(headers, "x-amz-sdk-checksum-algorithm") {
            // An SDK names its default here even when the caller supplies a value in another algorithm.
            self.algorithm.get_or_insert(checksum::algorithm_named(named)?);
        }
        Ok(())
    }

    pub fn verify(&self, sums: &Sums, trailer: &Trailer) -> S3Result<()> {
        if self.sha256 != sums.sha256 {
            return Err(Code::XAmzContentSHA256Mismatch.into());
        }
        if self.md5.is_some_and(|md5| md5 != sums.md5) {
            return Err(Code::BadDigest.because("The Content-MD5 that you sent does not match the body."));
        }
        let claimed = match (&self.checksum, trailer.fields.as_slice()) {
            (Claim::Nowhere, []) => return Ok(()),
            (Claim::Header(value), []) => value,
            (Claim::Trailer(algorithm), [(name, value)]) if name == checksum::header_name(*algorithm) => value,
            _ => return Err(Code::MalformedTrailerError.into()),
        };
        match &sums.checksum {
            Some(actual) if actual.value == *claimed => Ok(()),
            _ => Err(Code::BadDigest.because("The x-amz-checksum- value that you sent does not match the body.")),
        }
    }
}

pub fn strip_aws_chunked(headers: &mut HeaderMap) {
    let is_framing = |coding: &str| coding.trim().eq_ignore_ascii_case("aws-chunked");
    let values = headers.get_all(CONTENT_ENCODING).iter().filter_map(|value| str::from_utf8(value.as_bytes()).ok());
    let (framing, others): (Vec<_>, Vec<_>) = values.flat_map(|value| value.split(',')).partition(|c| is_framing(c));
    if framing.is_empty() {
        return;
    }
    match HeaderValue::from_bytes(others.join(",").trim().as_bytes()) {
        Ok(value) if !value.is_empty() => headers.insert(CONTENT_ENCODING, value),
        _ => headers.remove(CONTENT_ENCODING),
    };
}
