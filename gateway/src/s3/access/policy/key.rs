//! The condition keys that are supported.

/// Keys that are `s3:` and the name of a request header.
const HEADERS: &[&str] = &[
    "if-match",
    "if-none-match",
    "x-amz-acl",
    "x-amz-content-sha256",
    "x-amz-grant-full-control",
    "x-amz-grant-read",
    "x-amz-grant-read-acp",
    "x-amz-grant-write",
    "x-amz-grant-write-acp",
    "x-amz-metadata-directive",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
    "x-amz-website-redirect-location",
];

#[derive(Debug, Clone, PartialEq)]
pub enum Key {
    SourceIp,
    SecureTransport,
    CurrentTime,
    EpochTime,
    User,
    UserArn,
    Header(&'static str),
    Parameter(&'static str),
    Prefix,
    VersionId,
    CopySource,
    ExistingTag(String),
    RequestTag(String),
    RequestTagKeys,
    LockMode,
    LockUntil,
    LockDays,
    LegalHold,
}

impl Key {
    /// Whether it is about the tags or the lock that a request asks for.
    pub fn is_asked(&self) -> bool {
        use Key::{LegalHold, LockDays, LockMode, LockUntil, RequestTag, RequestTagKeys};
        matches!(self, RequestTag(_) | RequestTagKeys | LockMode | LockUntil | LockDays | LegalHold)
    }

    /// Case matters only in the name of a tag.
    pub fn parse(name: &str) -> Option<Self> {
        let (name, tag) = name.split_once('/').map_or((name, None), |(name, tag)| (name, Some(tag.to_owned())));
        Some(match (name.to_ascii_lowercase().as_str(), tag) {
            ("s3:existingobjecttag", Some(tag)) => Self::ExistingTag(tag),
            ("s3:requestobjecttag", Some(tag)) => Self::RequestTag(tag),
            (_, Some(_)) => return None,
            ("aws:sourceip", _) => Self::SourceIp,
            ("aws:securetransport", _) => Self::SecureTransport,
            ("aws:currenttime", _) => Self::CurrentTime,
            ("aws:epochtime", _) => Self::EpochTime,
            ("aws:username" | "aws:userid" | "aws:principalaccount", _) => Self::User,
            ("aws:principalarn", _) => Self::UserArn,
            ("aws:referer", _) => Self::Header("referer"),
            ("aws:useragent", _) => Self::Header("user-agent"),
            ("s3:prefix", _) => Self::Prefix,
            ("s3:delimiter", _) => Self::Parameter("delimiter"),
            ("s3:max-keys", _) => Self::Parameter("max-keys"),
            ("s3:versionid", _) => Self::VersionId,
            ("s3:x-amz-copy-source", _) => Self::CopySource,
            ("s3:requestobjecttagkeys", _) => Self::RequestTagKeys,
            ("s3:object-lock-mode", _) => Self::LockMode,
            ("s3:object-lock-retain-until-date", _) => Self::LockUntil,
            ("s3:object-lock-remaining-retention-days", _) => Self::LockDays,
            ("s3:object-lock-legal-hold", _) => Self::LegalHold,
            (other, _) => Self::Header(HEADERS.iter().find(|header| other.strip_prefix("s3:") == Some(header))?),
        })
    }
}
