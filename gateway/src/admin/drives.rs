//! Errands for one drive.

use axum::Json;
use serde::{Deserialize, Serialize};

use super::{ApiError, Site, Started};
use crate::objects::Errand;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DriveRequest {
    pub serial: String,
}

pub async fn clean(site: Site, Json(request): Json<DriveRequest>) -> Result<Started, ApiError> {
    start(&site, "Clean", request, Errand::Clean)
}

pub async fn enable(site: Site, Json(request): Json<DriveRequest>) -> Result<Started, ApiError> {
    start(&site, "Enable", request, Errand::Enable)
}

fn start(site: &Site, verb: &str, request: DriveRequest, errand: Errand) -> Result<Started, ApiError> {
    let store = site.store.clone();
    if !store.has_drive(&request.serial) {
        return Err(ApiError::not_found(format_args!("this node has no open drive {:?}", request.serial)));
    }
    site.jobs.start(format!("{verb} drive {}", request.serial), async move |_| {
        store.run_errand(&request.serial, errand).await?;
        Ok(request)
    })
}
