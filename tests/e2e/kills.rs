//! The server is killed under load, again and again, and loses nothing that it acknowledged.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Instant;

use aws_sdk_s3::Client;
use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart};
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::{DEADLINE, MIB, Site, data, wait_until};

const KILLS: u64 = 10;
const WRITERS: u64 = 4;
const KEYS_EACH: u64 = 5;
const CONFIG: &str = "
    [cache]
    capacity = '24 MiB'
    [policy]
    migrate_after = '0s'
    [[library]]
    capacity = '24 MB'
    cartridges = 80
    time_scale = 0.01";

/// The seed and length of an object's data, or nothing for a key that does not exist.
type Value = Option<(u64, usize)>;

#[derive(Default)]
struct Model {
    /// The last acknowledged value of each key, and those sent since that got no answer.
    allowed: RefCell<BTreeMap<String, Vec<Value>>>,
    acknowledged: Cell<u64>,
    is_killed: Cell<bool>,
}

async fn upload_in_parts(client: &Client, key: &str, body: Vec<u8>) -> Option<()> {
    let id = client.create_multipart_upload().bucket("vault").key(key).send().await.ok()?.upload_id?;
    let part = client.upload_part().bucket("vault").key(key).upload_id(&id).part_number(1).body(body.into());
    let part = CompletedPart::builder().part_number(1).set_e_tag(part.send().await.ok()?.e_tag).build();
    let parts = CompletedMultipartUpload::builder().parts(part).build();
    let complete = client.complete_multipart_upload().bucket("vault").key(key).upload_id(id);
    complete.multipart_upload(parts).send().await.ok().map(drop)
}

async fn write_until_killed(client: &Client, model: &Model, writer: u64, mut rng: StdRng) {
    while !model.is_killed.get() {
        let key = format!("{writer}/{}", rng.random_range(0..KEYS_EACH));
        let size = *[0, 100, 100, 5000, 5000, 70_000, 600_000, 2 * MIB + 1].choose(&mut rng).unwrap();
        let value = rng.random_ratio(5, 6).then_some((rng.random(), size));
        model.allowed.borrow_mut().entry(key.clone()).or_insert(vec![None]).push(value);
        let is_acknowledged = match value.map(|(seed, size)| data(seed, size)) {
            None => client.delete_object().bucket("vault").key(&key).send().await.is_ok(),
            Some(body) if rng.random_ratio(1, 6) => upload_in_parts(client, &key, body).await.is_some(),
            Some(body) => client.put_object().bucket("vault").key(&key).body(body.into()).send().await.is_ok(),
        };
        if is_acknowledged {
            model.allowed.borrow_mut().insert(key, vec![value]);
            model.acknowledged.set(model.acknowledged.get() + 1);
        }
    }
}

async fn assert_nothing_is_lost(site: &Site, model: &Model) {
    let listed = site.keys("vault").await;
    let mut allowed = model.allowed.take();
    for (key, values) in &mut allowed {
        let found = if listed.contains(key) { Some(site.get("vault", key).await) } else { None };
        let is_found = |value: &&Value| value.map(|(seed, size)| data(seed, size)) == found;
        let value = values.iter().find(is_found);
        *values = vec![
            *value.unwrap_or_else(|| panic!("{key} has {:?} bytes, and none of {values:?}", found.map(|it| it.len()))),
        ];
    }
    model.allowed.replace(allowed);
}

#[tokio::test]
async fn a_server_that_is_killed_under_load_loses_nothing() {
    let (mut site, model) = (Site::running(CONFIG).await, Model::default());
    site.create_bucket("vault").await;
    let (client, mut rng) = (site.s3(), StdRng::seed_from_u64(1));
    for round in 0..KILLS {
        let enough = model.acknowledged.get() + rng.random_range(10..40);
        let evict = site.admin("POST", "/api/v1/evict").json(&serde_json::json!({ "all": true }));
        let writers = (0..WRITERS)
            .map(|writer| write_until_killed(&client, &model, writer, StdRng::seed_from_u64(round * WRITERS + writer)));
        let kill = async {
            wait_until("enough writes", async || {
                assert_eq!(evict.send().await.status, 202);
                model.acknowledged.get() >= enough
            })
            .await;
            // Left to chance, few kills would meet a sync. It is too short to sleep between looks.
            let status = site.admin("GET", "/api/v1/status");
            let began = Instant::now();
            while round % 2 == 1 && !status.send().await.text().contains("\"syncing\"") {
                assert!(began.elapsed() < DEADLINE, "no drive ever synced");
            }
            site.kill().await;
            model.is_killed.set(true);
        };
        tokio::join!(join_all(writers), kill);
        model.is_killed.set(false);
        site.start().await;
        assert_nothing_is_lost(&site, &model).await;
    }
    assert!(site.log().contains("found at mounting"), "no kill met a cartridge in use");

    site.flush_and_evict().await;
    assert_nothing_is_lost(&site, &model).await;
    site.cli(&["check", "--data", "--dry-run"]).await.success();
    let cartridges = site.cli(&["cartridge", "list", "--json"]).await.json();
    site.stop().await;
    for cartridge in cartridges.as_array().unwrap().iter().filter(|cartridge| cartridge["state"] != "blank") {
        assert_ne!(cartridge["state"], "suspect", "{cartridge}");
        if cartridge["state"] != "formatting" {
            let file = site.cartridge_file(cartridge["barcode"].as_str().unwrap());
            site.cli(&["ltfs", "check", file.to_str().unwrap()]).await.success();
        }
    }
}
