//! Where data is, and moving it between cache and tape.

use axum::Json;
use axum::extract::Query;
use serde::{Deserialize, Serialize};

use super::{ApiError, ApiResult, Site, Started};
use crate::objects::check::CheckRequest;
use crate::objects::{CartridgeReport, ObjectError, Scope, Status, Whereabouts};

pub async fn status(site: Site) -> ApiResult<Status> {
    Ok(Json(site.store.status().await?))
}

pub async fn cartridges(site: Site) -> ApiResult<Vec<CartridgeReport>> {
    Ok(Json(site.store.cartridges().await?))
}

/// Tells the caller's mistakes from the server's failures, and says which object or prefix was meant.
pub fn about(bucket: &str, key: &str) -> impl Fn(ObjectError) -> ApiError {
    move |error| match error {
        ObjectError::NoSuchBucket => ApiError::not_found(format_args!("there is no bucket {bucket:?}")),
        ObjectError::NoSuchKey => ApiError::not_found(format_args!("there is no object {key:?} in {bucket:?}")),
        ObjectError::Cache(_) | ObjectError::Catalog(_) => error.into(),
        _ => ApiError::bad_request(error),
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prefix {
    pub bucket: String,
    #[serde(default)]
    pub prefix: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ObjectQuery {
    bucket: String,
    key: String,
    version_id: Option<String>,
}

pub async fn object(
    site: Site,
    Query(ObjectQuery { bucket, key, version_id }): Query<ObjectQuery>,
) -> ApiResult<Whereabouts> {
    site.store.whereabouts(&bucket, &key, version_id.as_deref()).await.map(Json).map_err(about(&bucket, &key))
}

/// What was waiting when a flush began.
#[derive(Serialize, Deserialize)]
pub struct Flushed {
    pub objects: u64,
    pub bytes: u64,
    pub changes: u64,
}

pub async fn flush(site: Site) -> Result<Started, ApiError> {
    let store = site.store.clone();
    site.jobs.start("Flush to tape", async move |progress| {
        let waiting = store.status().await?.unarchived;
        store.flush(&progress).await?;
        Ok(Flushed { objects: waiting.objects, bytes: waiting.bytes, changes: waiting.changes })
    })
}

/// Either `all`, or a bucket with an optional prefix. An empty body must not mean everything.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EvictRequest {
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub all: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket: Option<String>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub prefix: String,
}

pub async fn evict(site: Site, Json(request): Json<EvictRequest>) -> Result<Started, ApiError> {
    let (title, scope) = match request {
        EvictRequest { all: true, bucket: None, prefix } if prefix.is_empty() => {
            ("Evict everything".to_owned(), Scope::All)
        }
        EvictRequest { all: false, bucket: Some(bucket), prefix } => {
            site.store.bucket(&bucket).await.map_err(about(&bucket, &prefix))?;
            (format!("Evict s3://{bucket}/{prefix}"), Scope::Prefix { bucket, prefix })
        }
        _ => return Err(ApiError::bad_request("give either `all`, or `bucket` with an optional `prefix`")),
    };
    let store = site.store.clone();
    site.jobs.start(title, async move |progress| Ok(store.evict(&scope, &progress).await?))
}

pub async fn check(site: Site, Json(request): Json<CheckRequest>) -> Result<Started, ApiError> {
    let store = site.store.clone();
    site.jobs.start("Check catalogue and cache", async move |progress| Ok(store.check(request, &progress).await?))
}
