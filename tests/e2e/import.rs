//! `tapewell import`: other sites' objects, and anyone's LTFS volumes.

use std::fs;

use aws_sdk_s3::types::{BucketVersioningStatus, Tier, VersioningConfiguration};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::harness::{MIB, Site, data, wait_until};
use crate::ltfs::{corpus, edit_indexes, make_volume};
use crate::rebuild::burn_and_rebuild;

/// Puts a cartridge directory into the library.
pub async fn shelve(site: &Site, directory: &str, barcode: &str) {
    fs::create_dir_all(site.data_dir().join("library")).unwrap();
    site.cli(&["ltfs", "export", "--raw", directory, site.cartridge_file(barcode).to_str().unwrap()]).await.success();
}

#[tokio::test]
async fn every_volume_of_the_reference_implementation_is_served_over_s3() {
    let mut site = Site::stopped("");
    let volumes = corpus(site.path());
    let barcode = |name: &str| format!("REF0{}L9", &name[..2]);
    let mut before = Vec::new();
    for name in volumes.iter().map(|volume| volume["name"].as_str().unwrap()) {
        shelve(&site, name, &barcode(name)).await;
        before.push((site.cartridge_file(&barcode(name)), fs::read(site.cartridge_file(&barcode(name))).unwrap()));
    }
    site.start().await;
    for volume in &volumes {
        let name = volume["name"].as_str().unwrap();
        site.cli(&["import", "ltfs", &barcode(name), &format!("s3://shelf/{name}")]).await.success();
        let listed = site.keys("shelf").await.into_iter().filter(|key| key.starts_with(name)).count();
        let files: Vec<_> =
            volume["entries"].as_array().unwrap().iter().filter(|entry| entry["type"] == "file").collect();
        assert_eq!(listed, files.len(), "{name}");
        for file in files {
            let key = format!("{name}/{}", file["path"].as_str().unwrap());
            assert_eq!(hex::encode(Sha256::digest(site.get("shelf", &key).await)), file["sha256"], "{key:?}");
        }
    }
    site.cli(&["flush"]).await.success();
    site.stop().await;
    assert!(before.iter().all(|(path, bytes)| fs::read(path).unwrap() == *bytes), "an imported cartridge was changed");
}

#[tokio::test]
async fn an_ltfs_volume_becomes_a_read_only_prefix_that_survives_a_rebuild() {
    let (mut site, big) = (Site::stopped(""), data(1, 5 * MIB));
    let long = format!("{0}/{0}/{0}/{0}/{0}", "n".repeat(250));
    make_volume(
        site.path(),
        &[("big", &big), ("sparse", b"1234567"), ("empty", b""), ("link", b"->big"), (&long, b"x")],
        true,
    );
    let holes = ("<length>7<", "<length>3000007<");
    edit_indexes(
        site.path(),
        &[
            holes,
            (
                "<fileoffset>0</fileoffset><partition>b</partition><startblock>17<",
                "<fileoffset>100</fileoffset><partition>b</partition><startblock>17<",
            ),
        ],
    );
    let sparse = [&[0; 100][..], b"1234567", &[0; 2_999_900]].concat();
    // It sorts before the site's own, so it would be the first to be formatted if it were taken for blank.
    shelve(&site, "volume", "FILM01L9").await;
    site.start().await;
    site.create_bucket("vault").await;
    site.put("vault", "own/key", b"ours").await;

    assert!(site.cli(&["import", "ltfs", "ABSENT", "s3://vault/x"]).await.failure().contains("not in any library"));
    assert!(site.cli(&["import", "ltfs", "TW0008L9", "s3://vault/x"]).await.failure().contains("blank"));
    assert!(site.cli(&["import", "ltfs", "FILM01L9", "s3://vault"]).await.failure().contains("choose an empty prefix"));
    let first = site.cli(&["import", "ltfs", "FILM01L9", "s3://vault/film"]).await;
    assert!(first.stdout.contains("Imported 3 objects") && first.stdout.contains("1 link"), "{first:?}");
    assert!(first.stdout.contains("no such key or size: 1") && first.code == Some(1));
    assert!(site.cli(&["import", "ltfs", "FILM01L9", "s3://vault/film"]).await.stdout.contains("Imported 0 objects"));
    assert_eq!(site.tape_bytes_read().await, 0);
    site.cli(&["import", "ltfs", "FILM01L9", "s3://frozen", "--storage-class", "GLACIER"]).await;

    for method in ["PUT", "DELETE"] {
        assert_eq!(site.raw(method, "/vault/film/big").send().await.error(), (403, "AccessDenied"));
    }
    assert_eq!(site.raw_range("/vault/film/big", 3 * MIB, 10).send().await.body, big[3 * MIB..][..10]);
    site.restore("frozen", "sparse", Tier::Standard).await;
    wait_until("the restore", async || site.is_restored("frozen", "sparse").await).await;
    assert!(site.get("frozen", "sparse").await == sparse);

    site.cli(&["import", "release", "s3://frozen"]).await.success();
    assert_eq!(site.raw("DELETE", "/frozen/big").send().await.status, 204);
    assert_eq!(burn_and_rebuild(&mut site).await["foreign_cartridges"], json!([]));
    assert_eq!(site.keys("frozen").await, ["empty", "sparse"]);
    assert!(site.get("vault", "film/big").await == big && site.get("vault", "film/sparse").await == sparse);
    assert_eq!(site.raw("PUT", "/vault/film/new").send().await.status, 403);
    let own = site.raw("HEAD", "/vault/own/key").send().await.header("x-tapewell-barcodes").unwrap().to_owned();
    assert!(site.cli(&["import", "ltfs", &own, "s3://mine"]).await.failure().contains("this site's own"));
}

