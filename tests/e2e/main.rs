//! End-to-end tests: one binary, a module for each topic.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod access;
mod acknowledging;
mod admin;
mod archive_classes;
mod browsers;
mod browsing;
mod buckets;
mod cache;
mod checking;
mod cluster;
mod cluster_chaos;
mod cluster_failures;
mod command_line;
mod conditional_writes;
mod copies;
mod damage;
mod disk_failures;
mod encryption;
mod endpoints;
mod hardware;
pub mod harness;
mod keys;
mod kills;
mod lifecycle;
mod listings;
mod ltfs;
mod main_job;
mod migration;
mod multipart;
mod notifications;
mod object_lock;
mod objects;
mod payloads;
mod policies;
mod postgres;
mod rebuild;
mod recalls;
mod repack;
mod round_trips;
mod scheduling;
mod serving;
mod signatures;
mod vaulting;
mod versioning;
mod waiting;
