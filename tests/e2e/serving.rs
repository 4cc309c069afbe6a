//! Starting and stopping the server.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::{Port, SECRET_KEY, Site, data, run};

#[tokio::test]
async fn a_generated_key_is_private_and_shown_only_once() {
    let mut site = Site::stopped("");
    for variable in ["TAPEWELL_ACCESS_KEY", "TAPEWELL_SECRET_KEY"] {
        site.set_variable(variable, "");
    }
    site.start().await;
    let file = site.data_dir().join("root-key.json");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    let key: serde_json::Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
    let (access, secret) = (key["access_key"].as_str().unwrap(), key["secret_key"].as_str().unwrap());
    let first_log = site.log();
    assert!(first_log.contains(secret) && first_log.contains("not a second medium"), "{first_log}");

    site.restart().await;
    assert!(!site.log()[first_log.len()..].contains(secret));
    assert_eq!(site.raw("PUT", "/vault").key(access, secret).send().await.status, 200);
    site.cli(&["status"]).await.success();
}

#[tokio::test]
async fn a_second_server_on_the_same_data_dir_is_refused() {
    let site = Site::running("").await;
    let ports = [("TAPEWELL_LISTEN", Port::claim()), ("TAPEWELL_ADMIN_LISTEN", Port::claim())];
    let addresses = ports.iter().map(|(name, port)| (name, port.address().to_string()));
    let message = run(site.command(&["serve"]).envs(addresses)).await.failure();
    assert!(message.contains(&format!("another Tapewell (process {})", site.pid())), "{message}");
    site.create_bucket("still-serving").await;
}

#[tokio::test]
async fn a_port_that_is_taken_is_named() {
    let site = Site::stopped("");
    let _squatter = TcpListener::bind(site.admin_address()).unwrap();
    let message = site.cli(&["serve"]).await.failure();
    assert!(message.contains(&site.admin_address().to_string()) && message.contains("`admin_listen`"), "{message}");
}

#[tokio::test]
async fn either_signal_returns_the_cartridges_to_their_slots() {
    let mut site = Site::running("").await;
    site.create_bucket("vault").await;
    let in_drives = async |site: &Site| {
        let cartridges = site.cli(&["cartridge", "list", "--json"]).await.json();
        cartridges.as_array().unwrap().iter().filter(|cartridge| cartridge["place"]["slot"].is_null()).count()
    };
    for signal in [Signal::TERM, Signal::INT] {
        site.put("vault", "key", &data(1, 1000)).await;
        site.cli(&["flush"]).await.success();
        site.signal(signal);
        assert!(site.wait_for_exit().await.success());
        site.start().await;
        assert_eq!(in_drives(&site).await, 0);
    }
}

#[tokio::test]
async fn json_logs_are_json_and_hold_no_secret() {
    let mut site = Site::running("[log]\nformat = 'json'\nlevel = 'debug'").await;
    site.create_bucket("vault").await;
    site.put("vault", "line\nbreak\u{1b}[2J", b"text").await;
    site.raw("GET", "/vault?X-Amz-Signature=presigned-secret").anonymous().send().await;
    site.cli(&["flush"]).await.success();
    site.stop().await;

    let log = site.log();
    let (_, after_banner) = log.split_once("rclone mkdir tape:vault\n").unwrap();
    let events = after_banner.lines().filter(|line| !line.is_empty());
    let events: Vec<serde_json::Value> = events.map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(events.iter().any(|event| event["message"] == "admin action"));
    assert!(![SECRET_KEY, "presigned-secret", "\u{1b}"].iter().any(|text| log.contains(text)), "{log}");
}
