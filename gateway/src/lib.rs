//! Tapewell, an S3-compatible gateway to LTO tape. `docs/architecture.md` maps the modules.

mod admin;
mod cache;
mod catalog;
pub mod cli;
pub mod config;
mod layout;
pub mod model;
mod mover;
pub mod objects;
mod s3;
mod seams;

#[cfg(feature = "bench")]
#[doc(hidden)]
pub use mover::modelling;
