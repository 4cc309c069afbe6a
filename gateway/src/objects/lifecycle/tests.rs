use std::collections::BTreeMap;

use tempfile::TempDir;

use super::*;
use crate::catalog::doubts::{Doubt, raise};
use crate::catalog::{buckets, replica_queue};
use crate::config::Config;
use crate::model::lifecycle::{Due, Filter, NoncurrentDue, Rule};
use crate::model::{Attributes, ObjectLock, StorageClass, Version, Versioning};
use crate::objects::Draft;

const DAY: Duration = Duration::from_hours(24);

struct Fixture {
    store: Store,
    bucket: Bucket,
    _directory: TempDir,
}

impl Fixture {
    async fn new(versioning: Option<Versioning>, rules: impl IntoIterator<Item = Rule>) -> Self {
        let directory = TempDir::new().unwrap();
        let database = crate::catalog::tests::database_setting().await.unwrap_or_default();
        let config = Config::parse(&format!("{database}data_dir = '.'\nlibrary = []"), directory.path()).unwrap();
        let store = Store::open(&config).await.unwrap();
        // The tests run each pass themselves, at a date that they choose.
        store.stop.cancel();
        let rules = rules.into_iter().map(|rule| Rule { enabled: rule.id != "disabled", ..rule }).collect();
        let configure = |bucket: &mut Bucket| {
            (bucket.versioning, bucket.object_lock) = (versioning, versioning.map(|_| ObjectLock::default()));
            bucket.lifecycle = Some(Lifecycle { rules, archives_small_objects: false });
        };
        let bucket = store.create_bucket("vault", "owner", configure).await.unwrap();
        Self { store, bucket, _directory: directory }
    }

    async fn put(&self, key: &str, size: usize, attributes: Attributes) -> Version {
        let mut staging = self.store.stage(size as u64).await.unwrap();
        staging.write(vec![7; size].into()).await.unwrap();
        let draft = Draft { key: key.to_owned(), attributes, ..Draft::default() };
        self.store.put(&self.bucket, draft, staging.finish().await.unwrap(), String::new()).await.unwrap()
    }

    /// Every version after a pass `days` from now, as its key and class.
    async fn after_days(&self, days: u32) -> Vec<String> {
        let then = Time::now() + DAY * days;
        assert!(self.store.run_due_pass(then).await.unwrap());
        assert!(!self.store.run_due_pass(then).await.unwrap(), "a second pass ran on one day");
        let all = listing::walk(self.store.catalog.read(), self.bucket.id, "", None, 1000).await.unwrap();
        let class = |entry: &Entry| entry.object().map_or("marker".to_owned(), |object| object.class.to_string());
        all.iter().map(|entry| format!("{} {}", entry.version.key, class(entry))).collect()
    }
}

fn under(prefix: &str) -> Filter {
    Filter { prefix: prefix.to_owned(), ..Filter::default() }
}

#[tokio::test]
async fn objects_move_to_colder_classes_and_then_expire() {
    let transitions = vec![(Due::Days(10), StorageClass::StandardIa), (Due::Days(20), StorageClass::Glacier)];
    let tags = BTreeMap::from([("keep".to_owned(), "no".to_owned())]);
    let site = Fixture::new(
        None,
        [
            Rule { filter: under("logs/"), transitions, expiration: Some(Due::Days(30)), ..Rule::default() },
            Rule {
                filter: Filter { tags: tags.clone(), ..under("l") },
                expiration: Some(Due::Days(10)),
                ..Rule::default()
            },
            Rule { id: "disabled".to_owned(), expiration: Some(Due::Days(1)), ..Rule::default() },
        ],
    )
    .await;
    site.put("logs/large", 128 << 10, Attributes::default()).await;
    site.put("logs/small", 100, Attributes::default()).await;
    site.put("logs2", 128 << 10, Attributes::default()).await;
    site.put("lost", 100, Attributes { tags, ..Attributes::default() }).await;

    assert_eq!(
        site.after_days(9).await,
        ["logs/large STANDARD", "logs/small STANDARD", "logs2 STANDARD", "lost STANDARD"]
    );
    assert_eq!(site.after_days(11).await, ["logs/large STANDARD_IA", "logs/small STANDARD", "logs2 STANDARD"]);
    assert_eq!(site.after_days(21).await, ["logs/large GLACIER", "logs/small STANDARD", "logs2 STANDARD"]);
    assert_eq!(site.after_days(31).await, ["logs2 STANDARD"]);
}

#[tokio::test]
async fn noncurrent_versions_go_unless_spared_or_locked() {
    let noncurrent_expiration = Some(NoncurrentDue { days: 5, spared: 2 });
    let site = Fixture::new(Some(Versioning::Enabled), [Rule { noncurrent_expiration, ..Rule::default() }]).await;
    let held = site.put("key", 1, Attributes { legal_hold: Some(true), ..Attributes::default() }).await;
    let mut versions = Vec::new();
    for _ in 0..PAGE + 10 {
        versions.push(site.put("key", 1, Attributes::default()).await);
    }
    assert_eq!(site.after_days(4).await.len(), PAGE + 11);
    assert_eq!(site.after_days(6).await.len(), 4);
    for kept in versions.iter().rev().take(3).chain([&held]) {
        assert!(site.store.locate("vault", "key", Some(kept.shown_id())).await.unwrap().entry.is_some());
    }
}

