//! One failure of a node at a time.

use rustix::process::Signal;

use crate::harness::{Cluster, FIRST_CARTRIDGE, MIB, Site, data, wait_until};

const OBJECTS: u64 = 8;

/// Node `a` is in the middle of a batch that would take minutes, and `b`, which started later, is idle.
async fn mid_batch(cluster: &Cluster) -> (Site, Site) {
    let policy = "[policy]\nmigrate_after = '1h'\n";
    let [a] = cluster.start([&format!("{policy}{}rate = '50 kB/s'", cluster.drive(1))]).await;
    a.create_bucket("vault").await;
    for number in 0..OBJECTS {
        a.put("vault", &number.to_string(), &data(number, MIB)).await;
    }
    a.cli(&["flush", "--no-wait"]).await.success();
    a.wait_for_metric("tapewell_drive_written_bytes_total", |bytes| bytes > 0.0).await;
    let mut b = cluster.node("b", &format!("{policy}{}", cluster.drive(2)));
    b.start().await;
    (a, b)
}

async fn assert_archived_by_the_other(node: &Site) {
    node.flush_and_evict().await;
    for number in 0..OBJECTS {
        let whereabouts = node.whereabouts("vault", &number.to_string()).await.to_string();
        assert!(whereabouts.contains("TW0002L9") && !whereabouts.contains(FIRST_CARTRIDGE), "{whereabouts}");
        assert!(node.get("vault", &number.to_string()).await == data(number, MIB));
    }
}

#[tokio::test]
async fn the_batch_of_a_node_that_dies_is_written_by_another() {
    let Some(cluster) = Cluster::new().map(|cluster| cluster.with_lease("4s")) else { return };
    let (mut a, b) = mid_batch(&cluster).await;
    a.kill().await;
    assert_archived_by_the_other(&b).await;
    assert!(b.attention().await.contains("Node a has been silent"));

    a.start().await;
    a.stop().await;
    assert_eq!(b.attention().await, "[]");
    b.cli(&["ltfs", "check", cluster.library().join("TW0001L9.tape").to_str().unwrap()]).await.success();
}

#[tokio::test]
async fn a_node_that_wakes_after_its_work_has_passed_on_commits_nothing_and_starts_afresh() {
    let Some(cluster) = Cluster::new().map(|cluster| cluster.with_lease("4s")) else { return };
    let (a, b) = mid_batch(&cluster).await;
    b.put("vault", "key", b"old").await;
    cluster.pause(&a).await;
    b.wait_for_node("a", "lost").await;
    assert_archived_by_the_other(&b).await;
    b.put("vault", "key", b"new").await;

    a.signal(Signal::CONT);
    b.wait_for_node("a", "running").await;
    wait_until("the node to be ready again", async || a.is_ready().await).await;
    assert!(a.log().contains("starting afresh"));
    assert_eq!(a.get("vault", "key").await, b"new");
    assert_archived_by_the_other(&a).await;
}

#[tokio::test]
async fn a_cartridge_is_taken_from_the_drive_of_a_dead_node_but_never_from_a_paused_one() {
    let Some(cluster) = Cluster::new().map(|cluster| cluster.with_lease("4s")) else { return };
    let [mut a] = cluster.start([&cluster.drive(1)]).await;
    a.create_bucket("vault").await;
    a.put("vault", "key", &data(1, MIB)).await;
    a.flush_and_evict().await;
    let config = format!("[recall]\nhold_headers = false\n{}", cluster.drive(2));
    let mut b = cluster.node("b", &config);
    b.start().await;

    cluster.pause(&a).await;
    let reply = b.raw_range("/vault/key", MIB / 2, 10).send().await;
    assert!(reply.status == 503 && reply.text().contains(FIRST_CARTRIDGE), "{}", reply.text());
    a.kill().await;
    wait_until("the cartridge to be taken", async || b.raw_range("/vault/key", MIB / 2, 10).send().await.status == 206)
        .await;
    assert!(b.get("vault", "key").await == data(1, MIB));
    b.stop().await;
    b.cli(&["ltfs", "check", cluster.library().join("TW0001L9.tape").to_str().unwrap()]).await.success();
}
