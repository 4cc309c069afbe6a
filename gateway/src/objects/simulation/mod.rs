//! The real store, cache, catalogue and mover on a machine that fails, held against a model of what was acknowledged.
//! `docs/simulation.md` says how to run it.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod audit;
mod campaign;
mod cases;
mod client;
mod mishaps;
mod model;
mod operator;
mod power_cuts;
mod scenario;
mod site;
mod volumes;
mod workshop;

/// The server's own, which is also the faster.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
