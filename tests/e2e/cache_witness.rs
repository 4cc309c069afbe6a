//! What it takes for cached bytes to be given up, and what is said while only the cache has them.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde_json::json;

use crate::harness::{MIB, Site, data, error_code, small_library, wait_until};
use crate::multipart::{PART, Upload};

const UNHURRIED: &str = "[policy]\nmigrate_after = '1h'";

async fn site(cartridges: usize) -> Site {
    let site = Site::running(&small_library(1, cartridges, UNHURRIED)).await;
    site.create_bucket("vault").await;
    site
}

fn file_of(site: &Site, size: usize) -> PathBuf {
    site.cache_files().into_iter().find(|file| fs::metadata(file).is_ok_and(|it| it.len() == size as u64)).unwrap()
}

fn spoil(site: &Site, size: usize, offset: usize) {
    fs::File::options().write(true).open(file_of(site, size)).unwrap().write_all_at(b"spoilt", offset as u64).unwrap();
}

/// A site whose only cartridge has lost the object `a`, and which has none to repair it on.
async fn with_last_copy_in_the_cache() -> (Site, Vec<u8>) {
    let (site, body) = (site(1).await, data(1, MIB));
    site.put("vault", "a", &body).await;
    site.ok("flush").await;
    site.inject(&[site.bad_block("vault", "a", 1, 0).await]);
    site.refused("verify").await;
    (site, body)
}

/// Leaves a bare mount point, with the folders of a cache that was once made there. Gives where the cache is meanwhile.
fn unmount(site: &Site) -> PathBuf {
    let (cache, away) = (site.data_dir().join("cache"), site.path().join("away"));
    fs::rename(&cache, &away).unwrap();
    (0..251).for_each(|shard| fs::create_dir_all(cache.join(format!("{shard:03}"))).unwrap());
    away
}

fn mount(site: &Site, away: PathBuf) {
    assert_eq!(site.cache_files(), Vec::<PathBuf>::new(), "files were made in the bare mount point");
    fs::remove_dir_all(site.data_dir().join("cache")).unwrap();
    fs::rename(away, site.data_dir().join("cache")).unwrap();
}

#[tokio::test]
async fn a_node_without_its_mount_drops_nothing_that_tape_lacks_and_writes_nothing() {
    let (mut site, body) = with_last_copy_in_the_cache().await;
    let away = unmount(&site);
    assert!(site.raw("GET", "/vault/a").status().await >= 500);
    assert!(site.raw("PUT", "/vault/new").body(data(2, MIB)).status().await >= 500);
    assert!(site.refused("check").await.contains("not to be mounted"));
    assert!(site.attention().await.contains("not to be mounted"));
    site.stop().await;
    assert!(site.refused("serve").await.contains("mount its disk"));

    mount(&site, away);
    site.start().await;
    assert!(site.get("vault", "a").await == body);
    assert_eq!(site.json("damaged").await, json!([]));
}

#[tokio::test]
async fn work_that_a_lost_mount_held_up_goes_on_when_it_is_back() {
    let site = site(1).await;
    site.put("vault", "kept", &data(1, MIB)).await;
    site.put("vault", "deleted", &data(2, 2 * MIB)).await;
    let away = unmount(&site);
    site.raw("DELETE", "/vault/deleted").send().await;
    site.refused("evict --all").await;
    assert!(site.refused("flush").await.contains("could not be read"));

    mount(&site, away);
    wait_until("the copy", async || site.whereabouts("vault", "kept").await["on_tape"] == true).await;
    wait_until("the dead file's removal", async || site.cache_bytes_on_disk() == MIB).await;
}

