//! Buckets are private until a policy or an ACL says otherwise.

use aws_sdk_s3::types::{AccessControlPolicy, Grant, Grantee, ObjectCannedAcl, Permission, Type};
use serde_json::{Value, json};

use crate::harness::{Site, User, error_code};
use crate::rebuild::burn_and_rebuild;

/// Root's bucket `vault` with the keys `open/a` and `secret`, and another user.
async fn vault() -> (Site, User) {
    let site = Site::running("").await;
    assert_eq!(site.raw("PUT", "/vault").header("x-amz-bucket-object-lock-enabled", "true").status().await, 200);
    site.put("vault", "open/a", b"open").await;
    site.put("vault", "secret", b"secret").await;
    let ann = site.user("ann").await;
    (site, ann)
}

fn rule(effect: &str, user: &str, actions: &[&str], path: &str) -> Value {
    let resource = format!("arn:aws:s3:::vault{path}");
    json!({"Effect": effect, "Principal": {"AWS": user}, "Action": actions, "Resource": resource})
}

fn when(mut rule: Value, condition: Value) -> Value {
    rule["Condition"] = condition;
    rule
}

async fn set_policy(site: &Site, rules: &[Value]) -> u16 {
    site.raw("PUT", "/vault?policy").json(&json!({"Version": "2012-10-17", "Statement": rules})).status().await
}

#[tokio::test]
async fn a_stranger_can_do_nothing_and_learns_no_key() {
    let (site, ann) = vault().await;
    let of_buckets = "policy policyStatus acl cors tagging versioning lifecycle object-lock notification \
        ownershipControls publicAccessBlock encryption location requestPayment versions uploads list-type=2 delete ";
    let of_objects = "acl tagging retention legal-hold attributes restore uploads uploadId=1 uploadId=1&partNumber=1 ";
    let paths = [("/vault", of_buckets), ("/vault/secret", of_objects), ("/vault/absent", of_objects)];
    let mut refused = 0;
    for (path, query) in paths.iter().flat_map(|(path, all)| all.split(' ').map(move |query| (path, query))) {
        for method in ["GET", "HEAD", "PUT", "POST", "DELETE"] {
            let request = || site.raw(method, &format!("{path}?{query}"));
            for status in [request().by(&ann).status().await, request().anonymous().status().await] {
                // The others say that there is no such operation, that the name is taken, or that a form is missing.
                assert!([403, 405, 409, 412, 501].contains(&status), "{method} {path}?{query} gave {status}");
                refused += usize::from(status == 403);
            }
        }
    }
    assert!(refused > 150, "{refused}");
    assert!(ann.s3.list_buckets().send().await.unwrap().buckets().is_empty());
    assert_eq!(site.raw("GET", "/").anonymous().status().await, 403);
    assert_eq!(site.raw("PUT", "/other").anonymous().status().await, 403);
    assert_eq!(site.get("vault", "secret").await, b"secret");
}

#[tokio::test]
async fn a_policy_reaches_copies_listings_and_each_key_of_a_deletion() {
    let (site, ann) = vault().await;
    let listing = when(rule("Allow", "ann", &["s3:ListBucket"], ""), json!({"StringLike": {"s3:prefix": "open/*"}}));
    assert_eq!(set_policy(&site, &[rule("Allow", "ann", &["s3:*Object"], "/open/*"), listing]).await, 204);
    for (target, status) in
        [("/open/a", 200), ("/open/absent", 404), ("/secret", 403), ("/absent", 403), ("?prefix=open/", 200), ("", 403)]
    {
        assert_eq!(site.raw("GET", &format!("/vault{target}")).by(&ann).status().await, status, "{target}");
    }

    let upload =
        ann.s3.create_multipart_upload().bucket("vault").key("open/b").send().await.unwrap().upload_id.unwrap();
    for target in ["/vault/open/b".to_owned(), format!("/vault/open/b?partNumber=1&uploadId={upload}")] {
        let copy = |source| site.raw("PUT", &target).by(&ann).header("x-amz-copy-source", source);
        assert_eq!([copy("vault/secret").status().await, copy("vault/open/a").status().await], [403, 200]);
    }
    ann.s3.abort_multipart_upload().bucket("vault").key("open/b").upload_id(upload).send().await.unwrap();
    assert_eq!(site.get("vault", "open/b").await, b"open");

    let keys = "<Object><Key>open/a</Key></Object><Object><Key>secret</Key></Object>\
        <Object><Key>open/b</Key><VersionId>null</VersionId></Object>";
    let reply = site.raw("POST", "/vault?delete").by(&ann).body(format!("<Delete>{keys}</Delete>")).send().await.text();
    assert!(reply.contains("<Deleted><Key>open/a<") && reply.matches("AccessDenied").count() == 2, "{reply}");
    assert_eq!(site.get("vault", "secret").await, b"secret");
}

