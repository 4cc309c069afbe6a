//! S3 in, LTFS on tape, restore, S3 out.

use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart, RestoreRequest, StorageClass};
use futures_util::{StreamExt, stream};

use crate::harness::{Site, data, error_code, wait_for};

const PART: usize = 5 << 20;

#[tokio::test]
async fn an_archived_object_is_restored_from_tape_after_a_restart() {
    let mut site = Site::running("").await;
    let (s3, body) = (site.s3(), data(1, 2 * PART + 12_345));
    site.create_bucket("vault").await;
    let upload = s3.create_multipart_upload().bucket("vault").key("big.bin").storage_class(StorageClass::Glacier);
    let id = upload.send().await.unwrap().upload_id.unwrap();
    let mut parts = CompletedMultipartUpload::builder();
    for (number, bytes) in (1..).zip(body.chunks(PART)) {
        let part = s3.upload_part().bucket("vault").key("big.bin").upload_id(&id).part_number(number);
        let etag = part.body(bytes.to_vec().into()).send().await.unwrap().e_tag;
        parts = parts.parts(CompletedPart::builder().part_number(number).set_e_tag(etag).build());
    }
    let complete = s3.complete_multipart_upload().bucket("vault").key("big.bin").upload_id(id);
    complete.multipart_upload(parts.build()).send().await.unwrap();

    site.flush_and_evict().await;
    site.restart().await;
    let object = site.cli(&["object", "s3://vault/big.bin", "--json"]).await.json();
    assert!(object["on_tape"] == true && object["cached_bytes"] == 0, "{object}");
    assert_eq!(site.metric("tapewell_unarchived_bytes").await, 0.0);
    assert_eq!(error_code(s3.get_object().bucket("vault").key("big.bin").send().await), "InvalidObjectState");

    let request = site.raw("POST", "/vault/big.bin?restore").body("<RestoreRequest><Days>1</Days></RestoreRequest>");
    assert_eq!(request.send().await.status, 202);
    let restored = wait_for("the restore", async || {
        let header = s3.head_object().bucket("vault").key("big.bin").send().await.unwrap().restore;
        header.filter(|header| header != r#"ongoing-request="true""#)
    })
    .await;
    assert!(restored.starts_with(r#"ongoing-request="false", expiry-date=""#), "{restored}");
    assert!(site.get("vault", "big.bin").await == body);
    assert!(site.metric("tapewell_drive_read_bytes_total").await >= body.len() as f64);

    let longer = RestoreRequest::builder().days(5).build();
    s3.restore_object().bucket("vault").key("big.bin").restore_request(longer).send().await.unwrap();
    site.stop().await;
}

#[tokio::test]
async fn two_thousand_small_objects_and_a_flush_cost_at_most_four_index_syncs() {
    let site = Site::running("[policy]\nmigrate_after = '1h'").await;
    site.create_bucket("small").await;
    let put = async |number: u64| site.put("small", &format!("{}/{number}", number % 7), &data(number, 300)).await;
    stream::iter(0..2000).for_each_concurrent(32, put).await;

    assert_eq!(site.cli(&["flush", "--json"]).await.json()["objects"], 2000);
    let syncs = site.metric("tapewell_index_syncs_total").await;
    assert!((1.0..=4.0).contains(&syncs), "{syncs} index syncs");
    assert_eq!(site.cli(&["evict", "--all", "--json"]).await.json()["objects"], 2000);
    assert_eq!(site.get("small", "4/1999").await, data(1999, 300));
}
