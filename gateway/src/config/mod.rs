//! The configuration, with every default filled in and every path absolute. `docs/configuration.md` lists the keys.
//!
//! A new key is a field and one line in its struct's `read`. Its environment variable, its error messages and the
//! check for misspellings follow from that line.

mod library;
mod remote;
mod root_key;
mod s3;
mod scsi;
mod section;
mod source;
mod tape_keys;
#[cfg(test)]
mod tests;
pub mod units;
mod upkeep;
mod value;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use library::{LibraryConfig, LibraryKind, SERIAL_CHARACTERS, VirtualConfig};
pub use remote::RemoteConfig;
pub use root_key::{KeyOrigin, RootKey};
pub use s3::{S3Config, TlsConfig, WebhookConfig};
pub use scsi::{DriveFeatures, DriveName, ScsiConfig};
use section::Section;
pub use source::ConfigError;
use source::{Environment, Source};
pub use tape_keys::{KEY_ID_PREFIX, TapeKeyError, TapeKeys};
pub use upkeep::UpkeepConfig;

/// What `tapewell config init` writes.
pub const TEMPLATE: &str = include_str!("template.toml");

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// Not `Debug`, since `database` may hold a password.
#[derive(Clone, PartialEq)]
pub struct Config {
    pub data_dir: PathBuf,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    /// A PostgreSQL URL. Without one, the catalogue is SQLite in `data_dir`.
    pub database: Option<String>,
    pub node: String,
    pub tape_key_file: PathBuf,
    /// How long this node may be silent before the others take over its work.
    pub node_lease: Duration,
    pub s3: S3Config,
    pub tls: Option<TlsConfig>,
    pub webhooks: Vec<WebhookConfig>,
    pub log: LogConfig,
    pub cache: CacheConfig,
    pub policy: PolicyConfig,
    pub recall: RecallConfig,
    pub remotes: Vec<RemoteConfig>,
    pub upkeep: UpkeepConfig,
    pub libraries: Vec<LibraryConfig>,
}

impl Config {
    /// Reads `file`, or takes the defaults without one, and applies the environment's overrides.
    pub fn load(file: Option<&Path>) -> Result<Self, ConfigError> {
        Source::open(file, Environment::of_process())?.read(Self::read)
    }

    /// Reads `text` as if it were a file in `directory`, whatever the environment holds.
    pub fn parse(text: &str, directory: &Path) -> Result<Self, ConfigError> {
        Source::new(text, directory, Environment::default()).read(Self::read)
    }

    fn read(top: &Section) -> Self {
        let data_dir = top.path("data_dir").unwrap_or_else(|| top.resolve("tapewell-data"));
        let listen = top.get("listen").unwrap_or((Ipv4Addr::LOCALHOST, 9000).into());
        let admin_listen = top.get("admin_listen").unwrap_or((Ipv4Addr::LOCALHOST, 9001).into());
        if listen == admin_listen {
            top.refuse("admin_listen", "must differ from `listen`");
        }
        let is_lease = |lease: &Duration| (2..=600).contains(&lease.as_secs());
        let is_postgres = |url: &String| url.starts_with("postgres://") || url.starts_with("postgresql://");
        Self {
            listen,
            admin_listen,
            database: top.checked("database", is_postgres, "must start with postgres://; leave it out for SQLite"),
            node: top.name("node").unwrap_or_else(host_name),
            s3: S3Config::read(&top.table("s3")),
            tls: TlsConfig::read(&top.table("tls")),
            webhooks: WebhookConfig::read_all(top),
            tape_key_file: top.path("tape_key_file").unwrap_or_else(|| data_dir.join("tape-keys.json")),
            node_lease: top
                .checked("node_lease", is_lease, "must be from 2s to 10m")
                .unwrap_or(Duration::from_secs(10)),
            log: LogConfig::read(&top.table("log")),
            cache: CacheConfig::read(&top.table("cache"), &data_dir),
            policy: PolicyConfig::read(&top.table("policy")),
            recall: RecallConfig::read(&top.table("recall")),
            remotes: RemoteConfig::read_all(top),
            upkeep: UpkeepConfig::read(&top.table("upkeep")),
            libraries: LibraryConfig::read_all(top, &data_dir),
            data_dir,
        }
    }
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

#[derive(Debug, Clone, PartialEq)]
pub struct LogConfig {
    pub json: bool,
    pub level: tracing::Level,
}

impl LogConfig {
    fn read(log: &Section) -> Self {
        use tracing::Level;
        let levels = [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];
        Self {
            json: log.choice("format", &[("text", false), ("json", true)]).unwrap_or(false),
            level: log.choice("level", &levels).unwrap_or(Level::INFO),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct CacheConfig {
    pub path: PathBuf,
    pub capacity: u64,
}

impl CacheConfig {
    fn read(cache: &Section, data_dir: &Path) -> Self {
        Self {
            path: cache.path("path").unwrap_or_else(|| data_dir.join("cache")),
            capacity: cache.size("capacity", MIB..).unwrap_or(100 * GIB),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct PolicyConfig {
    pub copies: u8,
    pub migrate_after: Duration,
    /// Zero never packs.
    pub pack_below: u64,
    pub stub_size: u64,
    pub compression: bool,
    pub encryption: bool,
    pub acknowledge_on_tape: bool,
}

impl PolicyConfig {
    fn read(policy: &Section) -> Self {
        Self {
            copies: policy.number("copies", 1..=8).unwrap_or(1),
            migrate_after: policy.get("migrate_after").unwrap_or(Duration::from_secs(60)),
            pack_below: policy.size("pack_below", ..).unwrap_or(4 * MIB),
            stub_size: policy.size("stub_size", ..=8 * MIB).unwrap_or(4 * KIB),
            compression: policy.get("compression").unwrap_or(true),
            encryption: policy.get("encryption").unwrap_or(false),
            acknowledge_on_tape: policy.get("acknowledge_on_tape").unwrap_or(false),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct RecallConfig {
    /// What all rings may hold between them.
    pub memory: u64,
    pub wait_limit: Duration,
    pub hold_headers: bool,
    pub keep_loaded: Duration,
}

impl RecallConfig {
    fn read(recall: &Section) -> Self {
        Self {
            memory: recall.size("memory", 16 * MIB..).unwrap_or(256 * MIB),
            wait_limit: recall.get("wait_limit").unwrap_or(Duration::from_hours(2)),
            hold_headers: recall.get("hold_headers").unwrap_or(true),
            keep_loaded: recall.get("keep_loaded").unwrap_or(Duration::from_mins(5)),
        }
    }
}
