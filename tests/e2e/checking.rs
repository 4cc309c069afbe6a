//! `tapewell check` and `tapewell catalog backup`.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;

use crate::harness::{MIB, Site, data};

const UNHURRIED: &str = "[policy]\nmigrate_after = '1h'";

async fn site() -> Site {
    let site = Site::running(UNHURRIED).await;
    site.create_bucket("vault").await;
    site
}

/// Stores an object that is large enough for a cache file of its own, and finds that.
async fn put_in_own_file(site: &Site, key: &str, size: usize) -> PathBuf {
    site.put("vault", key, &data(size as u64, size)).await;
    site.cache_files().into_iter().find(|file| fs::metadata(file).is_ok_and(|it| it.len() == size as u64)).unwrap()
}

#[tokio::test]
async fn check_sets_orphans_aside_and_leaves_all_else_alone() {
    let site = site().await;
    put_in_own_file(&site, "key", MIB).await;
    let (orphan, stranger) = (site.data_dir().join("cache/007/258"), site.data_dir().join("cache/007/notes"));
    fs::write(&orphan, [0; 2048]).unwrap();

    let dry_run = site.cli(&["check", "--dry-run"]).await;
    assert!(dry_run.stdout.contains("Problem: No record names 1 file of 2 KiB"), "{}", dry_run.stdout);
    assert!(dry_run.failure().contains("1 problem") && orphan.exists());
    assert_eq!(site.cli(&["check", "--json"]).await.json()["orphan_bytes"], 2048);
    let aside = site.data_dir().join("cache/set-aside");
    assert!(!orphan.exists() && aside.join("258").exists());
    fs::write(&orphan, [1; 1024]).unwrap();
    site.ok("check").await;
    let later = site.ok("check --data").await;
    assert!(later.contains("Set aside: 2 files of 3 KiB") && later.contains("agree, on 1 MiB"), "{later}");
    assert!(site.attention().await.contains("set-aside"));
    fs::remove_dir_all(aside).unwrap();
    assert!(!site.attention().await.contains("set-aside") && !site.ok("check").await.contains("Set aside"));

    fs::write(&stranger, "mine").unwrap();
    let outcome = site.cli(&["check"]).await;
    assert!(outcome.code == Some(1) && outcome.stdout.contains("notes") && stranger.exists());
    assert!(site.get("vault", "key").await == data(MIB as u64, MIB));
}

#[tokio::test]
async fn check_drops_damage_that_tape_can_replace_and_names_what_it_cannot() {
    let site = site().await;
    let (missing, rotten) =
        (put_in_own_file(&site, "missing", MIB).await, put_in_own_file(&site, "rotten", MIB + 1).await);
    site.cli(&["flush"]).await.success();
    let lost = put_in_own_file(&site, "lost", MIB + 2).await;
    fs::remove_file(missing).unwrap();
    fs::File::options().write(true).open(rotten).unwrap().write_all_at(b"rot", 5000).unwrap();

    let repaired = site.cli(&["check"]).await.success();
    assert!(repaired.contains("Repaired: \"s3://vault/missing\"") && !repaired.contains("rotten"), "{repaired}");
    assert!(site.cli(&["check", "--data"]).await.success().contains("Repaired: \"s3://vault/rotten\""));
    assert!(site.get("vault", "rotten").await == data(MIB as u64 + 1, MIB + 1));

    fs::write(lost, "cut short").unwrap();
    let outcome = site.cli(&["check"]).await;
    assert!(outcome.stdout.contains("Problem: \"s3://vault/lost\" is not on tape yet"), "{}", outcome.stdout);
    outcome.failure();
}

#[tokio::test]
async fn a_backup_taken_under_load_is_a_whole_catalogue_and_check_finds_nothing_meanwhile() {
    let mut site = Site::on_sqlite(UNHURRIED);
    site.start().await;
    site.create_bucket("vault").await;
    let (written, done) = (Cell::new(0), Cell::new(false));
    let object = |number: usize| data(number as u64, [100, 600_000][number % 2]);
    let write = async {
        while !done.get() && written.get() < 300 {
            site.put("vault", &format!("{:03}", written.get()), &object(written.get())).await;
            written.set(written.get() + 1);
        }
    };
    let back_up = async {
        while written.get() < 10 {
            let checked = site.cli(&["check", "--json"]).await.json();
            assert_eq!(checked["repaired"], serde_json::json!([]));
        }
        let before = written.get();
        let backup = site.cli(&["catalog", "backup", "saved.sqlite", "--json"]).await.json();
        done.set(true);
        (before, backup["versions"].as_u64().unwrap() as usize)
    };
    let ((), (before, saved)) = tokio::join!(write, back_up);
    assert!((before..=written.get()).contains(&saved));
    let backup = site.path().join("saved.sqlite");
    assert_eq!(fs::metadata(&backup).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(site.cli(&["catalog", "backup", "saved.sqlite"]).await.failure().contains("never replaces"));
    assert!(site.cli(&["catalog", "backup", "nowhere/x"]).await.failure().contains("cannot write nowhere/x"));

    site.stop().await;
    site.cli(&["catalog", "backup", "stopped.sqlite"]).await.success();
    site.lose_catalog();
    fs::copy(backup, site.data_dir().join("catalog.sqlite")).unwrap();
    site.start().await;
    assert_eq!(site.keys("vault").await.len(), saved);
    assert!(site.get("vault", &format!("{:03}", saved - 1)).await == object(saved - 1));
    site.cli(&["check", "--data"]).await.success();
}

#[tokio::test]
async fn a_backup_without_a_catalogue_makes_none() {
    let site = Site::on_sqlite("");
    assert!(site.cli(&["catalog", "backup", "saved.sqlite"]).await.failure().contains("there is no catalogue"));
    assert!(!site.data_dir().exists() && !site.path().join("saved.sqlite").exists());
}
