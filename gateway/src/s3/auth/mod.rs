//! Who sent a request.

mod chunks;
mod claim;
mod form;
mod keys;
mod sign;
#[cfg(test)]
mod tests;
mod v2;
mod v4;

use http::request::Parts;
use sha2::{Digest, Sha256};

pub(super) use self::chunks::ChunkVerifier;
use self::claim::Claim;
use self::keys::Keyring;
pub use self::keys::{Identity, is_access_key};
pub use self::sign::sign;
use super::request::header;
use super::{Code, Query, S3Result};
use crate::catalog::CatalogError;
use crate::catalog::keys::KeyRecord;
use crate::model::Time;
use crate::objects::Store;

pub(super) const CONTENT_SHA256: &str = "x-amz-content-sha256";
pub(super) const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";

/// Verifies signatures, for S3 and the admin API alike. Clones share their keys.
#[derive(Clone)]
pub struct Authenticator {
    keys: Keyring,
    version_2: bool,
}

/// A request whose signature is good. Its body is still to be checked.
pub(super) struct Verified {
    pub identity: Identity,
    pub chunks: Option<ChunkVerifier>,
}

impl Authenticator {
    pub fn new(root_access_key: &str, root_secret_key: &str) -> Self {
        Self { keys: Keyring::new(root_access_key, root_secret_key), version_2: false }
    }

    /// Also knows the keys in the catalogue.
    pub fn with_keys_of(mut self, store: Store) -> Self {
        self.keys.store = Some(store);
        self
    }

    /// For S3 alone. The admin API never takes Signature Version 2.
    pub(super) fn with_version_2(self, version_2: bool) -> Self {
        Self { version_2, ..self }
    }

    pub(crate) fn root_access_key(&self) -> &str {
        &self.keys.root_access_key
    }

    /// No request that begins afterwards is accepted with this key. `None` if there is no such key.
    pub(crate) async fn revoke(&self, access_key: &str) -> Result<Option<KeyRecord>, CatalogError> {
        self.keys.revoke(access_key).await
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

    /// `None` if the request is not signed. `hosted_bucket` is the bucket, if the host names it.
    pub(super) async fn verify(
        &self,
        parts: &Parts,
        query: &Query,
        hosted_bucket: Option<&str>,
        now: Time,
    ) -> S3Result<Option<Verified>> {
        if let Some(claim) = v2::Claim::read(&parts.headers, query)? {
            self.allow_version_2(!parts.headers.contains_key("authorization"))?;
            let key = self.keys.find(claim.access_key).await?;
            claim.verify(&key, parts, query, hosted_bucket, now)?;
            return Ok(Some(Verified { identity: key.identity.clone(), chunks: None }));
        }
        let Some(claim) = Claim::read(&parts.headers, query)? else { return Ok(None) };
        let missing = || Code::InvalidRequest.because("The request needs an x-amz-content-sha256 header.");
        self.verify_claim(parts, query, &claim, claim.payload_hash.ok_or_else(missing)?, now).await.map(Some)
    }

    fn allow_version_2(&self, presigned: bool) -> S3Result<()> {
        match (self.version_2, presigned) {
            (true, _) => Ok(()),
            (false, true) => Err(Code::InvalidRequest.because(
                "Signature Version 2 is switched off. With boto3, presign with Config(signature_version=\"s3v4\").",
            )),
            // s3cmd changes to version 4 when it reads these very words.
            (false, false) => Err(Code::InvalidRequest.because(
                "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256.",
            )),
        }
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
