use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use tokio::process::Command;

use crate::harness::{MIB, Site, data, wait_until};

const DISK_MIB: usize = 32;
const CONFIG: &str = "data_dir = 'disk/data'\n[policy]\nmigrate_after = '1h'\n[[library]]\npath = 'library'";

/// Runs `command` in namespaces of its own, in which `disk` is a small file system. That takes no privilege.
fn on_small_disk(site: &Site, command: &Command) -> Command {
    let (inner, mut outer) = (command.as_std(), Command::new("unshare"));
    let script = format!("mount -t tmpfs -o size={DISK_MIB}m tmpfs disk && exec \"$@\"");
    outer.args(["--map-root-user", "--mount", "sh", "-c", &script, "sh"]);
    outer.arg(inner.get_program()).args(inner.get_args()).current_dir(site.path()).kill_on_drop(true);
    for (name, value) in inner.get_envs() {
        match value {
            Some(value) => outer.env(name, value),
            None => outer.env_remove(name),
        };
    }
    outer
}

/// The catalogue and the cache are on the small disk, and the cartridges are not.
async fn site_on_small_disk() -> Option<Site> {
    let mut site = Site::on_sqlite(CONFIG);
    fs::create_dir(site.path().join("disk")).unwrap();
    if !on_small_disk(&site, &Command::new("true")).output().await.is_ok_and(|output| output.status.success()) {
        // Not through `eprintln`, which the test runner would hide.
        std::io::stderr().write_all(b"skipped: a full disk needs `unshare` and user namespaces\n").unwrap();
        return None;
    }
    site.start_as(on_small_disk(&site, &site.command(&["serve"]))).await;
    site.create_bucket("vault").await;
    Some(site)
}

/// Takes every last block, through the server's view of the file systems.
fn fill_disk(site: &Site) -> PathBuf {
    let path = PathBuf::from(format!("/proc/{}/cwd/disk/filler", site.pid()));
    let error = File::create(&path).unwrap().write_all(&vec![0; DISK_MIB * MIB]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    path
}

#[tokio::test]
async fn on_a_full_disk_a_put_fails_and_stores_nothing_until_space_returns() {
    let Some(site) = site_on_small_disk().await else { return };
    let first = data(1, MIB);
    site.put("vault", "key", &first).await;
    let filler = fill_disk(&site);

    for (key, size) in [("key", 100), ("key", 4 * MIB), ("new", 4 * MIB)] {
        let reply = site.raw("PUT", &format!("/vault/{key}")).body(data(2, size)).send().await;
        assert_eq!(reply.error(), (503, "SlowDown"), "{}", reply.text());
        assert!(reply.text().contains("is full"), "{}", reply.text());
    }
    assert_eq!(site.keys("vault").await, ["key"]);
    assert!(site.get("vault", "key").await == first);

    fs::remove_file(filler).unwrap();
    let second = data(3, 4 * MIB);
    site.put("vault", "new", &second).await;
    site.flush_and_evict().await;
    assert!(site.get("vault", "key").await == first && site.get("vault", "new").await == second);
    site.cli(&["check", "--data", "--dry-run"]).await.success();
}

#[tokio::test]
async fn a_cache_larger_than_its_disk_leaves_the_catalogue_room_to_work() {
    let Some(site) = site_on_small_disk().await else { return };
    let object = |number: usize| data(number as u64, MIB / 2 + 4096 * (1 + number % 7));
    for number in 0..3 * DISK_MIB {
        let put = site.raw("PUT", &format!("/vault/{number}")).body(object(number));
        wait_until("room on the disk", async || {
            let reply = put.send().await;
            assert!(matches!(reply.error(), (200, "") | (503, "SlowDown")), "{}", reply.text());
            reply.status == 200
        })
        .await;
        let disk = rustix::fs::statvfs(format!("/proc/{}/cwd/disk", site.pid())).unwrap();
        assert!(disk.f_bavail * disk.f_frsize > MIB as u64, "the cache has filled the disk");
    }
    for number in (0..3 * DISK_MIB).step_by(9) {
        assert!(site.get("vault", &number.to_string()).await == object(number));
    }
}
