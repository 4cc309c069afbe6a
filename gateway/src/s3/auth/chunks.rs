//! The chain of signatures in a streamed body. Each covers one chunk and the signature before it.

use sha2::{Digest, Sha256};

use super::v4::Signer;
use crate::s3::{Code, S3Result};

const SHA256_OF_NOTHING: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

pub struct ChunkVerifier {
    signer: Signer,
    previous: String,
    chunk: Sha256,
    intact: bool,
}

impl ChunkVerifier {
    pub(super) fn new(signer: Signer, request_signature: &str) -> Self {
        Self { signer, previous: request_signature.to_owned(), chunk: Sha256::new(), intact: true }
    }

    pub fn update(&mut self, data: &[u8]) {
        self.chunk.update(data);
    }

    pub fn end_chunk(&mut self, signature: &str) {
        let subject = format!("{}\n{SHA256_OF_NOTHING}\n{}", self.previous, hex::encode(self.chunk.finalize_reset()));
        self.intact &= self.signer.signed(&self.signer.string_to_sign("-PAYLOAD", &subject), signature);
        signature.clone_into(&mut self.previous);
    }

    pub fn finish(self, trailer: &[(String, String)], trailer_signature: Option<&str>) -> S3Result<()> {
        if !self.intact {
            return Err(Code::SignatureDoesNotMatch.because("The signature of a chunk does not match."));
        }
        if trailer.is_empty() && trailer_signature.is_none() {
            return Ok(());
        }
        let fields: String = trailer.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let subject = format!("{}\n{}", self.previous, hex::encode(Sha256::digest(fields)));
        let text = self.signer.string_to_sign("-TRAILER", &subject);
        if !self.signer.signed(&text, trailer_signature.unwrap_or_default()) {
            return Err(Code::SignatureDoesNotMatch.because("The signature of the trailer does not match."));
        }
        Ok(())
    }
}
