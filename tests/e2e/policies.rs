//! Policies by bucket and prefix.

use serde_json::json;

use crate::harness::{MIB, Site, data, small_library, wait_until};

async fn site(config: &str) -> Site {
    let site = Site::running(config).await;
    site.create_bucket("vault").await;
    site
}

#[tokio::test]
async fn settings_are_inherited_shown_unset_and_checked() {
    let mut site = site(&small_library(2, 4, "")).await;
    site.ok("policy set s3://vault --copies 2 --migrate-after 2h").await;
    site.ok("policy set s3://vault/logs/ --copies 1 --stub-size 1KiB --compression off").await;
    site.restart().await;

    let effective = site.json("policy show s3://vault/logs/a").await["effective"].clone();
    assert_eq!((&effective["copies"], &effective["migrate_after_seconds"]), (&json!(1), &json!(7200.0)));
    assert_eq!((&effective["stub_size_bytes"], &effective["compression"]), (&json!(1024), &json!(false)));
    assert!(site.ok("policy list").await.contains("copies 1; stub-size 1 KiB; compression off"));

    for key in ["a", "logs/a"] {
        site.put("vault", key, b"x").await;
    }
    site.ok("flush").await;
    let (both, one) = (site.holders("vault", "a").await, site.holders("vault", "logs/a").await);
    assert!(both.len() == 2 && both[0] != both[1] && one.len() == 1, "{both:?} {one:?}");
    assert_eq!(site.cartridge(&one[0]).await["pool"], "default+uncompressed");

    site.ok("policy unset s3://vault/logs/ copies compression").await;
    assert_eq!(site.json("policy show s3://vault/logs/").await["rule"], json!({"stub_size_bytes": 1024}));
    assert_eq!(site.holders("vault", "logs/a").await.len(), 2);
    site.ok("policy unset s3://vault/logs/").await;
    assert_eq!(site.json("policy list").await["policies"].as_array().unwrap().len(), 1);

    for (line, cause) in [
        ("policy set s3://vault --copies 9", "from 1 to 8"),
        ("policy set s3://vault --pools a,b,c", "`copies` is 2"),
        ("policy set s3://vault --pools a+encrypted", "no name for a pool"),
        ("policy set s3://vault --stub-size 1GB", "at most 8 MiB"),
        ("policy set s3://other --copies 1", "no bucket \"other\""),
        ("cartridge assign far TW0001L9", "only a blank"),
        ("cartridge assign far NOSUCH", "no cartridge"),
    ] {
        let message = site.refused(line).await;
        assert!(message.contains(cause), "{line}: {message}");
    }
    assert_eq!(site.cli(&["policy", "set", "s3://vault"]).await.code, Some(2));
}

#[tokio::test]
async fn raising_copies_reaches_evicted_objects_and_their_records_with_one_drive() {
    let site = site(&small_library(1, 4, "")).await;
    site.raw("PUT", "/vault?versioning").body(VERSIONING).send().await;
    let bodies = [data(1, 5 * MIB), data(2, 1000), Vec::new()];
    for (number, body) in bodies.iter().enumerate() {
        site.put("vault", &format!("k{number}"), body).await;
    }
    site.raw("DELETE", "/vault/marked").send().await;
    site.flush_and_evict().await;
    site.put("vault", "staged", b"not on tape yet").await;

    site.ok("policy set s3://vault --copies 2").await;
    site.flush_and_evict().await;
    for key in ["k0", "k1", "k2", "staged"] {
        assert_eq!(site.holders("vault", key).await, ["TW0001L9", "TW0002L9"], "{key}");
    }
    let records = site.records_on("TW0002L9");
    assert!(records.iter().any(|line| line["type"] == "bucket" && line["policies"][""]["copies"] == 2));
    assert!(records.iter().any(|line| line["type"] == "version" && line["key"] == "marked"));

    site.ok("cartridge eject TW0001L9").await;
    for (number, body) in bodies.iter().enumerate() {
        assert!(site.get("vault", &format!("k{number}")).await == *body, "k{number}");
    }
}

const VERSIONING: &[u8] = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";