#[tokio::test]
async fn an_expired_key_leaves_a_marker_until_nothing_is_beneath_it() {
    let noncurrent_expiration = Some(NoncurrentDue { days: 10, spared: 0 });
    let rule = Rule { expiration: Some(Due::Days(2)), noncurrent_expiration, ..Rule::default() };
    let site = Fixture::new(Some(Versioning::Enabled), [rule]).await;
    site.put("key", 1, Attributes::default()).await;
    assert_eq!(site.after_days(3).await, ["key marker", "key STANDARD"]);
    assert_eq!(site.after_days(9).await, ["key marker", "key STANDARD"]);
    assert_eq!(site.after_days(12).await, [""; 0]);
}

/// A suspended bucket whose latest version expires, and the `null` version beneath that one.
async fn null_version_beneath_one_that_expires() -> (Fixture, Version) {
    let site = Fixture::new(None, [Rule { expiration: Some(Due::Days(2)), ..Rule::default() }]).await;
    let set_versioning = async |versioning| {
        let bucket = Bucket { versioning: Some(versioning), ..site.bucket.clone() };
        site.store.catalog.write(async move |tx| buckets::save(&tx, &bucket).await).await.unwrap();
    };
    let null = site.put("é/key", 1, Attributes::default()).await;
    set_versioning(Versioning::Enabled).await;
    site.put("é/key", 1, Attributes::default()).await;
    set_versioning(Versioning::Suspended).await;
    (site, null)
}

#[tokio::test]
async fn an_expiry_does_not_displace_a_null_version_until_it_has_been_replicated() {
    let (site, null) = null_version_beneath_one_that_expires().await;
    let (catalog, id, target) = (&site.store.catalog, null.id, "far".parse().unwrap());
    let action = replica_queue::Action::Put;
    catalog.write(async move |tx| replica_queue::enqueue(&tx, &target, action, &null).await).await.unwrap();
    assert_eq!(site.after_days(3).await, ["é/key STANDARD", "é/key STANDARD"]);

    let sent = replica_queue::of_version(catalog.read(), id).await.unwrap().remove(0);
    catalog.write(async move |tx| replica_queue::finish(&tx, &sent).await).await.unwrap();
    assert_eq!(site.after_days(4).await, ["é/key marker", "é/key STANDARD"]);
}

#[tokio::test]
async fn an_expiry_does_not_displace_a_null_version_that_is_in_doubt() {
    let (site, null) = null_version_beneath_one_that_expires().await;
    site.store.catalog.write(async move |tx| raise(&tx, &null, Doubt::Order).await).await.unwrap();
    assert_eq!(site.after_days(3).await, ["é/key STANDARD", "é/key STANDARD"]);

    for (prefix, versions) in [("a", 0), ("é/key2", 0), ("é", 1), ("", 0)] {
        assert_eq!(site.store.doubts("vault", prefix).await.unwrap().versions.len(), versions);
        assert_eq!(site.store.dismiss_doubts("vault", prefix).await.unwrap(), versions as u64);
    }
    assert_eq!(site.after_days(4).await, ["é/key marker", "é/key STANDARD"]);
}

#[tokio::test]
async fn nothing_newer_than_a_version_in_doubt_expires_while_that_exists() {
    let noncurrent_expiration = Some(NoncurrentDue { days: 1, spared: 0 });
    let rule = Rule { expiration: Some(Due::Days(2)), noncurrent_expiration, ..Rule::default() };
    let site = Fixture::new(Some(Versioning::Enabled), [rule]).await;
    let mut versions = Vec::new();
    for _ in 0..4 {
        versions.push(site.put("key", 1, Attributes::default()).await);
    }
    let doubted = versions.remove(1);
    let deletion = Deletion::new("key", doubted.version_id.clone(), "owner");
    site.store.catalog.write(async move |tx| raise(&tx, &doubted, Doubt::Order).await).await.unwrap();
    assert_eq!(site.after_days(3).await, ["key STANDARD"; 3]);
    site.store.delete(&site.bucket, deletion).await.unwrap();
    assert_eq!(site.after_days(4).await, ["key marker", "key STANDARD"]);
}

#[tokio::test]
async fn abandoned_uploads_are_aborted() {
    let site =
        Fixture::new(None, [Rule { filter: under("a"), abort_uploads_after_days: Some(7), ..Rule::default() }]).await;
    for key in ["a", "b"] {
        site.store.create_upload(&site.bucket, Draft { key: key.to_owned(), ..Draft::default() }, None).await.unwrap();
    }
    for (days, left) in [(6, &["a", "b"][..]), (8, &["b"])] {
        site.after_days(days).await;
        let uploads =
            site.store.list_uploads(&site.bucket, Selection { limit: 10, ..Selection::default() }).await.unwrap();
        assert_eq!(uploads.entries.iter().map(|upload| &*upload.key).collect::<Vec<_>>(), left);
    }
}
