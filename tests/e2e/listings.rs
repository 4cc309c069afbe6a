//! Listing objects.

use aws_sdk_s3::types::{CommonPrefix, EncodingType, Object};

use crate::harness::Site;

/// In UTF-8 byte order, which for the last two is not the order of UTF-16.
const KEYS: [&str; 12] =
    ["/", "A", "a", "a b+c", "a/", "a//b", "a/b", "a/c/d", "a0", "b/%2F", "\u{ff5e}/x", "\u{1f39e}"];

async fn filled() -> Site {
    let site = Site::with_bucket("vault").await;
    for key in KEYS.iter().rev() {
        site.put("vault", key, key.as_bytes()).await;
    }
    site
}

fn names(objects: &[Object], prefixes: &[CommonPrefix]) -> Vec<String> {
    let keys = objects.iter().map(|object| object.key().unwrap().to_owned());
    let mut names: Vec<_> = keys.chain(prefixes.iter().map(|it| it.prefix().unwrap().to_owned())).collect();
    names.sort();
    names
}

#[tokio::test]
async fn pages_of_any_length_join_into_the_listing() {
    let site = filled().await;
    let s3 = site.s3();
    assert_eq!(site.keys("vault").await, KEYS);
    for (prefix, delimiter, expected) in [
        ("", "", &KEYS[..]),
        ("", "/", &["/", "A", "a", "a b+c", "a/", "a0", "b/", "\u{ff5e}/", "\u{1f39e}"]),
        ("a/", "/", &["a/", "a//", "a/b", "a/c/"]),
        ("a", "/b", &["a", "a b+c", "a/", "a//b", "a/b", "a/c/d", "a0"]),
        ("none", "/", &[]),
    ] {
        for length in [1, 2, 1000] {
            let (mut first_form, mut marker) = (Vec::new(), Some(String::new()));
            while marker.is_some() {
                let list = s3.list_objects().bucket("vault").prefix(prefix).delimiter(delimiter).max_keys(length);
                let page = list.set_marker(marker).send().await.unwrap();
                assert_eq!(page.is_truncated(), Some(page.next_marker().is_some()));
                first_form.extend(names(page.contents(), page.common_prefixes()));
                marker = page.next_marker;
            }
            let list = s3.list_objects_v2().bucket("vault").prefix(prefix).delimiter(delimiter).max_keys(length);
            let pages = list.into_paginator().send().try_collect().await.unwrap();
            let second_form: Vec<_> = pages.iter().flat_map(|it| names(it.contents(), it.common_prefixes())).collect();
            assert_eq!(first_form, expected, "{prefix:?} {delimiter:?} {length}");
            assert_eq!(second_form, expected, "{prefix:?} {delimiter:?} {length}");
            assert_eq!(pages.iter().map(|page| page.key_count().unwrap() as usize).sum::<usize>(), expected.len());
        }
    }
}

#[tokio::test]
async fn a_listing_follows_its_options() {
    let site = filled().await;
    let list = || site.s3().list_objects_v2().bucket("vault");
    let page = list().start_after("a").max_keys(2).encoding_type(EncodingType::Url).send().await.unwrap();
    assert_eq!(names(page.contents(), &[]), ["a%20b%2Bc", "a/"]);
    assert_eq!((page.contents()[0].size(), page.contents()[0].owner()), (Some(5), None));
    assert!(list().fetch_owner(true).send().await.unwrap().contents().iter().all(|object| object.owner().is_some()));

    let none = list().max_keys(0).send().await.unwrap();
    assert_eq!((none.key_count(), none.is_truncated()), (Some(0), Some(false)));
    assert_eq!(list().max_keys(5000).send().await.unwrap().max_keys(), Some(1000));
    for query in
        ["max-keys=-1", "max-keys=many", "encoding-type=rot13", "list-type=2&continuation-token=%21", "list-type=3"]
    {
        assert_eq!(
            site.raw("GET", &format!("/vault?{query}")).send().await.error(),
            (400, "InvalidArgument"),
            "{query}"
        );
    }
}
