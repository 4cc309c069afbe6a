//! A request's body: decoded, held to its declared length, and checked against every digest that came with it.
//!
//! Data is handed out before it is verified, so that no chunk is ever buffered. Nothing read from a [`Payload`] may be
//! committed until [`Payload::finish`] has succeeded.

mod chunked;
mod declared;
mod hashing;
#[cfg(test)]
mod tests;

use std::error::Error;

use axum::body::Body;
use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use self::chunked::Decoder;
use self::declared::Declared;
use self::hashing::{Hashing, Input};
use super::auth::ChunkVerifier;
use super::server::TooSlow;
use super::{Code, Operation, S3Error, S3Result, xml};
use crate::model::{Checksum, ChecksumAlgorithm};

/// A body that is read whole may be this long unconditionally.
const SMALL_BODY_BYTES: usize = 64 << 10;
/// Bytes for all the larger ones together.
static WHOLE_BODY_BUDGET: Semaphore = Semaphore::const_new(64 << 20);

pub struct Payload {
    body: Body,
    ended: bool,
    declared: Declared,
    /// Present if the body is `aws-chunked`.
    decoder: Option<Decoder>,
    undecoded: Bytes,
    received: u64,
    most_bytes: Option<u64>,
    hashing: Hashing,
}

/// What a verified body came to.
#[derive(Debug, Clone, PartialEq)]
pub struct Digests {
    pub length: u64,
    pub md5: [u8; 16],
    /// In the algorithm that the client chose, or else that given to [`Payload::compute`].
    pub checksum: Option<Checksum>,
}

impl Digests {
    /// Without quotes.
    pub fn etag(&self) -> String {
        hex::encode(self.md5)
    }
}

impl Payload {
    /// Also takes `aws-chunked` out of `content-encoding`: it describes the transfer, not the object.
    pub(super) fn new(
        operation: Operation,
        headers: &mut HeaderMap,
        verifier: Option<ChunkVerifier>,
        body: Body,
    ) -> S3Result<Self> {
        let declared = Declared::read(operation, headers, verifier.is_some())?;
        declared::strip_aws_chunked(headers);
        let signed = declared.framing.is_some_and(|framing| framing.signed);
        Ok(Self {
            body,
            ended: false,
            decoder: declared.framing.map(Decoder::new),
            undecoded: Bytes::new(),
            received: 0,
            most_bytes: declared.length,
            hashing: Hashing::new(declared.sha256.is_some(), declared.algorithm, verifier.filter(|_| signed)),
            declared,
        })
    }

    /// The decoded length, which is enforced. Absent with `Transfer-Encoding: chunked` alone, or with no body at all.
    pub fn length(&self) -> Option<u64> {
        self.declared.length
    }

    /// The length, or for the file of a form a bound on it.
    pub fn most_bytes(&self) -> Option<u64> {
        self.most_bytes
    }

    pub(super) fn at_most(self, bytes: u64) -> Self {
        Self { most_bytes: Some(bytes), ..self }
    }

    /// The algorithm of the checksum that the client sent or will send in a trailer.
    pub fn checksum_algorithm(&self) -> Option<ChecksumAlgorithm> {
        self.declared.algorithm
    }

    /// Asks for a checksum even if the client sent none. Call it before reading.
    pub fn compute(&mut self, algorithm: ChecksumAlgorithm) -> S3Result<()> {
        match self.declared.algorithm.replace(algorithm) {
            Some(sent) if sent != algorithm => {
                Err(Code::InvalidRequest.because(format!("Expected a {algorithm} checksum, but got {sent}.")))
            }
            _ => self.hashing.set_algorithm(algorithm),
        }
    }

    /// The next bytes, never empty and not yet verified. The first call sends `100 Continue` if the client expects it.
    pub async fn next(&mut self) -> S3Result<Option<Bytes>> {
        while let Some(input) = self.next_input().await? {
            let Input::Data(data) = input else {
                self.hashing.push(input).await?;
                continue;
            };
            self.received += data.len() as u64;
            if self.declared.length.is_some_and(|length| self.received > length) {
                return Err(Code::IncompleteBody.because("The body is longer than its declared length."));
            }
            self.hashing.push(Input::Data(data.clone())).await?;
            return Ok(Some(data));
        }
        if self.declared.length.is_some_and(|length| self.received < length) {
            return Err(Code::IncompleteBody.because("The body is shorter than its declared length."));
        }
        Ok(None)
    }

