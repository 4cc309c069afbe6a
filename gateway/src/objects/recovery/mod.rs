//! Turning what cartridges say into objects: a rebuild of this site, and imports of what others wrote.

mod cartridges;
mod content;
mod import;
mod location;
mod namesakes;
mod rebuild;
mod report;
mod restock;
mod roll_call;
mod seeding;
mod shelf;
mod tidy;

pub use import::{FoundBucketReport, Imported, Mapping};
#[cfg(test)]
pub(crate) use rebuild::RebuildError;
pub use rebuild::{Observer, Rebuild};
pub use report::{CartridgeProblem, Listed, MissingCartridge, Named, Rebuilt};

/// Versions in one transaction.
const PAGE: usize = 500;
