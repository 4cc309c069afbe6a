//! `tapewell ltfs`, on volumes made here and on those of the reference implementation.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use serde_json::Value;
use sha2::{Digest, Sha256};
use tapecore::drive::Tape;
use tapecore::ltfs::{CartridgeDirectory, Entry, File, Format, Kind, Time, Volume};
use tempfile::TempDir;

use crate::harness::{FIRST_CARTRIDGE, Outcome, Site, data, run, tapewell};

pub async fn ltfs(directory: &Path, arguments: &[&str]) -> Outcome {
    run(tapewell(directory).arg("ltfs").args(arguments)).await
}

/// The reference implementation's volumes, unpacked, each with its description. None without `TAPEWELL_FIXTURES`.
pub fn corpus(directory: &Path) -> Vec<Value> {
    let Some(fixtures) = std::env::var_os("TAPEWELL_FIXTURES") else {
        eprintln!("skipped: TAPEWELL_FIXTURES is not set");
        return Vec::new();
    };
    let listed = fs::read_dir(PathBuf::from(fixtures).join("ltfs/cartridges")).unwrap();
    let unpack = |path: PathBuf| {
        let archive = flate2::read::GzDecoder::new(fs::File::open(path.with_extension("tar.gz")).unwrap());
        tar::Archive::new(archive).unpack(directory).unwrap();
        serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
    };
    let mut paths: Vec<_> =
        listed.map(|file| file.unwrap().path()).filter(|path| path.extension().unwrap() == "json").collect();
    paths.sort();
    assert_eq!(paths.len(), 23);
    paths.into_iter().map(unpack).collect()
}

/// The files and links below a directory. A link's content is its target.
pub fn tree(top: &Path) -> BTreeMap<String, Vec<u8>> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(path) = pending.pop() {
        let name = path.strip_prefix(top).unwrap().to_str().unwrap().to_owned();
        match fs::read_link(&path) {
            Ok(target) => drop(found.insert(name, target.into_os_string().into_encoded_bytes())),
            Err(_) if path.is_dir() => pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path())),
            Err(_) => drop(found.insert(name, fs::read(&path).unwrap())),
        }
    }
    found
}

/// Makes the cartridge directory `volume`. A content that begins with `->` makes a link.
pub fn make_volume(directory: &Path, files: &[(&str, &[u8])], unmounts: bool) {
    let tape = &mut CartridgeDirectory::create(&directory.join("volume")).unwrap();
    let mut volume = Volume::format(tape, &Format::new(Default::default(), "TEST01")).unwrap();
    let mut out = volume.appender(tape).unwrap();
    for (path, content) in files {
        out.end_run().unwrap();
        let kind = match content.strip_prefix(b"->") {
            Some(target) => Kind::Symlink(str::from_utf8(target).unwrap().into()),
            None => Kind::File(File::of_runs([(out.write(content).unwrap(), content.len() as u64)])),
        };
        out.add(path, Entry::new(kind, Time::now())).unwrap();
    }
    out.sync().unwrap();
    if unmounts { volume.unmount(tape).unwrap() } else { _ = tape.write(b"never synced").unwrap() }
}

/// Changes the text of every index, as a hostile writer could.
pub fn edit_indexes(directory: &Path, edits: &[(&str, &str)]) {
    for (name, record) in tree(&directory.join("volume")).into_iter().filter(|(_, record)| record.starts_with(b"<?xml"))
    {
        let text = edits.iter().fold(String::from_utf8(record).unwrap(), |text, (old, new)| text.replace(old, new));
        fs::write(directory.join("volume").join(name), text).unwrap();
    }
}

