//! XML elements that several operations share.

use serde::Serialize;

use crate::model::{Checksum, ChecksumAlgorithm, ChecksumKind};

#[derive(Serialize)]
pub(super) struct Owner<'a> {
    #[serde(rename = "ID")]
    id: &'a str,
    #[serde(rename = "DisplayName")]
    display_name: &'a str,
}

impl<'a> Owner<'a> {
    pub(super) fn named(user: &'a str) -> Self {
        Self { id: user, display_name: user }
    }
}

/// A checksum's value, in an element that is named after its algorithm. For a field called `$value`.
#[derive(Serialize)]
pub(super) enum ChecksumValue {
    #[serde(rename = "ChecksumCRC32")]
    Crc32(String),
    #[serde(rename = "ChecksumCRC32C")]
    Crc32c(String),
    #[serde(rename = "ChecksumCRC64NVME")]
    Crc64nvme(String),
    #[serde(rename = "ChecksumSHA1")]
    Sha1(String),
    #[serde(rename = "ChecksumSHA256")]
    Sha256(String),
    ChecksumType(String),
}

impl ChecksumValue {
    /// The element of a part, if it has a checksum.
    pub(super) fn of_part(algorithm: Option<ChecksumAlgorithm>, value: Option<&str>) -> Vec<Self> {
        let element = |(algorithm, value): (_, &str)| match algorithm {
            ChecksumAlgorithm::Crc32 => Self::Crc32(value.to_owned()),
            ChecksumAlgorithm::Crc32c => Self::Crc32c(value.to_owned()),
            ChecksumAlgorithm::Crc64nvme => Self::Crc64nvme(value.to_owned()),
            ChecksumAlgorithm::Sha1 => Self::Sha1(value.to_owned()),
            ChecksumAlgorithm::Sha256 => Self::Sha256(value.to_owned()),
        };
        algorithm.zip(value).map(element).into_iter().collect()
    }

    /// The value and the type of an object's checksum.
    pub(super) fn of_object(checksum: Option<&Checksum>) -> Vec<Self> {
        let mut elements = Self::of_part(checksum.map(|it| it.algorithm), checksum.map(|it| it.value.as_str()));
        elements.extend(checksum.map(|it| Self::ChecksumType(it.kind.to_string())));
        elements
    }
}

/// Which checksum an object or upload has, without its value. For a field called `$value`.
#[derive(Serialize)]
pub(super) enum ChecksumChoice {
    ChecksumAlgorithm(String),
    ChecksumType(String),
}

impl ChecksumChoice {
    pub(super) fn of(choice: Option<(ChecksumAlgorithm, ChecksumKind)>) -> Vec<Self> {
        let elements = |(algorithm, kind): (ChecksumAlgorithm, ChecksumKind)| {
            [Self::ChecksumAlgorithm(algorithm.to_string()), Self::ChecksumType(kind.to_string())]
        };
        choice.into_iter().flat_map(elements).collect()
    }
}
