//! What put, get, restore and delete mean, free of HTTP.

pub(crate) mod archive_class;
mod buckets;
mod commit;
pub(crate) mod condition;
mod error;
mod key_write;
mod lookup;
pub(crate) mod multipart;
mod remove;
pub(crate) mod token;

use std::sync::Arc;

pub(crate) use commit::Draft;
pub use error::ObjectError;
pub(crate) use remove::{Deleted, Deletion};

use crate::cache::{Cache, CacheError};
use crate::catalog::policies::Policies;
use crate::catalog::{Catalog, Location};
use crate::config::Config;

/// A running site. Clones share it.
#[derive(Clone)]
pub struct Store(Arc<Parts>);

pub struct Parts {
    catalog: Catalog,
    cache: Cache,
    policies: Policies,
}

impl std::ops::Deref for Store {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0
    }
}

impl Store {
    pub async fn open(config: &Config) -> Result<Self, CacheError> {
        let location = match &config.database {
            Some(url) => Location::Postgres(url.clone()),
            None => Location::Sqlite(config.data_dir.join("catalog.sqlite")),
        };
        let catalog = Catalog::open(location, None).await?;
        let policies = Policies::new(&config.policy);
        let cache = Cache::open(&config.cache, &config.node, catalog.clone(), policies.clone()).await?;
        Ok(Self(Arc::new(Parts { catalog, cache, policies })))
    }
}
