//! Versions and delete markers.

use aws_sdk_s3::types::VersioningConfiguration;

use crate::harness::{Site, error_code};

pub async fn set_versioning(site: &Site, status: &str) {
    let configuration = VersioningConfiguration::builder().status(status.into()).build();
    site.s3().put_bucket_versioning().bucket("vault").versioning_configuration(configuration).send().await.unwrap();
}

/// The id of the new version.
pub async fn put(site: &Site, key: &str, body: &str) -> String {
    let reply = site.raw("PUT", &format!("/vault/{key}")).body(body).send().await;
    assert_eq!(reply.status, 200);
    reply.header("x-amz-version-id").unwrap_or("null").to_owned()
}

/// The version ids in a listing, in order, with `*` after each that is the latest.
async fn history(site: &Site) -> Vec<String> {
    let listing = site.raw("GET", "/vault?versions").send().await.text();
    let entries = listing.split("<VersionId>").skip(1).map(|rest| rest.split_once("</VersionId>").unwrap());
    entries.map(|(id, rest)| format!("{id}{}", if rest.starts_with("<IsLatest>true") { "*" } else { "" })).collect()
}

#[tokio::test]
async fn a_delete_marker_hides_a_key_and_every_version_stays_readable_from_tape() {
    let site = Site::with_bucket("vault").await;
    assert_eq!(put(&site, "key", "before").await, "null");
    assert_eq!(site.s3().get_bucket_versioning().bucket("vault").send().await.unwrap().status(), None);
    set_versioning(&site, "Enabled").await;
    let (first, second) = (put(&site, "key", "first").await, put(&site, "key", "second").await);
    let deleted = site.s3().delete_object().bucket("vault").key("key").send().await.unwrap();
    assert_eq!(deleted.delete_marker(), Some(true));
    let marker = deleted.version_id().unwrap();
    site.flush_and_evict().await;

    assert_eq!(history(&site).await, [&format!("{marker}*"), &second, &first, "null"]);
    assert!(site.keys("vault").await.is_empty());
    let hidden = site.raw("GET", "/vault/key").send().await;
    assert_eq!((hidden.error(), hidden.header("x-amz-delete-marker")), ((404, "NoSuchKey"), Some("true")));
    let version = async |method, id: &str| site.raw(method, &format!("/vault/key?versionId={id}")).send().await;
    for (id, body) in [("null", "before"), (&first, "first"), (&second, "second")] {
        let reply = version("GET", id).await;
        assert_eq!((reply.text().as_str(), reply.header("x-amz-version-id")), (body, Some(id)));
    }
    assert_eq!(version("GET", marker).await.error(), (405, "MethodNotAllowed"));
    assert_eq!(version("GET", "0123").await.error(), (404, "NoSuchVersion"));
    assert_eq!(version("DELETE", "").await.error(), (400, "InvalidArgument"));
    assert_eq!(error_code(site.s3().delete_bucket().bucket("vault").send().await), "BucketNotEmpty");

    assert_eq!(version("DELETE", marker).await.header("x-amz-delete-marker"), Some("true"));
    assert_eq!(
        (site.get("vault", "key").await, site.keys("vault").await),
        (b"second".to_vec(), vec!["key".to_owned()])
    );
    version("DELETE", &first).await;
    version("DELETE", &second).await;
    assert_eq!(history(&site).await, ["null*"]);
    assert_eq!(site.get("vault", "key").await, b"before");
}

#[tokio::test]
async fn while_versioning_is_suspended_only_the_null_version_is_replaced() {
    let site = Site::with_bucket("vault").await;
    put(&site, "key", "oldest").await;
    set_versioning(&site, "Enabled").await;
    let kept = put(&site, "key", "kept").await;
    set_versioning(&site, "Suspended").await;
    for body in ["next", "newest"] {
        assert_eq!(put(&site, "key", body).await, "null");
        assert_eq!(history(&site).await, ["null*", &kept]);
        assert_eq!(site.get("vault", "key").await, body.as_bytes());
    }
    site.raw("DELETE", "/vault/key").send().await;
    assert_eq!((history(&site).await.len(), site.keys("vault").await.len()), (2, 0));
    site.raw("DELETE", "/vault/key?versionId=null").send().await;
    assert_eq!(site.get("vault", "key").await, b"kept");
}

#[tokio::test]
async fn a_listing_of_versions_goes_on_from_one_that_was_deleted() {
    let site = Site::with_bucket("vault").await;
    let s3 = site.s3();
    set_versioning(&site, "Enabled").await;
    let mut expected = Vec::new();
    for key in ["c", "b", "b", "b", "b", "b", "a"] {
        expected.insert(0, put(&site, key, "data").await);
    }
    let (mut seen, mut markers) = (Vec::new(), (Some(String::new()), None));
    while markers.0.is_some() {
        let list = s3.list_object_versions().bucket("vault").max_keys(2);
        let page = list.set_key_marker(markers.0).set_version_id_marker(markers.1).send().await.unwrap();
        seen.extend(page.versions().iter().map(|version| version.version_id().unwrap().to_owned()));
        let last = page.versions().last().unwrap();
        s3.delete_object()
            .bucket("vault")
            .key(last.key().unwrap())
            .version_id(last.version_id().unwrap())
            .send()
            .await
            .unwrap();
        markers = (page.next_key_marker, page.next_version_id_marker);
    }
    assert_eq!(seen, expected);
}
