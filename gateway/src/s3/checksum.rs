//! The `x-amz-checksum-*` algorithms, and the checksum of an object made of parts.

use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::CrcAlgorithm;
use http::HeaderMap;
use sha2::Digest;

use super::{Code, S3Result};
use crate::model::{Checksum, ChecksumAlgorithm, ChecksumKind, Part};

const ALGORITHMS: [ChecksumAlgorithm; 5] = {
    use ChecksumAlgorithm::{Crc32, Crc32c, Crc64nvme, Sha1, Sha256};
    [Crc32, Crc32c, Crc64nvme, Sha1, Sha256]
};
const HEADER_PREFIX: &str = "x-amz-checksum-";

/// The header that carries a value of this algorithm.
pub fn header_name(algorithm: ChecksumAlgorithm) -> &'static str {
    match algorithm {
        ChecksumAlgorithm::Crc32 => "x-amz-checksum-crc32",
        ChecksumAlgorithm::Crc32c => "x-amz-checksum-crc32c",
        ChecksumAlgorithm::Crc64nvme => "x-amz-checksum-crc64nvme",
        ChecksumAlgorithm::Sha1 => "x-amz-checksum-sha1",
        ChecksumAlgorithm::Sha256 => "x-amz-checksum-sha256",
    }
}

/// Reads a name such as `CRC32`, in either case.
pub fn algorithm_named(name: &str) -> S3Result<ChecksumAlgorithm> {
    name.to_ascii_uppercase().parse().map_err(|_| {
        let supported = ALGORITHMS.map(|algorithm| algorithm.to_string()).join(", ");
        Code::InvalidRequest.because(format!("The checksum algorithm {name:?} is not one of {supported}."))
    })
}

/// The algorithm whose value a header of this name carries, if it carries one.
pub(super) fn algorithm_of_header(name: &str) -> S3Result<Option<ChecksumAlgorithm>> {
    let suffix = name.strip_prefix(HEADER_PREFIX).filter(|suffix| !matches!(*suffix, "algorithm" | "mode" | "type"));
    suffix.map(algorithm_named).transpose()
}

/// The request's one `x-amz-checksum-<algorithm>` header, as sent.
pub fn from_headers(headers: &HeaderMap) -> S3Result<Option<(ChecksumAlgorithm, String)>> {
    let mut found = None;
    for (name, value) in headers {
        if let Some(algorithm) = algorithm_of_header(name.as_str())?
            && found.replace((algorithm, String::from_utf8_lossy(value.as_bytes()).into_owned())).is_some()
        {
            return Err(Code::InvalidRequest.because("A request may have only one x-amz-checksum- value."));
        }
    }
    Ok(found)
}

fn width(algorithm: ChecksumAlgorithm) -> usize {
    match algorithm {
        ChecksumAlgorithm::Crc32 | ChecksumAlgorithm::Crc32c => 4,
        ChecksumAlgorithm::Crc64nvme => 8,
        ChecksumAlgorithm::Sha1 => 20,
        ChecksumAlgorithm::Sha256 => 32,
    }
}

fn crc(algorithm: ChecksumAlgorithm) -> Option<CrcAlgorithm> {
    match algorithm {
        ChecksumAlgorithm::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
        ChecksumAlgorithm::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
        ChecksumAlgorithm::Crc64nvme => Some(CrcAlgorithm::Crc64Nvme),
        ChecksumAlgorithm::Sha1 | ChecksumAlgorithm::Sha256 => None,
    }
}

/// The bytes of a base64 value, which must be as long as the algorithm's.
pub(super) fn decode(algorithm: ChecksumAlgorithm, value: &str) -> S3Result<Vec<u8>> {
    let bytes = BASE64_STANDARD.decode(value).ok().filter(|bytes| bytes.len() == width(algorithm));
    bytes.ok_or_else(|| Code::InvalidRequest.because(format!("The value of {} is not valid.", header_name(algorithm))))
}

fn encode_crc(algorithm: ChecksumAlgorithm, crc: u64) -> String {
    BASE64_STANDARD.encode(&crc.to_be_bytes()[8 - width(algorithm)..])
}

pub struct Hasher {
    algorithm: ChecksumAlgorithm,
    state: State,
}

enum State {
    Crc(Box<crc_fast::Digest>),
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
}

impl Hasher {
    pub fn new(algorithm: ChecksumAlgorithm) -> Self {
        let state = match crc(algorithm) {
            Some(crc) => State::Crc(Box::new(crc_fast::Digest::new(crc))),
            None if algorithm == ChecksumAlgorithm::Sha1 => State::Sha1(sha1::Sha1::new()),
            None => State::Sha256(sha2::Sha256::new()),
        };
        Self { algorithm, state }
    }

