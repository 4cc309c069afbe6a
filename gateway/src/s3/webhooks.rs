//! Delivers notifications, at least once, to the webhooks of the configuration. Nothing that a client sends is a URL.

use std::sync::LazyLock;
use std::time::Duration;

use futures_util::future::join_all;
use prometheus::{IntCounterVec, register_int_counter_vec};
use tokio::task::JoinSet;

use crate::catalog::CatalogError;
use crate::config::WebhookConfig;
use crate::model::with_causes;
use crate::objects::Store;

const AT_ONCE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(30);
const POLL_EVERY: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_mins(1);
const LONGEST_POSTPONEMENT: Duration = Duration::from_mins(10);

static ATTEMPTS: LazyLock<prometheus::Result<IntCounterVec>> = LazyLock::new(|| {
    register_int_counter_vec!(
        "tapewell_notifications_total",
        "Attempts to deliver a notification",
        &["webhook", "outcome"]
    )
});

#[derive(Debug, thiserror::Error)]
#[error("cannot set up the webhook {0}")]
pub struct WebhookError(String, #[source] reqwest::Error);

/// Starts a sender for each webhook. Dropping the set stops them, and what was on its way is sent again later.
pub fn start(store: &Store, webhooks: &[WebhookConfig]) -> Result<JoinSet<()>, WebhookError> {
    let mut senders = JoinSet::new();
    for webhook in webhooks {
        // Neither a proxy nor a redirect may take a message anywhere but to the URL that the operator named.
        let builder =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT);
        // Plain HTTP must work on a machine without root certificates.
        let builder = if webhook.url.starts_with("http:") { builder.tls_certs_only([]) } else { builder };
        let http = builder.build().map_err(|error| WebhookError(webhook.name.clone(), error))?;
        senders.spawn(Sender { store: store.clone(), webhook: webhook.clone(), http }.run());
    }
    Ok(senders)
}

struct Sender {
    store: Store,
    webhook: WebhookConfig,
    http: reqwest::Client,
}

enum Round {
    Idle,
    Delivered,
    Failed,
}

fn backoff(failures: u32, longest: Duration) -> Duration {
    POLL_EVERY.saturating_mul(2_u32.saturating_pow(failures)).min(longest)
}

impl Sender {
    /// A receiver that is down is tried less and less often, however many events wait for it.
    async fn run(self) {
        let mut failures = 0_u32;
        loop {
            let round = self.round().await.unwrap_or_else(|error| {
                tracing::warn!(webhook = self.webhook.name, %error, "cannot use the queue of notifications");
                Round::Failed
            });
            failures = if let Round::Failed = round { failures.saturating_add(1) } else { 0 };
            if !matches!(round, Round::Delivered) {
                tokio::time::sleep(backoff(failures, LONGEST_PAUSE)).await;
            }
        }
    }

    async fn round(&self) -> Result<Round, CatalogError> {
        let events = self.store.claim_events(&self.webhook.name, AT_ONCE, 2 * TIMEOUT).await?;
        if events.is_empty() {
            return Ok(Round::Idle);
        }
        let outcomes = join_all(events.iter().map(|event| self.post(&event.message))).await;
        let (mut delivered, mut failed, mut cause) = (Vec::new(), Vec::new(), None);
        for (event, outcome) in events.iter().zip(outcomes) {
            let Err(error) = outcome else {
                delivered.push(event.id);
                continue;
            };
            // One message that is always refused falls behind, and does not hold up the rest.
            let attempts = event.attempts.saturating_add(1);
            failed.push((event.id, attempts, backoff(attempts, LONGEST_POSTPONEMENT)));
            cause = Some(error);
        }
        if let Some(cause) = cause {
            tracing::warn!(
                webhook = self.webhook.name,
                failed = failed.len(),
                cause,
                "notifications will be sent again"
            );
        }
        let (round, counts) =
            (if delivered.is_empty() { Round::Failed } else { Round::Delivered }, [delivered.len(), failed.len()]);
        self.store.settle_events(delivered, failed).await?;
        for (outcome, count) in ["delivered", "failed"].into_iter().zip(counts) {
            ATTEMPTS
                .iter()
                .for_each(|attempts| attempts.with_label_values(&[&self.webhook.name, outcome]).inc_by(count as u64));
        }
        Ok(round)
    }

    /// The error is for the log, so it leaves out the URL, which may hold a secret.
    async fn post(&self, message: &str) -> Result<(), String> {
        let mut request = self.http.post(&self.webhook.url).header("content-type", "application/json");
        if let Some(token) = &self.webhook.token {
            request = request.bearer_auth(token);
        }
        let response =
            request.body(message.to_owned()).send().await.map_err(|error| with_causes(&error.without_url()))?;
        if response.status().is_success() { Ok(()) } else { Err(format!("it answered {}", response.status())) }
    }
}
