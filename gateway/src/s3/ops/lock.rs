//! Object Lock: a bucket's configuration, and the retention and legal hold of a version.

use jiff::Timestamp;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::access;
use super::call::Call;
use super::reply::Reply;
use crate::model::{Attributes, DefaultRetention, LockMode, ObjectLock, Period, Retention, Time};
use crate::objects::Governance;
use crate::s3::access::Access;
use crate::s3::{Code, Payload, Response, S3Result};

const MODE: &str = "x-amz-object-lock-mode";
const UNTIL: &str = "x-amz-object-lock-retain-until-date";
const HOLD: &str = "x-amz-object-lock-legal-hold";
const MAX_YEARS: u32 = 100;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Configuration {
    object_lock_enabled: Enabled,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<Rule>,
}

#[derive(Serialize, Deserialize)]
enum Enabled {
    Enabled,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Rule {
    default_retention: DefaultElement,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct DefaultElement {
    mode: LockMode,
    #[serde(skip_serializing_if = "Option::is_none")]
    days: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    years: Option<i64>,
    #[serde(skip_serializing)]
    default_event_hold: Option<IgnoredAny>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct RetentionElement {
    #[serde(rename = "@xmlns", skip_serializing)]
    _namespace: Option<String>,
    mode: Option<LockMode>,
    retain_until_date: Option<Time>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct LegalHold {
    status: Switch,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum Switch {
    On,
    Off,
}

pub(super) fn get_configuration(call: &Call<'_>) -> S3Result<Response> {
    let lock = call.bucket.object_lock.ok_or(Code::ObjectLockConfigurationNotFoundError)?;
    let rule = lock.default.map(|DefaultRetention { mode, period }| {
        let (days, years) = match period {
            Period::Days(days) => (Some(days.into()), None),
            Period::Years(years) => (None, Some(years.into())),
        };
        Rule { default_retention: DefaultElement { mode, days, years, default_event_hold: None } }
    });
    Reply::ok().xml("ObjectLockConfiguration", &Configuration { object_lock_enabled: Enabled::Enabled, rule })
}

pub(super) async fn put_configuration(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let configuration: Configuration = payload.xml("ObjectLockConfiguration").await?;
    let default = configuration.rule.map(|rule| default_retention(&rule.default_retention)).transpose()?;
    call.set(move |bucket| bucket.object_lock = Some(ObjectLock { default })).await?;
    Reply::ok().empty()
}

fn default_retention(given: &DefaultElement) -> S3Result<DefaultRetention> {
    if given.default_event_hold.is_some() {
        return Err(Code::NotImplemented.because("Tapewell does not implement event holds."));
    }
    let up_to = |most, count| u32::try_from(count).ok().filter(|count| (1..=most).contains(count));
    let period = match (given.days, given.years) {
        (Some(days), None) => up_to(MAX_YEARS * 365, days).map(Period::Days),
        (None, Some(years)) => up_to(MAX_YEARS, years).map(Period::Years),
        _ => return Err(Code::MalformedXML.because("DefaultRetention needs either Days or Years.")),
    };
    let invalid =
        || Code::InvalidRetentionPeriod.because(format!("The period must be from 1 day to {MAX_YEARS} years."));
    Ok(DefaultRetention { mode: given.mode, period: period.ok_or_else(invalid)? })
}

pub(super) fn get_retention(call: &Call<'_>) -> S3Result<Response> {
    require_lock(call)?;
    let Retention { mode, until } = call.object()?.1.attributes.retention.ok_or(Code::NoSuchObjectLockConfiguration)?;
    Reply::ok()
        .xml("Retention", &RetentionElement { _namespace: None, mode: Some(mode), retain_until_date: Some(until) })
}

pub(super) async fn put_retention(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    require_lock(call)?;
    let given: RetentionElement = payload.xml("Retention").await?;
    let retention = retention(given.mode, given.retain_until_date, Code::MalformedXML)?;
    let (entry, _) = call.object()?;
    let subject = access::subject(&call.request.key, call.version_id(), Some(entry));
    let governance = access::governance(call.request, &Access::new(call.request, &call.bucket)?, subject);
    let version =
        call.store.change_version(&call.bucket, entry, governance, move |it| it.attributes.retention = retention);
    Reply::ok().version(&call.bucket, &version.await?).empty()
}

pub(super) fn get_legal_hold(call: &Call<'_>) -> S3Result<Response> {
    require_lock(call)?;
    let held = call.object()?.1.attributes.legal_hold.ok_or(Code::NoSuchObjectLockConfiguration)?;
    Reply::ok().xml("LegalHold", &LegalHold { status: if held { Switch::On } else { Switch::Off } })
}

pub(super) async fn put_legal_hold(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    require_lock(call)?;
    let held = Some(payload.xml::<LegalHold>("LegalHold").await?.status == Switch::On);
    let (entry, _) = call.object()?;
    let version =
        call.store.change_version(&call.bucket, entry, Governance::Holds, move |it| it.attributes.legal_hold = held);
    Reply::ok().version(&call.bucket, &version.await?).empty()
}

/// The retention and legal hold that a request asks for a new object.
pub(super) fn from_headers(call: &Call<'_>) -> S3Result<(Option<Retention>, Option<bool>)> {
    let request = call.request;
    let is_unknown = |name: &&str| name.starts_with("x-amz-object-lock-") && ![MODE, UNTIL, HOLD].contains(name);
    if let Some(name) = request.headers.keys().map(|name| name.as_str()).find(is_unknown) {
        return Err(Code::NotImplemented.because(format!("Tapewell does not implement the lock that {name} asks for.")));
    }
    let until = request.parsed_header::<Timestamp>(UNTIL)?.map(Time::from);
    let retention = retention(request.parsed_header(MODE)?, until, Code::InvalidArgument)?;
    let held = match request.header(HOLD) {
        None => None,
        Some(status @ ("ON" | "OFF")) => Some(status == "ON"),
        Some(_) => return Err(Code::InvalidArgument.because(format!("{HOLD} must be ON or OFF."))),
    };
    if retention.is_some() || held.is_some() {
        require_lock(call)?;
    }
    Ok((retention, held))
}

pub(super) fn show(reply: Reply, attributes: &Attributes) -> Reply {
    reply
        .optional(MODE, attributes.retention.map(|retention| retention.mode))
        .optional(UNTIL, attributes.retention.map(|retention| retention.until))
        .optional(HOLD, attributes.legal_hold.map(|held| if held { "ON" } else { "OFF" }))
}

/// `incomplete` is the error for a mode without a date, or a date without a mode.
fn retention(mode: Option<LockMode>, until: Option<Time>, incomplete: Code) -> S3Result<Option<Retention>> {
    match (mode, until) {
        (None, None) => Ok(None),
        (Some(mode), Some(until)) if until > Time::now() => Ok(Some(Retention { mode, until })),
        (Some(_), Some(_)) => Err(Code::InvalidArgument.because("The date to retain until must be in the future.")),
        _ => Err(incomplete.because("A retention needs both a mode and a date.")),
    }
}

fn require_lock(call: &Call<'_>) -> S3Result<()> {
    match call.bucket.object_lock {
        Some(_) => Ok(()),
        None => Err(Code::InvalidRequest.because("The bucket has no Object Lock configuration.")),
    }
}
