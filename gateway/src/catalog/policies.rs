//! How objects are kept. The rules are part of each bucket's record, so finding a key's policy takes no statement.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::lanes::Lane;
use crate::config::PolicyConfig;
use crate::model::{Bucket, DEFAULT_POOL, PolicyRule, ReplicaTarget};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Policy {
    /// Never 0.
    pub(crate) copies: u8,
    pools: Vec<String>,
    pub(crate) migrate_after: Duration,
    pub(crate) pack_below: u64,
    pub(crate) stub_size: u64,
    pub(crate) compression: bool,
    pub(crate) encryption: bool,
    pub(crate) pin: bool,
    pub(crate) acknowledge_on_tape: bool,
    pub(crate) replicate_to: Vec<ReplicaTarget>,
    pub(crate) replicate_deletions: bool,
}

impl Policy {
    fn overlay(&mut self, rule: &PolicyRule) {
        let migrate_after = rule.migrate_after_seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        self.copies = rule.copies.unwrap_or(self.copies).max(1);
        if let Some(pools) = &rule.pools {
            self.pools.clone_from(pools);
        }
        self.migrate_after = migrate_after.unwrap_or(self.migrate_after);
        self.pack_below = rule.pack_below_bytes.unwrap_or(self.pack_below);
        self.stub_size = rule.stub_size_bytes.unwrap_or(self.stub_size);
        self.compression = rule.compression.unwrap_or(self.compression);
        self.encryption = rule.encryption.unwrap_or(self.encryption);
        self.pin = rule.pin.unwrap_or(self.pin);
        self.acknowledge_on_tape = rule.acknowledge_on_tape.unwrap_or(self.acknowledge_on_tape);
        if let Some(targets) = &rule.replicate_to {
            self.replicate_to.clone_from(targets);
        }
        self.replicate_deletions = rule.replicate_deletions.unwrap_or(self.replicate_deletions);
    }

    /// Where a copy goes, counted from 1.
    pub(crate) fn lane(&self, copy: u8) -> Lane {
        let pool = self.pools.get(usize::from(copy).wrapping_sub(1)).map_or(DEFAULT_POOL, String::as_str);
        Lane::new(pool, copy, self.compression, self.encryption)
    }

    /// With every setting set.
    pub(crate) fn as_rule(&self) -> PolicyRule {
        PolicyRule {
            copies: Some(self.copies),
            pools: Some(self.lanes().map(|lane| lane.pool_name().to_owned()).collect()),
            migrate_after_seconds: Some(self.migrate_after.as_secs_f64()),
            pack_below_bytes: Some(self.pack_below),
            stub_size_bytes: Some(self.stub_size),
            compression: Some(self.compression),
            encryption: Some(self.encryption),
            pin: Some(self.pin),
            acknowledge_on_tape: Some(self.acknowledge_on_tape),
            replicate_to: Some(self.replicate_to.clone()),
            replicate_deletions: Some(self.replicate_deletions),
        }
    }

    pub(crate) fn lanes(&self) -> impl Iterator<Item = Lane> + '_ {
        (1..=self.copies).map(|copy| self.lane(copy))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Policies {
    default: Arc<Policy>,
}

impl Policies {
    pub(crate) fn new(config: &PolicyConfig) -> Self {
        let default = Policy {
            copies: config.copies.max(1),
            pools: Vec::new(),
            migrate_after: config.migrate_after,
            pack_below: config.pack_below,
            stub_size: config.stub_size,
            compression: config.compression,
            encryption: config.encryption,
            pin: false,
            acknowledge_on_tape: config.acknowledge_on_tape,
            replicate_to: Vec::new(),
            replicate_deletions: false,
        };
        Self { default: Arc::new(default) }
    }

    /// The configuration's policy, overlaid with the rule of each prefix of `key`, the shortest first.
    pub(crate) fn of(&self, bucket: &Bucket, key: &str) -> Arc<Policy> {
        let mut policy = Arc::clone(&self.default);
        for (_, rule) in bucket.policies.iter().filter(|(prefix, _)| key.starts_with(prefix.as_str())) {
            Arc::make_mut(&mut policy).overlay(rule);
        }
        policy
    }

    /// Whether a rule has a setting that is stored under this name.
    pub(crate) fn has_setting(&self, name: &str) -> bool {
        serde_json::to_value(self.default.as_rule()).is_ok_and(|rule| rule.get(name).is_some())
    }

    /// Every lane that a new object in the bucket may go to.
    pub(crate) fn lanes_of(&self, bucket: &Bucket) -> BTreeSet<Lane> {
        let prefixes = bucket.policies.keys().map(String::as_str).chain([""]);
        prefixes.flat_map(|prefix| self.of(bucket, prefix).lanes().collect::<Vec<_>>()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn each_setting_comes_from_the_longest_prefix_that_has_it() {
        let config = Config::parse("[policy]\nstub_size = \"1 KiB\"", std::path::Path::new("/")).unwrap();
        let policies = Policies::new(&config.policy);
        let rule = PolicyRule::default;
        let rules = [
            ("", PolicyRule { copies: Some(2), ..rule() }),
            ("a", PolicyRule { encryption: Some(true), pools: Some(vec!["near".into()]), ..rule() }),
            ("a/b", PolicyRule { copies: Some(3), compression: Some(false), ..rule() }),
        ];
        let bucket = Bucket { policies: rules.map(|(prefix, rule)| (prefix.into(), rule)).into(), ..Bucket::default() };
        let pools = |key| policies.of(&bucket, key).lanes().map(|lane| lane.pool).collect::<Vec<_>>().join(" ");

        assert_eq!(pools("b"), "default default");
        assert_eq!(pools("a/a"), "near+encrypted default+encrypted");
        assert_eq!(
            pools("a/b/c"),
            "near+encrypted+uncompressed default+encrypted+uncompressed default+encrypted+uncompressed"
        );
        assert_eq!(policies.of(&bucket, "a/b/c").stub_size, 1024);
        assert_eq!(policies.lanes_of(&bucket).len(), 7);
    }
}
