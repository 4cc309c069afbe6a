//! Signature Version 4, verified by signing the same canonical request.
//!
//! aws-sigv4 derives the key and computes the signature. The canonical request is built here, because that crate's
//! builder describes its own requests: it always signs `x-amz-date` and drops some headers that other clients sign.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use http::request::Parts;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::UNSIGNED_PAYLOAD;
use super::claim::{Claim, Scope};
use super::keys::Key;
use crate::model::Time;
use crate::s3::{Code, Query, S3Error, S3Result, uri};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";

pub struct Signer {
    signing_key: Arc<[u8]>,
    /// The second and third lines of every string to sign.
    time_and_scope: String,
}

impl Signer {
    pub fn new(key: &Key, scope: &Scope<'_>, time: Time) -> Self {
        let mut derived = key.derived.lock();
        derived.take_if(|(derived_for, _)| derived_for != scope.text);
        let (_, signing_key) = derived.get_or_insert_with(|| {
            let signing_key = generate_signing_key(&key.secret, UNIX_EPOCH + (time - Time(0)), scope.region, "s3");
            (scope.text.to_owned(), signing_key.as_ref().into())
        });
        let time_and_scope = format!("{}\n{}", time.timestamp().strftime(TIME_FORMAT), scope.text);
        Self { signing_key: signing_key.clone(), time_and_scope }
    }

    /// `kind` follows the algorithm's name, and `subject` follows the scope.
    pub fn string_to_sign(&self, kind: &str, subject: &str) -> String {
        format!("{ALGORITHM}{kind}\n{}\n{subject}", self.time_and_scope)
    }

    pub fn signed(&self, text: &str, signature: &str) -> bool {
        calculate_signature(&self.signing_key, text.as_bytes()).as_bytes().ct_eq(signature.as_bytes()).into()
    }

    pub fn verify_request(&self, parts: &Parts, query: &Query, claim: &Claim<'_>, payload_hash: &str) -> S3Result<()> {
        let attempt = |path: &str, payload_hash: &str| {
            let canonical = canonical_request(parts, path, query, claim, payload_hash);
            let text = self.string_to_sign("", &hex::encode(Sha256::digest(&canonical)));
            if self.signed(&text, claim.signature) { Ok(()) } else { Err((canonical, text)) }
        };
        let path = parts.uri.path();
        let Err((canonical, text)) = attempt(path, payload_hash) else { return Ok(()) };
        // A browser or proxy may have changed which characters are escaped since the path was signed.
        let standard_path = uri::encode_path(&uri::decode(path)?);
        if attempt(&standard_path, payload_hash).is_ok() {
            return Ok(());
        }
        // Some presigners sign a payload hash only as a header or parameter. It is checked all the same.
        if claim.lifetime.is_some() && attempt(path, UNSIGNED_PAYLOAD).is_ok() {
            return Ok(());
        }
        let error = S3Error::from(Code::SignatureDoesNotMatch).with_detail("StringToSign", text);
        Err(error.with_detail("CanonicalRequest", String::from_utf8_lossy(&canonical)))
    }
}

fn canonical_request(parts: &Parts, path: &str, query: &Query, claim: &Claim<'_>, payload_hash: &str) -> Vec<u8> {
    let signed_parameters = query.iter().filter(|(name, _)| *name != "X-Amz-Signature");
    let mut pairs: Vec<_> = signed_parameters.map(|(name, value)| (uri::encode(name), uri::encode(value))).collect();
    pairs.sort();
    let pairs: Vec<_> = pairs.into_iter().map(|(name, value)| name + "=" + &value).collect();
    let mut canonical = format!("{}\n{path}\n{}\n", parts.method, pairs.join("&")).into_bytes();
    for name in claim.signed_headers.split(';') {
        canonical.extend_from_slice(name.as_bytes());
        canonical.push(b':');
        for (index, value) in parts.headers.get_all(name).iter().enumerate() {
            let words = value.as_bytes().split(|byte| *byte == b' ').filter(|word| !word.is_empty());
            canonical.extend((index > 0).then_some(b','));
            for (index, word) in words.enumerate() {
                canonical.extend((index > 0).then_some(b' '));
                canonical.extend_from_slice(word);
            }
        }
        canonical.push(b'\n');
    }
    canonical.extend_from_slice(format!("\n{}\n{payload_hash}", claim.signed_headers).as_bytes());
    canonical
}
