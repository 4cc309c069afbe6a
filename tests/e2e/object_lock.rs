//! Object Lock.

use jiff::{Timestamp, ToSpan};

use crate::harness::{RawRequest, Site, wait_until};
use crate::rebuild::burn_and_rebuild;
use crate::versioning::{put, set_versioning};

const DENIED: (u16, &str) = (403, "AccessDenied");
const BYPASS: &str = "x-amz-bypass-governance-retention";

async fn with_locking_bucket() -> Site {
    let site = Site::running("").await;
    site.s3().create_bucket().bucket("vault").object_lock_enabled_for_bucket(true).send().await.unwrap();
    site
}

fn delete(site: &Site, version: &str) -> RawRequest {
    site.raw("DELETE", &format!("/vault/key?versionId={version}"))
}

fn retain(site: &Site, mode: &str, year: u32) -> RawRequest {
    let until = format!("<RetainUntilDate>{year}-01-01T00:00:00Z</RetainUntilDate>");
    site.raw("PUT", "/vault/key?retention").body(format!("<Retention><Mode>{mode}</Mode>{until}</Retention>"))
}

fn configure(site: &Site, default: &str) -> RawRequest {
    let inside = format!(
        "<ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention>{default}</DefaultRetention></Rule>"
    );
    site.raw("PUT", "/vault?object-lock").body(format!("<ObjectLockConfiguration>{inside}</ObjectLockConfiguration>"))
}

#[tokio::test]
async fn nothing_gets_past_compliance() {
    let mut site = with_locking_bucket().await;
    let locked = put(&site, "key", "evidence").await;
    assert_eq!(retain(&site, "COMPLIANCE", 2200).send().await.status, 200);
    burn_and_rebuild(&mut site).await;

    let lift = site.raw("PUT", "/vault/key?retention").body("<Retention/>");
    for attempt in [delete(&site, &locked), retain(&site, "COMPLIANCE", 2199), retain(&site, "GOVERNANCE", 2300), lift]
    {
        assert_eq!(attempt.header(BYPASS, "true").send().await.error(), DENIED);
    }
    let in_a_batch = format!("<Delete><Object><Key>key</Key><VersionId>{locked}</VersionId></Object></Delete>");
    let outcome = site.raw("POST", "/vault?delete").header(BYPASS, "true").body(in_a_batch).send().await;
    assert_eq!(outcome.error(), (200, "AccessDenied"));
    let suspend = "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>";
    assert_eq!(site.raw("PUT", "/vault?versioning").body(suspend).send().await.error(), (409, "InvalidBucketState"));
    assert_eq!(retain(&site, "COMPLIANCE", 2201).send().await.status, 200);

    // Overwriting, deleting and expiring only add versions above it.
    put(&site, "key", "forged").await;
    let expire =
        "<Rule><Filter/><Status>Enabled</Status><Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration></Rule>";
    site.raw("PUT", "/vault?lifecycle")
        .body(format!("<LifecycleConfiguration>{expire}</LifecycleConfiguration>"))
        .send()
        .await;
    wait_until("the key to expire", async || site.keys("vault").await.is_empty()).await;
    site.flush_and_evict().await;
    let kept = site.raw("GET", &format!("/vault/key?versionId={locked}")).send().await;
    assert_eq!(kept.text(), "evidence");
    assert_eq!(kept.header("x-amz-object-lock-retain-until-date"), Some("2201-01-01T00:00:00.000Z"));
}

#[tokio::test]
async fn governance_gives_way_when_asked_but_a_legal_hold_does_not() {
    let site = with_locking_bucket().await;
    assert_eq!(configure(&site, "<Mode>GOVERNANCE</Mode><Days>2</Days>").send().await.status, 200);
    let earliest = Timestamp::now() + 47.hours();
    let stored = site.raw("PUT", "/vault/key").header("x-amz-object-lock-legal-hold", "ON").send().await;
    let version = stored.header("x-amz-version-id").unwrap();
    let retention =
        site.s3().get_object_retention().bucket("vault").key("key").send().await.unwrap().retention.unwrap();
    assert_eq!(retention.mode().unwrap().as_str(), "GOVERNANCE");
    let until = Timestamp::from_second(retention.retain_until_date().unwrap().secs()).unwrap();
    assert!((earliest..=Timestamp::now() + 48.hours()).contains(&until), "{until}");

    assert_eq!(delete(&site, version).header(BYPASS, "true").send().await.error(), DENIED);
    site.raw("PUT", "/vault/key?legal-hold").body("<LegalHold><Status>OFF</Status></LegalHold>").send().await;
    let hold = site.s3().get_object_legal_hold().bucket("vault").key("key").send().await.unwrap().legal_hold.unwrap();
    assert_eq!(hold.status().unwrap().as_str(), "OFF");
    assert_eq!(delete(&site, version).send().await.error(), DENIED);
    assert_eq!(delete(&site, version).header(BYPASS, "true").send().await.status, 204);
    site.s3().delete_bucket().bucket("vault").send().await.unwrap();
}

#[tokio::test]
async fn a_lock_that_would_not_hold_is_refused() {
    let site = Site::with_bucket("vault").await;
    let put = |until| {
        let put = site.raw("PUT", "/vault/key").header("x-amz-object-lock-mode", "COMPLIANCE");
        put.header("x-amz-object-lock-retain-until-date", until)
    };
    assert_eq!(put("2200-01-01T00:00:00Z").send().await.error(), (400, "InvalidRequest"));
    let one_year = configure(&site, "<Mode>COMPLIANCE</Mode><Years>1</Years>");
    assert_eq!(one_year.send().await.error(), (409, "InvalidBucketState"));

    set_versioning(&site, "Enabled").await;
    assert_eq!(one_year.send().await.status, 200);
    for until in ["2001-01-01T00:00:00Z", "tomorrow"] {
        assert_eq!(put(until).send().await.error(), (400, "InvalidArgument"));
    }
    assert_eq!(
        configure(&site, "<Mode>COMPLIANCE</Mode><Days>0</Days>").send().await.error(),
        (400, "InvalidRetentionPeriod")
    );
    assert_eq!(configure(&site, "<Mode>COMPLIANCE</Mode>").send().await.error(), (400, "MalformedXML"));
    let event_hold = site.raw("PUT", "/vault/key").header("x-amz-object-lock-event-hold", "ON");
    let by_default =
        configure(&site, "<Mode>COMPLIANCE</Mode><Days>1</Days><DefaultEventHold><Days>1</Days></DefaultEventHold>");
    for unknown in [event_hold, by_default] {
        assert_eq!(unknown.send().await.error(), (501, "NotImplemented"));
    }
    assert!(site.keys("vault").await.is_empty());
    let shown = site.s3().get_object_lock_configuration().bucket("vault").send().await.unwrap();
    assert_eq!(shown.object_lock_configuration.unwrap().rule.unwrap().default_retention.unwrap().years(), Some(1));
}
