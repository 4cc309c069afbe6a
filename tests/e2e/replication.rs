//! Replication between two sites.

use aws_sdk_s3::types::{BucketVersioningStatus, VersioningConfiguration};

use crate::clocks::{EXPIRE_AT_ONCE, expect_doubts, put_version, with_settable_clock};
use crate::erasure::store;
use crate::harness::{ACCESS_KEY, Cluster, MIB, SECRET_KEY, Site, data, wait_until};
use crate::rebuild::{burn, burn_and_rebuild};

fn remote(far: &Site) -> String {
    format!(
        "[[remote]]\nname = 'far'\nendpoint = '{}'\naccess_key = '{ACCESS_KEY}'\nsecret_key = '{SECRET_KEY}'\npart_size = '5 MiB'\n",
        far.endpoint()
    )
}

async fn replicate(site: &Site, url: &str, target: &str, deletions: &str) {
    site.cli(&["policy", "set", url, "--replicate-to", target, "--replicate-deletions", deletions]).await.success();
}

async fn keep_versions(site: &Site, bucket: &str) {
    let enabled = VersioningConfiguration::builder().status(BucketVersioningStatus::Enabled).build();
    site.s3().put_bucket_versioning().bucket(bucket).versioning_configuration(enabled).send().await.unwrap();
}

async fn drained(site: &Site) {
    site.wait_for_metric("tapewell_replication_backlog_changes", |changes| changes == 0.0).await;
}

async fn status_of(site: &Site, target: &str) -> String {
    site.raw("HEAD", target).send().await.header("x-amz-replication-status").unwrap_or("none").to_owned()
}

/// Each version's key, whether it is the latest, its size, metadata and tags, newest first; then the delete markers.
async fn history(site: &Site, bucket: &str) -> Vec<String> {
    let listing = site.s3().list_object_versions().bucket(bucket).send().await.unwrap();
    let mut lines = Vec::new();
    for version in listing.versions() {
        let (key, id) = (version.key().unwrap(), version.version_id().unwrap());
        let head = site.s3().head_object().bucket(bucket).key(key).version_id(id).send().await.unwrap();
        let tags = site.s3().get_object_tagging().bucket(bucket).key(key).version_id(id).send().await.unwrap();
        let metadata: std::collections::BTreeMap<_, _> = head.metadata().into_iter().flatten().collect();
        let described = (head.content_type(), head.storage_class(), metadata, tags.tag_set());
        lines.push(format!("{key} {:?} {:?} {described:?}", version.is_latest(), version.size()));
    }
    lines.extend(listing.delete_markers().iter().map(|marker| format!("{:?} {:?}", marker.key(), marker.is_latest())));
    lines
}

fn tagging(value: &str) -> String {
    format!("<Tagging><TagSet><Tag><Key>state</Key><Value>{value}</Value></Tag></TagSet></Tagging>")
}

#[tokio::test]
async fn versions_metadata_tags_and_deletions_arrive_in_order_after_an_outage_longer_than_the_cache() {
    let mut far = Site::running("").await;
    let mut near = Site::running(&format!("[cache]\ncapacity = '24 MiB'\n{}", remote(&far))).await;
    for (site, bucket) in [(&near, "vault"), (&far, "copy")] {
        site.create_bucket(bucket).await;
        keep_versions(site, bucket).await;
    }
    replicate(&near, "s3://vault", "far/copy", "true").await;
    let version_id = |reply: crate::harness::Reply| reply.header("x-amz-version-id").unwrap().to_owned();
    let sent_early = version_id(near.raw("PUT", "/vault/doc").body("first").send().await);
    let doomed = version_id(near.raw("PUT", "/vault/doc").body("second!").send().await);
    drained(&near).await;
    assert_eq!([status_of(&near, "/vault/doc").await, status_of(&far, "/copy/doc").await], ["COMPLETED", "REPLICA"]);

    far.stop().await;
    for number in 0..6 {
        near.put("vault", &format!("large/{number}"), &data(number, 6 * MIB)).await;
    }
    let described = near.raw("PUT", "/vault/doc").header("content-type", "text/plain").header("x-amz-meta-by", "ann");
    described.header("x-amz-tagging", "a%20b=c%26d").body("the third").send().await;
    near.raw("PUT", &format!("/vault/doc?tagging&versionId={sent_early}")).body(tagging("&lt;old&gt;")).send().await;
    near.raw("DELETE", &format!("/vault/doc?versionId={doomed}")).send().await;
    near.put_as("GLACIER", "vault", "frozen", b"cold").await;
    for key in ["a/../b", "é +?&%", "empty/"] {
        near.put("vault", key, if key == "empty/" { b"" } else { b"odd" }).await;
    }
    near.put("vault", "gone", b"soon").await;
    near.raw("DELETE", "/vault/gone").send().await;
    near.flush_and_evict().await;
    near.restart().await;
    near.wait_for_metric("tapewell_replication_lag_seconds", |seconds| seconds >= 1.0).await;
    wait_until("the outage to show", async || near.attention().await.contains("Replication to far is waiting")).await;
    assert_eq!(status_of(&near, "/vault/doc").await, "PENDING");

    far.start().await;
    drained(&near).await;
    assert_eq!(history(&far, "copy").await, history(&near, "vault").await);
    assert_eq!(history(&far, "copy").await.len(), 14);
    assert!(near.tape_bytes_read().await >= 36 * MIB);
    for number in 0..6 {
        assert!(far.get("copy", &format!("large/{number}")).await == data(number, 6 * MIB));
    }
    assert!(far.raw("HEAD", "/copy/large/0").send().await.header("etag").unwrap().ends_with("-2\""));
    assert!(far.s3().list_multipart_uploads().bucket("copy").send().await.unwrap().uploads().is_empty());
    assert_eq!((near.attention().await.as_str(), status_of(&near, "/vault/doc").await.as_str()), ("[]", "COMPLETED"));
}

