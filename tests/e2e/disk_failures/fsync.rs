use std::fs;
use std::path::PathBuf;

use tokio::process::Command;

use crate::harness::{MIB, Site, data, run};

async fn site_with_failing_fsync() -> Site {
    let mut site = Site::on_sqlite("[policy]\nmigrate_after = '1h'");
    let (source, library) = (site.path().join("failing_fsync.c"), site.path().join("failing_fsync.so"));
    fs::write(&source, include_str!("failing_fsync.c")).unwrap();
    run(Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([&library, &source])).await.success();
    site.set_variable("LD_PRELOAD", library.to_str().unwrap());
    site.set_variable("FAILING_FSYNC", trigger(&site).to_str().unwrap());
    site.start().await;
    site.create_bucket("vault").await;
    site
}

fn trigger(site: &Site) -> PathBuf {
    site.path().join("failing-fsync")
}

#[tokio::test]
async fn a_failed_fsync_of_the_cache_or_the_catalogue_fails_the_put() {
    let mut site = site_with_failing_fsync().await;
    site.put("vault", "key", b"first").await;
    for (files, size) in [("*/cache/*", 100), ("*/cache/*", 3 * MIB), ("*-wal", 100), ("*-wal", 3 * MIB)] {
        // A write to the catalogue that is still on its way would take the failure, as would the purge of what was overwritten.
        site.restart().await;
        site.put("vault", "neighbour", b"in the same segment").await;
        site.cli(&["evict", "--all"]).await.success();
        fs::write(trigger(&site), files).unwrap();
        let reply = site.raw("PUT", "/vault/key").body(data(1, size)).send().await;
        assert_eq!(reply.error(), (500, "InternalError"), "{size} bytes, with {files} failing");
        assert!(!trigger(&site).exists());

        site.put("vault", "next", &data(2, size)).await;
        assert_eq!(site.get("vault", "key").await, b"first");
        assert_eq!(site.get("vault", "next").await, data(2, size));
    }
    site.kill().await;
    site.start().await;
    assert_eq!(site.get("vault", "key").await, b"first");
    assert_eq!(site.get("vault", "neighbour").await, b"in the same segment");
    site.cli(&["check", "--data", "--dry-run"]).await.success();
}

#[tokio::test]
async fn a_failed_checkpoint_stops_the_server_and_the_next_start_recovers_from_the_log() {
    let mut site = site_with_failing_fsync().await;
    fs::write(trigger(&site), "*/catalog.sqlite").unwrap();
    let (client, note, mut acknowledged) = (site.s3(), "x".repeat(2000), Vec::new());
    for number in 0..5000 {
        let key = format!("{number:04}{}", "k".repeat(1000));
        if client.put_object().bucket("vault").key(&key).metadata("note", &note).send().await.is_err() {
            break;
        }
        acknowledged.push(key);
    }
    assert!(acknowledged.len() < 5000, "the server went on after the failure");
    assert_eq!(site.wait_for_exit().await.code(), Some(1));
    assert!(site.log().contains("the catalogue's disk failed"), "{}", site.log());

    site.start().await;
    assert!(site.keys("vault").await.starts_with(&acknowledged));
    site.cli(&["check", "--dry-run"]).await.success();
}
