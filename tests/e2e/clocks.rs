//! Wall clocks that leap. What takes days to show is tested beside the code, where time can be made to pass.

use std::fs;
use std::time::{Duration, SystemTime};

use serde_json::json;
use tokio::process::Command;

use crate::harness::{Cluster, Site, run, small_library, wait_until};
use crate::rebuild::burn_and_rebuild;

pub const EXPIRE_AFTER_A_WEEK: &str = "<LifecycleConfiguration><Rule><Filter></Filter><Status>Enabled</Status>\
    <Expiration><Days>7</Days></Expiration></Rule></LifecycleConfiguration>";

pub const EXPIRE_AT_ONCE: &str = "<LifecycleConfiguration><Rule><Filter></Filter><Status>Enabled</Status>\
    <Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration></Rule></LifecycleConfiguration>";

pub const EXPIRE_OLDER_VERSIONS: &str = "<LifecycleConfiguration><Rule><Filter></Filter><Status>Enabled</Status>\
    <NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>\
    </Rule></LifecycleConfiguration>";

/// For its server and its commands.
pub async fn with_settable_clock(mut site: Site) -> Site {
    let [source, library, shift] = ["shifted_clock.c", "shifted_clock.so", "shift"].map(|name| site.path().join(name));
    fs::write(&source, include_str!("shifted_clock.c")).unwrap();
    run(Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([&library, &source])).await.success();
    site.set_variable("LD_PRELOAD", library.to_str().unwrap());
    site.set_variable("SHIFTED_CLOCK", shift.to_str().unwrap());
    site
}

pub fn set_days_ahead(site: &Site, days: i64) {
    set_seconds_ahead(site, days * 86_400);
}

pub fn set_seconds_ahead(site: &Site, seconds: i64) {
    fs::write(site.path().join("shift.new"), seconds.to_string()).unwrap();
    fs::rename(site.path().join("shift.new"), site.path().join("shift")).unwrap();
}

async fn store_what_expires(site: &Site) {
    site.create_bucket("vault").await;
    site.put("vault", "key", b"kept for a week").await;
    assert_eq!(site.raw("PUT", "/vault?lifecycle").body(EXPIRE_AFTER_A_WEEK).send().await.status, 200);
}

pub async fn wait_for_hold(site: &Site, held: bool) {
    site.wait_for_metric("tapewell_clock_held", |value| (value == 1.0) == held).await;
}

/// The new version's id.
pub async fn put_version(site: &Site, key: &str, body: &str) -> String {
    site.raw("PUT", &format!("/vault/{key}")).body(body).send().await.header("x-amz-version-id").unwrap().to_owned()
}

/// Lets days pass. Of these versions of their keys, the `doubted` must then stay until that is dismissed, and `due` must go.
pub async fn expect_doubts(site: &Site, cause: &str, doubted: &[(&str, &str)], due: (&str, &str)) {
    let exists = async |(key, id): (&str, &str)| {
        site.cli(&["object", &format!("s3://vault/{key}"), "--version-id", id]).await.code == Some(0)
    };
    assert_eq!(site.raw("PUT", "/vault?lifecycle").body(EXPIRE_OLDER_VERSIONS).send().await.status, 200);
    set_days_ahead(site, 500);
    wait_for_hold(site, true).await;
    site.ok("clock confirm").await;
    wait_until("a pass", async || !exists(due).await).await;
    for version in doubted {
        assert!(exists(*version).await, "{version:?} has expired");
    }
    let listed: Vec<_> =
        doubted.iter().map(|(key, id)| json!({"key": key, "version_id": id, "cause": cause})).collect();
    assert_eq!(site.json("doubts list s3://vault").await["versions"], json!(listed));
    for &(key, id) in doubted {
        let shown = site.ok("doubts list s3://vault").await;
        assert!(shown.lines().any(|row| row.contains(&format!("s3://vault/{key} ")) && row.contains(id)), "{shown}");
        assert!(site.json("status").await["attention"].to_string().contains("`tapewell doubts list s3://vault`"));
        assert_eq!(site.json(&format!("doubts dismiss s3://vault/{key} --yes")).await["versions"], 1);
        wait_until("the version to expire", async || !exists((key, id)).await).await;
    }
    assert!(!site.json("status").await["attention"].to_string().contains("doubts"));
}

#[tokio::test]
async fn a_leap_holds_expiry_across_restarts_until_the_clock_is_right_or_confirmed() {
    let mut site = with_settable_clock(Site::on_sqlite("")).await;
    site.start().await;
    store_what_expires(&site).await;
    for days in [4000, -300] {
        set_days_ahead(&site, days);
        wait_for_hold(&site, true).await;
        site.kill().await;
        site.start().await;
        assert!(site.cli(&["status"]).await.success().contains("`tapewell clock confirm`"));
        set_days_ahead(&site, 0);
        wait_for_hold(&site, false).await;
        assert_eq!(site.keys("vault").await, ["key"]);
    }

    site.stop().await;
    set_days_ahead(&site, 14);
    site.start().await;
    assert!(site.cli(&["ls", "s3://vault"]).await.success().contains("key"));
    assert_eq!(site.cli(&["clock", "confirm", "--json"]).await.json()["was_held"], true);
    wait_until("the object to expire", async || !site.cli(&["ls", "s3://vault"]).await.stdout.contains("key")).await;
    assert!(site.cli(&["audit"]).await.success().contains("/clock/confirm"));
}

