//! Reading blobs, from the cache or from tape, through one recall session for each blob.

mod error;
mod keeper;
mod ranges;
mod reader;
mod recalls;
mod relay;
mod sequence;
mod session;

pub use error::ReadError;
pub(crate) use reader::BlobReader;
pub(crate) use recalls::Recalls;
pub(super) use relay::keep_relaying;
pub(super) use session::{Need, Producer, Session};
