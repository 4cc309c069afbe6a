use serde_json::json;

use super::*;

struct Given<'a>(Option<&'a str>, &'a [(&'a str, &'a str)]);

impl Facts for Given<'_> {
    fn user(&self) -> Option<&str> {
        self.0
    }

    fn is_judged_elsewhere(&self, _: &Key) -> bool {
        false
    }

    fn values(&self, key: &Key) -> Vec<String> {
        let given = self.1.iter().filter(|(name, _)| Key::parse(name).unwrap() == *key);
        given.map(|(_, value)| (*value).to_owned()).collect()
    }
}

/// Each statement lets everyone get any object of `b`, except where it says otherwise.
fn policy(statements: &[Value]) -> S3Result<Policy> {
    let whole = |changes: &Value| {
        let mut all =
            json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::b/*"});
        all.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        all
    };
    let statements: Vec<_> = statements.iter().map(whole).collect();
    Policy::parse(&json!({"Version": "2012-10-17", "Statement": statements}).to_string(), "b")
}

#[test]
fn a_statement_needs_its_user_action_and_resource_and_deny_wins() {
    let policy = policy(&[
        json!({"Principal": {"AWS": ["arn:aws:iam::ann:root", "arn:aws:iam::1:user/bob"]}, "Action": "S3:*object"}),
        json!({"Effect": "Deny", "Action": null, "NotAction": "s3:Get*",
               "Resource": null, "NotResource": "arn:aws:s3:::b/${aws:username}/*"}),
        json!({"Effect": "Deny", "Principal": null, "NotPrincipal": {"CanonicalUser": "ann"},
               "Resource": "arn:aws:s3:::b/secret"}),
    ]);
    let policy = policy.unwrap();
    for (user, action, resource, expected) in [
        (Some("ann"), Action::PutObject, "b/ann/x", Some(Effect::Allow)),
        (Some("bob"), Action::PutObject, "b/ann/x", Some(Effect::Deny)),
        (Some("bob"), Action::GetObject, "b/ann/x", Some(Effect::Allow)),
        (Some("bob"), Action::GetObjectAcl, "b/ann/x", None),
        (Some("bob"), Action::GetObject, "b/secret", Some(Effect::Deny)),
        (Some("ann"), Action::GetObject, "b/secret", Some(Effect::Allow)),
        (Some("cy"), Action::GetObject, "b/x", None),
        (None, Action::GetObject, "b/x", None),
    ] {
        assert_eq!(policy.effect(action, resource, &Given(user, &[])), expected, "{user:?} {action:?} {resource}");
    }
}

#[test]
fn conditions_hold_as_on_aws() {
    const TAGS: &str = "s3:RequestObjectTagKeys";
    let cases: &[(&str, &str, Value, &[&str], bool)] = &[
        ("StringEquals", "s3:prefix", json!(["a", "b*"]), &["b*"], true),
        ("StringEquals", "s3:prefix", json!("b*"), &["bc"], false),
        ("StringEquals", "s3:prefix", json!("a"), &[], false),
        ("StringEqualsIfExists", "s3:prefix", json!("a"), &[], true),
        ("StringNotEquals", "s3:prefix", json!(["a", "b"]), &["b"], false),
        ("StringNotEquals", "s3:prefix", json!("a"), &[], true),
        ("StringEqualsIgnoreCase", "aws:UserAgent", json!("Ab"), &["aB"], true),
        ("StringLike", "s3:x-amz-copy-source", json!("/b/*"), &["b/k"], true),
        ("NumericLessThanEquals", "s3:max-keys", json!(10), &["10"], true),
        ("NumericLessThan", "s3:max-keys", json!("10"), &["10"], false),
        ("DateGreaterThan", "aws:CurrentTime", json!("2030-01-01"), &["2030-01-01T00:00:01.000Z"], true),
        ("DateLessThan", "aws:CurrentTime", json!(1_000_000_000), &["2030-01-01T00:00:01.000Z"], false),
        ("Bool", "aws:SecureTransport", json!(false), &["false"], true),
        ("IpAddress", "aws:SourceIp", json!(["10.0.0.0/8", "::1"]), &["10.1.2.3"], true),
        ("NotIpAddress", "aws:SourceIp", json!(["10.0.0.0/8", "::1"]), &["::1"], false),
        ("Null", "s3:x-amz-acl", json!("true"), &[], true),
        ("Null", "s3:x-amz-acl", json!(true), &["private"], false),
        ("ForAllValues:StringEquals", TAGS, json!(["a", "b"]), &["a", "c"], false),
        ("ForAllValues:StringEquals", TAGS, json!(["a", "b"]), &[], true),
        ("ForAnyValue:StringEquals", TAGS, json!(["a", "b"]), &["a", "c"], true),
        ("ForAnyValue:StringNotEquals", TAGS, json!(["a", "b"]), &["a", "c"], true),
    ];
    for (operator, key, operands, values, expected) in cases {
        let policy = policy(&[json!({"Condition": {*operator: {*key: operands}}})]).unwrap();
        let facts: Vec<_> = values.iter().map(|value| (*key, *value)).collect();
        let effect = policy.effect(Action::GetObject, "b/k", &Given(None, &facts));
        assert_eq!(effect.is_some(), *expected, "{operator} {key} {operands} {values:?}");
    }
}

#[test]
fn both_of_two_conditions_with_one_name_count() {
    let text = r#"{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "*", "Resource": "*", "Condition": {
        "StringEquals": {"s3:prefix": "a"}, "StringEquals": {"s3:delimiter": "/"}}}}"#;
    let effect = |facts| Policy::parse(text, "b").unwrap().effect(Action::ListBucket, "b", &Given(None, facts));
    assert_eq!(effect(&[("s3:delimiter", "/")]), None);
    assert_eq!(effect(&[("s3:delimiter", "/"), ("s3:prefix", "a")]), Some(Effect::Allow));
}

#[test]
fn what_could_not_be_enforced_is_refused_by_name() {
    for (statement, named) in [
        (json!({"Condition": {"StringEquals": {"aws:SourceVpc": "v"}}}), "aws:SourceVpc"),
        (json!({"Condition": {"StringSoundsLike": {"s3:prefix": "v"}}}), "StringSoundsLike"),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}}}), "10.0.0.0/33"),
        (json!({"Condition": {"StringEquals": {"s3:prefix": []}}}), "not empty"),
        (json!({"Conditions": {}}), "Conditions"),
        (json!({"Action": "s3:DeleteObjects"}), "s3:DeleteObjects"),
        (json!({"NotAction": "s3:*"}), "NotAction"),
        (json!({"Resource": "arn:aws:s3:::other/*"}), "other"),
        (json!({"Resource": "arn:aws:s3:::b/${aws:team}"}), "aws:team"),
        (json!({"Principal": {"Service": "logging.s3.amazonaws.com"}}), "Service"),
        (json!({"Principal": null}), "Principal"),
        (json!({"Effect": "allow"}), "allow"),
    ] {
        let error = policy(&[statement]).unwrap_err();
        assert!(error.code == Code::MalformedPolicy && error.message.contains(named), "{error}");
    }
}

#[test]
fn a_policy_is_public_unless_it_names_users_or_networks() {
    for (statement, public) in [
        (json!({}), true),
        (json!({"Effect": "Deny"}), false),
        (json!({"Principal": {"AWS": "ann"}}), false),
        (json!({"Principal": {"AWS": ["ann", "*"]}}), true),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}), false),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "0.0.0.0/1"}}}), true),
        (json!({"Condition": {"StringEqualsIfExists": {"aws:username": "ann"}}}), true),
        (json!({"Condition": {"StringEquals": {"aws:Referer": "site"}}}), true),
    ] {
        assert_eq!(policy(std::slice::from_ref(&statement)).unwrap().is_public(), public, "{statement}");
    }
}
