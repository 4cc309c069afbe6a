//! Bringing remotes up to date, or giving one up.

use axum::Json;
use serde::{Deserialize, Serialize};

use super::archive::about;
use super::{ApiError, Prefix, Site, Started};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AbandonRequest {
    pub remote: String,
}

#[derive(Serialize, Deserialize)]
pub struct Changes {
    pub changes: u64,
}

pub async fn sync(site: Site, Json(Prefix { bucket, prefix }): Json<Prefix>) -> Result<Started, ApiError> {
    let found = site.store.bucket(&bucket).await.map_err(about(&bucket, &prefix))?;
    if found.policies.values().all(|rule| rule.replicate_to.as_ref().is_none_or(Vec::is_empty)) {
        return Err(ApiError::bad_request(format_args!(
            "no policy of {bucket:?} replicates; use `tapewell policy set s3://{bucket} --replicate-to REMOTE`"
        )));
    }
    let store = site.store.clone();
    site.jobs.start(format!("Queue s3://{bucket}/{prefix} for replication"), async move |progress| {
        Ok(Changes { changes: store.catch_up_replicas(&bucket, &prefix, &progress).await? })
    })
}

pub async fn abandon(site: Site, Json(AbandonRequest { remote }): Json<AbandonRequest>) -> Result<Started, ApiError> {
    if site.store.remote_reports().await?.iter().all(|known| known.name != remote) {
        return Err(ApiError::not_found(format_args!("there is no remote {remote:?}")));
    }
    let store = site.store.clone();
    site.jobs.start(format!("Abandon the backlog of {remote}"), async move |_| {
        Ok(Changes { changes: store.abandon_backlog(remote).await? })
    })
}
