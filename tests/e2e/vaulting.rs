//! Cartridges that leave the library and come back.

use aws_sdk_s3::types::Tier;

use crate::harness::{FIRST_CARTRIDGE, Site, small_library, wait_until};

#[tokio::test]
async fn a_restore_of_a_vaulted_object_names_the_cartridge_and_waits_for_it() {
    let site = Site::running(&small_library(1, 3, "")).await;
    site.create_bucket("vault").await;
    site.put_as("GLACIER", "vault", "a", b"cold").await;
    site.flush_and_evict().await;

    let said = site.cli(&["cartridge", "eject", FIRST_CARTRIDGE, "--location", "bank safe, box 4"]).await.success();
    assert!(said.contains("mail slot 1") && said.contains("1 object"), "{said}");
    let tape = site.cartridge_file(FIRST_CARTRIDGE);
    site.cli(&["ltfs", "check", tape.to_str().unwrap()]).await.success();
    assert!(site.refused("cartridge eject TW0001L9").await.contains("already"));
    assert!(site.refused("cartridge eject NOSUCH").await.contains("no cartridge"));
    assert!(site.cli(&["cartridge", "eject", "TW0002L9", "--location", "a\nb"]).await.failure().contains("one line"));
    assert_eq!(site.json("verify").await["absent"][0], FIRST_CARTRIDGE);

    site.restore("vault", "a", Tier::Standard).await;
    let is_asked_for = async || site.attention().await.contains("cartridge TW0001L9 (location: bank safe, box 4)");
    wait_until("the request for the cartridge", is_asked_for).await;
    assert!(!site.is_restored("vault", "a").await);

    assert!(site.ok("cartridge import").await.contains(FIRST_CARTRIDGE));
    wait_until("the restore", async || site.is_restored("vault", "a").await).await;
    assert_eq!(site.get("vault", "a").await, b"cold");
    assert!(site.cartridge(FIRST_CARTRIDGE).await["location"].is_null());
    assert!(site.ok("cartridge import").await.contains("No mail slot"));
}

#[tokio::test]
async fn a_waiting_restore_moves_to_whichever_copy_comes_back() {
    let site = Site::running(&small_library(2, 3, "[policy]\ncopies = 2")).await;
    site.create_bucket("vault").await;
    site.put_as("GLACIER", "vault", "a", b"cold").await;
    site.flush_and_evict().await;
    let holders = site.holders("vault", "a").await;
    for barcode in &holders {
        site.ok(&format!("cartridge eject {barcode} --location cellar")).await;
        site.take_away(barcode);
    }
    site.restore("vault", "a", Tier::Bulk).await;
    let wanted = format!("waiting for cartridge {}", holders[0]);
    wait_until("the request for the first copy", async || site.attention().await.contains(&wanted)).await;

    site.bring_back(&holders[1]);
    site.ok("cartridge import").await;
    wait_until("the restore", async || site.is_restored("vault", "a").await).await;
    site.ok(&format!("cartridge eject {} --location attic", holders[0])).await;
    assert!(site.ok("cartridge list").await.contains("attic"));
}
