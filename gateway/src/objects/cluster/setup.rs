//! What a node was started with, as far as it has to agree with the others.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::NodeError;
use crate::catalog::CatalogError;
use crate::catalog::nodes::Node;
use crate::config::{Config, LibraryConfig, LibraryKind, RootKey, ScsiConfig};

pub(super) const ROOT_KEY: &str = "the root key";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Setup {
    /// The same only for the same `data_dir` since the same boot, whose lock shows that no earlier start still runs.
    pub(super) home: String,
    pub(super) address: String,
    pub(super) lease: Duration,
    pub(super) libraries: Vec<Library>,
    /// What should be the same on every node, by what the operator calls it.
    pub(super) settings: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Library {
    pub(super) name: String,
    /// The same by whatever path it is reached.
    identity: String,
    /// Of one that names its own cartridges.
    barcode_prefix: Option<String>,
    /// Of a virtual one.
    drives: Option<u16>,
}

impl Setup {
    /// Blocks.
    pub(super) fn new(config: &Config) -> Result<Self, NodeError> {
        let directory = fs::metadata(&config.data_dir).map_err(at(&config.data_dir))?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_else(|_| Uuid::new_v4().to_string());
        let root_key = RootKey::find(&config.data_dir).ok().flatten().map(|(key, _)| (ROOT_KEY, key.access_key));
        let settings = [
            ("the release", env!("CARGO_PKG_VERSION").to_owned()),
            ("cache.capacity", config.cache.capacity.to_string()),
            (
                "[[remote]]",
                config.remotes.iter().map(|remote| format!("{}={};", remote.name, remote.endpoint)).collect(),
            ),
            ("[upkeep]", format!("{:?}", config.upkeep)),
            ("[policy]", format!("{:?}", config.policy)),
        ];
        Ok(Self {
            home: format!("{}:{}:{}", boot.trim(), directory.dev(), directory.ino()),
            address: config.listen.to_string(),
            lease: config.node_lease,
            libraries: config.libraries.iter().map(Library::new).collect::<Result<_, _>>()?,
            settings: settings.into_iter().chain(root_key).map(|(name, value)| (name.to_owned(), value)).collect(),
        })
    }

    pub(super) fn of(node: &Node) -> Result<Self, CatalogError> {
        Ok(serde_json::from_str(&node.setup)?)
    }
}

impl Library {
    fn new(config: &LibraryConfig) -> Result<Self, NodeError> {
        let name = config.name.clone();
        Ok(match &config.kind {
            LibraryKind::Virtual(settings) => Self {
                name,
                identity: identity_of(&settings.path).map_err(at(&settings.path))?,
                barcode_prefix: Some(settings.barcode_prefix.clone()),
                drives: Some(settings.drives),
            },
            LibraryKind::Scsi(ScsiConfig { changer: Some(serial), .. }) => {
                Self { name, identity: serial.clone(), ..Self::default() }
            }
            LibraryKind::Scsi(lone) => Self {
                name,
                identity: lone.drives.iter().map(|drive| drive.serial.as_str()).collect(),
                barcode_prefix: Some(lone.barcode_prefix.clone()),
                drives: None,
            },
        })
    }

    /// Why this library and one of another node cannot be in the same site.
    pub(super) fn clash(&self, other: &Self, other_runs: bool) -> Option<String> {
        let name = &other.name;
        match (self.name == other.name, self.identity == other.identity) {
            (true, false) => Some("it has another library of that name, and each library needs its own".to_owned()),
            (false, true) if other_runs => Some(format!("it calls the same library {name}")),
            (false, false) if self.barcode_prefix.is_some() && self.barcode_prefix == other.barcode_prefix => {
                Some(format!("its library {name} has the same barcode_prefix"))
            }
            (true, true)
                if other_runs && (self.drives, &self.barcode_prefix) != (other.drives, &other.barcode_prefix) =>
            {
                Some(
                    "`drives` and `barcode_prefix` must be the same on both; share the drives with `own_drives`"
                        .to_owned(),
                )
            }
            _ => None,
        }
    }
}

/// A virtual library has no serial of its own, so its directory is given one.
fn identity_of(directory: &Path) -> io::Result<String> {
    let file = directory.join(".identity");
    if !file.try_exists()? {
        let identity = Uuid::new_v4().to_string();
        let draft = directory.join(format!(".identity-{identity}"));
        fs::create_dir_all(directory)?;
        fs::File::create(&draft)
            .and_then(|mut new| new.write_all(identity.as_bytes()).and_then(|()| new.sync_all()))?;
        // A link, unlike a rename, loses to a node that was quicker.
        let linked = fs::hard_link(&draft, &file);
        fs::remove_file(draft)?;
        linked.or_else(|error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })?;
        fs::File::open(directory)?.sync_all()?;
    }
    fs::read_to_string(file)
}

pub(super) fn at(path: &Path) -> impl FnOnce(io::Error) -> NodeError + '_ {
    move |cause| NodeError::Io { path: path.to_owned(), cause }
}
