//! The queue of notifications, as their sender sees it.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;

use super::Store;
use crate::catalog::events::{self, Pending};
use crate::catalog::{CatalogError, Tx};
use crate::model::{Id, Origin, Time};
use crate::mover::Attention;

/// Enough for a receiver to restart.
const ATTEMPTS_BEFORE_ATTENTION: u32 = 6;

impl Store {
    pub(super) async fn stuck_events(&self) -> Result<Option<Attention>, CatalogError> {
        Ok(match events::oldest(self.catalog.read()).await? {
            Some((name, _)) if !self.has_webhook(&name) => Some(Attention::warning(format!(
                "Notifications are waiting for the webhook {name}, which the configuration lacks. Add it and restart."
            ))),
            Some((name, ATTEMPTS_BEFORE_ATTENTION..)) => Some(Attention::warning(format!(
                "The webhook {name} is not accepting notifications, so they are piling up. The log has the cause."
            ))),
            _ => None,
        })
    }

    pub(crate) fn has_webhook(&self, name: &str) -> bool {
        self.webhooks.iter().any(|webhook| webhook == name)
    }

    /// What AWS sends when a configuration is saved.
    pub(crate) async fn send_test_event(
        &self,
        webhooks: BTreeSet<String>,
        bucket: &str,
        origin: &Origin,
    ) -> Result<(), CatalogError> {
        let message = json!({
            "Service": "Amazon S3",
            "Event": "s3:TestEvent",
            "Time": Time::now(),
            "Bucket": bucket,
            "RequestId": origin.request_id,
            "HostId": origin.request_id,
        });
        let queue = async move |tx: Tx| {
            for webhook in webhooks {
                events::queue(&tx, &webhook, &message).await?;
            }
            Ok(())
        };
        self.catalog.write(queue).await
    }

    /// Events to deliver now. Other nodes leave them alone for `lease`.
    pub(crate) async fn claim_events(
        &self,
        webhook: &str,
        limit: usize,
        lease: Duration,
    ) -> Result<Vec<Pending>, CatalogError> {
        let due = events::due(self.catalog.read(), webhook, self.catalog.now(), limit).await?;
        if due.is_empty() || !self.is_shared() {
            return Ok(due);
        }
        let webhook = webhook.to_owned();
        let claim = async move |tx: Tx| {
            let due = events::due(&tx, &webhook, tx.now(), limit).await?;
            for event in &due {
                events::postpone(&tx, event.id, event.attempts, tx.now() + lease).await?;
            }
            Ok(due)
        };
        self.catalog.write(claim).await
    }

    /// Forgets what was delivered. Each that failed comes with its number of attempts and the pause before the next.
    pub(crate) async fn settle_events(
        &self,
        delivered: Vec<Id>,
        failed: Vec<(Id, u32, Duration)>,
    ) -> Result<(), CatalogError> {
        let settle = async move |tx: Tx| {
            for (id, attempts, pause) in failed {
                events::postpone(&tx, id, attempts, tx.now() + pause).await?;
            }
            events::forget(&tx, &delivered).await
        };
        self.catalog.write(settle).await
    }
}
