//! The S3 API. `server` accepts connections, `service` takes each request through `route`, `auth` and `payload`, and
//! `ops` answers it.

mod access;
mod admit;
mod auth;
pub mod checksum;
mod code;
mod cors;
mod error;
mod form;
mod metrics;
mod operation;
mod ops;
mod payload;
mod request;
mod route;
pub mod server;
mod service;
pub mod uri;
pub mod webhooks;
pub mod xml;

pub use self::auth::{Authenticator, Identity, is_access_key, sign};
pub use self::code::Code;
pub use self::error::{S3Error, S3Result};
pub use self::operation::Operation;
pub use self::payload::{Digests, Payload};
pub use self::request::{Request, RequestId};
pub use self::route::{MAX_KEY_BYTES, Target};
pub use self::service::Service;
pub use self::uri::Query;

pub type Response = http::Response<axum::body::Body>;
