//! What a client sees while the tape mounts.

use std::fs;

use tapecore::emulator::{Effect, Fault};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::harness::{DEADLINE, FIRST_CARTRIDGE, MIB, Reply, Site, data};

const NEVER_MOUNTS: &str = "[[library]]\nmount_time = '1h'";
const NO_STUB_HERE: usize = 100_000;

/// A site whose one object, `/vault/cold`, is only on a cartridge that is in its slot.
pub async fn cold_site(object: &[u8], config: &str) -> Site {
    let mut site = Site::running("").await;
    site.create_bucket("vault").await;
    site.put("vault", "cold", object).await;
    site.flush_and_evict().await;
    site.configure(config);
    site.restart().await;
    site
}

async fn read_until(connection: &mut TcpStream, enough: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    let mut received = Vec::new();
    while !enough(&received) {
        let count = tokio::time::timeout(DEADLINE, connection.read_buf(&mut received)).await.unwrap().unwrap();
        assert!(count > 0, "closed after {:?}", String::from_utf8_lossy(&received));
    }
    received
}

fn body_of(response: &[u8]) -> Option<&[u8]> {
    response.windows(4).position(|window| window == b"\r\n\r\n").map(|at| &response[at + 4..])
}

fn is_padded(response: &[u8]) -> bool {
    response.ends_with(b"....")
}

#[tokio::test]
async fn every_offset_that_clients_start_at_has_a_stub_that_trickles() {
    let object = data(1, 193 * MIB);
    let site = cold_site(&object, NEVER_MOUNTS).await;
    let trickles = [0, 8, 16, 24, 32, 40, 48, 56, 64, 72, 128, 192].map(async |mib| {
        let mut connection = site.raw_range("/vault/cold", mib * MIB, MIB).open().await;
        let response =
            read_until(&mut connection, |received| body_of(received).is_some_and(|body| body.len() >= 3)).await;
        assert!(String::from_utf8_lossy(&response).contains("x-accel-buffering: no\r\n"));
        assert!(object[mib * MIB..].starts_with(body_of(&response).unwrap()));
    });
    futures_util::future::join_all(trickles).await;

    let within_stub = site.raw_range("/vault/cold", 72 * MIB + 96, 4000).send().await;
    assert_eq!(within_stub.body, object[72 * MIB + 96..][..4000]);
    assert_eq!(site.tape_bytes_read().await, 0);
}

#[tokio::test]
async fn trickled_and_held_responses_end_with_the_right_bytes() {
    let object = data(1, 5 * MIB);
    let site = cold_site(&object, "[[library]]\nmount_time = '4s'").await;
    let (whole, range) = (site.raw("GET", "/vault/cold"), site.raw_range("/vault/cold", NO_STUB_HERE, 3 * MIB));
    let (trickled, held, through_sdk) = tokio::join!(whole.send(), range.send(), site.get("vault", "cold"));
    assert!(trickled.body == object && through_sdk == object);
    assert!(held.status == 206 && held.body == object[NO_STUB_HERE..][..3 * MIB]);
    assert_eq!((trickled.header("x-tapewell-wait"), held.header("x-tapewell-wait").is_some()), (None, true));
}

/// Some clients take 102 or 103 for the final answer, and save an empty file.
#[tokio::test]
async fn a_wait_never_begins_with_an_interim_response() {
    let site = cold_site(&data(1, MIB), NEVER_MOUNTS).await;
    let mut connection = site.raw_range("/vault/cold", NO_STUB_HERE, 1000).open().await;
    let response = String::from_utf8(read_until(&mut connection, is_padded).await).unwrap();
    assert!(response.starts_with("HTTP/1.1 206 ") && response.matches("HTTP/1.1").count() == 1, "{response}");
}

