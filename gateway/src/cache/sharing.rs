//! What nodes need in order to share one cache.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::Cache;
use crate::catalog::blobs;
use crate::model::Id;

const PINS_INTERVAL: Duration = Duration::from_millis(500);

/// An empty file that each start of a node leaves in the cache. Another node that cannot see it has another directory,
/// be it an empty mount point or yesterday's copy. Every method blocks.
#[derive(Debug, Clone)]
pub(crate) struct Footprint {
    directory: PathBuf,
    stem: String,
    incarnation: Id,
}

impl Footprint {
    pub(crate) fn new(cache: &Path, site: Uuid, node: &str, incarnation: Id) -> Self {
        Self { directory: cache.join("nodes"), stem: format!("{site}+{node}+"), incarnation }
    }

    fn path(&self, incarnation: Id) -> PathBuf {
        self.directory.join(format!("{}{incarnation}", self.stem))
    }

    /// The starts of this node that have left one.
    fn incarnations(&self) -> io::Result<Vec<Id>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.directory)? {
            let name = entry?.file_name();
            found.extend(name.to_str().and_then(|name| name.strip_prefix(&self.stem)?.parse().ok()).map(Id));
        }
        Ok(found)
    }

    pub(crate) fn exists(&self) -> io::Result<bool> {
        self.path(self.incarnation).try_exists()
    }

    /// That of a later start counts too, since a catalogue that has gone back does not know of it.
    pub(crate) fn is_or_was_there(&self) -> io::Result<bool> {
        Ok(self.directory.try_exists()? && self.incarnations()?.iter().any(|it| *it >= self.incarnation))
    }

    pub(crate) fn leave(&self) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.directory)?;
        File::create(self.path(self.incarnation))?.sync_all()?;
        self.directory.ancestors().take(3).try_for_each(|directory| File::open(directory)?.sync_all())
    }

    /// Removes those of the node's other starts.
    pub(crate) fn sweep(&self) -> io::Result<()> {
        let mut others = self.incarnations()?.into_iter().filter(|it| *it != self.incarnation);
        others.try_for_each(|it| fs::remove_file(self.path(it)))
    }
}

impl Cache {
    /// Other nodes cannot see this one's pins, so it keeps the deleted blobs that it is reading looking newly deleted.
    pub(crate) async fn share_pins(self, stop: CancellationToken) {
        let catalog = &self.0.catalog;
        while stop.run_until_cancelled(tokio::time::sleep(PINS_INTERVAL)).await.is_some() {
            let pinned: Vec<Id> = self.0.pins.lock().keys().copied().collect();
            if !pinned.is_empty() && !catalog.fence().patience().is_zero() {
                let renewed = catalog.write(move |tx| async move { blobs::put_off_purge(&tx, &pinned).await });
                stop.run_until_cancelled(renewed).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_start_of_the_same_node_vouches_for_the_cache() {
        let cache = tempfile::tempdir().unwrap();
        let footprint = |node, incarnation| Footprint::new(cache.path(), Uuid::nil(), node, Id(incarnation));
        assert!(!footprint("a", 5).is_or_was_there().unwrap());
        footprint("a", 10).leave().unwrap();
        let seen = [("a", 5), ("a", 10), ("a", 11), ("b", 5)]
            .map(|(node, start)| footprint(node, start).is_or_was_there().unwrap());
        assert_eq!(seen, [true, true, false, false]);
    }
}
