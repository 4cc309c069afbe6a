//! What an earlier release stored opens whole. `tests/releases` has the sites.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;
use md5::{Digest, Md5};
use serde_json::{Map, Value, json};

use crate::harness::{Reply, Site, data, wait_until};
use crate::rebuild::burn;

/// One object for each of the site's lanes.
const LATER: [(&str, &str); 3] = [("plain", "later"), ("guarded", "two/later"), ("guarded", "secret/later")];

/// A stopped site as a release left it, and what that release showed of it.
struct OldSite {
    site: Site,
    files: PathBuf,
    expected: Value,
}

impl OldSite {
    fn unpack(release: &str) -> Self {
        let files = Path::new(env!("CARGO_MANIFEST_DIR")).join("releases").join(release);
        let expected: Value = serde_json::from_slice(&fs::read(files.join("expected.json")).unwrap()).unwrap();
        let old = Self { site: Site::stopped(text(&expected["config"])), files, expected };
        old.put_back(|_| true);
        old
    }

    /// Unpacks the files that are wanted. On PostgreSQL, the dump takes the place of the SQLite catalogue.
    fn put_back(&self, is_wanted: impl Fn(&Path) -> bool) {
        let open = |name| GzDecoder::new(File::open(self.files.join(name)).unwrap());
        for mut entry in tar::Archive::new(open("site.tar.gz")).entries().unwrap().map(Result::unwrap) {
            if is_wanted(&entry.path().unwrap()) {
                assert!(entry.unpack_in(self.site.path()).unwrap());
            }
        }
        if let Some(database) = self.site.database() {
            let (file, dump) = (self.site.data_dir().join("catalog.sqlite"), self.site.path().join("catalog.sql"));
            fs::rename(&file, file.with_added_extension("moved")).unwrap();
            io::copy(&mut open("catalog.sql.gz"), &mut File::create(&dump).unwrap()).unwrap();
            database.load(&dump);
        }
    }

    /// The site may have been off for years, which holds erasure until the time is confirmed.
    async fn start_and_confirm_the_clock(&mut self) {
        self.site.start().await;
        self.site.ok("clock confirm").await;
    }

    async fn start_erasing_at_once(&mut self) {
        self.site.set_variable("TAPEWELL_UPKEEP_ERASE_AFTER", "0s");
        self.start_and_confirm_the_clock().await;
    }

    /// Keeps only the cartridges and their key, and starts the site that they give.
    async fn rebuild(&mut self) {
        let (keys, safe) = (self.site.data_dir().join("tape-keys.json"), self.site.path().join("tape-keys.json"));
        fs::rename(&keys, &safe).unwrap();
        burn(&self.site);
        fs::rename(&safe, &keys).unwrap();
        let report = self.site.json("rebuild").await;
        assert_eq!((&report["missing_cartridges"], &report["reverted"]["count"]), (&json!([]), &json!(0)), "{report}");
        self.site.start().await;
    }

    fn cartridges(&self, state: &str) -> BTreeSet<String> {
        let all = self.expected["cartridges"].as_object().unwrap();
        let found: BTreeSet<_> = all.keys().filter(|barcode| all[*barcode] == state).cloned().collect();
        assert!(!found.is_empty(), "no cartridge is {state}");
        found
    }

    /// By request, what the cartridges alone held.
    fn on_tape(&self) -> Map<String, Value> {
        self.expected["on_tape"].as_object().unwrap().clone()
    }

    /// With what was only in the cache.
    fn everything(&self) -> Map<String, Value> {
        let mut answers = self.on_tape();
        answers.extend(self.expected["since_tape"].as_object().unwrap().clone());
        answers
    }

    async fn assert_shows(&self, answers: Map<String, Value>) {
        for (target, expected) in answers {
            let headers = self.expected["request_headers"].as_object().unwrap().iter();
            let request = headers.fold(self.site.raw("GET", &target), |it, (name, value)| it.header(name, text(value)));
            assert_eq!(facts(&request.send().await, &expected), expected, "GET {target}");
        }
        let rules = |policies: &Value| -> Vec<_> {
            let policies = policies.as_array().unwrap().iter();
            policies.map(|policy| json!([policy["bucket"], policy["prefix"], policy["rule"]])).collect()
        };
        assert_eq!(rules(&self.site.json("policy list").await["policies"]), rules(&self.expected["policies"]));
    }

