//! Who sent a request.

mod chunks;
mod claim;
mod keys;
mod sign;
#[cfg(test)]
mod tests;
mod v4;

use http::request::Parts;
use sha2::{Digest, Sha256};

pub(super) use self::chunks::ChunkVerifier;
use self::claim::Claim;
pub use self::keys::Identity;
use self::keys::Keyring;
pub use self::sign::{SignError, sign};
use super::request::header;
use super::{Code, Query, S3Result};
use crate::model::Time;

pub(super) const CONTENT_SHA256: &str = "x-amz-content-sha256";
pub(super) const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";

/// Verifies signatures, for S3 and the admin API alike. Clones share their keys.
#[derive(Clone)]
pub struct Authenticator {
    keys: Keyring,
}

/// A request whose signature is good. Its body is still to be checked.
pub(super) struct Verified {
    pub identity: Identity,
    pub chunks: Option<ChunkVerifier>,
}

impl Authenticator {
    pub fn new(root_access_key: &str, root_secret_key: &str) -> Self {
        Self { keys: Keyring::new(root_access_key, root_secret_key) }
    }

    /// Verifies a request whose body is in memory. The signature must cover the body, if there is one.
    pub async fn verify_whole(&self, parts: &Parts, body: &[u8]) -> S3Result<Identity> {
        let query = Query::parse(parts.uri.query().unwrap_or_default())?;
        let claim = Claim::read(&parts.headers, &query)?;
        let claim = claim.ok_or_else(|| Code::AccessDenied.because("The request is not signed."))?;
        let actual = hex::encode(Sha256::digest(body));
        let declared = claim.payload_hash.unwrap_or(&actual);
        let verified = self.verify_claim(parts, &query, &claim, declared, Time::now()).await?;
        if declared.eq_ignore_ascii_case(&actual) || body.is_empty() && declared == UNSIGNED_PAYLOAD {
            Ok(verified.identity)
        } else {
            Err(Code::XAmzContentSHA256Mismatch.into())
        }
    }

    /// `None` if the request is not signed.
    pub(super) async fn verify(&self, parts: &Parts, query: &Query, now: Time) -> S3Result<Option<Verified>> {
        let Some(claim) = Claim::read(&parts.headers, query)? else { return Ok(None) };
        let missing = || Code::InvalidRequest.because("The request needs an x-amz-content-sha256 header.");
        self.verify_claim(parts, query, &claim, claim.payload_hash.ok_or_else(missing)?, now).await.map(Some)
    }

    async fn verify_claim(
        &self,
        parts: &Parts,
        query: &Query,
        claim: &Claim<'_>,
        payload_hash: &str,
        now: Time,
    ) -> S3Result<Verified> {
        let key = self.keys.find(claim.scope.access_key).await?;
        let token = header(&parts.headers, "x-amz-security-token").or(query.get("X-Amz-Security-Token"));
        if token.is_some_and(|token| !token.is_empty()) {
            return Err(Code::InvalidToken.into());
        }
        claim.check_time(now)?;
        claim.check_coverage(&parts.headers)?;
        let signer = v4::Signer::new(&key, &claim.scope, claim.time);
        signer.verify_request(parts, query, claim, payload_hash)?;
        Ok(Verified { identity: key.identity.clone(), chunks: Some(ChunkVerifier::new(signer, claim.signature)) })
    }
}