    async fn next_input(&mut self) -> S3Result<Option<Input>> {
        loop {
            match &mut self.decoder {
                Some(decoder) => {
                    if let Some(input) = decoder.decode(&mut self.undecoded)? {
                        return Ok(Some(input));
                    }
                }
                None if !self.undecoded.is_empty() => {
                    return Ok(Some(Input::Data(std::mem::take(&mut self.undecoded))));
                }
                None => {}
            }
            if self.ended {
                return Ok(None);
            }
            match self.body.frame().await {
                Some(frame) => self.undecoded = frame.map_err(broken_off)?.into_data().unwrap_or_default(),
                None => self.ended = true,
            }
        }
    }

    /// Reads whatever is left, and verifies the length, the signatures and every digest.
    pub async fn finish(mut self) -> S3Result<Digests> {
        while self.next().await?.is_some() {}
        let trailer = self.decoder.map(Decoder::finish).transpose()?.unwrap_or_default();
        let sums = self.hashing.finish(&trailer).await?;
        self.declared.verify(&sums, &trailer)?;
        Ok(Digests { length: self.received, md5: sums.md5, checksum: sums.checksum })
    }

    /// The whole body, verified.
    pub async fn read_all(self, limit: usize) -> S3Result<Bytes> {
        self.read_within(limit, &WHOLE_BODY_BUDGET).await
    }

    async fn read_within(mut self, limit: usize, budget: &Semaphore) -> S3Result<Bytes> {
        let too_large = || Code::MaxMessageLengthExceeded.because(format!("The body is over {limit} bytes."));
        if self.length().is_some_and(|length| length > limit as u64) {
            return Err(too_large());
        }
        let busy = |_| Code::SlowDown.because("Too many large documents are on their way in.");
        let (mut whole, mut share) = (BytesMut::new(), budget.try_acquire_many(0).map_err(busy)?);
        while let Some(data) = self.next().await? {
            if whole.len() + data.len() > limit {
                return Err(too_large());
            }
            whole.extend_from_slice(&data);
            let more = whole.len().saturating_sub(SMALL_BODY_BYTES + share.num_permits());
            share.merge(budget.try_acquire_many(more as u32).map_err(busy)?);
        }
        self.finish().await?;
        Ok(whole.freeze())
    }

    /// The whole body, verified, which stays there to be read again.
    pub(super) async fn peek(&mut self, limit: usize) -> S3Result<Bytes> {
        let plain = |body: Bytes| Self::new(Operation::PutObject, &mut HeaderMap::new(), None, body.into());
        let whole = std::mem::replace(self, plain(Bytes::new())?).read_all(limit).await?;
        *self = plain(whole.clone())?;
        Ok(whole)
    }

    /// The body as the XML element `root`. An empty body is malformed.
    pub async fn xml<T: DeserializeOwned>(self, root: &str) -> S3Result<T> {
        xml::parse(root, &self.read_all(xml::MAX_BYTES).await?)
    }

    /// Like [`Self::xml`], where the body may be left out.
    pub async fn optional_xml<T: DeserializeOwned>(self, root: &str) -> S3Result<Option<T>> {
        let body = self.read_all(xml::MAX_BYTES).await?;
        (!body.is_empty()).then(|| xml::parse(root, &body)).transpose()
    }
}

fn broken_off(error: axum::Error) -> S3Error {
    let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
    let known = causes.find_map(|cause| match cause.is::<TooSlow>() {
        true => Some(Code::RequestTimeout.into()),
        false => cause.downcast_ref::<S3Error>().cloned(),
    });
    known.unwrap_or_else(|| Code::IncompleteBody.because("The body broke off before its end."))
}
