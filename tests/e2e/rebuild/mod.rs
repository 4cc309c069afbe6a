//! `tapewell rebuild`: the cartridges are enough.

mod history;

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};
use tapecore::emulator::{Device, Effect, Fault};
use tapecore::scsi::command::opcode;

use self::history::{History, answers};
use crate::harness::{MIB, Site, data};

const SMALL_CARTRIDGES: &str = "[[library]]\ncapacity = '12 MB'\ncartridges = 32";

/// Leaves nothing of the site but its library.
pub fn burn(site: &Site) {
    site.lose_catalog();
    for path in fs::read_dir(site.data_dir()).unwrap().map(|entry| entry.unwrap().path()) {
        if !path.ends_with("library") {
            fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path)).unwrap();
        }
    }
}

pub async fn burn_and_rebuild(site: &mut Site) -> Value {
    site.cli(&["flush"]).await.success();
    site.stop().await;
    burn(site);
    let report = site.cli(&["rebuild", "--json"]).await.json();
    site.start().await;
    report
}

fn barcode(number: u32) -> String {
    format!("TW{number:04}L9")
}

/// Takes a cartridge out of the library, or puts it back.
fn shuttle(site: &Site, number: u32) {
    let (inside, outside) = (site.cartridge_file(&barcode(number)), site.path().join(barcode(number)));
    fs::rename(&inside, &outside).or_else(|_| fs::rename(&outside, &inside)).unwrap();
}

async fn put_and_flush(site: &Site, key: &str, body: &[u8]) {
    site.put("vault", key, body).await;
    site.cli(&["flush"]).await.success();
}

/// The first cartridge has `early`, `doomed` and the start of `spanning`. The second has its end, the deletion of
/// `doomed`, and the start of `tail`, which ends on the third.
async fn three_cartridges() -> Site {
    let mut site = Site::running(SMALL_CARTRIDGES).await;
    site.create_bucket("vault").await;
    site.put("vault", "doomed", b"deleted later").await;
    put_and_flush(&site, "early", b"early").await;
    put_and_flush(&site, "spanning", &data(1, 12 * MIB)).await;
    assert_eq!(site.raw("DELETE", "/vault/doomed").send().await.status, 204);
    put_and_flush(&site, "tail", &data(2, 8 * MIB)).await;
    site.stop().await;
    site
}

async fn assert_whole(site: &mut Site) {
    site.start().await;
    assert_eq!(site.keys("vault").await, ["early", "spanning", "tail"]);
    assert!(
        site.get("vault", "spanning").await == data(1, 12 * MIB) && site.get("vault", "tail").await == data(2, 8 * MIB)
    );
}

#[tokio::test]
async fn after_any_history_a_rebuilt_site_answers_as_the_original_did() {
    let seeds = std::env::var("TAPEWELL_REBUILD_SEEDS").map_or(2, |count| count.parse().unwrap());
    for seed in 0..seeds {
        // A repacked cartridge is either erased at once, or still there with all that it held.
        let (copies, grace) = (1 + seed % 2, if seed % 3 == 0 { "0s" } else { "1h" });
        let config = format!("[policy]\ncopies = {copies}\n[upkeep]\nerase_after = '{grace}'\n{SMALL_CARTRIDGES}");
        let mut site = Site::running(&config).await;
        let mut history = History::begin(&site, seed).await;
        for _ in 0..90 {
            history.step().await;
        }
        history.repack().await;
        site.cli(&["flush"]).await.success();
        let before = answers(&site).await;
        assert!(before.values().filter(|answer| answer.contains("x-amz-meta-number")).count() > 5, "seed {seed}");
        site.kill().await;

        // With one drive and the barcodes in reverse, the cartridges are read from the newest to the oldest.
        if seed % 2 == 1 {
            fs::remove_file(site.data_dir().join("library/library.json")).unwrap();
            for number in 1..=32 {
                fs::rename(site.cartridge_file(&barcode(number)), site.cartridge_file(&barcode(99 - number))).unwrap();
            }
            site.configure(&format!("{}\ndrives = 1", config.replace("= 32", "= 1")));
        }
        burn(&site);
        let report = site.cli(&["rebuild", "--json"]).await.json();
        assert_eq!(
            (&report["missing_cartridges"], &report["reverted"]["count"]),
            (&json!([]), &json!(0)),
            "seed {seed}"
        );
        site.start().await;
        let after = answers(&site).await;
        for (request, answer) in &before {
            assert_eq!(after.get(request), Some(answer), "seed {seed}: {request}");
        }
    }
}

