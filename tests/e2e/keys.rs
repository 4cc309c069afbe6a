//! Keys work from the moment that they are made until the moment that they are revoked.

use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use tokio::io::AsyncWriteExt;

use crate::harness::{ACCESS_KEY, Site};

#[tokio::test]
async fn a_key_works_at_once_survives_a_restart_and_ends_at_once() {
    let mut site = Site::running("").await;
    let key = site.cli(&["key", "create", "ann", "--json"]).await.json();
    let [access_key, secret_key] = ["access_key", "secret_key"].map(|field| key[field].as_str().unwrap());
    assert_eq!(site.raw("PUT", "/vault").key(access_key, secret_key).status().await, 200);
    site.restart().await;
    assert_eq!(site.raw("GET", "/vault").key(access_key, secret_key).status().await, 200);

    site.cli(&["key", "revoke", access_key]).await.success();
    assert_eq!(site.raw("GET", "/vault").key(access_key, secret_key).send().await.error(), (403, "InvalidAccessKeyId"));
    // The bucket is the user's, not the key's.
    assert_eq!(site.raw("GET", "/vault").by(&site.user("ann").await).status().await, 200);

    let listed = site.cli(&["key", "list", "--json"]).await.json();
    assert_eq!([listed[0]["revoked"].is_string(), listed[1]["revoked"].is_string()], [true, false]);
    let audit = std::fs::read_to_string(site.data_dir().join("audit.jsonl")).unwrap();
    for text in [listed.to_string(), site.cli(&["key", "list"]).await.success(), audit] {
        assert!(text.contains(access_key) && !text.contains(secret_key), "{text}");
    }
    assert!(!site.log().contains(secret_key));
    for file in std::fs::read_dir(site.data_dir()).unwrap().map(Result::unwrap) {
        let is_private = file.metadata().unwrap().permissions().mode() & 0o077 == 0;
        assert!(is_private || !file.file_name().to_string_lossy().starts_with("catalog"), "{file:?}");
    }
}

#[tokio::test]
async fn admin_rights_and_rights_in_s3_are_separate() {
    let site = Site::running("").await;
    let ann = site.user("ann").await;
    assert_eq!(site.raw("PUT", "/vault").by(&ann).status().await, 200);
    assert_eq!(site.admin("GET", "/api/v1/keys").by(&ann).status().await, 403);

    let key = site.cli(&["key", "create", "operator", "--admin", "--json"]).await.json();
    let [access_key, secret_key] = ["access_key", "secret_key"].map(|field| key[field].as_str().unwrap());
    assert_eq!(site.admin("GET", "/api/v1/keys").key(access_key, secret_key).status().await, 200);
    assert_eq!(site.raw("GET", "/vault").key(access_key, secret_key).status().await, 403);
    assert_eq!(site.raw("GET", "/vault").status().await, 403);
}

#[tokio::test]
async fn a_key_can_be_imported_once_and_bad_requests_say_why() {
    let site = Site::running("").await;
    let import = async |access_key: &str, secret: &str| {
        let mut command = site.command(&["key", "create", "ann", "--import", access_key]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(secret.as_bytes()).await.unwrap();
        child.wait().await.unwrap().success()
    };
    assert!(import("OLDKEY", "old-secret\n").await);
    for (access_key, secret) in [("OLDKEY", "other-secret"), (ACCESS_KEY, "other-secret"), ("NEWKEY", "short")] {
        assert!(!import(access_key, secret).await, "{access_key}");
    }
    assert_eq!(site.raw("GET", "/").key("OLDKEY", "old-secret").status().await, 200);
    for (arguments, cause) in [
        (["key", "create", "a*"], "a user's name"),
        (["key", "create", "anonymous"], "a user's name"),
        (["key", "revoke", "ABSENT"], "no access key"),
        (["key", "revoke", ACCESS_KEY], "root key"),
    ] {
        assert!(site.cli(&arguments).await.failure().contains(cause), "{arguments:?}");
    }
}
