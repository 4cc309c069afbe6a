use std::path::PathBuf;

use super::section::Section;
use super::{GIB, MIB};

/// An S3 endpoint that policies may replicate to. Not `Debug`, since it holds a secret.
#[derive(Clone, PartialEq)]
pub struct RemoteConfig {
    pub name: String,
    /// Scheme, host and port, without a final slash.
    pub endpoint: String,
    pub region: String,
    pub access_key: String,
    pub secret_key: String,
    /// The only certificates to trust, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// For every replica, in place of each object's own.
    pub storage_class: Option<String>,
    pub part_size: u64,
}

impl RemoteConfig {
    pub(super) fn read_all(top: &Section) -> Vec<Self> {
        let mut remotes: Vec<Self> = Vec::new();
        for section in top.tables("remote").unwrap_or_default() {
            let remote = Self::read(&section);
            if remotes.iter().any(|earlier| earlier.name == remote.name) {
                section.refuse("name", "is the same as an earlier remote's; each needs its own");
            }
            if remote.name == "none" {
                section.refuse("name", "is what a policy says for no remote at all");
            }
            remotes.push(remote);
        }
        remotes
    }

    fn read(remote: &Section) -> Self {
        let required = |key, value: Option<String>| {
            if remote.get::<String>(key).is_none() {
                remote.refuse(key, "must be set");
            }
            value.unwrap_or_default()
        };
        let word = |key| {
            let is_word = |text: &String| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
            remote.checked(key, is_word, "must be printable ASCII without spaces")
        };
        let rule = "must be like \"https://s3.example.org:9000\", without a bucket, a path or a user";
        let endpoint = remote.checked("endpoint", |text: &String| is_endpoint(text), rule);
        Self {
            name: required("name", remote.name("name")),
            endpoint: required("endpoint", endpoint.map(|text| text.trim_end_matches('/').to_owned())),
            region: word("region").unwrap_or_else(|| "us-east-1".to_owned()),
            access_key: required("access_key", word("access_key")),
            secret_key: required("secret_key", remote.get("secret_key")),
            ca_file: remote.path("ca_file"),
            storage_class: word("storage_class"),
            part_size: remote.size("part_size", 5 * MIB..=5 * GIB).unwrap_or(64 * MIB),
        }
    }
}

fn is_endpoint(text: &str) -> bool {
    text.parse::<http::Uri>().is_ok_and(|uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.host().is_some_and(|host| !host.is_empty())
            && uri.path() == "/"
            && !text.contains(['@', '?', '#'])
    })
}