#[tokio::test]
async fn deny_binds_the_owner_too_except_for_the_policy_itself() {
    let (site, _) = vault().await;
    let insecure = when(rule("Deny", "*", &["s3:*"], "*"), json!({"Bool": {"aws:SecureTransport": "false"}}));
    assert_eq!(set_policy(&site, &[insecure]).await, 204);
    let unknown = when(rule("Allow", "*", &["s3:*"], "*"), json!({"StringEquals": {"aws:SourceVpc": "v"}}));
    assert_eq!(set_policy(&site, &[unknown]).await, 400);
    assert_eq!(site.raw("GET", "/vault/secret").status().await, 403);
    assert_eq!(site.raw("DELETE", "/vault?policy").status().await, 204);
    assert_eq!(site.raw("GET", "/vault/secret").status().await, 200);
}

#[tokio::test]
async fn conditions_see_the_address_the_body_and_the_object() {
    let (site, ann) = vault().await;
    let rules = [
        when(rule("Allow", "*", &["s3:GetObject"], "/open/*"), json!({"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}})),
        when(rule("Allow", "*", &["s3:GetObject"], "/*"), json!({"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}})),
        when(
            rule("Allow", "ann", &["s3:PutObjectTagging"], "/*"),
            json!({"StringEquals": {"s3:RequestObjectTag/keep": "yes"}}),
        ),
        when(
            rule("Deny", "*", &["s3:DeleteObject"], "/*"),
            json!({"StringEquals": {"s3:ExistingObjectTag/keep": "yes"}}),
        ),
        when(
            rule("Deny", "*", &["s3:PutObject"], "/*"),
            json!({"StringNotEquals": {"s3:x-amz-storage-class": "GLACIER"}}),
        ),
    ];
    assert_eq!(set_policy(&site, &rules).await, 204);
    assert_eq!(site.raw("GET", "/vault/open/a").anonymous().status().await, 200);
    assert_eq!(site.raw("GET", "/vault/secret").anonymous().header("x-forwarded-for", "192.0.2.1").status().await, 403);

    for (value, status) in [("no", 403), ("yes", 200)] {
        let tags = format!("<Tagging><TagSet><Tag><Key>keep</Key><Value>{value}</Value></Tag></TagSet></Tagging>");
        let request = site.raw("PUT", "/vault/secret?tagging").by(&ann).header("x-amz-tagging", "keep=yes");
        assert_eq!(request.body(tags).status().await, status);
    }
    let delete = site.raw("POST", "/vault?delete").body("<Delete><Object><Key>secret</Key></Object></Delete>");
    assert_eq!(delete.send().await.error(), (200, "AccessDenied"));

    // The class of an upload is judged at its start, and its parts do not repeat it.
    let create = || site.s3().create_multipart_upload().bucket("vault").key("big");
    assert_eq!(error_code(create().send().await), "AccessDenied");
    let upload = create().storage_class("GLACIER".into()).send().await.unwrap().upload_id.unwrap();
    assert_eq!(site.raw("PUT", &format!("/vault/big?partNumber=1&uploadId={upload}")).status().await, 200);
}

#[tokio::test]
async fn locking_and_bypassing_a_lock_need_rights_of_their_own() {
    let (site, ann) = vault().await;
    let put = || {
        let request = site.raw("PUT", "/vault/locked").header("x-amz-object-lock-mode", "GOVERNANCE");
        request.header("x-amz-object-lock-retain-until-date", "2999-01-01T00:00:00Z")
    };
    let mut actions = vec!["s3:PutObject", "s3:DeleteObjectVersion"];
    set_policy(&site, &[rule("Allow", "ann", &actions, "/*")]).await;
    assert_eq!(put().by(&ann).status().await, 403);
    let target = format!("/vault/locked?versionId={}", put().send().await.header("x-amz-version-id").unwrap());
    let delete = site.raw("DELETE", &target).by(&ann).header("x-amz-bypass-governance-retention", "true");
    assert_eq!(delete.status().await, 403);
    actions.push("s3:BypassGovernanceRetention");
    set_policy(&site, &[rule("Allow", "ann", &actions, "/*")]).await;
    assert_eq!(delete.status().await, 204);
}

#[tokio::test]
async fn an_acl_gives_what_it_lists_until_it_is_blocked_or_disabled() {
    let (site, ann) = vault().await;
    let s3 = site.s3();
    let grant = |user| {
        let grantee = Grantee::builder().r#type(Type::CanonicalUser).id(user).display_name(user).build().unwrap();
        Grant::builder().grantee(grantee).permission(Permission::Read).build()
    };
    let put_acl = |key| s3.put_object_acl().bucket("vault").key(key);
    let list = |user| AccessControlPolicy::builder().grants(grant(user)).build();
    assert_eq!(error_code(put_acl("secret").access_control_policy(list("bob")).send().await), "InvalidArgument");
    put_acl("secret").access_control_policy(list("ann")).send().await.unwrap();
    put_acl("open/a").acl(ObjectCannedAcl::PublicRead).send().await.unwrap();
    assert_eq!(s3.get_object_acl().bucket("vault").key("secret").send().await.unwrap().grants(), [grant("ann")]);
    let reads = async || {
        let (open, secret) = (|| site.raw("GET", "/vault/open/a"), || site.raw("GET", "/vault/secret"));
        [open().anonymous().status().await, secret().anonymous().status().await, secret().by(&ann).status().await]
    };
    assert_eq!(reads().await, [200, 403, 200]);
    assert_eq!(site.raw("PUT", "/vault/secret?acl").by(&ann).header("x-amz-acl", "public-read").status().await, 403);

    let flags = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy"].map(|it| format!("<{it}>true</{it}>"));
    let block = format!("<PublicAccessBlockConfiguration>{}</PublicAccessBlockConfiguration>", flags.concat());
    assert_eq!(site.raw("PUT", "/vault?publicAccessBlock").body(block).status().await, 200);
    assert_eq!(reads().await, [403, 403, 200]);
    assert_eq!(site.raw("PUT", "/vault/new").header("x-amz-acl", "public-read").status().await, 403);
    assert_eq!(set_policy(&site, &[rule("Allow", "*", &["s3:GetObject"], "/*")]).await, 403);

    set_ownership(&site, "BucketOwnerEnforced").await;
    assert_eq!(reads().await, [403, 403, 403]);
    assert_eq!(
        error_code(put_acl("secret").acl(ObjectCannedAcl::Private).send().await),
        "AccessControlListNotSupported"
    );
    assert_eq!(site.raw("PUT", "/vault/new").header("x-amz-acl", "private").status().await, 200);
}

async fn set_ownership(site: &Site, ownership: &str) {
    let body =
        format!("<OwnershipControls><Rule><ObjectOwnership>{ownership}</ObjectOwnership></Rule></OwnershipControls>");
    assert_eq!(site.raw("PUT", "/vault?ownershipControls").body(body).status().await, 200);
}

#[tokio::test]
async fn ownership_controls_decide_who_has_a_guests_object() {
    let (site, ann) = vault().await;
    assert_eq!(site.raw("PUT", "/vault?acl").header("x-amz-grant-write", "id=\"ann\"").status().await, 200);
    let reads_after_writing = async |acl| {
        assert_eq!(site.raw("PUT", "/vault/guest").by(&ann).header("x-amz-acl", acl).status().await, 200);
        [site.raw("GET", "/vault/guest").status().await, site.raw("GET", "/vault/guest").by(&ann).status().await]
    };
    assert_eq!(reads_after_writing("private").await, [200, 200]);
    set_ownership(&site, "ObjectWriter").await;
    assert_eq!(reads_after_writing("private").await, [403, 200]);
    set_ownership(&site, "BucketOwnerPreferred").await;
    assert_eq!(reads_after_writing("bucket-owner-full-control").await, [200, 403]);
    assert_eq!(site.raw("GET", "/vault").header("x-amz-expected-bucket-owner", "ann").status().await, 403);
}

#[tokio::test]
async fn encryption_is_refused_and_never_feigned() {
    let (site, _) = vault().await;
    let s3 = site.s3();
    let put = || s3.put_object().bucket("vault").key("secret");
    let upload = s3.create_multipart_upload().bucket("vault").key("secret").server_side_encryption("aws:kms".into());
    let customer = put().sse_customer_algorithm("AES256").sse_customer_key("a2V5").sse_customer_key_md5("bWQ1");
    assert_eq!(error_code(put().server_side_encryption("AES256".into()).send().await), "NotImplemented");
    assert_eq!(error_code(customer.send().await), "NotImplemented");
    assert_eq!(error_code(upload.send().await), "NotImplemented");
    assert_eq!(site.raw("PUT", "/vault?encryption").status().await, 501);
    assert_eq!(site.get("vault", "secret").await, b"secret");
}

#[tokio::test]
async fn owners_and_rules_come_back_from_tape_but_keys_do_not() {
    let (mut site, ann) = vault().await;
    set_policy(&site, &[rule("Allow", "ann", &["s3:GetObject"], "/secret")]).await;
    assert_eq!(site.raw("PUT", "/vault/open/a?acl").header("x-amz-acl", "public-read").status().await, 200);
    assert_eq!(site.raw("PUT", "/anns").by(&ann).status().await, 200);
    burn_and_rebuild(&mut site).await;

    assert_eq!(site.raw("GET", "/anns").by(&ann).send().await.error(), (403, "InvalidAccessKeyId"));
    let ann = site.user("ann").await;
    for (request, status) in [
        (site.raw("GET", "/anns").by(&ann), 200),
        (site.raw("GET", "/anns"), 403),
        (site.raw("GET", "/vault/secret").by(&ann), 200),
        (site.raw("GET", "/vault/secret").anonymous(), 403),
        (site.raw("GET", "/vault/open/a").anonymous(), 200),
    ] {
        assert_eq!(request.status().await, status, "{}", request.head());
    }
}