#[tokio::test]
async fn the_reference_implementations_volumes_read_as_described() {
    let scratch = TempDir::new().unwrap();
    let directory = scratch.path();
    for mut expected in corpus(directory) {
        expected["volume"]["barcode"] = expected["volume"]["barcode"].as_str().unwrap().trim().into();
        let name = expected["name"].as_str().unwrap();
        let before = tree(&directory.join(name));
        let listing = ltfs(directory, &["ls", "--json", name]).await.json();
        assert_eq!(
            (&listing["volume"], &listing["generation"]),
            (&expected["volume"], &expected["generation"]),
            "{name}"
        );

        let out = directory.join(format!("{name}.out"));
        ltfs(directory, &["extract", name, out.to_str().unwrap()]).await.success();
        let mut extracted = tree(&out);
        let mut listed = listing["entries"].as_array().unwrap().clone();
        listed.sort_by_key(|entry| entry["path"].as_str().unwrap().to_owned());
        assert_eq!(listed.len(), expected["entries"].as_array().unwrap().len(), "{name}");
        for (listed, entry) in listed.iter().zip(expected["entries"].as_array().unwrap()) {
            for (key, value) in entry.as_object().unwrap() {
                assert!(
                    matches!(&**key, "sha256" | "reference_target") || listed[key] == *value,
                    "{name}: {key} of {listed}"
                );
            }
            let path = entry["path"].as_str().unwrap();
            // A name of over 255 bytes is shortened.
            let local =
                extracted.keys().find(|local| *local == path || (path.len() > 255 && local.contains("@@"))).cloned();
            let mut content = || extracted.remove(local.as_ref().unwrap()).unwrap();
            match entry["type"].as_str().unwrap() {
                "file" => assert_eq!(hex::encode(Sha256::digest(content())), entry["sha256"], "{name}: {path}"),
                "symlink" => assert_eq!(content(), entry["target"].as_str().unwrap().as_bytes()),
                _ => assert!(out.join(path).is_dir()),
            }
        }
        assert!(extracted.is_empty(), "{name}");

        let is_sound = expected["check"] == "unchanged" && name != "17-write-error";
        let checked = ltfs(directory, &["check", "--data", name]).await;
        assert_eq!(checked.code, Some(i32::from(!is_sound)), "{checked:?}");
        assert!(tree(&directory.join(name)) == before, "{name} was changed");
    }
}

#[tokio::test]
async fn a_crashed_volume_is_read_unchanged_and_its_export_is_recovered() {
    let (scratch, big) = (TempDir::new().unwrap(), data(1, 5_000_000));
    let directory = scratch.path();
    make_volume(directory, &[("dir/big", &big), ("empty", b""), ("link", b"->dir/big")], false);
    let before = tree(&directory.join("volume"));

    let listed = ltfs(directory, &["ls", "volume"]).await;
    assert!(listed.stderr.contains("as of generation 2") && listed.success().contains(" 5000000  dir/big\n"));
    let checked = ltfs(directory, &["check", "volume"]).await;
    assert!(checked.stdout.contains("follow the last index") && checked.failure().contains("volume: "));
    assert!(ltfs(directory, &["export", "volume", "copy"]).await.success().contains("appended an index"));
    assert_eq!(ltfs(directory, &["check", "--json", "--data", "copy"]).await.json()["consistent"], true);
    assert!(ltfs(directory, &["export", "volume", "copy"]).await.failure().contains("not empty"));
    ltfs(directory, &["export", "--raw", "volume", "raw"]).await.success();
    assert!(tree(&directory.join("raw")) == before && tree(&directory.join("volume")) == before);

    ltfs(directory, &["extract", "copy", "out"]).await.success();
    let expected = [("dir/big", big), ("empty", vec![]), ("link", b"dir/big".to_vec())];
    assert!(tree(&directory.join("out")) == expected.map(|(path, content)| (path.to_owned(), content)).into());
    assert!(ltfs(directory, &["extract", "copy", "out"]).await.failure().contains("exists already"));
    ltfs(directory, &["extract", "--overwrite", "copy", "out"]).await.success();
}

