//! The mover's decisions on modelled time, for the benchmark. Nothing here is part of the server, or a stable interface.

mod cartridge;
mod drive;
mod load;
mod site;

pub use cartridge::{fill, mount};
pub use site::site;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

const BLOCK_BYTES: u64 = 512 << 10;
/// Of LTO-9.
const CARTRIDGE_BYTES: u64 = 18_000_000_000_000;
const BYTES_PER_SECOND: f64 = 400e6;