#[tokio::test]
async fn another_sites_objects_arrive_with_their_metadata_and_replace_nothing() {
    let mut other = Site::running("[[library]]\ncapacity = '12 MB'\nbarcode_prefix = 'OS'").await;
    for bucket in ["photos", "mail", "private"] {
        other.create_bucket(bucket).await;
    }
    let enabled = VersioningConfiguration::builder().status(BucketVersioningStatus::Enabled).build();
    other.s3().put_bucket_versioning().bucket("mail").versioning_configuration(enabled).send().await.unwrap();
    let put = other.raw("PUT", "/photos/cat").header("x-amz-meta-place", "Oslo").header("x-amz-tagging", "kind=pet");
    let etag = put.header("content-type", "image/jpeg").body("meow").send().await.header("etag").unwrap().to_owned();
    for (bucket, key, body) in
        [("photos", "shared", "theirs"), ("photos", "gone", "x"), ("mail", "m", "1"), ("mail", "m", "2")]
    {
        other.put(bucket, key, body.as_bytes()).await;
    }
    other.put("photos", "spanning", &data(1, 12 * MIB)).await;
    other.cli(&["flush"]).await.success();
    other.raw("DELETE", "/photos/gone").send().await;
    other.cli(&["flush"]).await.success();
    other.stop().await;

    let mut site = Site::with_bucket("vault").await;
    site.put("vault", "oslo/shared", b"ours").await;
    site.stop().await;
    let barcodes = ["OS0001L9", "OS0002L9"];
    barcodes.iter().for_each(|it| assert!(fs::copy(other.cartridge_file(it), site.cartridge_file(it)).is_ok()));
    site.start().await;
    let import = async |more: &[&str]| site.cli(&[&["import", "site", "--json"], &barcodes[..], more].concat()).await;
    let listed = import(&[]).await.json();
    assert_eq!(
        (&listed["objects"], &listed["buckets"][1]["name"], &listed["buckets"][1]["objects"]),
        (&json!(0), &json!("photos"), &json!(3))
    );
    assert!(import(&["--map", "typo=x"]).await.failure().contains("only: mail, photos, private"));
    let imported = import(&["--map", "photos=vault/oslo/", "--map", "mail=oslo-mail"]).await.json();
    assert_eq!((&imported["objects"], &imported["existing"]["first"][0]["key"]), (&json!(4), &json!("oslo/shared")));

    for _ in ["as imported", "rebuilt"] {
        assert_eq!(site.keys("vault").await, ["oslo/cat", "oslo/shared", "oslo/spanning"]);
        let cat = site.raw("GET", "/vault/oslo/cat").send().await;
        let shown =
            ["etag", "content-type", "x-amz-meta-place", "x-amz-tagging-count"].map(|name| cat.header(name).unwrap());
        assert_eq!((shown, &*cat.text()), ([&*etag, "image/jpeg", "Oslo", "1"], "meow"));
        assert_eq!(site.get("vault", "oslo/shared").await, b"ours");
        assert!(site.get("vault", "oslo/spanning").await == data(1, 12 * MIB));
        assert_eq!(site.s3().list_object_versions().bucket("oslo-mail").send().await.unwrap().versions().len(), 2);
        assert_eq!(site.get("oslo-mail", "m").await, b"2");
        burn_and_rebuild(&mut site).await;
    }
    assert!(
        barcodes
            .iter()
            .all(|it| fs::read(other.cartridge_file(it)).unwrap() == fs::read(site.cartridge_file(it)).unwrap())
    );
}
