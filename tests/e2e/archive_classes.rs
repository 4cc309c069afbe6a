//! RestoreObject, and what each storage class asks of a reader.

use aws_sdk_s3::types::OptionalObjectAttributes;
use jiff::{Timestamp, ToSpan};

use crate::harness::{RawRequest, Site, data, wait_for};

pub async fn put_in_class(site: &Site, key: &str, class: &str, body: &[u8]) {
    let put = site.raw("PUT", &format!("/vault/{key}")).header("x-amz-storage-class", class);
    assert_eq!(put.body(body).send().await.status, 200);
}

pub fn restore(site: &Site, key: &str, days: i32, tier: &str) -> RawRequest {
    let job = format!("<GlacierJobParameters><Tier>{tier}</Tier></GlacierJobParameters>");
    site.raw("POST", &format!("/vault/{key}?restore"))
        .body(format!("<RestoreRequest><Days>{days}</Days>{job}</RestoreRequest>"))
}

async fn state(site: &Site, key: &str) -> Option<String> {
    site.raw("HEAD", &format!("/vault/{key}")).send().await.header("x-amz-restore").map(str::to_owned)
}

pub async fn restored(site: &Site, key: &str) -> String {
    wait_for("the restore", async || state(site, key).await.filter(|state| state.contains("\"false\""))).await
}

/// The header of a restore that ended at `end` and lasts for `days`.
fn header_for(end: Timestamp, days: i64) -> String {
    let expiry = (end + ((days + 1) * 24).hours()).strftime("%a, %d %b %Y 00:00:00 GMT");
    format!("ongoing-request=\"false\", expiry-date=\"{expiry}\"")
}

async fn listed_as_in_progress(site: &Site) -> Option<bool> {
    let list = site.s3().list_objects_v2().bucket("vault");
    let page = list.optional_object_attributes(OptionalObjectAttributes::RestoreStatus).send().await.unwrap();
    page.contents()[0].restore_status()?.is_restore_in_progress()
}

#[tokio::test]
async fn a_restore_passes_through_its_states_and_survives_restarts() {
    let mut site = Site::with_bucket("vault").await;
    let body = data(1, 100_000);
    put_in_class(&site, "cold", "GLACIER", &body).await;
    assert_eq!(site.raw("GET", "/vault/cold").send().await.error(), (403, "InvalidObjectState"));
    assert_eq!((state(&site, "cold").await, listed_as_in_progress(&site).await), (None, None));
    site.flush_and_evict().await;

    // Without a library the restore cannot end.
    site.configure("library = []");
    site.restart().await;
    assert_eq!(restore(&site, "cold", 5, "Bulk").send().await.status, 202);
    assert_eq!(restore(&site, "cold", 5, "Bulk").send().await.error(), (409, "RestoreAlreadyInProgress"));
    assert_eq!(restore(&site, "cold", 5, "Expedited").send().await.status, 202);
    assert_eq!(state(&site, "cold").await.unwrap(), "ongoing-request=\"true\"");
    assert_eq!(listed_as_in_progress(&site).await, Some(true));
    assert_eq!(site.raw("GET", "/vault/cold").send().await.error(), (403, "InvalidObjectState"));

    let before = Timestamp::now();
    site.configure("");
    site.restart().await;
    let header = restored(&site, "cold").await;
    assert!([before, Timestamp::now()].map(|end| header_for(end, 5)).contains(&header), "{header}");
    site.restart().await;
    assert_eq!(listed_as_in_progress(&site).await, Some(false));
    assert!(site.get("vault", "cold").await == body);

    assert_eq!(restore(&site, "cold", 1, "Standard").send().await.status, 200);
    let header = restored(&site, "cold").await;
    assert!([before, Timestamp::now()].map(|end| header_for(end, 1)).contains(&header), "{header}");

    put_in_class(&site, "cold", "GLACIER", b"the next").await;
    assert_eq!(state(&site, "cold").await, None);
}

#[tokio::test]
async fn only_a_sound_request_for_an_archived_object_starts_a_restore() {
    let site = Site::with_bucket("vault").await;
    for class in ["GLACIER_IR", "INTELLIGENT_TIERING", "DEEP_ARCHIVE"] {
        put_in_class(&site, class, class, b"data").await;
    }
    for (key, days, tier, error) in [
        ("GLACIER_IR", 1, "Bulk", (403, "InvalidObjectState")),
        ("absent", 1, "Bulk", (404, "NoSuchKey")),
        ("DEEP_ARCHIVE", 0, "Bulk", (400, "InvalidArgument")),
        ("DEEP_ARCHIVE", 1, "Soon", (400, "MalformedXML")),
    ] {
        assert_eq!(restore(&site, key, days, tier).send().await.error(), error, "{key} {days} {tier}");
    }
    assert_eq!(state(&site, "DEEP_ARCHIVE").await, None);
    assert_eq!(site.get("vault", "INTELLIGENT_TIERING").await, b"data");
    for key in ["INTELLIGENT_TIERING", "DEEP_ARCHIVE"] {
        assert_eq!(
            site.raw("POST", &format!("/vault/{key}?restore=")).body("<RestoreRequest/>").send().await.status,
            202
        );
        restored(&site, key).await;
        assert_eq!(site.get("vault", key).await, b"data");
    }
}
