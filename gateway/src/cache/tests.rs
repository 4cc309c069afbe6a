//! Reconciling a catalogue with a cache that it does not match, on either database.

use std::fs;

use tempfile::TempDir;
use uuid::Uuid;

use super::*;
use crate::catalog::counters::{self, Counter};
use crate::catalog::tests::database_setting;
use crate::catalog::uploads::{self, UploadedPart};
use crate::catalog::{CatalogError, Location, blobs, cache_extents, check, damage};
use crate::config::Config;
use crate::model::{CHUNK_BYTES, Time};

const CHUNK: u64 = CHUNK_BYTES as u64;

struct Fixture {
    config: Config,
    catalog: Catalog,
    cache: Cache,
    _home: TempDir,
}

impl Fixture {
    async fn all() -> Vec<Self> {
        let mut all = Vec::new();
        for database in [String::new()].into_iter().chain(database_setting().await) {
            let _home = tempfile::tempdir().unwrap();
            let config = Config::parse(&format!("data_dir = '.'\n{database}"), _home.path()).unwrap();
            let catalog = Catalog::open(Location::of(&config), None).await.unwrap();
            let cache = Cache::open(&config.cache, "a", catalog.clone(), Policies::new(&config.policy)).await.unwrap();
            all.push(Self { config, catalog, cache, _home });
        }
        all
    }

    async fn stage(&self, body: Vec<u8>) -> Staged {
        let mut staging = self.cache.stage(body.len() as u64).await.unwrap();
        staging.write(body.into()).await.unwrap();
        staging.finish().await.unwrap()
    }

    async fn store(&self, size: u64) -> (Id, std::path::PathBuf) {
        let staged = self.stage(vec![7; size as usize]).await;
        let blob = self.catalog.write(async move |tx| staged.record(&tx).await).await.unwrap();
        let extents = cache_extents::of_all(self.catalog.read(), &[blob]).await.unwrap();
        (blob, self.cache.directory().path(extents[0].1.file))
    }

    async fn reconcile(&self) -> Reconciled {
        let reconciled = reconcile(&self.config.cache, &self.catalog, self.catalog.site()).await.unwrap();
        for (counter, term, rows) in check::counters() {
            let (counted, actual) = check::compare(self.catalog.read(), counter, term, &rows).await.unwrap();
            assert_eq!(counted, actual, "{counter:?}");
        }
        self.cache.require_mounted().await.unwrap();
        reconciled
    }

    async fn total(&self, counter: Counter) -> u64 {
        counters::totals(self.catalog.read()).await.unwrap().of(counter)
    }
}

#[tokio::test]
async fn the_catalogue_comes_to_claim_only_what_the_directory_has() {
    for it in Fixture::all().await {
        let ((whole, _), (short, short_file)) = (it.store(CHUNK).await, it.store(3 * CHUNK).await);
        let ((part, part_file), (deleted, _)) = (it.store(CHUNK).await, it.store(CHUNK).await);
        let prepare = async move |tx: crate::catalog::Tx| {
            let (etag, checksum_algorithm, checksum, source_blob, source_offset) = Default::default();
            let part = UploadedPart {
                number: 1,
                blob: part,
                size: CHUNK,
                etag,
                checksum_algorithm,
                checksum,
                modified: Time::now(),
                source_blob,
                source_offset,
            };
            uploads::put_part(&tx, Id(1), &part).await?;
            blobs::release(&tx, deleted).await?;
            Ok::<_, CatalogError>(())
        };
        it.catalog.write(prepare).await.unwrap();
        fs::remove_file(part_file).unwrap();
        fs::File::options().write(true).open(short_file).unwrap().set_len(2 * CHUNK - 1).unwrap();
        fs::write(it.cache.directory().path(Id(5)), "nobody's").unwrap();

        let first = it.reconcile().await;
        assert_eq!((first.set_aside_files, first.set_aside_bytes, first.dropped_parts), (1, 8, 1));
        assert_eq!(fs::read(first.set_aside_in.unwrap().join("5")).unwrap(), b"nobody's");
        let db = it.catalog.read();
        let extents = cache_extents::of_all(db, &[whole, short, part, deleted]).await.unwrap();
        let kept: Vec<_> = extents.into_iter().map(|(blob, extent)| (blob, extent.range)).collect();
        assert_eq!(kept, [(whole, 0..CHUNK), (short, 0..CHUNK)]);
        assert_eq!(damage::lost(db, Id(0), 9).await.unwrap(), [short]);
        assert_eq!(uploads::parts(db, Id(1), 0, 9).await.unwrap(), []);
        assert_eq!(it.total(Counter::StagedBytes).await, 2 * CHUNK);

        let second = it.reconcile().await;
        assert_eq!((second.set_aside_files, second.set_aside_in, second.dropped_parts), (0, None, 0));
    }
}

#[tokio::test]
async fn a_cache_that_is_gone_or_another_sites_holds_nothing_of_ours() {
    for it in Fixture::all().await {
        let (_, file) = it.store(CHUNK).await;
        Directory::new(&it.config.cache.path, Uuid::new_v4()).write_marker().unwrap();
        assert_eq!(it.reconcile().await.set_aside_bytes, CHUNK);
        assert!(!file.exists());
        assert_eq!(it.total(Counter::CacheBytes).await, 0);

        it.store(CHUNK).await;
        fs::remove_dir_all(&it.config.cache.path).unwrap();
        assert!(!looks_unmounted(&it.config.cache));
        fs::create_dir(&it.config.cache.path).unwrap();
        assert!(looks_unmounted(&it.config.cache));
        assert_eq!(it.reconcile().await.set_aside_files, 0);
        assert_eq!(it.total(Counter::CacheBytes).await, 0);
        assert!(!looks_unmounted(&it.config.cache));
    }
}

#[tokio::test]
async fn an_open_segment_is_set_aside_if_it_has_more_than_the_catalogue_names() {
    for has_more in [false, true] {
        for it in Fixture::all().await {
            let (named, file) = it.store(100).await;
            if has_more {
                it.stage(b"acknowledged later".to_vec()).await;
            }
            let folder = it.reconcile().await.set_aside_in;
            let kept = folder.map(|folder| fs::read(folder.join(file.file_name().unwrap())).unwrap());
            assert_eq!(kept.map(|bytes| bytes[100..].starts_with(b"acknowledged later")), has_more.then_some(true));
            assert!(
                it.cache.find_faults(&[named], true).await.is_ok_and(|(bad, bytes)| bad.is_empty() && bytes == 100)
            );
        }
    }
}
