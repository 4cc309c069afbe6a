//! Manifests: JSON lines that say what a volume holds, in enough detail to rebuild the catalogue.

mod check;
mod line;
mod reader;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use self::check::{MAX_KEY_BYTES, MAX_OBJECT_BYTES};
pub use self::line::{Line, Packed, Placed};
pub(super) use self::line::{MAX_LINE_BYTES, seal};
pub use self::reader::{ManifestError, Reader};
use crate::model::{Id, Mention, Time};

const FORMAT: &str = "tapewell-manifest";
const VERSION: u32 = 1;
/// Keeps the header short on a site with thousands of cartridges.
const MAX_PEERS: usize = 64;
const MAX_MENTIONS: usize = 1024;

/// Who writes a batch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    pub site: Uuid,
    pub batch: Id,
    /// Which of its objects' copies the batch writes.
    pub copy: u32,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub pool: String,
    /// The cartridge's whole barcode. A label holds only six characters of it.
    #[serde(default)]
    pub barcode: String,
    /// Other cartridges that the site has written, the most recently written first, so that a rebuild can miss them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<Peer>,
    /// Those that are missing, or that are not to be written or looked for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cartridges: Vec<Mention>,
    /// An id from each of the catalogue's last starts. Two copies of a catalogue differ in those since they parted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub starts: Vec<Id>,
    /// The time that had surely come, if the clock was held or the ids ran ahead of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub witnessed: Option<Time>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Peer {
    pub barcode: String,
    pub volume: Uuid,
}

/// The first line.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename = "header")]
pub struct Header {
    format: String,
    version: u32,
    pub volume: Uuid,
    pub written: Time,
    /// Whether the manifest repeats all that came before it on the volume.
    pub closing: bool,
    #[serde(flatten)]
    pub stamp: Stamp,
}

/// The last line.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename = "end")]
pub(super) struct End {
    /// How many lie between the header and this one.
    pub lines: u64,
}

impl Header {
    pub(super) fn new(stamp: &Stamp, volume: Uuid, closing: bool) -> Self {
        let mut stamp = stamp.clone();
        stamp.peers.truncate(MAX_PEERS);
        stamp.cartridges.truncate(MAX_MENTIONS);
        Self { format: FORMAT.into(), version: VERSION, volume, written: Time::now(), closing, stamp }
    }
}
