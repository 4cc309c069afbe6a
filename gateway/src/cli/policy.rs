use std::time::Duration;

use clap::builder::BoolishValueParser;
use serde_json::{Map, Value};

use super::client::{Wait, encode};
use super::url::S3Url;
use super::{Context, Failure, output};
use crate::config::units::{format_duration, format_size, parse_duration, parse_size};
use crate::model::{PolicyRule, ReplicaTarget};
use crate::objects::{PolicyApplied, PolicyChange, PolicyList, PolicyReport};

/// Say how the objects of a bucket or a prefix are kept
///
/// Each setting comes from the longest prefix that has it, and otherwise from [policy] in the configuration.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell policy set s3://vault --copies 2 --pools default,offsite
  tapewell policy set s3://vault/index/ --pin on
  tapewell policy show s3://vault/index/2029.db
  tapewell policy unset s3://vault/index/ pin
  tapewell policy list")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Change some settings, and bring existing objects into line
    Set {
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        url: S3Url,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        wait: Wait,
    },
    /// Take settings off a prefix, which then follows a shorter one or the configuration
    Unset {
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        url: S3Url,
        /// As `set` calls them [default: all]
        #[arg(value_name = "SETTING", value_parser = clap::builder::PossibleValuesParser::new(SETTINGS.iter().map(|it| it.0)))]
        settings: Vec<String>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Show what applies to a key or a prefix
    Show {
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        url: S3Url,
    },
    /// List every prefix that has settings of its own
    List,
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
struct Settings {
    /// How many cartridges get a copy, from 1 to 8
    #[arg(long, value_name = "N")]
    copies: Option<u8>,
    /// The pool of copy 1, copy 2 and so on
    #[arg(long, value_name = "POOL,...", value_delimiter = ',')]
    pools: Option<Vec<String>>,
    /// How long a new object waits before it is due for tape
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    migrate_after: Option<Duration>,
    /// Many objects below this size share a tar file on tape; 0 never packs
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pack_below: Option<u64>,
    /// What stays on disk to keep a client waiting for a cartridge
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    stub_size: Option<u64>,
    /// Whether the drive compresses what is written from now on
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    compression: Option<bool>,
    /// Whether the drive encrypts what is written from now on
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    encryption: Option<bool>,
    /// Whether the cache keeps the objects although tape has them
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pin: Option<bool>,
    /// Whether a write is answered only once every copy is on tape
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    acknowledge_on_tape: Option<bool>,
    /// Where new objects are sent: `none`, or [[remote]] names, each with an optional bucket
    #[arg(long, value_name = "REMOTE[/BUCKET],...", value_delimiter = ',')]
    replicate_to: Option<Vec<ReplicaTarget>>,
    /// Whether deletions, and removals of versions, are sent there too
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    replicate_deletions: Option<bool>,
}

impl Settings {
    fn into_rule(self) -> PolicyRule {
        PolicyRule {
            copies: self.copies,
            pools: self.pools,
            migrate_after_seconds: self.migrate_after.map(|wait| wait.as_secs_f64()),
            pack_below_bytes: self.pack_below,
            stub_size_bytes: self.stub_size,
            compression: self.compression,
            encryption: self.encryption,
            pin: self.pin,
            acknowledge_on_tape: self.acknowledge_on_tape,
            replicate_to: self.replicate_to.map(|all| all.into_iter().filter(|it| it.to_string() != "none").collect()),
            replicate_deletions: self.replicate_deletions,
        }
    }
}

/// Each setting's name here and in the API.
const SETTINGS: &[(&str, &str)] = &[
    ("copies", "copies"),
    ("pools", "pools"),
    ("migrate-after", "migrate_after_seconds"),
    ("pack-below", "pack_below_bytes"),
    ("stub-size", "stub_size_bytes"),
    ("compression", "compression"),
    ("encryption", "encryption"),
    ("pin", "pin"),
    ("acknowledge-on-tape", "acknowledge_on_tape"),
    ("replicate-to", "replicate_to"),
    ("replicate-deletions", "replicate_deletions"),
];

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (url, rule, clear, wait) = match self.action {
            Action::List => return context.report(&context.client()?.get("/policies")?, show_list),
            Action::Show { url } => {
                let path = format!("/policy?bucket={}&prefix={}", encode(&url.bucket), encode(&url.key));
                return context.report(&context.client()?.get(&path)?, show);
            }
            Action::Set { url, settings, wait } => (url, as_map(&settings.into_rule()), false, wait),
            Action::Unset { url, settings, wait } => {
                let named = SETTINGS.iter().filter(|(name, _)| settings.iter().any(|setting| setting == name));
                (url, named.map(|(_, field)| ((*field).to_owned(), Value::Null)).collect(), settings.is_empty(), wait)
            }
        };
        let change = PolicyChange { bucket: url.bucket, prefix: url.key, rule, clear };
        let show = |applied: &PolicyApplied| {
            show(&applied.policy);
            if let Some(cause) = applied.waiting.as_ref().filter(|cause| applied.policy.unmet.as_ref() != Some(cause)) {
                output::line(format_args!("WARNING: Existing objects do not all conform yet: {cause}."));
            }
        };
        wait.run(context, "/policy", &change, show).map(drop)
    }
}

fn as_map(rule: &PolicyRule) -> Map<String, Value> {
    if let Ok(Value::Object(map)) = serde_json::to_value(rule) { map } else { Map::new() }
}

/// The settings that a rule has, by their names here.
fn settings(rule: &PolicyRule) -> Vec<(&'static str, String)> {
    let map = as_map(rule);
    SETTINGS.iter().filter_map(|(name, field)| Some((*name, shown(field, map.get(*field)?)))).collect()
}

fn shown(field: &str, value: &Value) -> String {
    match value {
        Value::Bool(on) => if *on { "on" } else { "off" }.to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(all) if all.is_empty() => "none".to_owned(),
        Value::Array(all) => all.iter().map(|item| shown(field, item)).collect::<Vec<_>>().join(","),
        _ if field.ends_with("_bytes") => format_size(value.as_u64().unwrap_or(0)),
        _ if field.ends_with("_seconds") => {
            format_duration(Duration::try_from_secs_f64(value.as_f64().unwrap_or(0.0)).unwrap_or_default())
        }
        _ => value.to_string(),
    }
}

fn show(report: &PolicyReport) {
    let own = settings(&report.rule);
    let rows = settings(&report.effective).into_iter().map(|(name, value)| {
        let origin = if own.iter().any(|(set, _)| *set == name) { "set here" } else { "inherited" };
        [name.to_owned(), value, origin.to_owned()]
    });
    output::table(["setting", "value", "from"], rows);
    warn_if_unmet(report);
}

fn show_list(list: &PolicyList) {
    let row = |name: String, rule: &PolicyRule| {
        [name, settings(rule).iter().map(|(name, value)| format!("{name} {value}")).collect::<Vec<_>>().join("; ")]
    };
    let rows = list.policies.iter().map(|it| row(format!("s3://{}/{}", it.bucket, it.prefix), &it.rule));
    output::table(
        ["prefix", "settings"],
        [row("(configuration)".to_owned(), &list.default.effective)].into_iter().chain(rows),
    );
    [&list.default].into_iter().chain(&list.policies).for_each(warn_if_unmet);
}

fn warn_if_unmet(PolicyReport { bucket, prefix, unmet, .. }: &PolicyReport) {
    if let Some(cause) = unmet {
        let name = if bucket.is_empty() { "the configuration".to_owned() } else { format!("s3://{bucket}/{prefix}") };
        output::line(format_args!("WARNING: The policy of {name} cannot be met: {cause}."));
    }
}
