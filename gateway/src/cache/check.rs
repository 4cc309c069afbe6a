//! What the operator is told of the cache's directory, while it is in use.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::set_aside::{self, Strays};
use super::{Cache, CacheError, blocking};

const LONGEST_GLANCE: Duration = Duration::from_secs(10);

/// The folder of files that no record names.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SetAside {
    pub(crate) path: PathBuf,
    pub(crate) files: u64,
    pub(crate) bytes: u64,
}

impl Cache {
    pub(crate) async fn find_strays(&self, set_aside: bool, most_strangers: usize) -> Result<Strays, CacheError> {
        self.require_mounted().await?;
        set_aside::strays(&self.0.directory, Some(self.0.catalog.read()), set_aside, most_strangers).await
    }

    pub(crate) async fn set_aside(&self) -> Result<Option<SetAside>, CacheError> {
        let directory = self.0.directory.clone();
        let (files, bytes) = blocking(move || directory.measure_aside(usize::MAX)).await?;
        Ok((files > 0).then(|| SetAside { path: self.0.directory.aside(), files, bytes }))
    }

    /// Fails unless the cache is mounted and answers. Gives the folder of what is set aside, unless that is empty.
    pub(crate) async fn glance(&self) -> Result<Option<PathBuf>, CacheError> {
        let look = async {
            let (alone, directory) = (Arc::clone(&self.0.looking).lock_owned().await, self.0.directory.clone());
            blocking(move || {
                let _alone = alone;
                directory.require_mounted()?;
                Ok((directory.measure_aside(1)?.0 > 0).then(|| directory.aside()))
            })
            .await
        };
        let hung = |_| Err(CacheError::io(self.0.directory.root())(io::ErrorKind::TimedOut.into()));
        tokio::time::timeout(LONGEST_GLANCE, look).await.unwrap_or_else(hung)
    }
}
