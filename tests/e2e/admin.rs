//! The admin API, and the commands that call it.

use std::process::Stdio;
use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::harness::{ACCESS_KEY, Site, data, run, wait_until};

const NEVER_DUE: &str = "[policy]\nmigrate_after = '1 week'\n";

#[tokio::test]
async fn only_a_good_signature_opens_the_api() {
    let site = Site::running("").await;
    for (method, path) in [("GET", "/api/v1/status"), ("POST", "/api/v1/flush"), ("GET", "/api/v1/unknown")] {
        let request = || site.admin(method, path);
        let refused = [
            request().anonymous(),
            request().key(ACCESS_KEY, "wrong"),
            request().key("NOBODY", "wrong"),
            request().signed_at(SystemTime::now() - Duration::from_secs(3600)),
            request().body("{}").payload_hash("UNSIGNED-PAYLOAD"),
        ];
        for request in refused {
            let reply = request.send().await;
            assert!(reply.status == 403 && reply.json()["error"].is_string(), "{path}: {}", reply.text());
        }
    }
    assert_eq!(site.admin("GET", "/api/v1/jobs").send().await.json(), json!([]));
    for path in ["/metrics", "/healthz", "/readyz"] {
        assert_eq!(site.admin("GET", path).anonymous().send().await.status, 200);
    }
    let message = run(site.command(&["status"]).env("TAPEWELL_SECRET_KEY", "wrong")).await.failure();
    assert!(message.contains("refused the key"), "{message}");
}

#[tokio::test]
async fn bad_calls_get_an_error_in_json_and_start_nothing() {
    let site = Site::running("").await;
    for (status, method, path, body) in [
        (400, "POST", "/api/v1/evict", ""),
        (400, "POST", "/api/v1/evict", "{"),
        (400, "POST", "/api/v1/evict", r#"{"all": true, "prefix": "a"}"#),
        (422, "POST", "/api/v1/evict", r#"{"bucket": "b", "prefx": "a"}"#),
        (404, "POST", "/api/v1/evict", r#"{"bucket": "absent"}"#),
        (405, "GET", "/api/v1/flush", ""),
        (400, "GET", "/api/v1/object?bucket=b", ""),
        (404, "GET", "/api/v1/jobs/0", ""),
        (404, "GET", "/api/v1/unknown", ""),
    ] {
        let reply = site.admin(method, path).body(body).send().await;
        assert!(reply.status == status && reply.json()["error"].is_string(), "{path} {body}: {reply:?}");
    }
    assert_eq!(site.cli(&["jobs", "--json"]).await.json(), json!([]));
}

#[tokio::test]
async fn the_commands_follow_an_object_from_cache_to_tape() {
    let site = Site::running(NEVER_DUE).await;
    let key = "a b+c%20/../é&\u{1b}[2J";
    let url = format!("s3://vault/{key}");
    let object = async |url: &str| site.cli(&["object", url, "--json"]).await.json();
    site.create_bucket("vault").await;
    site.put("vault", key, &data(1, 2 << 20)).await;
    site.put("vault", "other", &data(2, 1 << 20)).await;
    assert!(site.cli(&["status"]).await.success().starts_with("Not on tape yet: 2 objects, 3 MiB. The oldest"));
    assert!(site.cli(&["evict", "--all"]).await.success().starts_with("Nothing was evicted"));
    assert_eq!(object(&url).await["on_tape"], false);

    assert_eq!(site.cli(&["flush"]).await.success(), "Now on tape: 2 objects, 3 MiB.\n");
    assert!(site.cli(&["status"]).await.success().starts_with("Everything is on tape."));
    assert_eq!(site.cli(&["evict", "s3://vault/a b+"]).await.success(), "Evicted 1 object, 2 MiB.\n");
    assert_eq!(object("s3://vault/other").await["cached_bytes"], 1 << 20);

    let report = object(&url).await;
    assert!(report["key"] == key && report["cached_bytes"] == 0, "{report}");
    let barcode = report["copies"][0]["segments"][0]["barcode"].as_str().unwrap();
    let table = site.cli(&["object", &url]).await.success();
    assert!(table.contains(barcode) && !table.contains('\u{1b}'), "{table}");
    let cartridges = site.cli(&["cartridge", "list", "--json"]).await.json();
    let cartridge = cartridges.as_array().unwrap().iter().find(|cartridge| cartridge["barcode"] == barcode).unwrap();
    assert!(cartridge["used_bytes"].as_u64().unwrap() >= 3 << 20);
    assert!(site.cli(&["object", "s3://vault/absent"]).await.failure().contains(r#"no object "absent""#));
}

#[tokio::test]
async fn a_flush_outlives_the_command_that_started_it() {
    let site = Site::running(&format!("{NEVER_DUE}[[library]]\nmount_time = '2s'")).await;
    site.create_bucket("vault").await;
    site.put("vault", "first", b"text").await;
    let mut flush = site.command(&["flush"]).stdout(Stdio::null()).spawn().unwrap();
    let jobs = async || site.admin("GET", "/api/v1/jobs").send().await.json();
    wait_until("the flush to start", async || jobs().await[0].is_object()).await;
    flush.kill().await.unwrap();
    wait_until("the flush to end", async || jobs().await[0]["state"] == "done").await;

    site.put("vault", "second", b"text").await;
    let job = site.cli(&["flush", "--no-wait", "--json"]).await.json();
    assert_eq!(site.cli(&["jobs", job["id"].as_str().unwrap()]).await.json()["objects"], 1);
    assert_eq!(site.metric("tapewell_unarchived_bytes").await, 0.0);
}

#[tokio::test]
async fn a_flush_that_cannot_succeed_fails_and_is_audited() {
    let mut site = Site::running("[[library]]\ncartridges = 0").await;
    site.create_bucket("vault").await;
    site.put("vault", "key", b"text").await;
    assert!(site.cli(&["flush"]).await.failure().contains("cartridge"));
    let audit = async |site: &Site| site.cli(&["audit", "--json"]).await.json();
    wait_until("the job's end in the log", async || audit(&site).await[0]["outcome"] == "failed").await;
    site.cli(&["evict", "s3://absent/2030/"]).await.failure();

    site.restart().await;
    let log = audit(&site).await;
    assert_eq!(log.as_array().unwrap().len(), 3, "{log}");
    assert!(log[0]["request"] == json!({"bucket": "absent", "prefix": "2030/"}) && log[0]["status"] == 404, "{log}");
    assert!(log[2]["action"] == "POST /api/v1/flush" && log[2]["access_key"] == ACCESS_KEY, "{log}");
    assert_eq!(log[2]["address"], "127.0.0.1");
}

#[tokio::test]
async fn without_a_server_a_command_says_so() {
    let site = Site::stopped("");
    assert!(site.cli(&["status"]).await.failure().contains("Is `tapewell serve` running"));
    assert_eq!(site.cli(&["evict"]).await.code, Some(2));
    assert_eq!(site.cli(&["object", "vault/key"]).await.code, Some(2));
    assert!(!site.data_dir().exists());
}