#[tokio::test]
async fn only_check_takes_a_missing_file_for_lost() {
    let (site, body) = with_last_copy_in_the_cache().await;
    let (file, away) = (file_of(&site, MIB), site.path().join("away"));
    fs::rename(&file, &away).unwrap();
    assert_eq!(site.raw("GET", "/vault/a").status().await, 500);
    fs::rename(&away, &file).unwrap();
    assert!(site.get("vault", "a").await == body);

    fs::remove_file(file).unwrap();
    site.refused("check --dry-run").await;
    assert_eq!(site.json("damaged").await, json!([]));
    assert!(site.cli(&["check"]).await.stdout.contains("is damaged on tape"));
    assert_eq!(site.json("damaged").await[0]["key"], "a");
    let flushed = site.ok("flush").await;
    assert!(flushed.contains("Damaged") && !flushed.contains("Everything"), "{flushed}");
}

#[tokio::test]
async fn a_wrong_checksum_costs_only_its_chunk_whoever_finds_it() {
    for first in ["verify", "get", "check"] {
        let (site, body) = (site(3).await, data(1, 6 * MIB));
        site.put("vault", "a", &body).await;
        site.ok("flush").await;
        site.inject(&[site.bad_block("vault", "a", 1, 0).await]);
        spoil(&site, 6 * MIB, 5 * MIB);
        match first {
            "get" => assert!(site.get("vault", "a").await == body),
            "check" => assert!(site.ok("check --data").await.contains("Repaired")),
            _ => {}
        }
        site.refused("verify").await;
        site.ok("flush").await;
        assert_eq!(site.holders("vault", "a").await, ["TW0002L9"], "{first}");
        site.ok("evict --all").await;
        assert!(site.get("vault", "a").await == body, "{first}");
    }
}

#[tokio::test]
async fn an_object_that_is_partly_on_tape_is_mended_from_that_part() {
    let (mut site, body) = (site(1).await, data(1, 80 * MIB));
    site.put("vault", "a", &body).await;
    site.refused("flush").await;
    spoil(&site, 80 * MIB, 3 * MIB);
    assert!(site.get("vault", "a").await == body);

    site.configure(&small_library(1, 2, UNHURRIED));
    site.restart().await;
    site.flush_and_evict().await;
    assert!(site.get("vault", "a").await == body);
}

#[tokio::test]
async fn nothing_says_that_all_is_on_tape_until_the_repair_is() {
    let (mut site, _) = with_last_copy_in_the_cache().await;
    let state = async |site: &Site| {
        site.raw("HEAD", "/vault/a").send().await.header("x-tapewell-tape-state").unwrap().to_owned()
    };
    let refusal = site.refused("flush").await;
    assert!(refusal.contains("only the cache has") && refusal.contains("cartridge"), "{refusal}");
    assert!(site.ok("status").await.starts_with("Whole only in the cache"));
    let status = site.status().await;
    assert_eq!(
        (&status["upkeep"]["cache_only_bytes"], &status["attention"][0]["severity"]),
        (&json!(MIB), &json!("critical"))
    );
    assert!(site.ok("object s3://vault/a").await.contains("only the cache has"));
    assert_eq!(state(&site).await, "pending");

    site.configure(&small_library(1, 2, UNHURRIED));
    site.restart().await;
    site.ok("flush").await;
    assert_eq!(state(&site).await, "safe");
    assert!(site.ok("status").await.starts_with("Everything is on tape"));
}

#[tokio::test]
async fn a_flush_waits_for_what_a_lost_cartridge_held() {
    let site = site(2).await;
    site.put("vault", "a", &data(1, MIB)).await;
    site.ok("flush").await;
    site.ok("cartridge eject TW0001L9").await;
    site.take_away("TW0001L9");
    site.ok("repack --lost TW0001L9 --no-wait").await;
    wait_until("the repack", async || site.cartridge("TW0001L9").await["state"] != "open").await;
    site.ok("flush").await;
    assert_eq!(site.holders("vault", "a").await, ["TW0002L9"]);
}

