//! Every form that a body can take is verified, and a bad one changes nothing.

use std::time::SystemTime;

use aws_sdk_s3::primitives::ByteStream;
use aws_sdk_s3::types::{ChecksumAlgorithm, ChecksumMode};
use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use base64::prelude::{BASE64_STANDARD, Engine};
use md5::Md5;
use sha2::{Digest, Sha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::{RawRequest, Reply, SECRET_KEY, Site, data};

const SIGNED: &str = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD";
const SIGNED_TRAILER: &str = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER";
const UNSIGNED_TRAILER: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
const PREVIOUS: &[u8] = b"the previous object";
/// One is hashed inline and staged in the log; the other on threads of its own, and in a file.
const SIZES: [usize; 2] = [1000, 3_000_000];

async fn site_with_an_object() -> Site {
    let site = Site::running("").await;
    site.create_bucket("vault").await;
    site.put("vault", "key", PREVIOUS).await;
    site
}

fn crc32(body: &[u8]) -> String {
    BASE64_STANDARD.encode(crc_fast::crc32_iso_hdlc(body).to_be_bytes())
}

/// An upload of `body` in `aws-chunked` framing, which declares `length` and ends with the CRC32 `trailer`.
fn chunked(site: &Site, form: &str, body: &[u8], length: usize, trailer: &str) -> (RawRequest, Vec<u8>) {
    let time = SystemTime::now();
    let mut request = site.raw("PUT", "/vault/key").signed_at(time).payload_hash(form);
    request = request.header("content-encoding", "aws-chunked,gzip");
    request = request.header("x-amz-decoded-content-length", &length.to_string());
    if form != SIGNED {
        request = request.header("x-amz-trailer", "x-amz-checksum-crc32");
    }
    let head = request.head();
    let after = |marker: &str, length: usize| head.split_once(marker).unwrap().1[..length].to_owned();
    let (date, mut previous) = (after("x-amz-date: ", 16), after("Signature=", 64));
    let key = generate_signing_key(SECRET_KEY, time, "us-east-1", "s3");
    let mut sign = |kind: &str, hashes: &[&[u8]]| {
        let hashes = hashes.iter().map(|bytes| hex::encode(Sha256::digest(bytes))).collect::<Vec<_>>().join("\n");
        let text =
            format!("AWS4-HMAC-SHA256-{kind}\n{date}\n{}/us-east-1/s3/aws4_request\n{previous}\n{hashes}", &date[..8]);
        previous = calculate_signature(&key, text.as_bytes());
        previous.clone()
    };
    let mut framed = Vec::new();
    for chunk in body.chunks(65_536).chain([&[][..]]) {
        let signature = format!(";chunk-signature={}", sign("PAYLOAD", &[b"", chunk]));
        framed
            .extend(format!("{:x}{}\r\n", chunk.len(), if form == UNSIGNED_TRAILER { "" } else { &signature }).bytes());
        framed.extend_from_slice(chunk);
        framed.extend(if chunk.is_empty() { "" } else { "\r\n" }.bytes());
    }
    if form != SIGNED {
        framed.extend(format!("x-amz-checksum-crc32:{trailer}\r\n").bytes());
    }
    if form == SIGNED_TRAILER {
        let signature = sign("TRAILER", &[format!("x-amz-checksum-crc32:{trailer}\n").as_bytes()]);
        framed.extend(format!("x-amz-trailer-signature:{signature}\r\n").bytes());
    }
    framed.extend(b"\r\n");
    (request, framed)
}

async fn assert_refused(site: &Site, reply: Reply, expected: (u16, &str)) {
    assert_eq!(reply.error(), expected, "{}", reply.text());
    assert_eq!(site.get("vault", "key").await, PREVIOUS);
}

#[tokio::test]
async fn every_chunked_form_stores_the_decoded_bytes() {
    let site = site_with_an_object().await;
    for (seed, form) in (0..).zip([SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER]) {
        for size in [0, SIZES[0], SIZES[1]] {
            let body = data(seed, size);
            let (request, framed) = chunked(&site, form, &body, size, &crc32(&body));
            // SDKs wrap it in HTTP's own chunks.
            let framed = [format!("{:x}\r\n", framed.len()).as_bytes(), &framed, b"\r\n0\r\n\r\n"].concat();
            let reply = request.unsigned_header("transfer-encoding", "chunked").body(framed).send().await;
            assert_eq!(reply.status, 200, "{form}: {}", reply.text());
            let stored = site.raw("GET", "/vault/key").send().await;
            assert!(stored.body == body, "{form}");
            assert_eq!(stored.header("etag").unwrap(), format!("\"{}\"", hex::encode(Md5::digest(&body))));
            assert_eq!(stored.header("content-encoding"), Some("gzip"));
        }
    }
}

#[tokio::test]
async fn the_sdk_can_send_every_checksum_in_a_header_or_a_trailer() {
    use ChecksumAlgorithm::{Crc32, Crc32C, Crc64Nvme, Sha1, Sha256};
    let site = site_with_an_object().await;
    let (s3, body, file) = (site.s3(), data(1, 200_000), site.path().join("upload"));
    std::fs::write(&file, &body).unwrap();
    for algorithm in [Crc32, Crc32C, Crc64Nvme, Sha1, Sha256] {
        for stream in [ByteStream::from(body.clone()), ByteStream::from_path(&file).await.unwrap()] {
            let put = s3.put_object().bucket("vault").key("key").checksum_algorithm(algorithm.clone());
            put.body(stream).send().await.unwrap();
            // The SDK checks the body against the checksum that comes back.
            let get = s3.get_object().bucket("vault").key("key").checksum_mode(ChecksumMode::Enabled);
            let object = get.send().await.unwrap();
            assert!(object.checksum_type.is_some(), "{algorithm}");
            assert!(object.body.collect().await.unwrap().to_vec() == body);
        }
    }
}

#[tokio::test]
async fn a_wrong_digest_stores_nothing() {
    let site = site_with_an_object().await;
    let zeros = |count| BASE64_STANDARD.encode(vec![0; count]);
    for size in SIZES {
        let put = || site.raw("PUT", "/vault/key").body(data(2, size));
        let unsigned = || put().payload_hash("UNSIGNED-PAYLOAD");
        for (request, code) in [
            (put().payload_hash(&"0".repeat(64)), "XAmzContentSHA256Mismatch"),
            (put().payload_hash("STREAMING-SOMETHING-NEW"), "InvalidArgument"),
            (unsigned().header("content-md5", &zeros(16)), "BadDigest"),
            (unsigned().header("content-md5", &zeros(15)), "InvalidDigest"),
            (unsigned().header("x-amz-checksum-crc32", &zeros(4)), "BadDigest"),
            (unsigned().header("x-amz-checksum-crc32c", &zeros(4)), "BadDigest"),
            (unsigned().header("x-amz-checksum-crc64nvme", &zeros(8)), "BadDigest"),
            (unsigned().header("x-amz-checksum-sha1", &zeros(20)), "BadDigest"),
            (unsigned().header("x-amz-checksum-sha256", &zeros(32)), "BadDigest"),
            (unsigned().header("x-amz-checksum-xxhash64", &zeros(8)), "InvalidRequest"),
            (unsigned().header("x-amz-trailer", "x-amz-checksum-crc32"), "InvalidRequest"),
        ] {
            assert_refused(&site, request.send().await, (400, code)).await;
        }
    }
}

#[tokio::test]
async fn a_bad_chunked_body_stores_nothing() {
    let site = site_with_an_object().await;
    for size in SIZES {
        let body = data(3, size);
        let sum = crc32(&body);
        let send = async |form, length, trailer, spoil: &dyn Fn(&mut Vec<u8>)| {
            let (request, mut framed) = chunked(&site, form, &body, length, trailer);
            spoil(&mut framed);
            request.body(framed).send().await
        };
        let flip_data = |framed: &mut Vec<u8>| framed[500] ^= 1;
        let flip_last_digit = |framed: &mut Vec<u8>| *framed.iter_mut().nth_back(4).unwrap() ^= 1;
        let cut = |count: usize| move |framed: &mut Vec<u8>| framed.truncate(framed.len() - count);
        for (reply, expected) in [
            (send(SIGNED, size, &sum, &flip_data).await, (403, "SignatureDoesNotMatch")),
            (send(SIGNED, size, &sum, &flip_last_digit).await, (403, "SignatureDoesNotMatch")),
            (send(SIGNED_TRAILER, size, &sum, &flip_last_digit).await, (403, "SignatureDoesNotMatch")),
            (send(SIGNED_TRAILER, size, "AAAAAA==", &|_| ()).await, (400, "BadDigest")),
            (send(UNSIGNED_TRAILER, size, &sum, &flip_data).await, (400, "BadDigest")),
            (send(UNSIGNED_TRAILER, size, &sum, &cut(33)).await, (400, "MalformedTrailerError")),
            (send(UNSIGNED_TRAILER, size, &sum, &cut(200)).await, (400, "IncompleteBody")),
            (send(UNSIGNED_TRAILER, size + 1, &sum, &|_| ()).await, (400, "IncompleteBody")),
            (send(UNSIGNED_TRAILER, size - 1, &sum, &|_| ()).await, (400, "IncompleteBody")),
        ] {
            assert_refused(&site, reply, expected).await;
        }
    }
}

#[tokio::test]
async fn an_interrupted_body_stores_nothing() {
    let site = site_with_an_object().await;
    for size in SIZES {
        let request = site.raw("PUT", "/vault/key").payload_hash("UNSIGNED-PAYLOAD").body(data(4, size - 1));
        let mut stream = request.header("content-length", &size.to_string()).open().await;
        stream.shutdown().await.unwrap();
        assert_refused(&site, Reply::read(stream).await, (400, "IncompleteBody")).await;
    }
}

#[tokio::test]
async fn a_body_is_invited_only_if_it_can_be_stored() {
    let site = site_with_an_object().await;
    let too_large = ((5_u64 << 30) + 1).to_string();
    for (target, length, status) in
        [("/vault/key", "5", "100"), ("/absent/key", "5", "404"), ("/vault/key", &too_large, "400")]
    {
        let request = site.raw("PUT", target).header("content-length", length).header("expect", "100-continue");
        let mut start = [0; 12];
        request.open().await.read_exact(&mut start).await.unwrap();
        assert_eq!(String::from_utf8_lossy(&start), format!("HTTP/1.1 {status}"));
    }
    assert_eq!(site.get("vault", "key").await, PREVIOUS);
}

#[tokio::test]
async fn what_is_not_understood_leaves_the_object_alone() {
    let site = site_with_an_object().await;
    let delete = |document: &str| {
        let md5 = BASE64_STANDARD.encode(Md5::digest(document));
        site.raw("POST", "/vault?delete").header("content-md5", &md5).body(document)
    };
    for (request, expected) in [
        (site.raw("PUT", "/vault/key?renameObject").body("new"), (501, "NotImplemented")),
        (site.raw("PUT", "/vault/key?partNumber=1").body("new"), (501, "NotImplemented")),
        (site.raw("DELETE", "/vault/key?annotation"), (501, "NotImplemented")),
        (site.raw("PUT", &format!("/vault/{}", "k".repeat(1025))), (400, "KeyTooLongError")),
        (site.raw("PUT", "/vault/key%FF"), (400, "InvalidURI")),
        (delete("<Delete><Object><Key>key</Key></Object>"), (400, "MalformedXML")),
        (
            delete("<!DOCTYPE d [<!ENTITY k 'key'>]><Delete><Object><Key>&k;</Key></Object></Delete>"),
            (400, "MalformedXML"),
        ),
        (delete(&" ".repeat(9 << 20)), (400, "MaxMessageLengthExceeded")),
    ] {
        assert_refused(&site, request.send().await, expected).await;
    }
}
