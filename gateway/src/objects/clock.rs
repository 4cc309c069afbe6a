//! Watching the site's clock, and taking the operator's word for it.

#[cfg(test)]
mod tests;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Attention, Store};
use crate::catalog::clock::{self, Hold};
use crate::catalog::{Catalog, CatalogError, Location, nodes, transfer};
use crate::config::Config;
use crate::config::units::format_duration;
use crate::model::Time;

const POLL: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClockReport {
    pub now: Time,
    /// What expiry, the end of locks and erasure go by.
    pub witnessed: Time,
    pub held: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClockConfirmed {
    pub time: Time,
    pub was_held: bool,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClockError {
    #[error("this node's clock is {} the database's; set whichever is wrong, best by NTP", offset(*.0))]
    Skew(i64),
    #[error(
        "the clock of node {0} differs from the database's, which no confirmation overrides; set it, or stop that node"
    )]
    SkewedNode(String),
    #[error("there is no catalogue at {}; run this in the server's directory or with its --config", .0.display())]
    NoCatalog(std::path::PathBuf),
    #[error(transparent)]
    Move(#[from] super::MoveError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// Fails if this node and the database disagree about the time.
pub(super) fn check_skew(hold: Option<&Hold>) -> Result<(), ClockError> {
    if let Some(&Hold::Skew { millis }) = hold { Err(ClockError::Skew(millis)) } else { Ok(()) }
}

/// For when no server runs. The caller holds the lock on `data_dir`.
pub(crate) async fn confirm_clock(config: &Config) -> Result<ClockConfirmed, ClockError> {
    transfer::check_side(config)?;
    let location = Location::of(config);
    if let Location::Sqlite(path) = &location
        && !path.exists()
    {
        return Err(ClockError::NoCatalog(path.clone()));
    }
    let catalog = Catalog::open(location, None).await?;
    let confirmed = confirm(&catalog).await;
    catalog.close().await;
    confirmed
}

async fn confirm(catalog: &Catalog) -> Result<ClockConfirmed, ClockError> {
    let confirmed = catalog.write(|tx| async move {
        let hold = tx.clock().hold();
        check_skew(hold.as_ref())?;
        clock::confirm(&tx).await?;
        Ok::<_, ClockError>(ClockConfirmed { time: tx.clock().now(), was_held: hold.is_some() })
    });
    let confirmed = confirmed.await?;
    clock::settle(catalog).await?;
    Ok(confirmed)
}

impl Store {
    /// Accepts the present time, on every node.
    pub async fn confirm_clock(&self) -> Result<ClockConfirmed, ClockError> {
        check_skew(self.catalog.clock().hold().as_ref())?;
        match nodes::skewed(self.catalog.read()).await? {
            Some(node) => Err(ClockError::SkewedNode(node)),
            None => confirm(&self.catalog).await,
        }
    }

    pub(super) fn clock_report(&self) -> ClockReport {
        let clock = self.catalog.clock();
        ClockReport { witnessed: clock.witnessed(), now: clock.now(), held: clock.is_held() }
    }

    pub(super) fn clock_trouble(&self) -> Option<Attention> {
        let clock = self.catalog.clock();
        let (cause, advice) = match clock.hold()? {
            Hold::Leap { millis } => (
                format!("The clock says {}, which is {} the time that was seen to pass", clock.now(), offset(millis)),
                "If it is right, run `tapewell clock confirm`. If not, set it.",
            ),
            Hold::Skew { millis } => {
                (format!("This node's clock is {} the database's", offset(millis)), "Set whichever is wrong.")
            }
            Hold::OtherNode(node) => (
                format!("The clock of node {node} has leapt, or differs from the database's"),
                "Set it, or if it is right, run `tapewell clock confirm`.",
            ),
        };
        Some(Attention::warning(format!("{cause}, so expiry, the end of locks and erasure are held. {advice}")))
    }

    /// Runs until the store stops.
    pub(super) async fn watch_clock(self) {
        let watch = async {
            let mut was_held = false;
            loop {
                let trouble = self.clock_trouble();
                match (std::mem::replace(&mut was_held, trouble.is_some()), trouble) {
                    (false, Some(trouble)) => tracing::warn!("{}", trouble.message),
                    (true, None) => tracing::info!("the clock is believed again"),
                    _ => {}
                }
                if self.catalog.clock().needs_tending()
                    && let Err(error) = clock::settle(&self.catalog).await
                {
                    tracing::debug!(%error, "the time could not be recorded, and will be tried again");
                }
                tokio::time::sleep(POLL).await;
            }
        };
        self.stop.run_until_cancelled(watch).await;
    }
}

fn offset(millis: i64) -> String {
    let side = if millis < 0 { "behind" } else { "ahead of" };
    format!("{} {side}", format_duration(Duration::from_millis(millis.unsigned_abs())))
}
