//! Long work runs as a job, which outlives the request that started it. Callers poll for its end.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use axum::extract::{Path, Query};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures_util::FutureExt;
use http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::watch;

use super::{ApiError, ApiResult, Site};
use crate::model::{Progress, Time};

const MOST_RUNNING: usize = 256;
const MOST_KEPT: usize = 1024;
const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Job {
    pub id: String,
    pub title: String,
    pub state: JobState,
    pub started: Time,
    pub ended: Option<Time>,
    pub done_bytes: u64,
    /// Zero while unknown.
    pub total_bytes: u64,
    pub result: Option<Value>,
    pub error: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    Running,
    Done,
    Failed,
}

/// `202 Accepted`, with the job.
#[derive(Clone)]
pub struct Started(watch::Receiver<Job>);

impl Started {
    pub(super) fn job(&self) -> Job {
        self.0.borrow().clone()
    }

    pub(super) async fn ended(&mut self) -> Job {
        drop(self.0.wait_for(|job| job.state != JobState::Running).await);
        self.job()
    }
}

impl IntoResponse for Started {
    fn into_response(self) -> Response {
        (StatusCode::ACCEPTED, Extension(self.clone()), Json(self.job())).into_response()
    }
}

#[derive(Clone)]
struct Entry {
    started: Started,
    progress: Progress,
}

impl Entry {
    fn is_running(&self) -> bool {
        self.started.0.borrow().state == JobState::Running
    }

    fn snapshot(&self) -> Job {
        Job { done_bytes: self.progress.done(), total_bytes: self.progress.total(), ..self.started.job() }
    }
}

/// Newest first. Held in memory: the work queues that jobs fill are in the catalogue.
#[derive(Default)]
pub struct Jobs(Mutex<VecDeque<Entry>>);

impl Jobs {
    /// As in `jobs.start("Verify TW0001L9", async move |progress| Ok(store.verify(scope, progress).await?))`.
    pub fn start<T, F>(&self, title: impl Into<String>, work: impl FnOnce(Progress) -> F) -> Result<Started, ApiError>
    where
        T: Serialize,
        F: Future<Output = Result<T, ApiError>> + Send + 'static,
    {
        let job = Job {
            id: hex::encode(rand::random::<[u8; 6]>()),
            title: title.into(),
            state: JobState::Running,
            started: Time::now(),
            ended: None,
            done_bytes: 0,
            total_bytes: 0,
            result: None,
            error: None,
        };
        let (sender, receiver) = watch::channel(job);
        let (started, progress) = (Started(receiver), Progress::default());
        self.add(Entry { started: started.clone(), progress: progress.clone() })?;
        let work = AssertUnwindSafe(work(progress)).catch_unwind();
        tokio::spawn(async move {
            let outcome = match work.await {
                Ok(Ok(report)) => serde_json::to_value(report).map_err(|error| error.to_string()),
                Ok(Err(error)) => Err(error.message),
                Err(_) => Err("the job hit a bug in Tapewell; the server's log has the details".to_owned()),
            };
            sender.send_modify(|job| job.end(outcome));
        });
        Ok(started)
    }

    fn add(&self, entry: Entry) -> Result<(), ApiError> {
        let mut entries = self.0.lock();
        if entries.iter().filter(|entry| entry.is_running()).count() >= MOST_RUNNING {
            let message = format!("{MOST_RUNNING} jobs are running already; wait for some to end");
            return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, message));
        }
        if entries.len() >= MOST_KEPT
            && let Some(oldest) = entries.iter().rposition(|entry| !entry.is_running())
        {
            entries.remove(oldest);
        }
        entries.push_front(entry);
        Ok(())
    }
}

impl Job {
    fn end(&mut self, outcome: Result<Value, String>) {
        self.ended = Some(Time::now());
        match outcome {
            Ok(result) => (self.state, self.result) = (JobState::Done, Some(result)),
            Err(error) => {
                tracing::warn!(job = self.id, title = ?self.title, ?error, "job failed");
                (self.state, self.error) = (JobState::Failed, Some(error));
            }
        }
    }
}

pub async fn list(site: Site) -> Json<Vec<Job>> {
    Json(site.jobs.0.lock().iter().map(Entry::snapshot).collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wait {
    /// How long to hold the answer back while the job is running.
    #[serde(default)]
    wait_ms: u64,
}

pub async fn show(site: Site, Path(id): Path<String>, Query(Wait { wait_ms }): Query<Wait>) -> ApiResult<Job> {
    let entry = site.jobs.0.lock().iter().find(|entry| entry.started.0.borrow().id == id).cloned();
    let unknown = || ApiError::not_found(format_args!("there is no job {id:?}; a restart forgets them"));
    let mut entry = entry.ok_or_else(unknown)?;
    drop(tokio::time::timeout(Duration::from_millis(wait_ms).min(LONGEST_WAIT), entry.started.ended()).await);
    Ok(Json(entry.snapshot()))
}
