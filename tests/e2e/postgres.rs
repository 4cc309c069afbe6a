//! PostgreSQL as the catalogue. The other topics run on it too.

use std::os::unix::fs::PermissionsExt;

use aws_sdk_s3::types::{BucketVersioningStatus, Tier, VersioningConfiguration};
use tokio::io::AsyncWriteExt;

use crate::harness::{Cluster, Database, MIB, Postgres, Reply, Site, data, skipped_without_postgres, wait_until};

#[tokio::test]
async fn while_the_database_is_away_nothing_is_acknowledged_and_afterwards_all_goes_on() {
    if skipped_without_postgres() {
        return;
    }
    let postgres = Postgres::running().await;
    let cluster = Cluster::on(&postgres.url()).with_lease("4s");
    let [site] = cluster.start([""]).await;
    site.create_bucket("vault").await;
    site.put("vault", "before", b"kept").await;
    let used = site.metric("tapewell_cache_used_bytes").await;
    let body = data(1, 2 * MIB);
    let mut upload = tokio::net::TcpStream::connect(site.address()).await.unwrap();
    upload.write_all(site.raw("PUT", "/vault/cut-off").body(body.clone()).head().as_bytes()).await.unwrap();
    site.wait_for_metric("tapewell_cache_used_bytes", |bytes| bytes > used).await;

    postgres.stop().await;
    upload.write_all(&body).await.unwrap();
    assert_eq!(Reply::read(upload).await.error(), (503, "ServiceUnavailable"));
    assert!(!site.is_ready().await);
    for request in [site.raw("PUT", "/vault/during").body("lost"), site.raw("GET", "/vault/before")] {
        assert_eq!(request.send().await.error(), (503, "ServiceUnavailable"));
    }

    postgres.start().await;
    wait_until("the server to be ready", async || site.is_ready().await).await;
    site.wait_for_metric("tapewell_cache_used_bytes", |bytes| bytes <= used).await;
    site.put("vault", "after", b"new").await;
    assert_eq!(site.keys("vault").await, ["after", "before"]);
    site.flush_and_evict().await;
    assert_eq!(site.get("vault", "before").await, b"kept");
}

#[tokio::test]
async fn the_connection_can_be_held_to_a_certificate_and_a_refusal_shows_no_password() {
    if skipped_without_postgres() {
        return;
    }
    let directory = tempfile::tempdir().unwrap();
    let file = |name: &str| directory.path().join(name).display().to_string();
    let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let (certificate, key, stranger, rules) = (file("cert.pem"), file("key.pem"), file("other.pem"), file("hba.conf"));
    std::fs::write(&certificate, own.cert.pem()).unwrap();
    std::fs::write(&stranger, other.cert.pem()).unwrap();
    std::fs::write(&rules, "hostssl all all 127.0.0.1/32 trust\n").unwrap();
    std::fs::write(&key, own.signing_key.serialize_pem()).unwrap();
    std::fs::set_permissions(&key, PermissionsExt::from_mode(0o600)).unwrap();
    let settings = format!("ssl = on\nssl_cert_file = '{certificate}'\nssl_key_file = '{key}'\nhba_file = '{rules}'");
    let postgres = Postgres::running_in(directory, &[&settings]).await;
    let url = postgres.url().replace("tapewell@", "tapewell:hunter2@");

    for (options, cause) in [
        (format!("sslmode=verify-full&sslrootcert={stranger}"), "certificate"),
        ("sslmode=disable".to_owned(), "no encryption"),
        ("sslmode=sometimes".to_owned(), "sometimes"),
    ] {
        let refusal = Cluster::on(&format!("{url}?{options}")).node("a", "").cli(&["serve"]).await.failure();
        assert!(refusal.contains(cause) && !refusal.contains("hunter2"), "{refusal}");
    }
    let cluster = Cluster::on(&format!("{url}?sslmode=verify-full&sslrootcert={certificate}"));
    let [site] = cluster.start([""]).await;
    site.create_bucket("vault").await;
}

#[tokio::test]
async fn a_site_moves_from_sqlite_with_all_that_it_has_and_all_that_is_under_way() {
    let Some((database, occupied)) = Database::fresh().zip(Database::fresh()) else { return };
    let mut site = Site::on_sqlite("[policy]\nmigrate_after = '1h'");
    site.start().await;
    site.create_bucket("vault").await;
    let enabled = VersioningConfiguration::builder().status(BucketVersioningStatus::Enabled).build();
    site.s3().put_bucket_versioning().bucket("vault").versioning_configuration(enabled).send().await.unwrap();
    for number in 0..300 {
        site.put("vault", &format!("é/{}", number % 100), &data(number, 100)).await;
    }
    site.put_as("GLACIER", "vault", "cold", &data(1, MIB)).await;
    site.flush_and_evict().await;
    site.put("vault", "staged", b"only in the cache").await;
    assert_eq!(site.raw("DELETE", "/vault/%C3%A9/1").send().await.status, 204);
    site.s3().create_multipart_upload().bucket("vault").key("upload").send().await.unwrap();
    let describe = async |site: &Site| {
        let status = site.status().await;
        let listings =
            [site.raw("GET", "/vault?versions").send().await, site.raw("GET", "/vault?uploads").send().await];
        (listings.map(|reply| reply.text()), ["site", "stored_bytes", "unarchived"].map(|name| status[name].clone()))
    };
    let before = describe(&site).await;

    assert!(site.cli(&["catalog", "move"]).await.failure().contains("already using"));
    site.stop().await;
    assert!(site.cli(&["catalog", "move"]).await.failure().contains("set `database`"));
    let other = Cluster::on(&occupied.url());
    drop(other.start([""]).await);
    site.set_variable("TAPEWELL_DATABASE", &occupied.url());
    assert!(site.cli(&["catalog", "move"]).await.failure().contains("already holds a catalogue"));
    site.set_variable("TAPEWELL_DATABASE", &database.url());
    assert!(site.cli(&["serve"]).await.failure().contains("tapewell catalog move"));

    let moved = site.cli(&["catalog", "move", "--json"]).await.json();
    // As if it had been cut off between its commit and the renaming.
    std::fs::rename(moved["old_catalog"].as_str().unwrap(), site.data_dir().join("catalog.sqlite")).unwrap();
    assert_eq!(site.cli(&["catalog", "move", "--json"]).await.json(), moved);
    site.start().await;
    assert_eq!(describe(&site).await, before);
    site.flush_and_evict().await;
    site.restore("vault", "cold", Tier::Standard).await;
    wait_until("the restore", async || site.is_restored("vault", "cold").await).await;
    assert_eq!(site.get("vault", "cold").await, data(1, MIB));
    assert_eq!(site.get("vault", "é/7").await, data(207, 100));
    assert_eq!(site.get("vault", "staged").await, b"only in the cache");

    site.stop().await;
    site.set_variable("TAPEWELL_DATABASE", "");
    assert!(site.cli(&["serve"]).await.failure().contains("has moved to PostgreSQL"));
}