#[tokio::test]
async fn two_sites_that_replicate_to_each_other_agree_and_then_fall_quiet() {
    let (mut one, mut two) = (Site::stopped(""), Site::stopped(""));
    one.configure(&remote(&two));
    two.configure(&remote(&one));
    // Each writes while the other is down.
    for (site, name) in [(&mut one, "one"), (&mut two, "two")] {
        site.start().await;
        site.create_bucket("vault").await;
        replicate(site, "s3://vault", "far", "true").await;
        site.put("vault", name, b"mine").await;
        site.put("vault", "both", name.as_bytes()).await;
        site.stop().await;
    }
    tokio::join!(one.start(), two.start());
    tokio::join!(drained(&one), drained(&two));
    one.raw("PUT", "/vault/one?tagging").body(tagging("new")).send().await;
    one.raw("DELETE", "/vault/two").send().await;
    drained(&one).await;

    assert_eq!(history(&one, "vault").await, history(&two, "vault").await);
    assert_eq!(two.keys("vault").await, ["both", "one"]);
    for site in [&one, &two] {
        assert_eq!(site.get("vault", "both").await, b"two");
    }
    drained(&two).await;
    let metrics = two.metrics().await;
    let done = metrics.lines().find(|line| line.starts_with("tapewell_replication_attempts_total{outcome=\"done\""));
    assert!(done.unwrap().ends_with(" 2"), "what came by replication was sent back: {done:?}");
}

#[tokio::test]
async fn a_refusal_is_shown_and_holds_up_nothing_else_and_older_objects_can_be_caught_up() {
    let far = Site::with_bucket("vault").await;
    let near = Site::running(&remote(&far)).await;
    near.create_bucket("vault").await;
    keep_versions(&near, "vault").await;
    near.put("vault", "older", b"before the policy").await;
    let unknown = near.cli(&["policy", "set", "s3://vault", "--replicate-to", "elsewhere"]).await.failure();
    assert!(unknown.contains("[[remote]]"), "{unknown}");
    replicate(&near, "s3://vault", "far", "false").await;
    replicate(&near, "s3://vault/lost/", "far/missing", "false").await;
    replicate(&near, "s3://vault/mirror/", "far", "true").await;
    replicate(&near, "s3://vault/private/", "none", "false").await;

    for key in ["lost/key", "private/key", "kept", "mirror/key"] {
        near.put("vault", key, b"first").await;
    }
    let second = near.raw("PUT", "/vault/mirror/key").body("second").send().await;
    for (key, status) in [("lost/key", "FAILED"), ("kept", "COMPLETED"), ("mirror/key", "COMPLETED"), ("older", "none")]
    {
        wait_until(key, async || status_of(&near, &format!("/vault/{key}")).await == status).await;
    }
    assert!(near.attention().await.contains("NoSuchBucket"));
    near.raw("DELETE", "/vault/kept").send().await;
    near.raw("DELETE", &format!("/vault/mirror/key?versionId={}", second.header("x-amz-version-id").unwrap()))
        .send()
        .await;
    far.create_bucket("missing").await;
    near.cli(&["replication", "sync", "s3://vault"]).await.success();
    drained(&near).await;
    assert_eq!(far.keys("vault").await, ["kept", "mirror/key", "older"]);
    assert_eq!((far.get("vault", "mirror/key").await, far.keys("missing").await.len()), (b"first".to_vec(), 1));

    replicate(&near, "s3://vault/lost/", "far/never", "false").await;
    near.put("vault", "lost/again", b"first").await;
    assert_eq!(near.cli(&["replication", "abandon", "far", "--yes", "--json"]).await.json()["changes"], 1);
    drained(&near).await;
}

