//! How objects are kept.

use std::sync::Arc;
use std::time::Duration;

use super::{CatalogError, Db};
use crate::config::PolicyConfig;

pub(crate) const DEFAULT_POOL: &str = "default";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Policy {
    /// The pool of each copy, so never empty.
    pub(crate) pools: Vec<String>,
    pub(crate) migrate_after: Duration,
    pub(crate) pack_below: u64,
    pub(crate) stub_size: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Policies {
    default: Arc<Policy>,
}

impl Policies {
    pub(crate) fn new(config: &PolicyConfig) -> Self {
        let &PolicyConfig { copies, migrate_after, pack_below, stub_size } = config;
        let pools = vec![DEFAULT_POOL.to_owned(); usize::from(copies.max(1))];
        Self { default: Arc::new(Policy { pools, migrate_after, pack_below, stub_size }) }
    }

    /// The policy of a key, or with an empty key that of the bucket's own records.
    pub(crate) async fn of(&self, _db: &Db, _bucket: &str, _key: &str) -> Result<Arc<Policy>, CatalogError> {
        Ok(Arc::clone(&self.default))
    }
}
