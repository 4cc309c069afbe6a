//! Three nodes under mixed load while they, and PostgreSQL, keep failing.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use aws_sdk_s3::Client;
use aws_sdk_s3::error::ProvideErrorMetadata;
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use crate::harness::{Cluster, Postgres, Site, data, skipped_without_postgres, wait_until};

const CLIENTS: u64 = 3;
const PATIENCE: Duration = Duration::from_secs(5);
const WRITES_BETWEEN_FAILURES: u64 = 25;

/// The number of a write, or `None` for no object.
type Value = Option<u64>;

/// What a key may hold: what was last acknowledged or read, or any write that got no answer and may yet land.
#[derive(Debug, Default)]
struct Key {
    settled: Value,
    in_doubt: BTreeSet<Value>,
}

impl Key {
    fn saw(&mut self, name: &str, value: Value) {
        assert!(value == self.settled || self.in_doubt.remove(&value), "{name} held {value:?}, but should be {self:?}");
        self.settled = value;
    }
}

#[derive(Default)]
struct Load {
    keys: RefCell<BTreeMap<String, Key>>,
    acknowledged: Cell<u64>,
    reads: Cell<u64>,
    over: Cell<bool>,
}

fn body(number: u64) -> Vec<u8> {
    let length = if number.is_multiple_of(7) { 700_000 } else { 3000 };
    [&number.to_be_bytes()[..], &data(number, length)].concat()
}

/// `None` if there was no whole answer.
async fn read(s3: &Client, key: &str) -> Option<Value> {
    let object = match s3.get_object().bucket("vault").key(key).send().await {
        Ok(object) => object,
        Err(error) => {
            assert_ne!(error.code(), Some("InternalError"), "{key}: {error:?}");
            return (error.code() == Some("NoSuchKey")).then_some(None);
        }
    };
    let bytes = object.body.collect().await.ok()?.to_vec();
    let number = u64::from_be_bytes(bytes[..8].try_into().unwrap());
    assert!(bytes == body(number), "{key} has wrong bytes");
    Some(Some(number))
}

impl Load {
    /// Each client has keys of its own, and sends every request to any node.
    async fn client(&self, seed: u64, nodes: &[Client]) {
        let (mut rng, mut names) = (StdRng::seed_from_u64(seed), vec![format!("{seed}/first")]);
        for number in (seed * 1_000_000..).take_while(|_| !self.over.get()) {
            tokio::time::sleep(Duration::from_millis(30)).await;
            let (s3, action) = (&nodes[rng.random_range(0..nodes.len())], rng.random_range(0..10));
            if action < 2 {
                names.push(format!("{seed}/{number}"));
            }
            let name = names[if action < 2 { names.len() - 1 } else { rng.random_range(0..names.len()) }].clone();
            if action > 4 {
                if let Ok(Some(value)) = tokio::time::timeout(PATIENCE, read(s3, &name)).await {
                    self.keys.borrow_mut().entry(name.clone()).or_default().saw(&name, value);
                    self.reads.set(self.reads.get() + 1);
                }
                continue;
            }
            let value = Some(number).filter(|_| action < 4);
            let write = async {
                match value {
                    Some(number) => {
                        s3.put_object().bucket("vault").key(&name).body(body(number).into()).send().await.is_ok()
                    }
                    None => s3.delete_object().bucket("vault").key(&name).send().await.is_ok(),
                }
            };
            let acknowledged = tokio::time::timeout(PATIENCE, write).await == Ok(true);
            let mut keys = self.keys.borrow_mut();
            let key = keys.entry(name).or_default();
            if acknowledged {
                key.settled = value;
                self.acknowledged.set(self.acknowledged.get() + 1);
            } else {
                key.in_doubt.insert(value);
            }
        }
    }

    /// Evicts too, so that many reads are cold.
    async fn goes_on(&self, node: &Site) {
        node.cli(&["evict", "--all"]).await;
        let target = self.acknowledged.get() + WRITES_BETWEEN_FAILURES;
        wait_until("more writes to be acknowledged", async || self.acknowledged.get() >= target).await;
    }
}