#[tokio::test]
async fn a_writer_cannot_pass_its_objects_off_as_replicas() {
    let site = Site::with_bucket("vault").await;
    let ann = site.user("ann").await;
    let policy = r#"{"Statement":[{"Effect":"Allow","Principal":"*","Action":"s3:PutObject","Resource":"arn:aws:s3:::vault/*"}]}"#;
    site.raw("DELETE", "/vault?publicAccessBlock").send().await;
    assert_eq!(site.raw("PUT", "/vault?policy").body(policy).send().await.status, 204);
    let put = || site.raw("PUT", "/vault/key").body("data");
    assert_eq!(put().by(&ann).header("x-tapewell-replica", "5").send().await.error(), (403, "AccessDenied"));
    assert_eq!(put().header("x-tapewell-replica", "5").send().await.status, 200);
    assert_eq!(put().header("x-tapewell-replica", "4").send().await.error(), (412, "PreconditionFailed"));
    assert_eq!(put().by(&ann).send().await.status, 200);
}

#[tokio::test]
async fn a_remote_is_reached_over_tls_only_if_its_certificate_is_trusted() {
    let mut far = Site::with_bucket("vault").await;
    let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    for (name, pem) in [("own", own.cert.pem()), ("key", own.signing_key.serialize_pem()), ("other", other.cert.pem())]
    {
        std::fs::write(far.path().join(name), pem).unwrap();
    }
    far.configure("[tls]\ncertificate = 'own'\nkey = 'key'");
    far.restart().await;
    let trusting =
        |name: &str| remote(&far).replace("http:", "https:") + &format!("ca_file = {:?}", far.path().join(name));
    assert!(Site::stopped(&trusting("key")).cli(&["serve"]).await.failure().contains("no certificate"));

    let mut near = Site::running(&trusting("other")).await;
    near.create_bucket("vault").await;
    replicate(&near, "s3://vault", "far", "false").await;
    near.put("vault", "key", b"secret").await;
    wait_until("the refusal", async || near.attention().await.contains("certificate")).await;
    near.configure(&trusting("own"));
    near.restart().await;
    drained(&near).await;
    assert_eq!(status_of(&near, "/vault/key").await, "COMPLETED");
}

#[tokio::test]
async fn several_nodes_send_each_version_once_and_in_order() {
    let Some(cluster) = Cluster::new() else { return };
    let far = Site::with_bucket("vault").await;
    let config = format!("library = []\n{}", remote(&far));
    let nodes = cluster.start([&config, &config]).await;
    nodes[0].create_bucket("vault").await;
    for site in [&nodes[0], &far] {
        keep_versions(site, "vault").await;
    }
    replicate(&nodes[1], "s3://vault", "far", "false").await;
    for number in 0..24 {
        nodes[number % 2].put("vault", &(number % 3).to_string(), &vec![0; number]).await;
    }
    drained(&nodes[0]).await;
    assert_eq!(history(&far, "vault").await, history(&nodes[1], "vault").await);
}

#[tokio::test]
async fn lifecycle_waits_until_an_object_has_been_replicated() {
    let mut far = Site::with_bucket("vault").await;
    far.stop().await;
    let near = Site::running(&remote(&far)).await;
    near.create_bucket("vault").await;
    near.put("vault", "unreplicated", b"goes at once").await;
    replicate(&near, "s3://vault/sent/", "far", "false").await;
    near.put("vault", "sent/key", b"waits").await;
    assert_eq!(near.raw("PUT", "/vault?lifecycle").body(EXPIRE_AT_ONCE).send().await.status, 200);
    wait_until("a pass", async || near.raw("HEAD", "/vault/unreplicated").send().await.status == 404).await;
    assert_eq!(status_of(&near, "/vault/sent/key").await, "PENDING");

    far.start().await;
    wait_until("the object to expire", async || near.keys("vault").await.is_empty()).await;
    assert_eq!(far.get("vault", "sent/key").await, b"waits");
}

