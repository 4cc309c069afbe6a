//! A seeded history of S3 operations, and all that S3 shows of the result.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::{RawRequest, Site, data};

const BUCKETS: [&str; 4] = ["plain", "versioned", "locked", "fleeting"];
/// As they stand in a URL.
const KEYS: [&str; 7] = ["a", "a/b", "dir/", "x//y", "cafe%CC%81", "50%25%20%26%20%3Cmore%3E", "z"];
const FAR: &str = "2999-01-01T00:00:00Z";

pub struct History<'a> {
    site: &'a Site,
    random: StdRng,
    /// Bucket, key and id of every version ever made, whether or not it is still there.
    versions: Vec<(&'static str, &'static str, String)>,
}

fn with_xml(request: RawRequest, xml: String) -> RawRequest {
    request.header("content-md5", &BASE64_STANDARD.encode(Md5::digest(&xml))).body(xml)
}

fn between<'a>(text: &'a str, open: &str, close: &str) -> Vec<&'a str> {
    text.split(open).skip(1).filter_map(|rest| Some(rest.split_once(close)?.0)).collect()
}

impl<'a> History<'a> {
    pub async fn begin(site: &'a Site, seed: u64) -> Self {
        for bucket in BUCKETS {
            let locked = (bucket == "locked").to_string();
            let create = site.raw("PUT", &format!("/{bucket}")).header("x-amz-bucket-object-lock-enabled", &locked);
            assert_eq!(create.send().await.error(), (200, ""));
        }
        let history = Self { site, random: StdRng::seed_from_u64(seed), versions: Vec::new() };
        history.versioning("versioned", "Enabled").send().await;
        history
    }

    fn versioning(&self, bucket: &str, status: &str) -> RawRequest {
        let xml = format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>");
        with_xml(self.site.raw("PUT", &format!("/{bucket}?versioning")), xml)
    }

    /// One operation. S3 may well refuse it, as it does the deletion of a locked version.
    pub async fn step(&mut self) {
        let (site, number) = (self.site, self.random.random_range(0..1000u64));
        let (bucket, key) = (*BUCKETS.choose(&mut self.random).unwrap(), *KEYS.choose(&mut self.random).unwrap());
        let target = format!("/{bucket}/{key}");
        let (old_bucket, old_key, old_id) =
            self.versions.choose(&mut self.random).cloned().unwrap_or((bucket, key, "null".into()));
        let old = format!("/{old_bucket}/{old_key}?versionId={old_id}");
        let tagging = format!("<Tagging><TagSet><Tag><Key>k</Key><Value>{number}</Value></Tag></TagSet></Tagging>");
        let request = match self.random.random_range(0..25) {
            0..8 => {
                let size = *[0, 1, 900, 70_000, 70_000, 2_500_000].choose(&mut self.random).unwrap();
                let class = ["STANDARD", "GLACIER", "STANDARD_IA"].choose(&mut self.random).unwrap();
                let put = site.raw("PUT", &target).body(data(number, size)).header("x-amz-storage-class", class);
                put.header("x-amz-meta-number", &number.to_string()).header("content-type", "text/x-test")
            }
            8 => self.upload(&target, number).await,
            9..12 => site.raw("DELETE", &target),
            12..14 => site.raw("DELETE", &old),
            14 => site.raw("PUT", &target).header("x-amz-copy-source", &old),
            15 => {
                let copy = site.raw("PUT", &format!("/{old_bucket}/{old_key}")).header("x-amz-copy-source", &old);
                copy.header("x-amz-metadata-directive", "REPLACE").header("x-amz-meta-copied", "yes")
            }
            16 => with_xml(site.raw("PUT", &format!("{old}&tagging")), tagging),
            17 => with_xml(site.raw("PUT", &format!("/{bucket}?tagging")), tagging),
            18 => {
                let xml =
                    format!("<Retention><Mode>COMPLIANCE</Mode><RetainUntilDate>{FAR}</RetainUntilDate></Retention>");
                with_xml(site.raw("PUT", &format!("/locked/{key}?retention")), xml)
            }
            19 => with_xml(
                site.raw("PUT", &format!("/locked/{key}?legal-hold")),
                "<LegalHold><Status>ON</Status></LegalHold>".into(),
            ),
            20 => self.versioning("versioned", if number % 2 == 0 { "Enabled" } else { "Suspended" }),
            21 => {
                for key in KEYS {
                    site.raw("DELETE", &format!("/fleeting/{key}")).send().await;
                }
                site.raw("DELETE", "/fleeting").send().await;
                site.raw(if number % 4 == 0 { "HEAD" } else { "PUT" }, "/fleeting")
            }
            22 => return self.repack().await,
            _ => return drop(site.cli(&["flush"]).await.success()),
        };
        let reply = request.send().await;
        assert!(reply.status < 500, "{}", reply.text());
        self.versions.push((bucket, key, reply.header("x-amz-version-id").unwrap_or("null").to_owned()));
    }

