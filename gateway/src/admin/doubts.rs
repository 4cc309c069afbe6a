//! The versions that lifecycle rules pass over since a rebuild.

use axum::Json;
use axum::extract::Query;
use serde::{Deserialize, Serialize};

use super::archive::about;
use super::{ApiResult, Prefix, Site};
use crate::objects::Doubts;

#[derive(Serialize, Deserialize)]
pub struct Dismissed {
    pub versions: u64,
}

pub async fn list(site: Site, Query(Prefix { bucket, prefix }): Query<Prefix>) -> ApiResult<Doubts> {
    site.store.doubts(&bucket, &prefix).await.map(Json).map_err(about(&bucket, &prefix))
}

pub async fn dismiss(site: Site, Json(Prefix { bucket, prefix }): Json<Prefix>) -> ApiResult<Dismissed> {
    let versions = site.store.dismiss_doubts(&bucket, &prefix).await.map_err(about(&bucket, &prefix))?;
    Ok(Json(Dismissed { versions }))
}
