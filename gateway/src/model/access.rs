//! Who may do what. `docs/access.md` explains the rules.

use serde::{Deserialize, Serialize};

/// The user of the root key.
pub const ROOT_USER: &str = "root";
/// The owner of what is written without a signature. No key can have this user.
pub const ANONYMOUS: &str = "anonymous";

/// A user's name also stands in ARNs, in grant headers and in policies' patterns, so it has none of their punctuation.
pub fn is_user_name(name: &str) -> bool {
    name.len() <= 64
        && name != ANONYMOUS
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte))
}

/// The default leaves a bucket to its owner alone.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BucketAccess {
    /// Absent if private.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acl: Option<Vec<Grant>>,
    /// The JSON text, as it was sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ownership: Option<Ownership>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub public_block: Option<PublicBlock>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cors: Vec<CorsRule>,
}

impl BucketAccess {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

/// One entry of a bucket's or an object's access control list.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub to: Grantee,
    pub permission: Permission,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grantee {
    User(String),
    /// Anyone, with or without a key.
    Everyone,
    /// Anyone who has a key.
    Authenticated,
    /// AWS's log delivery group, which has no members here.
    LogDelivery,
}

impl Grantee {
    pub fn is_public(&self) -> bool {
        matches!(self, Self::Everyone | Self::Authenticated)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Permission {
    Read,
    Write,
    ReadAcp,
    WriteAcp,
    FullControl,
}

/// Who owns an object that another user writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ownership {
    /// The bucket's owner, and no ACL counts.
    BucketOwnerEnforced,
    /// The bucket's owner, if the writer gives the ACL `bucket-owner-full-control`.
    BucketOwnerPreferred,
    ObjectWriter,
}

/// The names are those of S3's XML.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct PublicBlock {
    pub block_public_acls: bool,
    pub ignore_public_acls: bool,
    pub block_public_policy: bool,
    pub restrict_public_buckets: bool,
}

/// The names are those of S3's XML.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct CorsRule {
    #[serde(rename = "ID", skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    pub allowed_origin: Vec<String>,
    pub allowed_method: Vec<String>,
    pub allowed_header: Vec<String>,
    pub expose_header: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_age_seconds: Option<u32>,
}