#[tokio::test]
async fn a_rebuilt_site_carries_on_and_can_be_rebuilt_again() {
    let mut site = Site::with_bucket("vault").await;
    for number in 0..120 {
        site.put("vault", &format!("packed/{number}"), &data(number, 1000)).await;
    }
    let tape_bytes = |site: &Site| fs::read(site.cartridge_file(&barcode(1))).unwrap();
    site.cli(&["flush"]).await.success();
    assert!(site.cli(&["rebuild"]).await.failure().contains("already using"));
    site.stop().await;
    assert!(site.cli(&["rebuild"]).await.failure().contains("--roll-forward"));
    let before = tape_bytes(&site);
    burn(&site);
    let rebuilt = site.cli(&["rebuild"]).await;
    assert!(rebuilt.stderr.contains("[8/8]") && rebuilt.success().contains("1 bucket, 120 objects"));
    assert!(tape_bytes(&site) == before, "the rebuild wrote to the tape");

    site.start().await;
    site.put("vault", "packed/7", b"overwritten").await;
    assert_eq!(site.raw("DELETE", "/vault/packed/8").send().await.status, 204);
    let report = burn_and_rebuild(&mut site).await;
    assert_eq!((&report["objects"], &report["cartridges"]), (&json!(119), &json!(1)));
    assert_eq!(site.get("vault", "packed/7").await, b"overwritten");
    assert_eq!(site.get("vault", "packed/99").await, data(99, 1000));
}

#[tokio::test]
async fn missing_cartridges_are_named_and_can_be_added_later_in_any_order() {
    let mut site = three_cartridges().await;
    for (absent, incomplete, objects) in [(2, json!(["spanning", "tail"]), 2), (1, json!(["spanning"]), 1)] {
        burn(&site);
        shuttle(&site, absent);
        let outcome = site.cli(&["rebuild", "--json"]).await;
        let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
        outcome.failure();
        let keys: Vec<_> = report["incomplete"]["first"].as_array().unwrap().iter().map(|it| &it["key"]).collect();
        assert_eq!((json!(keys), &report["objects"]), (incomplete, &json!(objects)));
        assert_eq!(report["missing_cartridges"][0]["barcode"], barcode(absent));

        // The other one leaves as this one comes back, as in a library that is too small for both.
        [1, 2].into_iter().for_each(|number| shuttle(&site, number));
        site.cli(&["rebuild", "--roll-forward"]).await.success();
        shuttle(&site, 3 - absent);
        assert_whole(&mut site).await;
        site.stop().await;
    }
}

#[tokio::test]
async fn a_rebuild_that_stopped_keeps_the_server_down_and_goes_on_where_it_was() {
    let mut site = three_cartridges().await;
    burn(&site);
    let broken = Fault::new(Effect::Hardware).on_cartridge(&barcode(3)).on_opcode(opcode::READ).always();
    site.inject(&[broken.clone().on_device(Device::Drive(0)), broken.on_device(Device::Drive(1))]);
    assert!(site.cli(&["rebuild"]).await.failure().contains("no working drive left"));
    assert!(site.cli(&["serve"]).await.failure().contains("run `tapewell rebuild` again"));

    site.inject(&[Fault::new(Effect::Reset).on_opcode(opcode::READ)]);
    let resumed = site.cli(&["rebuild"]).await;
    assert!(resumed.stderr.contains("were read before") && !resumed.stderr.contains(&barcode(1)), "{resumed:?}");
    resumed.success();
    assert_whole(&mut site).await;
}

#[tokio::test]
async fn a_backup_is_rolled_forward() {
    let mut site = Site::on_sqlite("");
    site.start().await;
    site.create_bucket("vault").await;
    site.create_bucket("dropped").await;
    for key in ["kept", "overwritten", "deleted"] {
        put_and_flush(&site, key, b"old").await;
    }
    site.put("vault", "only-cached", b"reaches tape after the backup").await;
    site.stop().await;
    let backup: PathBuf = site.path().join("backup.sqlite");
    fs::copy(site.data_dir().join("catalog.sqlite"), &backup).unwrap();
    site.start().await;
    site.put("vault", "overwritten", b"new").await;
    site.raw("DELETE", "/vault/deleted").send().await;
    site.raw("DELETE", "/dropped").send().await;
    put_and_flush(&site, "later", b"later").await;
    site.stop().await;

    assert!(site.cli(&["rebuild", "--backup", "backup.sqlite"]).await.failure().contains("exists already"));
    burn(&site);
    assert!(site.cli(&["rebuild", "--backup", "tapewell.toml"]).await.failure().contains("no backup"));
    assert_eq!(site.cli(&["rebuild", "--json", "--backup", "backup.sqlite"]).await.json()["unarchived_objects"], 0);
    site.start().await;
    assert_eq!(site.keys("vault").await, ["kept", "later", "only-cached", "overwritten"]);
    assert_eq!(site.raw("HEAD", "/dropped").send().await.status, 404);
    for (key, body) in [("kept", "old"), ("only-cached", "reaches tape after the backup"), ("overwritten", "new")] {
        assert_eq!(site.get("vault", key).await, body.as_bytes());
    }
}

