//! Restoring a prefix.

use axum::Json;
use serde::{Deserialize, Serialize};

use super::archive::about;
use super::{ApiError, Site, Started};
use crate::model::Tier;
use crate::objects::ObjectError;
use crate::objects::archive_class::RESTORE_DAYS;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RestoreRequest {
    pub bucket: String,
    #[serde(default)]
    pub prefix: String,
    /// Takes `prefix` as one whole key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exact: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version_id: Option<String>,
    #[serde(default = "one_day")]
    pub days: u32,
    #[serde(default)]
    pub tier: Tier,
}

fn one_day() -> u32 {
    1
}

pub async fn start(site: Site, Json(request): Json<RestoreRequest>) -> Result<Started, ApiError> {
    let RestoreRequest { bucket, prefix, exact, version_id, days, tier } = request;
    if !RESTORE_DAYS.contains(&days) {
        return Err(ApiError::bad_request(format_args!("days must be from 1 to {}", RESTORE_DAYS.end())));
    }
    let located = site.store.locate(&bucket, &prefix, version_id.as_deref()).await.map_err(about(&bucket, &prefix))?;
    let (title, store) = (format!("Restore s3://{bucket}/{prefix}"), site.store.clone());
    if exact || version_id.is_some() {
        let entry = located.entry.filter(|entry| entry.object().is_some());
        let version = entry.ok_or(ObjectError::NoSuchKey).map_err(about(&bucket, &prefix))?.version;
        return site
            .jobs
            .start(title, async move |progress| Ok(store.restore_version(version, tier, days, &progress).await?));
    }
    site.jobs
        .start(title, async move |progress| Ok(store.restore_prefix(&bucket, &prefix, tier, days, &progress).await?))
}