    pub(super) fn is_crc(&self) -> bool {
        matches!(self.state, State::Crc(_))
    }

    pub fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::Crc(state) => crc_fast::Digest::update(state, data),
            State::Sha1(state) => state.update(data),
            State::Sha256(state) => state.update(data),
        }
    }

    pub fn finish(self) -> Checksum {
        let value = match self.state {
            State::Crc(state) => encode_crc(self.algorithm, crc_fast::Digest::finalize(&state)),
            State::Sha1(state) => BASE64_STANDARD.encode(state.finalize()),
            State::Sha256(state) => BASE64_STANDARD.encode(state.finalize()),
        };
        Checksum { algorithm: self.algorithm, kind: ChecksumKind::FullObject, value }
    }
}

/// The kind of checksum that a multipart upload gets, given the `x-amz-checksum-type` that it asked for.
pub fn multipart_kind(algorithm: ChecksumAlgorithm, asked: Option<ChecksumKind>) -> S3Result<ChecksumKind> {
    let (usual, other_allowed) = match algorithm {
        ChecksumAlgorithm::Crc64nvme => (ChecksumKind::FullObject, false),
        _ => (ChecksumKind::Composite, crc(algorithm).is_some()),
    };
    match asked {
        Some(kind) if kind != usual && !other_allowed => Err(unusable(algorithm, kind)),
        _ => Ok(asked.unwrap_or(usual)),
    }
}

fn unusable(algorithm: ChecksumAlgorithm, kind: ChecksumKind) -> super::S3Error {
    Code::InvalidRequest.because(format!("The checksum type {kind} cannot be used with {algorithm}."))
}

/// The checksum of an object from those of its parts, without reading data. Joining full-object CRCs takes some
/// arithmetic for each part, so call this off the async runtime when there are thousands.
pub fn of_parts(algorithm: ChecksumAlgorithm, kind: ChecksumKind, parts: &[Part]) -> S3Result<Checksum> {
    let value_of = |part: &Part| match &part.checksum {
        Some(value) => decode(algorithm, value),
        None => Err(Code::InvalidRequest.because(format!("Part {} has no {algorithm} checksum.", part.number))),
    };
    let value = match kind {
        ChecksumKind::Composite => {
            let mut hasher = Hasher::new(algorithm);
            for part in parts {
                hasher.update(&value_of(part)?);
            }
            format!("{}-{}", hasher.finish().value, parts.len())
        }
        ChecksumKind::FullObject => {
            let crc = crc(algorithm).ok_or_else(|| unusable(algorithm, kind))?;
            let mut whole = crc_fast::checksum(crc, &[]);
            for part in parts.iter().filter(|part| part.size > 0) {
                let next = value_of(part)?.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
                whole = crc_fast::checksum_combine(crc, whole, next, part.size);
            }
            encode_crc(algorithm, whole)
        }
    };
    Ok(Checksum { algorithm, kind, value })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(algorithm: ChecksumAlgorithm, data: &[u8]) -> String {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(data);
        hasher.finish().value
    }

    fn parts(algorithm: ChecksumAlgorithm, pieces: &[&[u8]]) -> Vec<Part> {
        let part = |(number, data): (u32, &&[u8])| Part {
            number,
            size: data.len() as u64,
            checksum: Some(sum(algorithm, data)),
        };
        (1..).zip(pieces).map(part).collect()
    }

    #[test]
    fn the_algorithms_give_their_published_check_values() {
        let expected = [
            "cbf43926",
            "e3069283",
            "ae8b14860a799888",
            "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
            "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225",
        ];
        let actual = ALGORITHMS.map(|algorithm| hex::encode(decode(algorithm, &sum(algorithm, b"123456789")).unwrap()));
        assert_eq!(actual, expected);
    }

    #[test]
    fn the_crcs_of_parts_join_into_the_crc_of_the_whole() {
        for algorithm in ALGORITHMS.into_iter().filter(|algorithm| crc(*algorithm).is_some()) {
            let parts = parts(algorithm, &[b"1234", b"5", b"6789", b""]);
            let joined = of_parts(algorithm, ChecksumKind::FullObject, &parts).unwrap();
            assert_eq!(joined.value, sum(algorithm, b"123456789"));
        }
    }

    #[test]
    fn a_composite_hashes_the_hashes_and_counts_them() {
        let algorithm = ChecksumAlgorithm::Sha256;
        let hashes = [sha2::Sha256::digest(b"ab"), sha2::Sha256::digest(b"c")].concat();
        let composite = of_parts(algorithm, ChecksumKind::Composite, &parts(algorithm, &[b"ab", b"c"])).unwrap();
        assert_eq!(composite.value, format!("{}-2", sum(algorithm, &hashes)));
    }
}
