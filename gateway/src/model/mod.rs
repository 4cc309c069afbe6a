//! The records that every layer shares. Their JSON form is stored in the catalogue and in manifests on tape, so a
//! field's name and meaning never change, and a new field has a default.

mod access;
mod attributes;
mod bucket;
mod cartridge;
mod causes;
mod change;
mod class;
mod content;
mod event;
mod hold;
mod id;
pub mod lifecycle;
mod lock;
mod node;
mod placement;
mod policy;
mod progress;
mod replica;
mod time;
mod upload;
mod version;

pub use access::{ANONYMOUS, BucketAccess, CorsRule, Grant, Grantee, Ownership, Permission, ROOT_USER, is_user_name};
pub use attributes::{Attributes, Checksum, ChecksumAlgorithm, ChecksumKind, Part};
pub use bucket::{Bucket, Versioning};
pub use cartridge::{CartridgeState, Mention, RepackPhase, Standing, Unread};
pub use causes::with_causes;
pub use change::Change;
pub use class::{StorageClass, Tier};
pub use content::{CHUNK_BYTES, Chunk, Piece, chunk_sum};
pub use event::{Event, EventKind, Origin, Subscription, SubscriptionStyle};
pub use hold::{Hold, HoldCause};
pub use id::Id;
pub use lock::{DefaultRetention, LockMode, ObjectLock, Period, Retention};
pub use node::NodeState;
pub(crate) use placement::stored_pieces;
pub use placement::{Adopted, Run};
pub use policy::{DEFAULT_POOL, PolicyRule, check_pool_name};
pub use progress::Progress;
pub use replica::{REPLICA_HEADER, ReplicaTarget};
pub use time::Time;
pub use upload::Upload;
pub use version::{NULL_VERSION, Object, Version};
