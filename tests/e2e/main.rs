//! End-to-end tests: one binary, a module for each topic.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod admin;
mod command_line;
pub mod harness;
mod main_job;
mod payloads;
mod serving;
mod signatures;