#[tokio::test]
async fn a_cartridge_that_has_grown_since_the_backup_and_was_not_read_is_never_written() {
    for is_absent in [true, false] {
        let mut site = Site::on_sqlite("");
        site.start().await;
        site.create_bucket("vault").await;
        site.ok("policy set s3://vault/two/ --copies 2").await;
        put_and_flush(&site, "two/a", b"on both cartridges").await;
        site.ok("catalog backup backup.sqlite").await;
        put_and_flush(&site, "later", b"later").await;
        let grown = site.holders("vault", "later").await.remove(0);
        site.stop().await;

        burn(&site);
        match is_absent {
            true => site.take_away(&grown),
            false => site.inject(&[Fault::new(Effect::Medium).on_cartridge(&grown).on_opcode(opcode::READ).always()]),
        }
        assert!(site.cli(&["rebuild", "--backup", "backup.sqlite"]).await.stdout.contains(&grown));
        if is_absent {
            site.bring_back(&grown)
        } else {
            site.inject(&[])
        }
        site.start().await;
        put_and_flush(&site, "newest", b"newest").await;
        assert_ne!(site.holders("vault", "newest").await, [&*grown]);
        assert!(site.refused(&format!("repack {grown}")).await.contains("--roll-forward"));
        assert_eq!(site.json("repack --suspect --dry-run").await, serde_json::json!([]));
        site.stop().await;

        site.ok("rebuild --roll-forward").await;
        site.start().await;
        assert_eq!(site.get("vault", "later").await, b"later");
        assert_eq!(site.cartridge(&grown).await["state"], "full");
    }
}

#[tokio::test]
async fn damaged_manifests_are_named_and_the_rest_is_rebuilt() {
    let mut site = Site::with_bucket("vault").await;
    site.put("vault", "spoilt-line", b"1").await;
    put_and_flush(&site, "same-batch", b"2").await;
    put_and_flush(&site, "newer-manifest", b"3").await;
    put_and_flush(&site, "sound", b"4").await;
    site.stop().await;
    let path = site.cartridge_file(&barcode(1));
    let mut tape = fs::read(&path).unwrap();
    let find = |tape: &[u8], text: &str| tape.windows(text.len()).rposition(|bytes| bytes == text.as_bytes()).unwrap();
    let line = find(&tape, r#""key":"spoilt-line"#);
    tape[line + 7] = b'S';
    let version = find(&tape[..find(&tape, r#""key":"newer-manifest"#)], r#""version":1,"#);
    tape[version + 10] = b'7';
    fs::write(&path, tape).unwrap();

    burn(&site);
    let outcome = site.cli(&["rebuild"]).await;
    for cause in ["Cartridge TW0001L9: manifest ", "is bad: its checksum is wrong", "format version 7"] {
        assert!(outcome.stdout.contains(cause), "{outcome:?}");
    }
    outcome.failure();
    site.start().await;
    assert_eq!(site.keys("vault").await, ["same-batch", "sound"]);
    assert_eq!(site.cartridge(&barcode(1)).await["state"], "suspect");
}

#[tokio::test]
async fn the_site_is_chosen_and_other_cartridges_are_left_alone() {
    let mut sites = [Site::with_bucket("first").await, Site::with_bucket("second").await];
    for site in &mut sites {
        site.cli(&["flush"]).await.success();
        site.stop().await;
        burn(site);
    }
    let [mut site, other] = sites;
    let own = site.cli(&["rebuild", "--json"]).await.json()["site"].as_str().unwrap().to_owned();
    fs::rename(other.cartridge_file(&barcode(1)), site.cartridge_file("OTHER1L9")).unwrap();
    assert!(other.cli(&["rebuild"]).await.failure().contains("nothing was rebuilt"));

    burn(&site);
    assert!(site.cli(&["rebuild"]).await.failure().contains(&format!("{own}  on TW0001L9 and 0 more")));
    let report = site.cli(&["rebuild", "--json", "--site", &own]).await.json();
    assert_eq!((&report["buckets"], &report["foreign_cartridges"]), (&json!(1), &json!(["OTHER1L9"])));
    site.start().await;
    assert_eq!(site.raw("HEAD", "/first").send().await.status, 200);
}

#[tokio::test]
async fn a_drive_that_is_fed_by_hand_rebuilds_a_cartridge_at_a_time() {
    let mut site = three_cartridges().await;
    burn(&site);
    site.configure(&format!("{SMALL_CARTRIDGES}\nchanger = false"));
    fs::remove_file(site.data_dir().join("library/library.json")).unwrap();
    let tray = site.data_dir().join("library/drive");
    fs::create_dir_all(&tray).unwrap();
    let mut last = Value::Null;
    for name in [3, 1, 2].map(barcode) {
        let inserted = tray.join(format!("{name}.tape"));
        fs::rename(site.cartridge_file(&name), &inserted).unwrap();
        last = serde_json::from_str(&site.cli(&["rebuild", "--json", "--roll-forward"]).await.stdout).unwrap();
        fs::rename(&inserted, site.cartridge_file(&name)).unwrap();
    }
    assert_eq!(last["incomplete"]["count"], 0);
    site.start().await;
    assert_eq!(site.keys("vault").await, ["early", "spanning", "tail"]);
}
