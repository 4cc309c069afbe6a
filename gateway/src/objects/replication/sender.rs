//! Working through one remote's queue, on every node.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::Method;
use parking_lot::Mutex;

use super::client::{Client, Failure, RemoteError, Request};
use super::report;
use super::transfer::{self, Done, Transfer};
use crate::catalog::CatalogError;
use crate::catalog::replica_queue::{self, Action, Queued};
use crate::config::RemoteConfig;
use crate::objects::Store;

const AT_ONCE: usize = 8;
const POLL: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_mins(1);
const LONGEST_POSTPONEMENT: Duration = Duration::from_hours(1);

pub(crate) struct Remote {
    client: Client,
    node: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Set while the remote as a whole is failing.
    outage: Option<Outage>,
    /// Buckets that took no object just now, so that the rest of their backlog is not read from tape in vain.
    shut: HashMap<String, (Instant, Failure)>,
}

struct Outage {
    since: Instant,
    rest_until: Instant,
    cause: String,
}

fn backoff(failures: u32, longest: Duration) -> Duration {
    POLL.saturating_mul(2_u32.saturating_pow(failures)).min(longest)
}

impl Remote {
    pub(in crate::objects) fn new(config: &RemoteConfig, node: &str) -> Result<Arc<Self>, RemoteError> {
        Ok(Arc::new(Self { client: Client::new(config)?, node: node.to_owned(), state: Mutex::default() }))
    }

    pub(in crate::objects) fn name(&self) -> &str {
        &self.client.config.name
    }

    pub(super) fn endpoint(&self) -> &str {
        &self.client.config.endpoint
    }

    pub(super) fn outage(&self) -> Option<String> {
        self.state.lock().outage.as_ref().map(|outage| outage.cause.clone())
    }

    /// Runs until the store stops. What is on its way then is sent again after the next start.
    pub(in crate::objects) async fn keep_sending(self: Arc<Self>, store: Store) {
        let sending = async {
            let mut attempts = FuturesUnordered::new();
            loop {
                let rest_until = self.state.lock().outage.as_ref().map(|outage| outage.rest_until);
                let claiming = async {
                    if let Some(until) = rest_until {
                        tokio::time::sleep_until(until.into()).await;
                    }
                    self.claim(&store, if rest_until.is_some() { 1 } else { AT_ONCE / 2 }).await.unwrap_or_default()
                };
                // A claim is never dropped half done, and the attempts under way go on meanwhile.
                let mut claiming = std::pin::pin!(claiming);
                let claimed = loop {
                    tokio::select! {
                        claimed = &mut claiming => break claimed,
                        Some(()) = attempts.next() => {}
                    }
                };
                let idle = claimed.is_empty();
                attempts.extend(claimed.into_iter().map(|change| self.attempt(&store, change)));
                if idle {
                    tokio::select! {
                        Some(()) = attempts.next() => {}
                        () = tokio::time::sleep(POLL) => {}
                    }
                }
                while attempts.len() > AT_ONCE / 2 {
                    attempts.next().await;
                }
            }
        };
        store.stop.run_until_cancelled(sending).await;
    }

    /// During an outage, nothing is taken, and so nothing is read from tape, until the remote answers at all.
    async fn claim(&self, store: &Store, limit: usize) -> Result<Vec<Queued>, CatalogError> {
        let Some(next) = replica_queue::due(store.catalog.read(), self.name(), store.catalog.now(), 1).await?.pop()
        else {
            if self.outage().is_some() && replica_queue::oldest(store.catalog.read(), self.name(), 1).await?.is_empty()
            {
                self.state.lock().outage = None;
            }
            return Ok(Vec::new());
        };
        if self.outage().is_some()
            && let Err(Failure::Unavailable(cause)) =
                self.client.send(Request::new(Method::HEAD, &next.far_bucket, "", "")).await
        {
            self.note_outage(cause);
            return Ok(Vec::new());
        }
        let (remote, node) = (self.name().to_owned(), self.node.clone());
        store.catalog.write(move |tx| async move { replica_queue::claim(&tx, &remote, &node, limit).await }).await
    }

    async fn attempt(&self, store: &Store, change: Queued) {
        let shut = self.state.lock().shut.get(&change.far_bucket).cloned();
        let outcome = match shut.filter(|(until, _)| change.action == Action::Put && Instant::now() < *until) {
            Some((_, failure)) => Err(failure),
            None => {
                let outcome = Transfer { store, client: &self.client, change: &change }.run().await;
                self.note(&change, &outcome);
                outcome
            }
        };
        loop {
            let (change, outcome) = (change.clone(), outcome.clone());
            let recorded = store.catalog.write(move |tx| async move {
                let failure = match outcome {
                    Ok(done) => return transfer::settle(&tx, &change, done).await,
                    Err(failure) => failure,
                };
                let is_own = matches!(failure, Failure::Refused { .. } | Failure::Unreadable(_));
                let until =
                    tx.now() + backoff(change.attempts + 1, if is_own { LONGEST_POSTPONEMENT } else { LONGEST_REST });
                replica_queue::postpone(&tx, &change, until, is_own.then(|| failure.to_string()).as_deref()).await
            });
            if recorded.await.is_ok() {
                return;
            }
            tokio::time::sleep(POLL).await;
        }
    }

    fn note(&self, change: &Queued, outcome: &Result<Done, Failure>) {
        report::count_attempt(self.name(), outcome.is_ok());
        match outcome {
            Err(Failure::Unavailable(cause)) => self.note_outage(cause.clone()),
            Err(Failure::Interrupted(_)) => {}
            Err(failure) => {
                let (remote, bucket, key) = (self.name(), &change.bucket, change.key());
                tracing::warn!(remote, bucket, ?key, cause = ?failure.to_string(), "a change cannot be replicated yet");
                if let Failure::Refused { code, .. } = failure {
                    let mut state = self.state.lock();
                    state.outage = None;
                    if change.action == Action::Put && (code == "NoSuchBucket" || code == "AccessDenied") {
                        let until = Instant::now() + backoff(change.attempts, LONGEST_REST);
                        state.shut.insert(change.far_bucket.clone(), (until, failure.clone()));
                    }
                }
            }
            // It may not have needed the remote.
            Ok(Done::Nothing) => {}
            Ok(_) => {
                if self.state.lock().outage.take().is_some() {
                    tracing::info!(remote = self.name(), "replication goes on");
                }
            }
        }
    }

    fn note_outage(&self, cause: String) {
        let mut state = self.state.lock();
        if state.outage.is_none() {
            tracing::warn!(remote = self.name(), ?cause, "replication waits for the remote");
        }
        let since = state.outage.as_ref().map_or_else(Instant::now, |outage| outage.since);
        let rest_until = Instant::now() + (since.elapsed() / 2).clamp(POLL, LONGEST_REST);
        state.outage = Some(Outage { since, rest_until, cause });
    }
}
