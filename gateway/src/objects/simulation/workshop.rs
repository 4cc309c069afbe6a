//! Setting up one site after another in the same directory, with as little work as may be.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use tempfile::TempDir;

use super::client::OWNER;
use super::model::{PLAIN, VERSIONED};
use super::scenario::Settings;
use super::site::Site;
use crate::catalog::{Catalog, Location};
use crate::config::Config;
use crate::model::{Bucket, Versioning};
use crate::seams::machine::Machine;

/// Connections that close at the same moment may leave the log behind.
pub(super) const CATALOGUE: [&str; 2] = ["catalog.sqlite", "catalog.sqlite-wal"];

/// The schema and no site, which spares each new catalogue the migrations.
static SCHEMA: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let directory = scratch();
    let file = directory.path().join(CATALOGUE[0]);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { Catalog::open(Location::Sqlite(file.clone()), None).await.unwrap().close().await });
    rusqlite::Connection::open(&file).unwrap().execute("DELETE FROM site", []).unwrap();
    fs::read(file).unwrap()
});

/// Each site replaces the one that there was.
pub(super) struct Workshop {
    directory: TempDir,
}

fn scratch() -> TempDir {
    let memory = Path::new("/dev/shm");
    let has_room = rustix::fs::statvfs(memory).is_ok_and(|disk| disk.f_bavail * disk.f_frsize > 2 << 30);
    if has_room { TempDir::new_in(memory) } else { TempDir::new() }.unwrap()
}

impl Workshop {
    pub(super) fn new() -> Self {
        Self { directory: scratch() }
    }

    /// With two buckets and nothing else.
    pub(super) fn site(&self, settings: &Settings, seed: u64) -> Site {
        let site = self.new_site(settings, seed);
        let mut config = site.config.clone();
        config.libraries.clear();
        Site::new(config, site.machine.clone(), seed).boot(async |store| {
            store.create_bucket(PLAIN, OWNER, |_| {}).await.unwrap();
            let versioning = |bucket: &mut Bucket| bucket.versioning = Some(Versioning::Enabled);
            store.create_bucket(VERSIONED, OWNER, versioning).await.unwrap();
        });
        site
    }

    /// One that has never been started.
    pub(super) fn new_site(&self, settings: &Settings, seed: u64) -> Site {
        let root = self.directory.path();
        let mut config = Config::parse(&configuration(settings, root), root).unwrap();
        config.cache.path = root.join("cache");
        clear_catalogue(&config.data_dir);
        clear_cache(&config.cache.path);
        make_empty(&root.join("library"));
        let site = Site::new(config, Machine::new(root), seed);
        site.tell(format!("{settings:?}"));
        site
    }
}

fn configuration(settings: &Settings, root: &Path) -> String {
    let Settings {
        drives,
        copies,
        cartridges,
        cartridge_megabytes,
        cache_mebibytes,
        acknowledge_on_tape,
        repack_below,
        verifies_writes,
        ..
    } = settings;
    let wait = |waits: bool| if waits { "1h" } else { "0s" };
    let (migrate_after, keep_loaded) = (wait(!settings.eager), wait(settings.keeps_loaded));
    let (erase_after, library) = (wait(!settings.erases), root.join("library"));
    // The machine skips every wait, so the rate only decides that uploads outrun the drives.
    format!(
        "[cache]\ncapacity = '{cache_mebibytes} MiB'
         [policy]\ncopies = {copies}\nmigrate_after = '{migrate_after}'\nacknowledge_on_tape = {acknowledge_on_tape}
         [upkeep]\nerase_after = '{erase_after}'\nverify_after_write = {verifies_writes}\nrepack_below = {repack_below}
         [recall]\nmemory = '16 MiB'\nkeep_loaded = '{keep_loaded}'
         [[library]]\npath = {library:?}\ndrives = {drives}\ncartridges = {cartridges}
         capacity = '{cartridge_megabytes} MB'\ntime_scale = 0\nrate = '1 kB/s'"
    )
}

pub(super) fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path())
}

pub(super) fn make_empty(directory: &Path) {
    fs::remove_dir_all(directory).ok();
    fs::create_dir(directory).unwrap();
}

pub(super) fn clear_catalogue(data_dir: &Path) {
    make_empty(data_dir);
    fs::write(data_dir.join(CATALOGUE[0]), &*SCHEMA).unwrap();
}

fn is_shard(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().iter().all(u8::is_ascii_digit))
}

/// Those in its shards, and what lies beside them.
pub(super) fn cache_files(cache: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    children(cache).flat_map(|path| if is_shard(&path) { children(&path).collect() } else { vec![path] })
}

/// Leaves the empty shards.
pub(super) fn clear_cache(cache: &Path) {
    cache_files(cache).for_each(|path| fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap());
}
