//! Writes that depend on what they replace.

use futures_util::future::join_all;

use crate::harness::{Site, error_code};
use crate::multipart::Upload;

const FAILED: (u16, &str) = (412, "PreconditionFailed");

#[tokio::test]
async fn of_writers_that_race_under_one_condition_exactly_one_wins() {
    let site = Site::with_bucket("vault").await;
    let mut condition = ("if-none-match", "*".to_owned());
    for round in 0..2 {
        let put =
            |writer| site.raw("PUT", "/vault/key").header(condition.0, &condition.1).body(format!("{round} {writer}"));
        let replies = join_all((0..12).map(async |writer| put(writer).send().await)).await;
        assert_eq!(replies.iter().filter(|reply| reply.error() == FAILED).count(), 11);
        let winner = replies.iter().position(|reply| reply.status == 200).unwrap();
        assert_eq!(site.get("vault", "key").await, format!("{round} {winner}").as_bytes());
        condition = ("if-match", replies[winner].header("etag").unwrap().to_owned());
    }
    assert_eq!(site.raw("PUT", "/vault/absent").header("if-match", "*").send().await.error(), (404, "NoSuchKey"));
}

#[tokio::test]
async fn completions_and_deletions_follow_their_conditions() {
    let site = Site::with_bucket("vault").await;
    let upload = Upload::start(&site, "key").await;
    let part = upload.part(1, b"from parts").await;
    let etag = site.raw("PUT", "/vault/key").body("meanwhile").send().await.header("etag").unwrap().to_owned();
    assert_eq!(error_code(upload.completion(&[&part]).if_none_match("*").send().await), "PreconditionFailed");
    let completed = upload.completion(&[&part]).if_match(&etag).send().await.unwrap();

    let delete = || site.raw("DELETE", "/vault/key");
    assert_eq!(delete().header("if-match", &etag).send().await.error(), FAILED);
    assert_eq!(delete().header("x-amz-if-match-size", "9").send().await.error(), FAILED);
    let in_a_batch = format!("<Delete><Object><Key>key</Key><ETag>{etag}</ETag></Object></Delete>");
    assert_eq!(site.raw("POST", "/vault?delete").body(in_a_batch).send().await.error(), (200, "PreconditionFailed"));
    assert_eq!(site.get("vault", "key").await, b"from parts");
    assert_eq!(delete().header("if-match", completed.e_tag().unwrap()).send().await.status, 204);
    assert!(site.keys("vault").await.is_empty());
}
