use std::convert::Infallible;

use md5::{Digest, Md5};

use super::*;

/// Reads `body`, cut into frames of `frame_bytes`, as an unsigned chunked upload with a CRC32 trailer.
async fn read(body: Vec<u8>, length: usize, frame_bytes: usize) -> S3Result<(Vec<u8>, Digests)> {
    let headers = [
        ("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER"),
        ("x-amz-trailer", "x-amz-checksum-crc32"),
        ("x-amz-decoded-content-length", &length.to_string()),
    ];
    let mut headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
    let frames: Vec<_> = body.chunks(frame_bytes).map(|frame| Ok::<_, Infallible>(frame.to_vec())).collect();
    let body = Body::from_stream(futures_util::stream::iter(frames));
    let mut payload = Payload::new(Operation::PutObject, &mut headers, None, body)?;
    let mut data = Vec::new();
    while let Some(frame) = payload.next().await? {
        data.extend_from_slice(&frame);
    }
    Ok((data, payload.finish().await?))
}

const HELLO: &[u8] = b"2\r\nhe\r\n3\r\nllo\r\n0\r\nx-amz-checksum-crc32:NhCmhg==\r\n\r\n";

#[tokio::test]
async fn frames_may_end_anywhere() {
    for frame_bytes in 1..=HELLO.len() {
        let (data, digests) = read(HELLO.to_vec(), 5, frame_bytes).await.unwrap();
        assert_eq!((data.as_slice(), digests.etag().as_str()), (&b"hello"[..], "5d41402abc4b2a76b9719d911017c592"));
    }
}

#[tokio::test]
async fn a_body_cut_or_changed_anywhere_is_never_read_as_other_data() {
    for position in 0..HELLO.len() - "\r\n\r\n".len() {
        assert!(read(HELLO[..position].to_vec(), 5, 7).await.is_err(), "cut at {position}");
        for byte in 0..=u8::MAX {
            let mut changed = HELLO.to_vec();
            changed[position] = byte;
            if let Ok((data, _)) = read(changed, 5, 7).await {
                assert_eq!(data, b"hello");
            }
        }
    }
}

#[tokio::test]
async fn a_large_body_is_hashed_whole_and_in_order() {
    let data: Vec<u8> = (0..750_000_u32).flat_map(u32::to_le_bytes).collect();
    let mut crc = crate::s3::checksum::Hasher::new(ChecksumAlgorithm::Crc32);
    crc.update(&data);
    let trailer = format!("\r\n0\r\nx-amz-checksum-crc32:{}\r\n\r\n", crc.finish().value);
    let body = [format!("{:x}\r\n", data.len()).as_bytes(), &data, trailer.as_bytes()].concat();
    for frame_bytes in [500, 300_000] {
        let (read, digests) = read(body.clone(), data.len(), frame_bytes).await.unwrap();
        assert!(read == data);
        assert_eq!(digests.md5[..], Md5::digest(&data)[..]);
    }
}

#[tokio::test]
async fn an_endless_size_line_is_refused() {
    let error = read(vec![b'0'; 5000], 5, 100).await.unwrap_err();
    assert!(error.message.contains("too long"), "{error}");
}

#[tokio::test]
async fn large_documents_share_a_budget_and_small_ones_need_none() {
    let read = async |length: usize, budget: &Semaphore| {
        let payload = Payload::new(Operation::DeleteObjects, &mut HeaderMap::new(), None, vec![0; length].into());
        payload.unwrap().read_within(xml::MAX_BYTES, budget).await.err().map(|error| error.code)
    };
    let budget = Semaphore::new(10);
    assert_eq!(read(SMALL_BODY_BYTES + 11, &budget).await, Some(Code::SlowDown));
    assert_eq!(read(SMALL_BODY_BYTES + 10, &budget).await, None);
    let _all = budget.try_acquire_many(10).unwrap();
    assert_eq!(read(SMALL_BODY_BYTES, &budget).await, None);
}
