//! Who asked for which change, and what came of it: `audit.jsonl` in `data_dir`, a JSON object a line.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use axum::Json;
use axum::extract::Query;
use http::{Extensions, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{ApiResult, ErrorBody, Job, JobState, Site, Started};
use crate::model::Time;

const FORMAT_VERSION: u32 = 1;
/// How much of the file's end a listing reads.
const TAIL_BYTES: u64 = 4 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AuditEntry {
    pub version: u32,
    pub time: Time,
    pub user: String,
    pub access_key: String,
    pub address: Option<String>,
    /// The method and target, as in `POST /api/v1/flush`.
    pub action: String,
    pub request: Value,
    pub status: u16,
    /// Set if the request started a job. A second entry then records the job's end.
    pub job: Option<String>,
    pub outcome: JobState,
    pub error: Option<String>,
}

impl AuditEntry {
    pub(super) fn new(user: String, access_key: String, address: Option<String>, action: String, body: &[u8]) -> Self {
        let mut request = serde_json::from_slice(body).unwrap_or_default();
        hide_secrets(&mut request);
        let (version, time, outcome) = (FORMAT_VERSION, Time::now(), JobState::Running);
        Self { version, time, user, access_key, address, action, request, status: 0, job: None, outcome, error: None }
    }
}

fn hide_secrets(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            for (name, field) in fields {
                let is_secret = ["secret", "password", "token"].iter().any(|word| name.to_lowercase().contains(word));
                if is_secret { *field = "(hidden)".into() } else { hide_secrets(field) }
            }
        }
        Value::Array(items) => items.iter_mut().for_each(hide_secrets),
        _ => {}
    }
}

#[derive(Clone)]
pub struct AuditLog(PathBuf);

impl AuditLog {
    pub(super) fn new(data_dir: &Path) -> Self {
        Self(data_dir.join("audit.jsonl"))
    }

    /// For a command that has done its work on `data_dir` itself, with no server and no key.
    pub(crate) async fn record_command(data_dir: &Path, command: &str) {
        let entry = AuditEntry::new("(local)".to_owned(), String::new(), None, command.to_owned(), &[]);
        Self::new(data_dir).record(AuditEntry { outcome: JobState::Done, ..entry }).await;
    }

    pub(super) async fn record_answer(&self, mut entry: AuditEntry, status: StatusCode, answer: &Extensions) {
        entry.status = status.as_u16();
        entry.error = answer.get::<ErrorBody>().map(|body| body.error.clone());
        let Some(mut started) = answer.get::<Started>().cloned() else {
            entry.outcome = if status.is_success() { JobState::Done } else { JobState::Failed };
            return self.record(entry).await;
        };
        entry.job = Some(started.job().id);
        self.record(entry.clone()).await;
        let log = self.clone();
        tokio::spawn(async move {
            let Job { state, error, .. } = started.ended().await;
            log.record(AuditEntry { time: Time::now(), outcome: state, error, ..entry }).await;
        });
    }

    /// A failure does not stop the action, which may be the eviction that frees a full disk.
    async fn record(&self, entry: AuditEntry) {
        let AuditEntry { access_key, action, outcome, .. } = &entry;
        tracing::info!(?access_key, ?action, ?outcome, "admin action");
        let path = self.0.clone();
        let written = tokio::task::spawn_blocking(move || append(&path, &entry)).await;
        if let Err(error) = written.map_err(io::Error::from).flatten() {
            tracing::error!(%error, file = ?self.0, "cannot write the audit log");
        }
    }
}

/// Opens the file each time, so that it can be rotated by renaming it.
fn append(path: &Path, entry: &AuditEntry) -> io::Result<()> {
    let mut file = File::options().create(true).read(true).append(true).mode(0o600).open(path)?;
    // A line that a crash cut short must not swallow the next.
    let mut last = [b'\n'];
    file.read_at(&mut last, file.metadata()?.len().saturating_sub(1))?;
    let separator = if last == [b'\n'] { "" } else { "\n" };
    file.write_all(format!("{separator}{}\n", serde_json::to_string(entry)?).as_bytes())?;
    file.sync_data()
}

fn newest(path: &Path, limit: usize) -> io::Result<Vec<AuditEntry>> {
    let mut file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        opened => opened?,
    };
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
    let mut tail = Vec::new();
    file.take(TAIL_BYTES).read_to_end(&mut tail)?;
    Ok(tail.rsplit(|&byte| byte == b'\n').filter_map(|line| serde_json::from_slice(line).ok()).take(limit).collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limit {
    limit: Option<usize>,
}

pub async fn list(site: Site, Query(Limit { limit }): Query<Limit>) -> ApiResult<Vec<AuditEntry>> {
    Ok(Json(tokio::task::spawn_blocking(move || newest(&site.audit.0, limit.unwrap_or(100))).await??))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(body: &str) -> AuditEntry {
        AuditEntry::new("root".to_owned(), "KEY".to_owned(), None, "POST /x".to_owned(), body.as_bytes())
    }

    #[test]
    fn secrets_are_left_out() {
        let line = serde_json::to_string(&entry(r#"{"user": "ann", "keys": [{"Secret_key": "hunter2"}]}"#)).unwrap();
        assert!(line.contains("ann") && !line.contains("hunter2"), "{line}");
        assert_eq!(entry("secret=hunter2").request, Value::Null);
    }

    #[test]
    fn a_torn_line_costs_only_itself() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("audit.jsonl");
        append(&path, &entry("1")).unwrap();
        File::options().append(true).open(&path).unwrap().write_all(b"{\"vers").unwrap();
        append(&path, &entry("2")).unwrap();
        let requests: Vec<_> = newest(&path, 10).unwrap().into_iter().map(|entry| entry.request).collect();
        assert_eq!(requests, [2, 1]);
    }
}