#[tokio::test]
async fn the_configurations_copies_reach_an_object_larger_than_the_cache() {
    let mut site = site(&small_library(1, 4, "")).await;
    let body = data(3, 21 * MIB);
    site.put("vault", "big", &body).await;
    site.flush_and_evict().await;
    site.configure(&small_library(1, 4, "[policy]\ncopies = 2\n[cache]\ncapacity = \"16 MiB\""));
    site.restart().await;

    assert_eq!(site.await_copies_off("vault", "big", 2, "").await, ["TW0001L9", "TW0002L9"]);
    assert!(site.whereabouts("vault", "big").await["copies"][1]["segments"].as_array().unwrap().len() > 1);
    site.ok("evict --all").await;
    site.ok("cartridge eject TW0001L9").await;
    assert!(site.get("vault", "big").await == body);
}

#[tokio::test]
async fn a_policy_that_cannot_be_met_is_reported_and_not_weakened() {
    let site = site(&small_library(2, 4, "")).await;
    site.put("vault", "old", b"old").await;
    site.flush_and_evict().await;
    let said = site.ok("policy set s3://vault --copies 2 --pools default,offsite").await;
    assert!(said.contains("cannot be met") && said.contains("tapewell cartridge assign offsite"), "{said}");
    assert!(site.attention().await.contains("cannot be met"));
    assert_eq!(site.metric("tapewell_unmet_policies").await, 1.0);
    assert!(site.ok("status").await.contains("some copies are still to be made"));
    assert_eq!(site.json("ls s3://vault/").await[0]["on_tape"], false);

    site.put("vault", "new", b"new").await;
    assert!(site.refused("flush").await.contains("pool offsite"));
    wait_until("the first copy", async || site.holders("vault", "new").await.len() == 1).await;
    site.ok("evict --all").await;
    let new = site.whereabouts("vault", "new").await;
    assert_eq!((&new["on_tape"], &new["cached_bytes"]), (&json!(false), &json!(3)));
    assert_eq!(site.whereabouts("vault", "old").await["on_tape"], false);

    site.ok("cartridge assign offsite TW0004L9").await;
    site.ok("flush").await;
    for key in ["old", "new"] {
        assert_eq!(site.await_copies_off("vault", key, 2, "").await, ["TW0001L9", "TW0004L9"]);
    }
    wait_until("nothing to need attention", async || site.attention().await == "[]").await;
}

#[tokio::test]
async fn a_mistaken_policy_can_be_taken_back_and_deletions_still_reach_every_copy() {
    let site = site(&small_library(2, 2, "[policy]\ncopies = 2")).await;
    site.put("vault", "a", b"a").await;
    site.ok("flush").await;
    site.ok("policy set s3://vault --copies 3").await;
    site.put("vault", "b", b"b").await;
    site.refused("flush").await;

    site.ok("policy set s3://vault --copies 1").await;
    site.raw("DELETE", "/vault/a").send().await;
    site.ok("flush").await;
    assert_eq!(site.whereabouts("vault", "b").await["on_tape"], true);
    assert_eq!(site.status().await["upkeep"]["copies_to_write"], 0);
    for barcode in ["TW0001L9", "TW0002L9"] {
        assert!(site.records_on(barcode).iter().any(|line| line["type"] == "version_removed"), "{barcode}");
    }
}

#[tokio::test]
async fn pins_bring_objects_back_and_keep_them_within_half_the_cache() {
    let site = site(&small_library(1, 2, "[cache]\ncapacity = \"16 MiB\"")).await;
    let cached = async |key| site.whereabouts("vault", key).await["cached_bytes"].as_u64().unwrap() as usize;
    site.put("vault", "hot/old", &data(1, 3 * MIB)).await;
    site.put("vault", "cold", &data(2, MIB)).await;
    site.flush_and_evict().await;
    site.ok("policy set s3://vault/hot/ --pin on").await;
    site.put("vault", "hot/new", &data(3, 3 * MIB)).await;
    site.flush_and_evict().await;
    assert_eq!([cached("hot/old").await, cached("hot/new").await, cached("cold").await], [3 * MIB, 3 * MIB, 0]);

    site.put("vault", "hot/over", &data(4, 3 * MIB)).await;
    wait_until("the report", async || site.attention().await.contains("hot/over\\\" is not pinned")).await;
    site.flush_and_evict().await;
    assert_eq!(cached("hot/over").await, 0);

    site.ok("policy unset s3://vault/hot/").await;
    site.ok("evict --all").await;
    assert_eq!((cached("hot/old").await, site.metric("tapewell_cache_pinned_bytes").await), (0, 0.0));
}

