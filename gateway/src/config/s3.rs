//! How the S3 port is reached, and where its notifications may go.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use super::section::Section;

#[derive(Debug, Clone, PartialEq)]
pub struct S3Config {
    /// In lower case. A request for `<bucket>.<domain>` names its bucket by its host.
    pub domains: Vec<String>,
    pub signature_v2: bool,
    pub max_connections: usize,
    pub idle_timeout: Duration,
}

impl S3Config {
    pub(super) fn read(s3: &Section) -> Self {
        let is_label = |label: &str| !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
        let are_hosts = |domains: &Vec<String>| domains.iter().all(|domain| domain.split('.').all(is_label));
        let domains = s3.checked("domains", are_hosts, "must be host names such as \"s3.example.com\", without a port");
        let is_sane = |time: &Duration| (Duration::from_secs(1)..=Duration::from_hours(24)).contains(time);
        Self {
            domains: domains.into_iter().flatten().map(|domain| domain.to_ascii_lowercase()).collect(),
            signature_v2: s3.get("signature_v2").unwrap_or(false),
            max_connections: s3.number("max_connections", 1..=1_000_000).unwrap_or(4096),
            idle_timeout: s3
                .checked("idle_timeout", is_sane, "must be from 1s to 24h")
                .unwrap_or(Duration::from_mins(2)),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct TlsConfig {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Whether the admin port needs TLS of other machines too.
    pub admin: bool,
}

impl TlsConfig {
    pub(super) fn read(tls: &Section) -> Option<Self> {
        match (tls.path("certificate"), tls.path("key"), tls.get("admin").unwrap_or(false)) {
            (Some(certificate), Some(key), admin) => return Some(Self { certificate, key, admin }),
            (Some(_), None, _) => tls.refuse("key", "is needed with `tls.certificate`"),
            (None, None, false) => {}
            (None, ..) => tls.refuse("certificate", "is needed to use TLS"),
        }
        None
    }
}

/// Not `Debug`, since the URL and the token may be secret.
#[derive(Clone, PartialEq)]
pub struct WebhookConfig {
    pub name: String,
    pub url: String,
    /// Sent as a bearer token.
    pub token: Option<String>,
}

impl WebhookConfig {
    pub(super) fn read_all(top: &Section) -> Vec<Self> {
        let is_url = |url: &String| reqwest::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        let is_token = |token: &String| token.bytes().all(|byte| byte.is_ascii_graphic());
        let mut names = BTreeSet::new();
        let read = |webhook: Section| {
            let (name, url) = (webhook.name("name"), webhook.get::<String>("url").filter(is_url));
            let token = webhook.checked("token", is_token, "must be printable ASCII without spaces");
            match (name, url) {
                (None, _) => webhook.refuse("name", "is needed"),
                (_, None) => webhook.refuse("url", "must be an http:// or https:// URL"),
                (Some(name), Some(url)) if names.insert(name.clone()) => return Some(Self { name, url, token }),
                _ => webhook.refuse("name", "is that of an earlier webhook"),
            }
            None
        };
        top.tables("webhook").into_iter().flatten().filter_map(read).collect()
    }
}
