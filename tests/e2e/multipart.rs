//! Multipart uploads.

use aws_sdk_s3::Client;
use aws_sdk_s3::operation::complete_multipart_upload::builders::CompleteMultipartUploadFluentBuilder;
use aws_sdk_s3::types::{ChecksumAlgorithm, ChecksumMode, ChecksumType, CompletedMultipartUpload, CompletedPart};
use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use crate::harness::{Site, data, error_code, wait_until};

pub const PART: usize = 5 << 20;

/// An upload to the bucket `vault`.
pub struct Upload {
    s3: Client,
    key: String,
    pub id: String,
}

impl Upload {
    pub async fn start(site: &Site, key: &str) -> Self {
        Self::with_checksum(site, key, None).await
    }

    async fn with_checksum(site: &Site, key: &str, checksum: Option<(ChecksumAlgorithm, ChecksumType)>) -> Self {
        let (s3, (algorithm, kind)) = (site.s3(), checksum.unzip());
        let create = s3.create_multipart_upload().bucket("vault").key(key).metadata("from", "parts");
        let created = create.set_checksum_algorithm(algorithm).set_checksum_type(kind).send().await.unwrap();
        Self { s3, key: key.to_owned(), id: created.upload_id.unwrap() }
    }

    pub async fn part(&self, number: i32, body: &[u8]) -> CompletedPart {
        let upload = self.s3.upload_part().bucket("vault").key(&self.key).upload_id(&self.id).part_number(number);
        let sent = upload.body(body.to_vec().into()).send().await.unwrap();
        CompletedPart::builder()
            .part_number(number)
            .set_e_tag(sent.e_tag)
            .set_checksum_crc32(sent.checksum_crc32)
            .build()
    }

    pub fn completion(&self, parts: &[&CompletedPart]) -> CompleteMultipartUploadFluentBuilder {
        let parts = CompletedMultipartUpload::builder().set_parts(Some(parts.iter().copied().cloned().collect()));
        let complete = self.s3.complete_multipart_upload().bucket("vault").key(&self.key).upload_id(&self.id);
        complete.multipart_upload(parts.build())
    }
}

#[tokio::test]
async fn the_named_parts_become_the_object_across_a_restart() {
    let mut site = Site::with_bucket("vault").await;
    let (upload, body) = (Upload::start(&site, "big").await, data(1, PART + 1000));
    let last = upload.part(7, &body[PART..]).await;
    upload.part(2, b"sent again").await;
    upload.part(5, b"left out").await;
    site.restart().await;
    let first = upload.part(2, &body[..PART]).await;

    let list = site.s3().list_parts().bucket("vault").key("big").upload_id(&upload.id).max_parts(2);
    let parts = list.into_paginator().items().send().try_collect().await.unwrap();
    let sizes: Vec<_> = parts.iter().map(|part| (part.part_number().unwrap(), part.size().unwrap() as usize)).collect();
    assert_eq!(sizes, [(2, PART), (5, 8), (7, 1000)]);
    assert!(site.keys("vault").await.is_empty());

    let etag = hex::encode(Md5::digest([Md5::digest(&body[..PART]), Md5::digest(&body[PART..])].concat()));
    for attempt in ["first", "repeated"] {
        let completed = upload.completion(&[&first, &last]).send().await.expect(attempt);
        assert_eq!(completed.e_tag().unwrap(), format!("\"{etag}-2\""));
    }
    assert_eq!(error_code(upload.completion(&[&first]).send().await), "NoSuchUpload");
    assert!(site.get("vault", "big").await == body);

    let second = site.raw("GET", "/vault/big?partNumber=2").send().await;
    assert_eq!((second.status, second.header("x-amz-mp-parts-count")), (206, Some("2")));
    assert_eq!((second.header("x-amz-meta-from"), &second.body[..]), (Some("parts"), &body[PART..]));
    assert_eq!(site.raw("GET", "/vault/big?partNumber=3").send().await.error(), (416, "InvalidPartNumber"));
}

#[tokio::test]
async fn a_refused_completion_leaves_the_upload_and_the_previous_object() {
    let site = Site::with_bucket("vault").await;
    site.put("vault", "key", b"previous").await;
    let upload = Upload::start(&site, "key").await;
    let (one, two) = (upload.part(1, b"one").await, upload.part(2, b"two").await);
    let like_one = |number| CompletedPart::builder().part_number(number).e_tag(one.e_tag().unwrap());
    for (parts, code) in [
        (&[&one, &two][..], "EntityTooSmall"),
        (&[&two, &one], "InvalidPartOrder"),
        (&[&one, &one], "InvalidPartOrder"),
        (&[&like_one(2).build()], "InvalidPart"),
        (&[&like_one(3).build()], "InvalidPart"),
        (&[&like_one(1).checksum_crc32("AAAAAA==").build()], "InvalidPart"),
        (&[], "MalformedXML"),
    ] {
        assert_eq!(error_code(upload.completion(parts).send().await), code, "{parts:?}");
    }
    assert_eq!(error_code(upload.completion(&[&two]).mpu_object_size(4).send().await), "InvalidRequest");
    let put_part = |key, number| site.raw("PUT", &format!("/vault/{key}?partNumber={number}&uploadId={}", upload.id));
    assert_eq!(put_part("key", 0).send().await.error(), (400, "InvalidArgument"));
    assert_eq!(put_part("key", 10_001).send().await.error(), (400, "InvalidArgument"));
    assert_eq!(put_part("another", 1).send().await.error(), (404, "NoSuchUpload"));
    assert_eq!(site.get("vault", "key").await, b"previous");

    upload.completion(&[&two]).send().await.unwrap();
    assert_eq!(site.get("vault", "key").await, b"two");
}