    /// The user's key and the unfinished upload, which never go to tape. Leaves the objects as they were.
    async fn assert_keeps_what_tape_lacks(&self) {
        let (site, user, upload) = (&self.site, &self.expected["user"], &self.expected["upload"]);
        for (target, status) in [("/plain/described", 200), ("/versioned/thrice", 403)] {
            let request = site.raw("GET", target).key(text(&user["access_key"]), text(&user["secret_key"]));
            assert_eq!(request.status().await, status, "{target}");
        }
        let id = text(&upload["id"]);
        assert_eq!(elements(&site.raw("GET", "/plain?uploads").send().await.text(), "UploadId"), [id]);
        let part = |(number, etag)| format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
        let parts: String = (1..).zip(upload["etags"].as_array().unwrap().iter().map(text)).map(part).collect();
        let complete = site.raw("POST", &format!("/plain/unfinished?uploadId={id}"));
        let reply = complete.body(format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>")).send().await;
        assert_eq!(reply.error(), (200, ""));
        assert_eq!(md5(&site.get("plain", "unfinished").await), upload["md5"]);
        assert_eq!(site.raw("DELETE", "/plain/unfinished").status().await, 204);
    }

    async fn assert_nothing_is_critical(&self) {
        let status = self.site.status().await;
        let attention = &status["attention"];
        assert!(attention.as_array().unwrap().iter().all(|item| item["severity"] != "critical"), "{attention}");
    }

    /// Writes an object to each open cartridge.
    async fn append(&self) {
        for (seed, (bucket, key)) in (0..).zip(LATER) {
            self.site.put(bucket, key, &data(seed, 3000)).await;
        }
        self.site.ok("flush").await;
        let mut holders = BTreeSet::new();
        for (bucket, key) in LATER {
            holders.extend(self.site.holders(bucket, key).await);
        }
        assert_eq!(holders, self.cartridges("open"));
    }

    async fn read_and_delete_what_was_appended(&self) {
        for (seed, (bucket, key)) in (0..).zip(LATER) {
            let reply = self.site.raw("GET", &format!("/{bucket}/{key}")).send().await;
            assert!(reply.body == data(seed, 3000), "{bucket}/{key}: {:?}", reply.error());
            assert_eq!(self.site.raw("DELETE", &format!("/{bucket}/{key}")).status().await, 204);
        }
    }

    async fn await_erasure(&self, barcode: &str) {
        let is_blank = async || self.site.cartridge(barcode).await["state"] == "blank";
        wait_until(&format!("the erasure of {barcode}"), is_blank).await;
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn md5(bytes: &[u8]) -> String {
    hex::encode(Md5::digest(bytes))
}

/// The text of every element of that name that has some.
fn elements(xml: &str, name: &str) -> Vec<String> {
    let contents = xml.split('<').filter_map(|tag| tag.split_once('>'));
    let named = contents.filter(|(tag, content)| tag.split(' ').next() == Some(name) && !content.is_empty());
    named.map(|(_, content)| content.replace("&quot;", "\"").replace("&amp;", "&")).collect()
}

/// A reply in the shape of `expected`, so that headers and elements which were added since do not count.
fn facts(reply: &Reply, expected: &Value) -> Value {
    let each = |member: &str, find: &dyn Fn(&str) -> Value| -> Map<String, Value> {
        expected[member].as_object().unwrap().keys().map(|name| (name.clone(), find(name))).collect()
    };
    if expected["md5"].is_null() {
        let xml = reply.text();
        return json!({ "status": reply.status, "elements": each("elements", &|name| json!(elements(&xml, name))) });
    }
    let headers = each("headers", &|name| json!(reply.header(name)));
    json!({ "status": reply.status, "headers": headers, "md5": md5(&reply.body) })
}

async fn is_served_whole(mut old: OldSite) {
    old.site.start().await;
    for state in ["emptied", "full", "open"] {
        for barcode in old.cartridges(state) {
            assert_eq!(old.site.cartridge(&barcode).await["state"], state, "{barcode}");
        }
    }
    old.site.ok("check --data --dry-run").await;
    old.assert_shows(old.everything()).await;
    old.assert_keeps_what_tape_lacks().await;
    old.site.ok("check --data").await;
    old.site.flush_and_evict().await;
    old.assert_shows(old.everything()).await;
}

async fn is_appended_to(mut old: OldSite) {
    old.start_and_confirm_the_clock().await;
    old.append().await;
    old.assert_nothing_is_critical().await;
    old.site.stop().await;
    old.rebuild().await;
    old.read_and_delete_what_was_appended().await;
    old.assert_shows(old.everything()).await;
}

async fn is_rebuilt_from_its_cartridges(mut old: OldSite) {
    old.rebuild().await;
    old.assert_shows(old.on_tape()).await;
}

async fn is_rolled_forward(mut old: OldSite) {
    old.site.ok("rebuild --roll-forward").await;
    old.start_and_confirm_the_clock().await;
    old.assert_shows(old.everything()).await;
    old.assert_keeps_what_tape_lacks().await;
    old.site.ok("flush").await;
    old.site.ok("check --data").await;
    old.assert_nothing_is_critical().await;
}

async fn is_rolled_forward_with_its_deletions_away(mut old: OldSite) {
    let away = text(&old.expected["deletions_on"]).to_owned();
    assert!(old.site.records_on(&away).iter().any(|line| line["type"] == "version_removed"));
    old.site.take_away(&away);
    let outcome = old.site.cli(&["rebuild", "--roll-forward"]).await;
    assert!(matches!(outcome.code, Some(0 | 1)), "{outcome:?}");
    // The server gets the cartridge for its data; no roll-forward has seen its records.
    old.site.bring_back(&away);
    old.site.start().await;
    old.assert_shows(old.everything()).await;
    old.assert_keeps_what_tape_lacks().await;
    assert!(outcome.stdout.contains(&away), "the report does not name {away}: {}", outcome.stdout);
}

async fn is_repacked_and_erased(mut old: OldSite) {
    old.start_erasing_at_once().await;
    for barcode in old.cartridges("emptied") {
        old.await_erasure(&barcode).await;
    }
    old.site.flush_and_evict().await;
    for barcode in old.cartridges("full") {
        old.site.ok(&format!("repack {barcode}")).await;
        old.await_erasure(&barcode).await;
    }
    old.site.flush_and_evict().await;
    old.assert_nothing_is_critical().await;
    old.assert_shows(old.everything()).await;
    old.site.stop().await;
    old.rebuild().await;
    old.assert_shows(old.everything()).await;
}

/// As when a snapshot of the machine is restored: only the library has gone on.
async fn loses_nothing_when_its_catalogue_is_put_back(mut old: OldSite) {
    old.site.start().await;
    old.append().await;
    old.site.stop().await;
    burn(&old.site);
    old.put_back(|path| !path.starts_with("tapewell-data/library"));

    old.start_erasing_at_once().await;
    for barcode in old.cartridges("open") {
        // It may be refused, stall, or move the later objects too.
        let outcome = old.site.cli(&["repack", &barcode]).await;
        assert!(matches!(outcome.code, Some(0 | 1)), "{outcome:?}");
    }
    old.site.stop().await;
    old.site.ok("rebuild --roll-forward").await;
    old.site.start().await;
    old.read_and_delete_what_was_appended().await;
    old.assert_shows(old.everything()).await;
}

/// A module for each release, with a test for each of the functions above.
macro_rules! releases {
    ($($module:ident: $directory:literal),*) => {$(
        mod $module {
            releases!(
                @tests $directory,
                is_served_whole,
                is_appended_to,
                is_rebuilt_from_its_cartridges,
                is_rolled_forward,
                is_rolled_forward_with_its_deletions_away,
                is_repacked_and_erased,
                loses_nothing_when_its_catalogue_is_put_back
            );
        }
    )*};
    (@tests $directory:literal, $($test:ident),*) => {$(
        #[tokio::test]
        async fn $test() {
            super::$test(super::OldSite::unpack($directory)).await;
        }
    )*};
}

releases!(site_of_90b8989: "90b8989");
