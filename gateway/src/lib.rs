//! Tapewell, an S3-compatible gateway to LTO tape. `docs/architecture.md` maps the modules.

pub mod cli;
pub mod config;
pub mod model;
