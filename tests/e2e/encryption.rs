//! Encryption in the drive, and its keys.

use std::fs;
use std::path::{Path, PathBuf};

use tapecore::emulator::{Effect, Fault};
use tapecore::scsi::command::opcode;

use crate::harness::{FIRST_CARTRIDGE, MIB, Site, data};

const SECRET_TEXT: &[u8] = b"the words that must not reach the tape";

fn holds(file: &Path, needle: &[u8]) -> bool {
    fs::read(file).unwrap_or_default().windows(needle.len()).any(|window| window == needle)
}

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

async fn new_key(site: &Site) -> String {
    site.cli(&["tape-key", "new", "--json"]).await.json()["id"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn cartridges_keep_their_key_and_say_which_one_is_missing() {
    let config = "[log]\nlevel = 'debug'\n[policy]\nencryption = true\nstub_size = 0\n[recall]\nhold_headers = false\n[[library]]\ncapacity = '8 MB'";
    let mut site = Site::running(config).await;
    site.create_bucket("vault").await;
    site.put("vault", "confidential-name", SECRET_TEXT).await;
    assert!(site.cli(&["flush"]).await.failure().contains("tapewell tape-key new"));
    let old = new_key(&site).await;
    site.cli(&["flush"]).await.success();

    let new = new_key(&site).await;
    site.restart().await;
    let large = data(1, 7 * MIB);
    site.put("vault", "spills over", &large).await;
    site.flush_and_evict().await;
    site.cli(&["tape-key", "export", "safe.json"]).await.success();
    assert!(site.cli(&["tape-key", "export", "safe.json"]).await.failure().contains("exists"));
    site.stop().await;

    let (first, second) = (site.cartridge_file(FIRST_CARTRIDGE), site.cartridge_file("TW0002L9"));
    assert_eq!(
        [&first, &second].map(|file| [&old, &new].map(|id| holds(file, id.as_bytes()))),
        [[true, false], [false, true]]
    );
    assert!(
        !holds(&first, SECRET_TEXT) && !holds(&first, b"confidential-name") && !holds(&second, &large[6 * MIB..][..32])
    );
    let listing = ["ltfs", "ls", first.to_str().unwrap()];
    assert!(site.cli(&listing).await.success().contains("confidential-name"));

    let key_file = site.data_dir().join("tape-keys.json");
    let exported: serde_json::Value = serde_json::from_slice(&fs::read(&key_file).unwrap()).unwrap();
    fs::remove_file(&key_file).unwrap();
    assert!(site.cli(&listing).await.failure().contains(&old));
    site.start().await;
    let refused = site.raw("GET", "/vault/confidential-name").send().await;
    assert!(refused.status >= 500 && refused.text().contains(&old), "{} {}", refused.status, refused.text());
    assert!(site.attention().await.contains(&old));
    assert_ne!(site.cartridge(FIRST_CARTRIDGE).await["state"], "suspect");

    site.cli(&["tape-key", "import", "safe.json"]).await.success();
    site.restart().await;
    assert_eq!(site.get("vault", "confidential-name").await, SECRET_TEXT);
    assert!(site.get("vault", "spills over").await == large);
    let listed = site.cli(&["tape-key", "list"]).await.success();
    site.stop().await;

    for key in exported["keys"].as_array().unwrap() {
        let text = key["aes_256"].as_str().unwrap();
        let raw: Vec<u8> = (0..8).map(|at| u8::from_str_radix(&text[2 * at..][..2], 16).unwrap()).collect();
        let mut holders = files_under(site.path());
        holders.retain(|file| holds(file, text.as_bytes()) || holds(file, &raw));
        holders.sort();
        assert_eq!(holders, [site.path().join("safe.json"), key_file.clone()]);
        assert!(!listed.contains(text));
    }
}

#[tokio::test]
async fn a_rebuild_names_a_missing_key_and_reads_round_a_bad_label() {
    let mut site = Site::running("[policy]\nencryption = true\n[[library]]\ncapacity = '8 MB'").await;
    site.create_bucket("vault").await;
    new_key(&site).await;
    site.put("vault", "early", SECRET_TEXT).await;
    site.ok("flush").await;
    site.ok("tape-key export first.json").await;
    let second = new_key(&site).await;
    site.put("vault", "spills over", &data(1, 7 * MIB)).await;
    site.ok("flush").await;
    site.ok("tape-key export both.json").await;
    site.stop().await;

    crate::rebuild::burn(&site);
    site.ok("tape-key import first.json").await;
    site.inject(&[Fault::unreadable(FIRST_CARTRIDGE, 0, 0..=0)]);
    let said = site.cli(&["rebuild"]).await.stdout;
    assert!(said.contains(&second) && said.contains("--roll-forward") && !said.contains("something else"), "{said}");
    assert!(said.contains("1 object"), "{said}");
    site.inject(&[]);
    site.ok("tape-key import both.json").await;
    assert_eq!(site.json("rebuild --roll-forward").await["objects"], 2);
    site.start().await;
    assert!(site.get("vault", "spills over").await == data(1, 7 * MIB));
}

#[tokio::test]
async fn a_drive_that_cannot_encrypt_writes_nothing_that_should_be() {
    let site = Site::running("[policy]\nencryption = true\n[[library]]\ndrives = 1").await;
    site.inject(&[Fault::new(Effect::Sense(5, 0x20, 0)).on_opcode(opcode::SECURITY_IN).always()]);
    new_key(&site).await;
    site.create_bucket("vault").await;
    site.put("vault", "a", SECRET_TEXT).await;
    assert!(site.cli(&["flush"]).await.failure().contains("no drive offers AES-256-GCM"));
    assert_eq!(site.metric("tapewell_drive_mounts_total").await, 1.0);
    assert_eq!(site.metric("tapewell_drive_tape_bytes_total").await, 0.0);
}
