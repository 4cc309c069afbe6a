//! GetBucketNotificationConfiguration and PutBucketNotificationConfiguration.

use std::collections::BTreeSet;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::call::Call;
use super::reply::Reply;
use crate::model::{EventKind, Subscription, SubscriptionStyle};
use crate::s3::{Code, Payload, Response, S3Error, S3Result, xml};

const ROOT: &str = "NotificationConfiguration";
const MAX_BYTES: usize = 64 << 10;
const MAX_RULES: usize = 100;

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Configuration {
    topic_configuration: Vec<Rule>,
    queue_configuration: Vec<Rule>,
    cloud_function_configuration: Vec<Rule>,
    #[serde(skip_serializing)]
    event_bridge_configuration: Option<IgnoredAny>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Rule {
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    topic: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    queue: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cloud_function: Option<String>,
    event: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    filter: Option<Filter>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Filter {
    s3_key: KeyFilter,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct KeyFilter {
    filter_rule: Vec<FilterRule>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct FilterRule {
    name: String,
    value: String,
}

pub(super) fn get(call: &Call<'_>) -> S3Result<Response> {
    let mut all = Configuration::default();
    for Subscription { id, style, arn, events, prefix, suffix } in call.bucket.notifications.iter().cloned() {
        let named = |name: &str, value: Option<String>| Some(FilterRule { name: name.to_owned(), value: value? });
        let filter_rule: Vec<_> = named("Prefix", prefix).into_iter().chain(named("Suffix", suffix)).collect();
        let filter = (!filter_rule.is_empty()).then_some(Filter { s3_key: KeyFilter { filter_rule } });
        let (rule, arn) = (Rule { id, event: events, filter, ..Rule::default() }, Some(arn));
        match style {
            SubscriptionStyle::Topic => all.topic_configuration.push(Rule { topic: arn, ..rule }),
            SubscriptionStyle::Queue => all.queue_configuration.push(Rule { queue: arn, ..rule }),
            SubscriptionStyle::Function => all.cloud_function_configuration.push(Rule { cloud_function: arn, ..rule }),
        }
    }
    xml::response(ROOT, &all)
}

pub(super) async fn put(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let all: Configuration = xml::parse(ROOT, &payload.read_all(MAX_BYTES).await?)?;
    if all.event_bridge_configuration.is_some() {
        return Err(Code::NotImplemented.because("Tapewell does not implement EventBridge."));
    }
    let rules =
        all.topic_configuration.into_iter().chain(all.queue_configuration).chain(all.cloud_function_configuration);
    let subscriptions = rules.map(subscription).collect::<S3Result<Vec<_>>>()?;
    let ids: BTreeSet<_> = subscriptions.iter().map(|subscription| &subscription.id).collect();
    if subscriptions.len() > MAX_RULES || ids.len() < subscriptions.len() {
        return Err(invalid(format!("There may be {MAX_RULES} rules, and no two with the same Id.")));
    }
    let is_known = |it: &&Subscription| it.arn.starts_with("arn:") && call.store.has_webhook(it.webhook());
    if let Some(Subscription { arn, .. }) = subscriptions.iter().find(|it| !is_known(it)) {
        return Err(invalid(format!("{arn:?} is not arn:aws:sqs:::NAME for a webhook in the server's configuration.")));
    }
    let webhooks: BTreeSet<_> = subscriptions.iter().map(|subscription| subscription.webhook().to_owned()).collect();
    call.set(|bucket| bucket.notifications = subscriptions).await?;
    if !call.request.header("x-amz-skip-destination-validation").is_some_and(|it| it.eq_ignore_ascii_case("true")) {
        call.store.send_test_event(webhooks, &call.bucket.name, &call.request.origin()).await?;
    }
    Reply::ok().empty()
}

fn invalid(message: String) -> S3Error {
    Code::InvalidArgument.because(message)
}

fn subscription(rule: Rule) -> S3Result<Subscription> {
    let (style, arn) = match (rule.topic, rule.queue, rule.cloud_function, rule.event.is_empty()) {
        (Some(arn), None, None, false) => (SubscriptionStyle::Topic, arn),
        (None, Some(arn), None, false) => (SubscriptionStyle::Queue, arn),
        (None, None, Some(arn), false) => (SubscriptionStyle::Function, arn),
        _ => return Err(Code::MalformedXML.because("A rule needs one destination and at least one Event.")),
    };
    if let Some(name) = rule.event.iter().find(|name| !EventKind::ALL.iter().any(|kind| kind.is_in(name))) {
        return Err(invalid(format!("The event {name:?} is not supported.")));
    }
    let (mut prefix, mut suffix) = (None, None);
    for FilterRule { name, value } in rule.filter.unwrap_or_default().s3_key.filter_rule {
        match name.to_ascii_lowercase().as_str() {
            "prefix" if prefix.is_none() => prefix = Some(value),
            "suffix" if suffix.is_none() => suffix = Some(value),
            _ => return Err(invalid(format!("A filter may have one prefix and one suffix, and not this {name:?}."))),
        }
    }
    let id = if rule.id.is_empty() { uuid::Uuid::new_v4().to_string() } else { rule.id };
    Ok(Subscription { id, style, arn, events: rule.event, prefix, suffix })
}