#[tokio::test]
async fn a_site_out_of_room_says_why_and_goes_on_reading() {
    let config = |cartridges| small_library(1, cartridges, "[cache]\ncapacity = \"12 MiB\"").replace("64 MB", "8 MB");
    let mut site = site(&config(1)).await;
    let first = data(0, MIB);
    site.put("vault", "first", &first).await;
    site.flush_and_evict().await;
    let pool = site.status().await["room"]["pools"][0].clone();
    assert!(pool["free_bytes"].as_u64().is_some_and(|free| (1..5_000_000).contains(&free)), "{pool}");

    let mut stored = 0;
    while site.raw("PUT", &format!("/vault/k{stored}")).body(data(stored, 2 * MIB)).send().await.error().0 == 200 {
        stored += 1;
        assert!(stored < 20, "the writes were never refused");
    }
    let attention = site.attention().await;
    assert!(attention.contains("no blank cartridge") && attention.contains("is not on tape yet"), "{attention}");
    let metrics = site.metrics().await;
    for reason in ["cartridges\"} 1", "cache\"} 1", "disk\"} 0"] {
        assert!(metrics.contains(&format!("tapewell_out_of_room{{reason=\"{reason}")), "{reason}");
    }
    assert!(site.status().await["room"]["pools"][0]["full_at"].is_string());
    assert!(site.get("vault", "first").await == first);

    site.configure(&config(8));
    site.restart().await;
    site.ok("flush").await;
    site.put("vault", "last", &data(99, 2 * MIB)).await;
    assert_eq!(site.metric("tapewell_out_of_room").await, 0.0);
}

#[tokio::test]
async fn a_deletion_does_not_wait_behind_one_whose_policy_is_slower() {
    let site = site(&small_library(1, 2, "[policy]\nmigrate_after = \"10d\"")).await;
    site.ok("policy set s3://vault/quick/ --migrate-after 0s").await;
    for key in ["slow", "quick/a"] {
        site.put("vault", key, b"x").await;
    }
    site.ok("flush").await;
    for key in ["slow", "quick/a"] {
        site.raw("DELETE", &format!("/vault/{key}")).send().await;
    }
    site.wait_for_metric("tapewell_unarchived_changes", |changes| changes == 0.0).await;
}

#[tokio::test]
async fn what_must_be_encrypted_waits_for_a_key_and_is_never_written_in_clear() {
    let site = site(&small_library(1, 5, "[upkeep]\nerase_after = \"0s\"")).await;
    site.put("vault", "secret/early", b"written before the policy").await;
    site.flush_and_evict().await;
    assert!(site.ok("policy set s3://vault/secret/ --encryption on").await.contains("cannot be met"));
    for key in ["secret/late", "secret/deleted", "plain"] {
        site.put("vault", key, b"written after the policy").await;
    }
    site.raw("DELETE", "/vault/secret/deleted").send().await;
    site.refused("flush").await;

    site.ok("tape-key new").await;
    site.ok("flush").await;
    site.ok("repack TW0001L9").await;
    site.flush_and_evict().await;
    let tapes: Vec<u8> =
        (1..=5).flat_map(|n| std::fs::read(site.cartridge_file(&format!("TW000{n}L9"))).unwrap()).collect();
    let text = String::from_utf8_lossy(&tapes);
    assert!(text.contains("vault/plain"));
    for secret in ["secret/early", "secret/late", "secret/deleted", "before the policy"] {
        assert!(!text.contains(secret), "{secret}");
    }
    assert_eq!(site.get("vault", "secret/early").await, b"written before the policy");
}
