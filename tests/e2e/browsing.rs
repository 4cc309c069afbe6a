//! The operator's listings, queues and machine checks.

use serde_json::{Value, json};

use crate::harness::{Site, data, run, wait_for};

const NEVER_DUE: &str = "[policy]\nmigrate_after = '1 hour'\n";

/// The values of one field over every page of a listing, taken two at a time.
async fn paged(site: &Site, target: &str, list: &str, field: &str) -> Vec<Value> {
    let (mut found, mut after) = (Vec::new(), json!(""));
    while let Some(mark) = after.as_str() {
        let page = site.admin("GET", &format!("/api/v1{target}limit=2&after={mark}")).send().await.json();
        found.extend(page[list].as_array().unwrap().iter().map(|item| item[field].clone()));
        assert!(found.len() < 20, "the pages do not end");
        after = page["next"].clone();
    }
    found
}

#[tokio::test]
async fn listings_say_where_each_object_is_on_every_page() {
    let site = Site::running(NEVER_DUE).await;
    assert_eq!(site.cli(&["ls", "--json"]).await.json(), json!([]));
    for bucket in ["one", "two", "vault"] {
        site.create_bucket(bucket).await;
    }
    for (key, size) in [("a", 1000), ("b", 0), ("c", 0), ("d/e", 1000), ("gone", 1000)] {
        site.put("vault", key, &data(1, size)).await;
    }
    site.flush_and_evict().await;
    site.raw("DELETE", "/vault/gone").send().await;
    site.put("vault", "new", b"text").await;

    assert_eq!(paged(&site, "/buckets?", "buckets", "name").await, ["one", "two", "vault"]);
    assert_eq!(
        paged(&site, "/objects?bucket=vault&recursive=true&", "objects", "key").await,
        ["a", "b", "c", "d/e", "new"]
    );
    let listed = site.cli(&["ls", "s3://vault", "--json"]).await.json();
    let (folder, old, new) = (&listed[0], &listed[1], &listed[4]);
    assert_eq!(folder, &json!({"folder": "d/"}));
    assert!(old["on_tape"] == true && old["cached_bytes"] == 0, "{old}");
    assert!(new["on_tape"] == false && new["cached_bytes"] == 4 && new["barcodes"] == json!([]), "{new}");

    let barcode = old["barcodes"][0].as_str().unwrap();
    let mut held = paged(&site, &format!("/cartridges/{barcode}/contents?"), "objects", "key").await;
    held.sort_by_key(Value::to_string);
    assert_eq!(held, ["a", "b", "c", "d/e"]);
    assert!(site.cli(&["cartridge", "contents", barcode]).await.success().contains("s3://vault/d/e"));
    assert_eq!(site.cli(&["cartridge", "show", barcode, "--json"]).await.json()["state"], "open");
    assert!(site.cli(&["cartridge", "contents", "NOSUCH"]).await.failure().contains("no cartridge"));
    assert!(site.cli(&["ls", "s3://absent"]).await.failure().contains("no bucket"));
}

#[tokio::test]
async fn queues_expect_the_wait_for_migration_and_for_a_mount() {
    let mut site = Site::running(NEVER_DUE).await;
    site.create_bucket("vault").await;
    site.raw("PUT", "/vault/cold").header("x-amz-storage-class", "GLACIER").body(data(1, 5000)).send().await;
    let queues = async |site: &Site| site.cli(&["queues", "--json"]).await.json();
    let write = queues(&site).await["writes"][0].clone();
    assert!(write["bytes"] == 5000 && (3000..=3601).contains(&write["expected_seconds"].as_u64().unwrap()), "{write}");

    site.flush_and_evict().await;
    site.configure("[[library]]\nmount_time = '10 min'");
    site.restart().await;
    site.raw("POST", "/vault/cold?restore").body("<RestoreRequest><Days>1</Days></RestoreRequest>").send().await;
    let restore = wait_for("the restore to be queued", async || queues(&site).await["restores"].get(0).cloned()).await;
    assert!(
        restore["bytes"] == 5000 && restore["tier"] == "Standard" && restore["expected_seconds"] == 601,
        "{restore}"
    );
}

#[tokio::test]
async fn a_restore_from_a_cartridge_in_a_mail_slot_has_no_expected_time() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    site.put("vault", "key", &data(1, 100_000)).await;
    site.flush_and_evict().await;
    site.cli(&["cartridge", "eject", "TW0001L9"]).await.success();
    site.cli(&["restore", "s3://vault", "--no-wait"]).await.success();
    let first = async || site.cli(&["queues", "--json"]).await.json()["restores"].get(0).cloned();
    assert_eq!(wait_for("the restore to be queued", first).await["expected_seconds"], Value::Null);
    assert_eq!(site.metric("tapewell_cartridges").await, 7.0);
}

#[tokio::test]
async fn the_doctor_names_a_cache_that_cannot_be_used_and_leaves_nothing_behind() {
    let site = Site::stopped("[cache]\ncapacity = '900 PiB'");
    let finding = |report: &str, check: &str| {
        let findings: Vec<Value> = serde_json::from_str(report).unwrap();
        findings.into_iter().find(|finding| finding["check"] == check).unwrap()
    };
    let report = site.cli(&["doctor", "--quick", "--json"]).await.stdout;
    assert_ne!(finding(&report, "cache space")["verdict"], "ok");
    assert!(!site.data_dir().exists());

    let outcome = run(site.command(&["doctor", "--json"]).env("TAPEWELL_CACHE_PATH", "tapewell.toml/cache")).await;
    assert!(finding(&outcome.stdout, "cache space")["detail"].as_str().unwrap().contains("cannot write"));
    assert_eq!(outcome.code, Some(1));
}

#[tokio::test]
async fn an_exact_restore_leaves_longer_keys_on_tape() {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    for key in ["reel", "reel-2"] {
        site.put("vault", key, &data(1, 100_000)).await;
    }
    site.flush_and_evict().await;
    assert_eq!(site.cli(&["restore", "--exact", "s3://vault/reel", "--json"]).await.json()["objects"], 1);
    let listed = site.cli(&["ls", "s3://vault", "--json"]).await.json();
    assert!(listed[0]["restored_until"].is_string() && listed[1]["restored_until"].is_null(), "{listed}");
    assert!(site.cli(&["restore", "--exact", "s3://vault/ree"]).await.failure().contains("no object"));
}
