//! Tapewell, an S3-compatible gateway to LTO tape. `docs/architecture.md` maps the modules.

mod admin;
mod cache;
mod catalog;
pub mod cli;
mod config;
mod layout;
mod model;
mod mover;
mod objects;
mod s3;
mod seams;
mod witness;

#[cfg(feature = "bench")]
#[doc(hidden)]
pub use mover::modelling;