#[tokio::test]
async fn an_object_that_a_held_clock_dated_does_not_vouch_for_it_after_a_rebuild() {
    let mut site = with_settable_clock(Site::on_sqlite(&small_library(1, 2, ""))).await;
    site.start().await;
    store_what_expires(&site).await;
    set_days_ahead(&site, 400);
    wait_for_hold(&site, true).await;
    let then = SystemTime::now() + Duration::from_hours(400 * 24);
    assert_eq!(site.raw("PUT", "/vault/late").body("late").signed_at(then).send().await.status, 200);
    burn_and_rebuild(&mut site).await;
    assert_eq!(site.json("status").await["clock"]["held"], true);
    set_days_ahead(&site, 0);
    wait_for_hold(&site, false).await;
    assert_eq!(site.keys("vault").await, ["key", "late"]);
}

#[tokio::test]
async fn a_batch_under_a_clock_that_is_behind_does_not_vouch_for_it_after_a_rebuild() {
    let mut site = with_settable_clock(Site::on_sqlite(&small_library(1, 2, ""))).await;
    site.start().await;
    store_what_expires(&site).await;
    set_days_ahead(&site, -400);
    wait_for_hold(&site, true).await;
    burn_and_rebuild(&mut site).await;
    assert_eq!(site.json("status").await["clock"]["held"], true);
}

#[tokio::test]
async fn the_clock_of_a_stopped_server_can_be_confirmed() {
    let mut site = with_settable_clock(Site::on_sqlite("")).await;
    assert!(site.cli(&["clock", "confirm"]).await.failure().contains("no answer from the server"));
    site.start().await;
    site.stop().await;
    set_days_ahead(&site, 14);
    assert_eq!(site.cli(&["clock", "confirm", "--json"]).await.json()["was_held"], true);
    site.start().await;
    assert_eq!(site.cli(&["status", "--json"]).await.json()["clock"]["held"], false);
    assert!(site.cli(&["audit"]).await.success().contains("tapewell clock confirm"));
}

#[tokio::test]
async fn a_node_whose_clock_is_not_the_databases_does_not_join_and_one_that_drifts_holds_all() {
    let Some(cluster) = Cluster::new() else { return };
    let [healthy] = cluster.start([&cluster.drive(1)]).await;
    store_what_expires(&healthy).await;
    let mut skewed = with_settable_clock(cluster.node("b", "library = []")).await;
    for (days, complaint) in [(400, "ahead of the database's"), (-1, "behind the database's")] {
        set_days_ahead(&skewed, days);
        assert!(skewed.cli(&["serve"]).await.failure().contains(complaint));
    }
    assert_eq!(healthy.status().await["nodes"].as_array().unwrap().len(), 1);

    set_days_ahead(&skewed, 0);
    skewed.start().await;
    set_days_ahead(&skewed, 400);
    wait_for_hold(&healthy, true).await;
    assert!(healthy.attention().await.contains("The clock of node b"));
    assert!(skewed.cli(&["clock", "confirm"]).await.failure().contains("ahead of the database's"));
    assert!(healthy.cli(&["clock", "confirm"]).await.failure().contains("node b differs from the database's"));
    wait_for_hold(&healthy, true).await;

    set_days_ahead(&skewed, 0);
    for node in [&skewed, &healthy] {
        wait_for_hold(node, false).await;
        assert_eq!(node.keys("vault").await, ["key"]);
    }
}

#[tokio::test]
async fn writing_to_tape_and_restores_go_on_while_one_nodes_clock_is_wrong() {
    let Some(cluster) = Cluster::new() else { return };
    let mut with_drive = with_settable_clock(cluster.node("a", &cluster.drive(1))).await;
    with_drive.start().await;
    let mut other = cluster.node("b", "library = []");
    other.start().await;
    other.create_bucket("vault").await;
    other.ok("policy set s3://vault --migrate-after 1s").await;
    let restore = async || other.raw("HEAD", "/vault/cold").send().await.header("x-amz-restore").map(str::to_owned);

    set_days_ahead(&with_drive, -400);
    wait_for_hold(&other, true).await;
    other.raw("PUT", "/vault/cold").header("x-amz-storage-class", "GLACIER").body("frozen").send().await;
    wait_until("the object to reach tape", async || other.status().await["unarchived"]["objects"] == 0).await;
    other.ok("evict --all").await;
    let request = "<RestoreRequest><Days>30</Days></RestoreRequest>";
    assert_eq!(other.raw("POST", "/vault/cold?restore").body(request).send().await.status, 202);
    wait_until("the restore", async || restore().await.is_none_or(|it| it.contains("expiry-date"))).await;
    assert_eq!(other.get("vault", "cold").await, b"frozen");
}
