//! End-to-end tests: one binary, a module for each topic.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod admin;
mod archive_classes;
mod buckets;
mod command_line;
pub mod harness;
mod listings;
mod main_job;
mod multipart;
mod objects;
mod payloads;
mod serving;
mod signatures;