async fn all_recover(nodes: &mut [Site]) {
    for node in nodes {
        wait_until("a node to be ready", async || {
            node.revive();
            node.is_ready().await
        })
        .await;
    }
}

#[tokio::test]
async fn nothing_is_lost_or_stale_while_nodes_are_killed_and_paused_and_postgresql_restarts() {
    if skipped_without_postgres() {
        return;
    }
    let postgres = Postgres::running().await;
    let cluster = Cluster::on(&postgres.url()).with_lease("3s");
    let config = |drive| {
        let library = cluster.drive(drive) + "cartridges = 60\ncapacity = '12 MB'\nrate = '2 MB/s'";
        format!("[policy]\nmigrate_after = '100ms'\n[recall]\nkeep_loaded = '500ms'\n{library}")
    };
    let mut nodes = cluster.start([&config(1), &config(2), &config(3)]).await;
    nodes[0].create_bucket("vault").await;
    let (load, clients) = (Load::default(), nodes.each_ref().map(Site::s3));

    let failures = async {
        for (victim, name) in ["a", "b", "c"].into_iter().enumerate() {
            let witness = (victim + 1) % 3;
            load.goes_on(&nodes[witness]).await;
            nodes[victim].kill().await;
            // The last is back before it is missed.
            if victim < 2 {
                nodes[witness].wait_for_node(name, "lost").await;
            }
            all_recover(&mut nodes).await;

            load.goes_on(&nodes[witness]).await;
            cluster.pause(&nodes[victim]).await;
            nodes[witness].wait_for_node(name, "lost").await;
            nodes[victim].signal(Signal::CONT);
            nodes[witness].wait_for_node(name, "running").await;
            all_recover(&mut nodes).await;

            load.goes_on(&nodes[witness]).await;
            if victim == 1 {
                postgres.crash().await
            } else {
                postgres.stop().await
            }
            postgres.start().await;
            all_recover(&mut nodes).await;
        }
        load.goes_on(&nodes[0]).await;
        load.over.set(true);
    };
    tokio::join!(failures, join_all((0..CLIENTS).map(|seed| load.client(seed, &clients))));

    // With a lease that a busy machine cannot exceed, so that every answer from here on must be right.
    for node in &mut nodes {
        node.set_variable("TAPEWELL_NODE_LEASE", "60s");
        wait_until("the node to be ready", async || node.is_ready().await).await;
        node.restart().await;
    }
    nodes[0].flush_and_evict().await;
    let checks = load.keys.take().into_iter().zip(clients.iter().cycle()).map(async |((name, mut key), s3)| {
        key.saw(&name, read(s3, &name).await.unwrap_or_else(|| panic!("{name} cannot be read")));
    });
    join_all(checks).await;

    let cartridges = nodes[0].cli(&["cartridge", "list", "--json"]).await.json();
    join_all(nodes.iter_mut().map(Site::stop)).await;
    let used: Vec<_> =
        cartridges.as_array().unwrap().iter().filter(|cartridge| cartridge["state"] != "blank").collect();
    for cartridge in &used {
        // A second writer would have left a volume that the catalogue does not expect.
        assert!(["open", "full", "formatting"].contains(&cartridge["state"].as_str().unwrap()), "{cartridge}");
        if cartridge["state"] != "formatting" {
            let file = cluster.library().join(format!("{}.tape", cartridge["barcode"].as_str().unwrap()));
            nodes[0].cli(&["ltfs", "check", file.to_str().unwrap()]).await.success();
        }
    }
    let (writes, reads) = (load.acknowledged.get(), load.reads.get());
    println!("{writes} writes were acknowledged and {reads} reads checked, on {} cartridges", used.len());
    assert!(used.len() > 1 && reads > WRITES_BETWEEN_FAILURES);
}
