//! How far replication has come, for clients, the operator and Prometheus.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use prometheus::{IntCounterVec, IntGaugeVec, register_int_counter_vec, register_int_gauge_vec};
use serde::{Deserialize, Serialize};

use super::{is_replica, may_have_replicas};
use crate::catalog::{CatalogError, replica_queue, replicas};
use crate::model::{Bucket, Time, Version};
use crate::objects::{Attention, Store};

const NAMED_AT_MOST: usize = 5;

static ATTEMPTS: LazyLock<prometheus::Result<IntCounterVec>> = LazyLock::new(|| {
    let help = "Attempts to replicate a change.";
    register_int_counter_vec!("tapewell_replication_attempts_total", help, &["remote", "outcome"])
});

static GAUGES: LazyLock<[prometheus::Result<IntGaugeVec>; 3]> = LazyLock::new(|| {
    [
        ("tapewell_replication_lag_seconds", "The age of the oldest change that a remote lacks."),
        ("tapewell_replication_backlog_changes", "Objects, tags and deletions that a remote lacks."),
        ("tapewell_replication_backlog_bytes", "Bytes of the objects that a remote lacks."),
    ]
    .map(|(name, help)| register_int_gauge_vec!(name, help, &["remote"]))
});

pub(super) fn count_attempt(remote: &str, succeeded: bool) {
    let outcome = if succeeded { "done" } else { "failed" };
    ATTEMPTS.iter().for_each(|attempts| attempts.with_label_values(&[remote, outcome]).inc());
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReplicationStatus {
    Pending,
    Completed,
    Failed,
    Replica,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RemoteReport {
    pub name: String,
    /// Absent if changes wait for a remote that the configuration does not name.
    pub endpoint: Option<String>,
    pub changes: u64,
    pub bytes: u64,
    pub oldest: Option<Time>,
    /// Why it cannot be reached.
    pub error: Option<String>,
}

impl Store {
    /// Over all of a version's targets. `None` if it has none.
    pub(crate) async fn replication_status(
        &self,
        bucket: &Bucket,
        version: &Version,
    ) -> Result<Option<ReplicationStatus>, CatalogError> {
        if is_replica(version) {
            return Ok(Some(ReplicationStatus::Replica));
        }
        if !may_have_replicas(bucket) {
            return Ok(None);
        }
        // In the order that a change moves in, so that it cannot be missed.
        let queued = replica_queue::of_version(self.catalog.read(), version.id).await?;
        let sent = replicas::of_version(self.catalog.read(), version.id).await?;
        Ok(if queued.iter().any(|change| change.refusal.is_some()) || sent.iter().any(|replica| !replica.stored) {
            Some(ReplicationStatus::Failed)
        } else if queued.is_empty() {
            sent.first().map(|_| ReplicationStatus::Completed)
        } else {
            Some(ReplicationStatus::Pending)
        })
    }

    /// Those of the configuration, and any other that changes wait for.
    pub(crate) async fn remote_reports(&self) -> Result<Vec<RemoteReport>, CatalogError> {
        let mut reports = BTreeMap::<String, RemoteReport>::new();
        for remote in &self.remotes {
            let report = reports.entry(remote.name().to_owned()).or_default();
            (report.endpoint, report.error) = (Some(remote.endpoint().to_owned()), remote.outage());
        }
        for backlog in replica_queue::backlogs(self.catalog.read()).await? {
            let report = reports.entry(backlog.remote).or_default();
            (report.changes, report.bytes, report.oldest) = (backlog.changes, backlog.bytes, backlog.oldest);
        }
        Ok(reports.into_iter().map(|(name, report)| RemoteReport { name, ..report }).collect())
    }

    pub(in crate::objects) async fn replication_troubles(
        &self,
        remotes: &[RemoteReport],
    ) -> Result<Vec<Attention>, CatalogError> {
        let mut messages = Vec::new();
        for RemoteReport { name, endpoint, error, .. } in remotes.iter().filter(|remote| remote.changes > 0) {
            if endpoint.is_none() {
                messages.push(format!(
                    "Changes wait for remote {name}, which the configuration does not name. \
                     Add it, or change the policies and run `tapewell replication abandon {name}`."
                ));
            }
            messages.extend(error.iter().map(|cause| format!("Replication to {name} is waiting: {cause}.")));
            for change in replica_queue::refused(self.catalog.read(), name, NAMED_AT_MOST).await? {
                let (object, target) = (format!("s3://{}/{}", change.bucket, change.key()), change.target());
                messages
                    .push(format!("{object:?} is not replicated to {target}: {}", change.refusal.unwrap_or_default()));
            }
        }
        for name in replicas::unsynced(self.catalog.read()).await? {
            if self.catalog.bucket(&name).await?.as_ref().is_some_and(may_have_replicas) {
                messages.push(format!(
                    "Since a rebuild, it is not known what the remotes of bucket {name} lack. \
                     Its lifecycle rules wait until you run `tapewell replication sync s3://{name}`."
                ));
            }
        }
        Ok(messages.into_iter().map(Attention::warning).collect())
    }

    pub(in crate::objects) async fn update_replication_metrics(&self) -> Result<(), CatalogError> {
        let reports = self.remote_reports().await?;
        GAUGES.iter().flatten().for_each(IntGaugeVec::reset);
        for report in reports {
            let lag = report.oldest.map_or(0, |oldest| (Time::now() - oldest).as_secs());
            for (gauge, value) in GAUGES.iter().zip([lag, report.changes, report.bytes]) {
                gauge.iter().for_each(|gauge| gauge.with_label_values(&[&report.name]).set(value.cast_signed()));
            }
        }
        Ok(())
    }
}
