//! The real binary on a disk that fails to sync, or is really full.

mod fsync;
mod full;