#[tokio::test]
async fn extract_writes_nothing_outside_its_destination() {
    let scratch = TempDir::new().unwrap();
    let (directory, outside) = (scratch.path(), scratch.path().join("outside"));
    fs::create_dir_all(&outside).unwrap();
    fs::write(outside.join("victim"), "untouched").unwrap();
    let files: [(&str, &[u8]); 9] = [
        ("up/outside/victim", b"by dots"),
        ("link1", b"->../outside"),
        ("link2/victim", b"through a link of the same name"),
        ("file1", b"->../outside/victim"),
        ("file2", b"onto a link of the same name"),
        ("slash", b"by an escaped slash"),
        ("planted/victim", b"through a link that was there"),
        ("hard", b"onto a hard link that was there"),
        ("good", b"fine"),
    ];
    make_volume(directory, &files, true);
    let slash = ("<name>slash", "<name percentencoded=\"true\">..%2Foutside%2Fvictim");
    edit_indexes(directory, &[("<name>up<", "<name>..<"), ("link2", "link1"), ("file2", "file1"), slash]);
    fs::create_dir(directory.join("out")).unwrap();
    symlink(&outside, directory.join("out/planted")).unwrap();
    fs::hard_link(outside.join("victim"), directory.join("out/hard")).unwrap();

    for _ in 0..2 {
        let errors = ltfs(directory, &["extract", "--overwrite", "volume", "out"]).await.failure();
        assert!(errors.contains("\"../outside/victim\": no file can have this path"), "{errors}");
        assert_eq!(tree(&outside), [("victim".to_owned(), b"untouched".to_vec())].into());
        assert_eq!(fs::read(directory.join("out/good")).unwrap(), b"fine");
    }
}

#[tokio::test]
async fn a_damaged_file_is_named_and_the_rest_are_extracted() {
    let scratch = TempDir::new().unwrap();
    let directory = scratch.path();
    make_volume(directory, &[("beyond", b"one"), ("short", b"two"), ("sound", b"three")], true);
    edit_indexes(directory, &[("<startblock>7<", "<startblock>7000<")]);
    fs::write(directory.join("volume/1_8_R"), "t").unwrap();
    let errors = ltfs(directory, &["extract", "volume", "out"]).await.failure();
    assert!(
        errors.contains("\"beyond\": file data is missing at block 7000") && errors.contains("too short"),
        "{errors}"
    );
    assert_eq!(tree(&directory.join("out")).into_keys().collect::<Vec<_>>(), ["sound"]);
    assert!(ltfs(directory, &["check", "volume"]).await.stdout.contains("past the end"));
}

#[tokio::test]
async fn what_is_no_usable_volume_gets_an_error_that_names_it() {
    let scratch = TempDir::new().unwrap();
    let directory = scratch.path();
    fs::write(directory.join("text"), "not a cartridge").unwrap();
    make_volume(directory, &[("newest", b"data")], true);
    edit_indexes(directory, &[("newest", "&bomb;")]);
    for (source, cause) in
        [("absent", "No such file"), ("text", ""), (".", "no cartridge"), ("volume", "unknown entity")]
    {
        let error = ltfs(directory, &["ls", source]).await.failure();
        assert!(error.starts_with(&format!("error: {source}: ")) && error.contains(cause), "{error}");
    }
    assert_eq!(ltfs(directory, &["ls", "--older", "--json", "volume"]).await.json()["generation"], 1);
}

#[tokio::test]
async fn format_makes_a_volume_and_erases_one_only_when_told_to() {
    let scratch = TempDir::new().unwrap();
    let directory = scratch.path();
    for source in ["NEW001L9.tape", "directory"] {
        let first = ltfs(directory, &["format", "--json", "--name", "rushes", source]).await.json();
        assert!(ltfs(directory, &["format", source]).await.failure().contains("pass --yes"));
        assert_eq!(ltfs(directory, &["check", "--json", source]).await.json()["volume"], first);
        let second = ltfs(directory, &["format", "--json", "--yes", "--barcode", "ABC123", source]).await.json();
        assert!(second["uuid"] != first["uuid"] && second["barcode"] == "ABC123");
    }
    assert_eq!(ltfs(directory, &["format", "--barcode", "abc", "other"]).await.code, Some(2));
}

#[tokio::test]
async fn repair_makes_a_volume_consistent_and_gives_up_an_index_only_when_told_to() {
    let scratch = TempDir::new().unwrap();
    let directory = scratch.path();
    make_volume(directory, &[("file", b"data")], false);
    assert!(
        ltfs(directory, &["check", "--repair", "volume"]).await.success().contains("appended an index of generation 3")
    );
    assert!(ltfs(directory, &["ls", "volume"]).await.success().contains("file"));

    edit_indexes(directory, &[("<length>", "<lenght>")]);
    assert!(ltfs(directory, &["check", "--repair", "volume"]).await.failure().contains("--accept-loss"));
    ltfs(directory, &["check", "--repair", "--accept-loss", "volume"]).await.success();
    assert_eq!(ltfs(directory, &["check", "--json", "volume"]).await.json()["files"], 0);
}