/// A client that is cut off before Content-Length takes the body for empty, and saves that.
#[tokio::test]
async fn a_held_response_that_fails_has_already_said_its_length() {
    let site = cold_site(&data(1, MIB), &format!("[recall]\nwait_limit = '4s'\n{NEVER_MOUNTS}")).await;
    let mut response = String::new();
    site.raw_range("/vault/cold", NO_STUB_HERE, 1000).open().await.read_to_string(&mut response).await.unwrap();
    let (headers, padding) = response.rsplit_once("\r\n").unwrap();
    assert!(headers.contains("\r\ncontent-length: 1000\r\n") && !headers.contains("\r\n\r\n"), "{response}");
    assert_eq!(padding.trim_end_matches('.'), "x-tapewell-wait: ");
}

#[tokio::test]
async fn without_held_headers_a_wait_ends_in_an_s3_error() {
    let config = format!("[recall]\nhold_headers = false\nwait_limit = '3s'\n{NEVER_MOUNTS}");
    let site = cold_site(&data(1, MIB), &config).await;
    let reply = site.raw_range("/vault/cold", NO_STUB_HERE, 1000).send().await;
    assert_eq!(reply.error(), (503, "ServiceUnavailable"));
    assert!(reply.text().contains("did not deliver within"));
}

#[tokio::test]
async fn a_cartridge_that_is_away_is_named_before_any_200() {
    let object = data(1, MIB);
    let mut site = cold_site(&object, "").await;
    site.stop().await;
    let (slot, shelf) = (site.cartridge_file(FIRST_CARTRIDGE), site.path().join("shelf"));
    fs::rename(&slot, &shelf).unwrap();
    site.start().await;
    let reply = site.raw("GET", "/vault/cold").send().await;
    assert_eq!(reply.error(), (503, "ServiceUnavailable"));
    assert!(reply.text().contains(FIRST_CARTRIDGE) && reply.text().contains("not in any library"));

    fs::rename(&shelf, &slot).unwrap();
    crate::harness::wait_until("its return", async || site.raw("GET", "/vault/cold").send().await.body == object).await;
}

#[tokio::test]
async fn a_tape_error_in_mid_response_cuts_it_short() {
    let object = data(1, 20 * MIB);
    for effect in [Effect::Medium, Effect::CorruptData] {
        let site = cold_site(&object, "").await;
        site.inject(&[Fault::new(effect).on_opcode(0x08).at_blocks(1, 30..=30).always()]);
        let reply = Reply::read(site.raw("GET", "/vault/cold").open().await).await;
        assert_eq!(reply.header("content-length"), Some(object.len().to_string().as_str()));
        assert!(reply.body.len() < 12 * MIB && object.starts_with(&reply.body));
        assert_eq!(site.cartridge(FIRST_CARTRIDGE).await["state"], "suspect");

        let after_the_damage = site.raw_range("/vault/cold", 17 * MIB, 3 * MIB).send().await;
        assert!(after_the_damage.body == object[17 * MIB..]);
    }
}

#[tokio::test]
async fn a_read_brings_back_a_stub_that_was_dropped() {
    let mut site = cold_site(&data(1, MIB), "").await;
    site.cache_files().into_iter().for_each(|stubs| fs::remove_file(stubs).unwrap());
    assert!(site.get("vault", "cold").await == data(1, MIB));
    site.cli(&["evict", "--all"]).await.success();
    site.configure(NEVER_MOUNTS);
    site.restart().await;
    assert_eq!(site.raw_range("/vault/cold", 0, 4096).send().await.body, data(1, MIB)[..4096]);
}

#[tokio::test]
async fn stubs_keep_to_their_share_of_the_cache() {
    let site = Site::running("[cache]\ncapacity = '8 MiB'\n[policy]\nstub_size = '32 KiB'").await;
    site.create_bucket("vault").await;
    for seed in 0..60 {
        site.put("vault", &format!("k{seed:02}"), &data(seed, 40_000)).await;
    }
    site.flush_and_evict().await;
    assert!((MIB / 2..=8 * MIB / 10).contains(&site.cache_bytes_on_disk()), "{}", site.cache_bytes_on_disk());
    assert_eq!(site.raw_range("/vault/k59", 0, 100).send().await.body, data(59, 40_000)[..100]);
    assert_eq!(site.tape_bytes_read().await, 0, "the newest stubs are the ones that stay");
}
