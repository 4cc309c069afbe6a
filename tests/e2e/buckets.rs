//! Creating, listing and deleting buckets.

use aws_sdk_s3::types::CreateBucketConfiguration;

use crate::harness::{Site, error_code, status_of};

#[tokio::test]
async fn buckets_are_listed_in_pages_and_deleted_only_when_empty() {
    let site = Site::running("").await;
    let s3 = site.s3();
    for name in ["vault.b", "other", "vault-a", "vault0"] {
        site.create_bucket(name).await;
    }
    let mut pages = s3.list_buckets().prefix("vault").max_buckets(2).into_paginator().send();
    let mut names = Vec::new();
    while let Some(page) = pages.try_next().await.unwrap() {
        names.push(page.buckets().iter().map(|bucket| bucket.name().unwrap()).collect::<Vec<_>>().join(" "));
    }
    assert_eq!(names, ["vault-a vault.b", "vault0"]);

    site.put("other", "key", b"data").await;
    site.create_bucket("other").await;
    assert_eq!(error_code(s3.delete_bucket().bucket("other").send().await), "BucketNotEmpty");
    s3.delete_object().bucket("other").key("key").send().await.unwrap();
    for _ in 0..20 {
        s3.create_multipart_upload().bucket("other").key("unfinished").send().await.unwrap();
    }
    s3.delete_bucket().bucket("other").send().await.unwrap();
    assert_eq!(status_of(s3.head_bucket().bucket("other").send().await), 404);
    assert_eq!(site.raw("PUT", "/other/key").send().await.error(), (404, "NoSuchBucket"));

    site.create_bucket("other").await;
    assert_eq!(s3.list_multipart_uploads().bucket("other").send().await.unwrap().uploads().len(), 0);
}

#[tokio::test]
async fn a_bucket_shows_the_region_that_it_was_created_in() {
    let site = Site::running("").await;
    let s3 = site.s3();
    let in_ireland = CreateBucketConfiguration::builder().location_constraint("eu-west-1".into()).build();
    let create = s3.create_bucket().bucket("ireland").create_bucket_configuration(in_ireland);
    create.clone().send().await.unwrap();
    assert_eq!(error_code(create.send().await), "BucketAlreadyOwnedByYou");
    site.create_bucket("plain").await;

    for (bucket, constraint, region) in [("ireland", "eu-west-1", "eu-west-1"), ("plain", "", "us-east-1")] {
        let location = s3.get_bucket_location().bucket(bucket).send().await.unwrap();
        assert_eq!(location.location_constraint().map_or("", |it| it.as_str()), constraint);
        assert_eq!(s3.head_bucket().bucket(bucket).send().await.unwrap().bucket_region(), Some(region));
    }
}

#[tokio::test]
async fn bad_bucket_names_are_refused() {
    let site = Site::running("").await;
    let long = "a".repeat(64);
    for name in
        ["ab", &long, "Upper", "under_score", "-dash", "dash-", "a..b", "a.-b", ".tapewell", "10.0.0.1", "a%00b"]
    {
        assert_eq!(site.raw("PUT", &format!("/{name}")).send().await.error(), (400, "InvalidBucketName"), "{name}");
    }
    assert_eq!(site.raw("PUT", "/fine").body("<Create").send().await.error(), (400, "MalformedXML"));
    assert_eq!(site.s3().list_buckets().send().await.unwrap().buckets().len(), 0);
}