#[tokio::test]
async fn every_generation_of_a_reference_volume_can_be_listed() {
    let scratch = TempDir::new().unwrap();
    for expected in corpus(scratch.path()).iter().filter(|volume| volume["history"].is_array()) {
        let name = expected["name"].as_str().unwrap();
        let history = ltfs(scratch.path(), &["history", "--json", name]).await.json();
        assert_eq!(history.as_array().unwrap().len(), 5);
        for then in expected["history"].as_array().unwrap() {
            let (generation, entries) = (&then["generation"].to_string(), &then["entries"]);
            let listing = ltfs(scratch.path(), &["ls", "--json", "--generation", generation, name]).await.json();
            let outline = |entries: &Value| -> BTreeMap<_, _> {
                entries.as_array().unwrap().iter().map(|it| (it["path"].to_string(), it["size"].clone())).collect()
            };
            assert_eq!(outline(&listing["entries"]), outline(entries));
        }
    }
}

#[tokio::test]
async fn a_sites_volume_unfolds_into_buckets_and_keys_now_and_as_it_was() {
    let mut site = Site::with_bucket("vault").await;
    let mut expected = BTreeMap::new();
    for key in
        (0..110).map(|number| format!("small/{number}")).chain(["a", "a/b", "changed", "deleted"].map(String::from))
    {
        site.put("vault", &key, key.as_bytes()).await;
        expected.insert(format!("vault/{key}"), key.into_bytes());
    }
    site.cli(&["flush"]).await.success();
    site.put("vault", "changed", b"second").await;
    site.raw("DELETE", "/vault/deleted").send().await;
    site.cli(&["flush"]).await.success();
    site.stop().await;
    let (directory, tape) = (site.path(), site.cartridge_file(FIRST_CARTRIDGE));
    let source = tape.to_str().unwrap();
    let unfold = async |destination: &str, more: &[&str]| {
        ltfs(directory, &[&["extract", "--unfold", source, destination], more].concat()).await.success();
        // `a` cannot be a file beside the directory of `a/b`.
        let unescaped = |(path, content): (String, _)| {
            (if path.starts_with("vault/a@@") { "vault/a".into() } else { path }, content)
        };
        tree(&directory.join(destination)).into_iter().map(unescaped).collect::<BTreeMap<_, _>>()
    };
    assert_eq!(ltfs(directory, &["history", "--json", source]).await.json()[2]["generation"], 1);
    assert_eq!(unfold("then", &["--generation", "2"]).await, expected);
    assert!(ltfs(directory, &["ls", "--generation", "9", source]).await.failure().contains("generation 9"));
    assert_eq!(unfold("all", &["--all-versions"]).await.len(), expected.len() + 1);
    assert_eq!(unfold("some", &["vault/small/10"]).await.len(), 11);
    expected.remove("vault/deleted");
    expected.insert("vault/changed".into(), b"second".into());
    assert_eq!(unfold("now", &[]).await, expected);

    let site_directory = ltfs(directory, &["ls", "--json", source]).await.json()["entries"][1]["path"].clone();
    let packs = format!("{}/.tapewell/packs", site_directory.as_str().unwrap());
    ltfs(directory, &["extract", source, "packs", &packs]).await.success();
    assert_eq!(tree(&directory.join("packs")).len(), 1);

    let mut bytes = fs::read(&tape).unwrap();
    let place = bytes.windows(6).position(|text| text == b"second").unwrap();
    bytes[place] ^= 1;
    fs::write(&tape, bytes).unwrap();
    assert!(
        ltfs(directory, &["check", "--data", source]).await.stdout.contains("\"vault/changed\": the chunk at byte 0")
    );
    assert!(ltfs(directory, &["extract", "--unfold", source, "spoilt"]).await.failure().contains("checksum"));
    assert!(!directory.join("spoilt/vault/changed").exists() && directory.join("spoilt/vault/a/b").exists());
}