    pub async fn repack(&mut self) {
        let all = self.site.cli(&["cartridge", "list", "--json"]).await.json();
        let used: Vec<_> =
            all.as_array().unwrap().iter().filter(|it| it["state"] == "open" || it["state"] == "full").collect();
        if let Some(cartridge) = used.choose(&mut self.random) {
            self.site.cli(&["repack", cartridge["barcode"].as_str().unwrap()]).await.success();
        }
    }

    /// Returns the request that completes it.
    async fn upload(&self, target: &str, seed: u64) -> RawRequest {
        let created = self.site.raw("POST", &format!("{target}?uploads")).send().await.text();
        let id = between(&created, "<UploadId>", "</UploadId>").pop().unwrap_or("none");
        let mut parts = String::new();
        for (number, size) in [(2, 5 << 20), (7, 1234)] {
            let part = self.site.raw("PUT", &format!("{target}?uploadId={id}&partNumber={number}"));
            let etag = part.body(data(seed + number, size)).send().await.header("etag").unwrap_or("none").to_owned();
            parts += &format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
        }
        let xml = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        self.site.raw("POST", &format!("{target}?uploadId={id}")).body(xml)
    }
}

/// The answer to every listing, HEAD and GET, by request.
pub async fn answers(site: &Site) -> BTreeMap<String, String> {
    let mut answers = BTreeMap::new();
    let mut ask = async |method: &str, target: String| {
        let request = site.raw(method, &target).header("x-amz-checksum-mode", "ENABLED");
        let reply = request.header("x-amz-object-attributes", "ETag,Checksum,ObjectParts,ObjectSize").send().await;
        let varies = |name: &str| ["date", "x-amz-request-id", "x-amz-id-2", "x-tapewell-barcodes"].contains(&name);
        let headers: BTreeMap<_, _> =
            reply.headers.iter().map(|(name, value)| (name.as_str(), value)).filter(|it| !varies(it.0)).collect();
        let answer = match reply.header("content-type") {
            _ if reply.status >= 300 => format!("{:?} {:?}", reply.error(), reply.header("x-amz-delete-marker")),
            Some("application/xml") => reply.text(),
            _ => format!("{headers:?} {}", hex::encode(Md5::digest(&reply.body))),
        };
        answers.insert(format!("{method} {target}"), answer.clone());
        answer
    };
    ask("GET", "/".into()).await;
    for bucket in BUCKETS {
        for query in ["list-type=2", "delimiter=%2F", "versioning", "tagging", "object-lock", "acl", "versions"] {
            ask("GET", format!("/{bucket}?{query}")).await;
        }
        for key in KEYS {
            ask("HEAD", format!("/{bucket}/{key}")).await;
            let listing = ask("GET", format!("/{bucket}?versions&prefix={}", key.replace('/', "%2F"))).await;
            for id in between(&listing, "<VersionId>", "</VersionId>") {
                for (method, query) in
                    [("HEAD", "&partNumber=2"), ("GET", ""), ("GET", "&tagging"), ("GET", "&attributes")]
                {
                    ask(method, format!("/{bucket}/{key}?versionId={id}{query}")).await;
                }
            }
        }
    }
    answers
}