#[tokio::test]
async fn the_checksum_of_an_upload_is_worked_out_and_checked() {
    let site = Site::with_bucket("vault").await;
    let body = data(2, PART + 3);
    let crc = |bytes: &[u8]| (crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32IsoHdlc, bytes) as u32).to_be_bytes();
    let composite = BASE64_STANDARD.encode(crc(&[crc(&body[..PART]), crc(&body[PART..])].concat())) + "-2";
    for (kind, expected) in
        [(ChecksumType::FullObject, BASE64_STANDARD.encode(crc(&body))), (ChecksumType::Composite, composite)]
    {
        let upload = Upload::with_checksum(&site, "key", Some((ChecksumAlgorithm::Crc32, kind.clone()))).await;
        let parts = [&upload.part(1, &body[..PART]).await, &upload.part(2, &body[PART..]).await];
        assert_eq!(error_code(upload.completion(&parts).checksum_crc32("AAAAAA==").send().await), "BadDigest");
        let completed = upload.completion(&parts).checksum_crc32(&expected).send().await.unwrap();
        assert_eq!((completed.checksum_crc32(), completed.checksum_type()), (Some(&*expected), Some(&kind)));

        let head = site.s3().head_object().bucket("vault").key("key").checksum_mode(ChecksumMode::Enabled);
        assert_eq!(head.clone().send().await.unwrap().checksum_crc32(), Some(&*expected));
        assert_eq!(head.part_number(2).send().await.unwrap().checksum_crc32(), parts[1].checksum_crc32());
    }
}

#[tokio::test]
async fn uploads_can_be_aborted_while_they_are_listed() {
    let site = Site::with_bucket("vault").await;
    let s3 = site.s3();
    let mut started = Vec::new();
    for key in ["a", "a", "a", "b/1", "b/2", "c"] {
        started.push(Upload::start(&site, key).await);
    }
    let part = started[0].part(1, b"data").await;
    let abort = site.raw("DELETE", &format!("/vault/a?uploadId={}", started[0].id));
    let of_another = abort.header("x-amz-if-match-initiated-time", "Sat, 29 Oct 1994 19:43:31 GMT");
    assert_eq!(of_another.send().await.error(), (412, "PreconditionFailed"));

    let (mut seen, mut markers) = (Vec::new(), (Some(String::new()), None));
    while markers.0.is_some() {
        let list = s3.list_multipart_uploads().bucket("vault").delimiter("/").max_uploads(2);
        let page = list.set_key_marker(markers.0).set_upload_id_marker(markers.1).send().await.unwrap();
        for upload in page.uploads() {
            let (key, id) = (upload.key().unwrap(), upload.upload_id().unwrap());
            s3.abort_multipart_upload().bucket("vault").key(key).upload_id(id).send().await.unwrap();
            seen.push(id.to_owned());
        }
        seen.extend(page.common_prefixes().iter().map(|it| it.prefix().unwrap().to_owned()));
        markers = (page.next_key_marker, page.next_upload_id_marker);
    }
    assert_eq!(seen, [&started[0].id, &started[1].id, &started[2].id, "b/", &started[5].id]);
    assert_eq!(s3.list_multipart_uploads().bucket("vault").send().await.unwrap().uploads().len(), 2);
    assert_eq!(error_code(started[0].completion(&[&part]).send().await), "NoSuchUpload");
}

#[tokio::test]
async fn an_upload_that_outgrows_the_cache_is_told_so_and_its_abort_makes_room() {
    let site = Site::running("[cache]\ncapacity = '64 MiB'").await;
    site.create_bucket("vault").await;
    let (upload, body) = (Upload::start(&site, "key").await, data(3, 20 << 20));
    let send = |target: &str| site.raw("PUT", target).payload_hash("UNSIGNED-PAYLOAD").body(body.clone());
    let mut refusal = None;
    for number in 1..=4 {
        let reply = send(&format!("/vault/key?partNumber={number}&uploadId={}", upload.id)).send().await;
        refusal = Some(reply).filter(|reply| reply.status != 200);
    }
    let refusal = refusal.expect("more was staged than the cache holds");
    assert_eq!(refusal.error(), (503, "SlowDown"));
    assert!(refusal.text().contains("cache.capacity"), "{}", refusal.text());

    site.raw("DELETE", &format!("/vault/key?uploadId={}", upload.id)).send().await;
    wait_until("room in the cache", async || send("/vault/smaller").send().await.status == 200).await;
}
