//! What the operator has asked of a bucket or a prefix.

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub const MOST_COPIES: u8 = 8;
/// The pool of the cartridges that were assigned to no other.
pub const DEFAULT_POOL: &str = "default";
const LONGEST_POOL_NAME: usize = 32;
const LARGEST_STUB_BYTES: u64 = 8 << 20;

/// A setting that is absent comes from the next shorter prefix, and in the end from the configuration.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PolicyRule {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copies: Option<u8>,
    /// The pool of copy 1, copy 2 and so on. Further copies go to the default pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pools: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migrate_after_seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pack_below_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stub_size_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<bool>,
    /// Whether the cache keeps the objects although tape has them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pin: Option<bool>,
    /// Whether a write is answered only once every copy is synced.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acknowledge_on_tape: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicate_to: Option<Vec<super::ReplicaTarget>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicate_deletions: Option<bool>,
}

impl PolicyRule {
    /// Says what is wrong with it.
    pub fn check(&self) -> Result<(), String> {
        let pools = self.pools.as_deref().unwrap_or_default();
        pools.iter().try_for_each(|pool| check_pool_name(pool))?;
        if self.copies.is_some_and(|copies| !(1..=MOST_COPIES).contains(&copies)) || pools.len() > MOST_COPIES.into() {
            return Err(format!("there can be from 1 to {MOST_COPIES} copies"));
        }
        if self.migrate_after_seconds.is_some_and(|seconds| Duration::try_from_secs_f64(seconds).is_err()) {
            return Err("the time before migration is negative or far too long".to_owned());
        }
        if self.stub_size_bytes.is_some_and(|bytes| bytes > LARGEST_STUB_BYTES) {
            return Err("a stub can have at most 8 MiB".to_owned());
        }
        Ok(())
    }
}

pub fn check_pool_name(name: &str) -> Result<(), String> {
    let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
    if (1..=LONGEST_POOL_NAME).contains(&name.len()) && name.bytes().all(is_plain) {
        return Ok(());
    }
    Err(format!("{name:?} is no name for a pool: use 1 to {LONGEST_POOL_NAME} lower-case letters, digits, - and _"))
}