#[tokio::test]
async fn after_a_rebuild_lifecycle_waits_for_a_sync() {
    let mut far = Site::with_bucket("vault").await;
    far.stop().await;
    let mut near = Site::running(&remote(&far)).await;
    near.create_bucket("vault").await;
    replicate(&near, "s3://vault/sent/", "far", "false").await;
    for key in ["sent/key", "unreplicated"] {
        near.put("vault", key, b"waits").await;
    }
    burn_and_rebuild(&mut near).await;
    far.start().await;
    assert_eq!(near.raw("PUT", "/vault?lifecycle").body(EXPIRE_AT_ONCE).send().await.status, 200);
    wait_until("a pass", async || near.raw("HEAD", "/vault/unreplicated").send().await.status == 404).await;
    assert_eq!(near.keys("vault").await, ["sent/key"]);
    assert!(near.attention().await.contains("`tapewell replication sync s3://vault`"));

    near.ok("replication sync s3://vault").await;
    wait_until("the object to expire", async || near.keys("vault").await.is_empty()).await;
    assert_eq!(far.get("vault", "sent/key").await, b"waits");
    assert!(!near.attention().await.contains("sync"));
}

#[tokio::test]
async fn a_sync_after_a_roll_forward_sends_what_was_pending_under_a_policy_that_the_backup_lacks() {
    let mut far = Site::with_bucket("vault").await;
    keep_versions(&far, "vault").await;
    far.stop().await;
    let mut near = Site::on_sqlite(&remote(&far));
    near.start().await;
    near.create_bucket("vault").await;
    keep_versions(&near, "vault").await;
    for (key, body) in [("a", "first"), ("a", "the second"), ("a/deleted", "hidden")] {
        near.put("vault", key, body.as_bytes()).await;
    }
    near.raw("DELETE", "/vault/a/deleted").send().await;
    near.ok("flush").await;
    near.ok("catalog backup old.sqlite").await;
    replicate(&near, "s3://vault", "far", "false").await;
    near.ok("flush").await;
    near.kill().await;
    burn(&near);
    near.ok("rebuild --backup old.sqlite").await;
    far.start().await;
    near.start().await;
    assert!(near.attention().await.contains("`tapewell replication sync s3://vault`"));

    near.ok("replication sync s3://vault").await;
    wait_until("all three", async || history(&far, "vault").await.len() == 3).await;
    assert_eq!(history(&far, "vault").await[..2], history(&near, "vault").await[..2]);
    assert_eq!(far.get("vault", "a/deleted").await, b"hidden");
}

#[tokio::test]
async fn versions_that_a_sync_passes_over_after_a_rebuild_do_not_expire() {
    let mut far = Site::with_bucket("vault").await;
    keep_versions(&far, "vault").await;
    far.stop().await;
    let mut near = with_settable_clock(Site::on_sqlite(&remote(&far))).await;
    near.start().await;
    near.create_bucket("vault").await;
    keep_versions(&near, "vault").await;
    replicate(&near, "s3://vault", "far", "true").await;
    let mut ids = Vec::new();
    for key in ["deleted", "rewritten", "sent", "sent"] {
        ids.push(put_version(&near, key, key).await);
    }
    near.raw("DELETE", "/vault/deleted").send().await;
    burn_and_rebuild(&mut near).await;
    far.start().await;
    near.put("vault", "rewritten", b"before the sync").await;
    near.ok("replication sync s3://vault").await;
    drained(&near).await;
    expect_doubts(&near, "replication", &[("deleted", &ids[0]), ("rewritten", &ids[1])], ("sent", &ids[2])).await;
}

#[tokio::test]
async fn a_move_that_is_undone_here_is_not_made_there() {
    let mut far = Site::with_bucket("vault").await;
    let mut near = Site::on_sqlite(&remote(&far));
    near.start().await;
    near.create_bucket("vault").await;
    replicate(&near, "s3://vault", "far", "true").await;
    store(&near, "old").await;
    drained(&near).await;
    far.stop().await;
    near.raw("PUT", "/vault/new").header("x-amz-copy-source", "vault/old").send().await;
    near.raw("DELETE", "/vault/old").send().await;
    near.ok("catalog backup old.sqlite").await;
    near.kill().await;
    burn(&near);
    near.ok("rebuild --backup old.sqlite").await;
    far.start().await;
    near.start().await;
    drained(&near).await;
    assert_eq!(far.keys("vault").await, ["old"]);
}

#[tokio::test]
async fn a_write_over_a_replica_is_the_later_one_though_the_other_sites_ids_run_ahead() {
    let far = Site::with_bucket("vault").await;
    let near = Site::running(&remote(&far)).await;
    near.create_bucket("vault").await;
    replicate(&near, "s3://vault", "far", "true").await;
    let in_ten_years = (jiff::Timestamp::now().as_microsecond() + 3650 * 86_400_000_000).to_string();
    for site in [&near, &far] {
        let replica = site.raw("PUT", "/vault/key").header("x-tapewell-replica", &in_ten_years);
        assert_eq!(replica.body("earlier").send().await.status, 200);
    }
    near.put("vault", "key", b"later").await;
    drained(&near).await;
    assert_eq!(far.get("vault", "key").await, b"later");
}
