//! Runs the real binary in a temporary directory, on loopback ports of its own.

mod clients;
mod cluster;
mod command;
mod port;
mod postgres;
mod raw;
mod site;
mod tape;
mod upkeep;
mod users;

use std::time::{Duration, Instant};

pub use clients::{error_code, http_client, status_of};
pub use cluster::Cluster;
pub use command::{Outcome, run, tapewell};
pub use port::Port;
pub use postgres::{Database, Postgres, on_postgres, skipped_without_postgres};
use rand::{Rng, SeedableRng};
pub use raw::{RawRequest, Reply};
pub use site::Site;
pub use tape::{FIRST_CARTRIDGE, MIB};
pub use upkeep::small_library;
pub use users::User;

pub const ACCESS_KEY: &str = "TESTROOTACCESSKEY";
pub const SECRET_KEY: &str = "test-root-secret-key";

/// Reached only by a test that is failing, so it can allow for a very busy machine.
pub const DEADLINE: Duration = Duration::from_secs(180);

/// Bytes that are the same for the same seed, and in which a misplaced block shows.
pub fn data(seed: u64, length: usize) -> Vec<u8> {
    // The generator is slow in a debug build, so a block of prime length repeats, stamped to tell its copies apart.
    const BLOCK: usize = 65_521;
    let mut block = vec![0; BLOCK.min(length)];
    rand::rngs::StdRng::seed_from_u64(seed).fill_bytes(&mut block);
    let mut bytes = Vec::with_capacity(length + BLOCK);
    while bytes.len() < length {
        bytes.extend_from_slice(&block);
        bytes.extend_from_slice(&bytes.len().to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}

/// Polls until `probe` finds something: `wait_for("the restore", async || head().await.restore).await`.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(start.elapsed() < DEADLINE, "gave up waiting for {what}");
        tokio::time::sleep((start.elapsed() / 5).clamp(Duration::from_millis(20), Duration::from_millis(500))).await;
    }
}

pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    wait_for(what, async || holds().await.then_some(())).await;
}
