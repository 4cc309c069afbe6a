//! Lifecycle rules. Those that count days are tested beside the code, where the date can be chosen.

use crate::harness::{RawRequest, Site, data, wait_until};

const PAST: &str = "<Date>2020-01-01T00:00:00.000Z</Date>";

fn configure(site: &Site, rules: &str) -> RawRequest {
    site.raw("PUT", "/vault?lifecycle").body(format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>"))
}

fn rule(id: &str, filter: &str, actions: &str) -> String {
    format!("<Rule><ID>{id}</ID><Filter>{filter}</Filter><Status>Enabled</Status>{actions}</Rule>")
}

#[tokio::test]
async fn rules_are_shown_as_saved_and_applied_to_what_they_select() {
    let site = Site::with_bucket("vault").await;
    for key in ["films/one", "logs/one", "scratch/one"] {
        site.put("vault", key, &data(1, 200_000)).await;
    }
    let tagged = "<And><Prefix>logs/</Prefix><ObjectSizeLessThan>9</ObjectSizeLessThan><Tag><Key>k</Key><Value>v</Value></Tag></And>";
    let noncurrent = "<NoncurrentDays>3</NoncurrentDays><NewerNoncurrentVersions>2</NewerNoncurrentVersions>";
    let rules = [
        rule(
            "archive",
            "<Prefix>films/</Prefix>",
            &format!("<Transition>{PAST}<StorageClass>GLACIER</StorageClass></Transition>"),
        ),
        rule(
            "tagged",
            tagged,
            &format!(
                "<Expiration>{PAST}</Expiration><NoncurrentVersionExpiration>{noncurrent}</NoncurrentVersionExpiration>"
            ),
        ),
        rule("far off", "<Prefix>logs/</Prefix>", "<Expiration><Date>2200-01-01T00:00:00.000Z</Date></Expiration>"),
        rule("tidy", "<Prefix>scratch/</Prefix>", &format!("<Expiration>{PAST}</Expiration>")),
    ]
    .concat();
    assert_eq!(configure(&site, &rules).send().await.status, 200);
    let shown = site.raw("GET", "/vault?lifecycle").send().await.text();
    assert!(shown.contains(&rules), "{shown}");

    wait_until("the rules to be applied", async || {
        site.raw("GET", "/vault/films/one").send().await.status == 403 && site.keys("vault").await.len() == 2
    })
    .await;
    let head = site.raw("HEAD", "/vault/logs/one").send().await;
    assert_eq!(
        head.header("x-amz-expiration"),
        Some(r#"expiry-date="Wed, 01 Jan 2200 00:00:00 GMT", rule-id="far%20off""#)
    );

    site.s3().delete_bucket_lifecycle().bucket("vault").send().await.unwrap();
    assert_eq!(site.raw("GET", "/vault?lifecycle").send().await.error(), (404, "NoSuchLifecycleConfiguration"));
}

#[tokio::test]
async fn a_rule_that_is_not_fully_understood_is_refused() {
    let site = Site::with_bucket("vault").await;
    let expire = "<Expiration><Days>1</Days></Expiration>";
    let abort =
        "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    for (rules, code) in [
        (String::new(), "MalformedXML"),
        (rule("a", "<prefix>logs/</prefix>", expire), "MalformedXML"),
        (rule("a", "logs/", expire), "MalformedXML"),
        (rule("a", "<Prefix>a</Prefix><ObjectSizeLessThan>9</ObjectSizeLessThan>", expire), "MalformedXML"),
        (format!("<Rule><Status>Enabled</Status>{expire}</Rule>"), "MalformedXML"),
        (rule("a", "", "<Transition><Days>1</Days><StorageClass>STANDARD</StorageClass></Transition>"), "MalformedXML"),
        (rule("a", "", "<Expiration><Days>0</Days></Expiration>"), "InvalidArgument"),
        (rule("a", "", "<Expiration><Date>2030-01-01T12:00:00Z</Date></Expiration>"), "InvalidArgument"),
        (rule("a", "", expire).repeat(2), "InvalidArgument"),
        (rule("a", "", ""), "InvalidRequest"),
        (rule("a", "<Tag><Key>k</Key><Value>v</Value></Tag>", abort), "InvalidRequest"),
    ] {
        assert_eq!(configure(&site, &rules).send().await.error(), (400, code), "{rules}");
    }
    assert_eq!(site.raw("GET", "/vault?lifecycle").send().await.status, 404);

    assert_eq!(configure(&site, &rule("uploads", "", abort)).send().await.status, 200);
    let upload = site.s3().create_multipart_upload().bucket("vault").key("key").send().await.unwrap();
    assert_eq!((upload.abort_rule_id(), upload.abort_date().is_some()), (Some("uploads"), true));
}
