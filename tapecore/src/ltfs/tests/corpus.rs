//! Volumes that the reference implementation wrote or checked. The end-to-end tests compare their whole contents.

use std::path::PathBuf;

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::*;

fn assert_has_expected_files(volume: &Volume, tape: &mut dyn Tape, expected: &Value, name: &str) {
    for entry in expected.as_array().unwrap().iter().filter(|entry| entry["type"] == "file") {
        let id = volume.index().find(entry["path"].as_str().unwrap()).unwrap();
        assert_eq!(hex::encode(Sha256::digest(read(volume, tape, id))), entry["sha256"], "{name}: {entry}");
    }
}

#[test]
fn other_writers_volumes_are_recovered_and_extended() {
    let Some(fixtures) = std::env::var_os("TAPEWELL_FIXTURES") else {
        return eprintln!("skipped: TAPEWELL_FIXTURES is not set");
    };
    let listed = std::fs::read_dir(PathBuf::from(fixtures).join("ltfs/cartridges")).unwrap();
    let descriptions: Vec<_> =
        listed.map(|file| file.unwrap().path()).filter(|path| path.extension().unwrap() == "json").collect();
    assert!(!descriptions.is_empty());
    for path in descriptions {
        let expected: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
        let (name, scratch) = (expected["name"].as_str().unwrap(), TempDir::new().unwrap());
        let archive = flate2::read::GzDecoder::new(std::fs::File::open(path.with_extension("tar.gz")).unwrap());
        tar::Archive::new(archive).unpack(scratch.path()).unwrap();
        let tape = &mut CartridgeDirectory::open(&scratch.path().join(name), true).unwrap();

        let mut volume = match Volume::mount(tape, Access::Write) {
            Err(LtfsError::ReadOnly(ReadOnly::Locked | ReadOnly::WriteError)) if expected["read_only"] == true => {
                continue;
            }
            mounted => mounted.unwrap(),
        };
        assert_eq!(volume.repairs().is_empty(), expected["check"] == "unchanged", "{name}: {:?}", volume.findings());
        assert_consistent(tape);
        write_batch(&mut volume, tape, &["added"]).unwrap();
        volume.unmount(tape).unwrap();
        let volume = assert_consistent(tape);
        assert_has_expected_files(&volume, tape, &expected["entries"], name);
        assert_eq!(read(&volume, tape, volume.index().find("added").unwrap()), content("added"));
    }
}