#[tokio::test]
async fn a_part_that_is_gone_is_not_listed_and_completes_nothing() {
    let site = site(1).await;
    let (upload, body) = (Upload::start(&site, "a").await, data(1, 3 * PART + 1));
    let bodies = [&body[..PART], &body[PART..2 * PART + 1], &body[2 * PART + 1..]];
    let missing = upload.part(1, bodies[0]).await;
    fs::remove_file(file_of(&site, PART)).unwrap();
    let short = upload.part(2, bodies[1]).await;
    fs::write(file_of(&site, PART + 1), "short").unwrap();
    let sound = upload.part(3, bodies[2]).await;

    let listed = site.s3().list_parts().bucket("vault").key("a").upload_id(&upload.id).max_parts(1).send().await;
    assert_eq!(listed.unwrap().parts().iter().map(|part| part.part_number).collect::<Vec<_>>(), [Some(3)]);
    for gone in [&missing, &short] {
        assert_eq!(error_code(upload.completion(&[gone, &sound]).send().await), "InvalidPart");
    }
    assert_eq!(error_code(upload.completion(&[&sound]).send().await), "InvalidPart", "what is left is not the object");
    let again = [upload.part(1, bodies[0]).await, upload.part(2, bodies[1]).await];
    upload.completion(&[&again[0], &again[1], &sound]).send().await.unwrap();
    assert!(site.get("vault", "a").await == body);
}

#[tokio::test]
async fn a_cache_that_is_declared_lost_is_not_believed_in() {
    let mut site = site(1).await;
    site.put("vault", "written", &data(1, MIB)).await;
    site.put_as("GLACIER", "vault", "restored", &data(2, MIB)).await;
    site.ok("flush").await;
    site.ok("restore s3://vault/restored").await;
    site.put("vault", "staged", &data(3, 100)).await;
    Upload::start(&site, "written").await.part(1, &data(4, MIB)).await;
    site.kill().await;
    let cache = site.data_dir().join("cache");
    fs::remove_dir_all(&cache).unwrap();
    fs::create_dir(&cache).unwrap();
    fs::write(cache.join("format"), "").unwrap();

    site.start().await;
    let status = site.status().await;
    for member in ["used_bytes", "held_bytes", "staged_bytes"] {
        assert_eq!(status["cache"][member], 0, "{member}");
    }
    assert_eq!(status["stored_bytes"], 2 * MIB + 100);
    assert_eq!(site.json("damaged").await[0]["key"], "staged");
    site.refused("check").await;
    site.raw("DELETE", "/vault/restored").send().await;
    assert!(site.refused("flush").await.contains("could not be read"));
    assert!(site.get("vault", "written").await == data(1, MIB));

    site.put("vault", "staged", &data(3, 100)).await;
    site.ok("flush").await;
    site.ok("evict s3://vault/staged").await;
    assert_eq!(site.json("check --data").await["repaired"], json!([]));
}

#[tokio::test]
async fn an_older_catalogue_costs_none_of_the_bytes_that_came_after_it() {
    let mut site = Site::on_sqlite(UNHURRIED);
    site.start().await;
    site.create_bucket("vault").await;
    site.put("vault", "known", &data(1, 100)).await;
    site.ok("catalog backup old.sqlite").await;
    let later = [data(2, 100), data(3, MIB)];
    site.put("vault", "small", &later[0]).await;
    site.put("vault", "large", &later[1]).await;
    site.stop().await;
    site.lose_catalog();
    fs::copy(site.path().join("old.sqlite"), site.data_dir().join("catalog.sqlite")).unwrap();

    site.start().await;
    assert!(site.attention().await.contains("set-aside"));
    assert!(site.get("vault", "known").await == data(1, 100));
    site.flush_and_evict().await;
    let kept = fs::read_dir(site.data_dir().join("cache/set-aside")).unwrap();
    let kept: Vec<_> = kept.map(|file| fs::read(file.unwrap().path()).unwrap()).collect();
    assert!(later.iter().all(|body| kept.iter().any(|file| file.ends_with(body))));
}
